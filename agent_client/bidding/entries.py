"""A host's ledger entry for an auction, from its last bid and the award."""

from typing import Any

import numpy as np

from agent_client.bidding.group_bidder import Account
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.bidding.prices import MarketPrices
from agent_client.bidding.rooms import rooms_entry
from agent_client.bidding.site_bills import sites_entry
from agent_client.ledger import CommitmentEntry, LedgerEntry, OutageEntry, Outturn, SupportEntry
from protocol.arrays import Floats
from protocol.blocks import Pricing
from protocol.rules import MarketRules, after_cut


def _binding(rounds: PriceRounds, parts: list[Any]) -> Floats:
    """The groups' values by agent and binding slot, with zeros for a group that has none."""
    whole = np.zeros((len(rounds.layout.row_of), rounds.terms.binds))
    for agents, part in zip(rounds.layout.agents, parts, strict=True):
        if part is not None:
            whole[agents] = part[:, : rounds.terms.binds]
    return whole


def _products(
    rounds: PriceRounds, accounts: list[Account], paid: MarketPrices, rules: MarketRules
) -> dict[str, Any]:
    """The entry's fields on reserves and emissions."""
    fields: dict[str, Any] = {}
    if reserves := [product for product in paid.products if product.is_reserve]:
        held = [_binding(rounds, [own.reserves.get(each) for own in accounts]) for each in reserves]
        fields["products"], fields["reserves"] = reserves, np.array(held)
        fields["reserve_prices"] = paid.reserves[:, : rounds.terms.binds]
    price = rounds.carbon_price if paid.allowance is None else paid.allowance
    priced = price is not None or rules.emissions_prices
    if priced or any(account.emissions is not None for account in accounts):
        fields["emissions"] = _binding(rounds, [account.emissions for account in accounts])
        fields["emissions_price"] = price
    return fields


def _outages(rounds: PriceRounds, accounts: list[Account]) -> OutageEntry | None:
    """A day-ahead or a zonal award is only a promise, so it records none."""
    outages = [account.outages for account in accounts]
    if rounds.terms.span or rounds.terms.zonal or not any(outages):
        return None
    states = _binding(rounds, [own and own.states for own in outages]).astype(np.uint8)
    if not len(rows := np.flatnonzero(states.any(axis=1))):
        return None
    available = _binding(rounds, [own and own.available for own in outages])[rows]
    uplift = bool(rounds.terms.outage_uplift)
    return OutageEntry(agents=rows, states=states[rows], available=available, uplift=uplift)


def _offers(rounds: PriceRounds, accounts: list[Account], rules: MarketRules) -> dict[str, Any]:
    """The entry's fields on offers, on support and on a carbon price that varies."""
    slots, binds, fields = rounds.terms.slots, rounds.terms.binds, dict[str, Any](levy=rules.levy)
    if rounds.meters or any(account.departure is not None for account in accounts):
        departure = _binding(rounds, [account.departure for account in accounts])
        if rounds.meters:
            costs = rounds.meters.hourly_costs() * slots.hours
            departure[rounds.layout.leaders] -= costs[:, :binds]
        fields["departure"] = departure @ slots.probability[:binds]
    groups = zip(rounds.layout.agents, accounts, strict=True)
    if supported := [(agents, own.support) for agents, own in groups if own.support]:
        fields["support"] = SupportEntry(
            agents=np.concatenate([np.take(agents, rows) for agents, (rows, _) in supported]),
            claims=np.concatenate([claims[..., :binds] for _, (_, claims) in supported], axis=1),
        )
    if (prices := rules.emissions_prices) and not rounds.terms.span:
        fields["emissions_prices"] = np.array([prices[t] for t in slots.period[:binds].tolist()])
    return fields


def stated_asks(rounds: PriceRounds, accounts: list[Account], entry: LedgerEntry) -> Floats:
    """By agent and binding slot, what each asks for an hour under pay-as-bid.

    A seller with no offer curve, such as a store, has bid the clearing price itself.
    """
    shape = len(rounds.layout.row_of), rounds.terms.binds
    unstated = [
        np.full(own.power.shape, np.nan) if own.asks is None else own.asks for own in accounts
    ]
    asks, sold = _binding(rounds, unstated), np.maximum(entry.power.reshape(shape), 0)
    prices = entry.prices.reshape(len(rounds.layout.buses), shape[1])[rounds.layout.row_of]
    return np.where(np.isnan(asks), prices * sold, asks) * (sold > 0)


def ledger_entry(
    rounds: PriceRounds,
    accounts: list[Account],
    hull: MarketPrices | None,
    pricing: Pricing | None,
    rules: MarketRules,
    cut: Floats | None,
    *,
    cleared: bool,
) -> LedgerEntry:
    """With a `pricing` but no `hull`, marginal and convex-hull prices are the same.

    `cut` is by agent and slot.
    """
    terms, binds, layout = rounds.terms, rounds.terms.binds, rounds.layout
    readings, outturn, rooms = [], [], []
    for group, own in zip(rounds.groups, accounts, strict=True):
        readings += [(group.rows[who], name, row[:binds]) for who, name, row in own.readings]
        outturn += [(group.rows[who], name, figures) for who, name, figures in own.outturn]
        rooms += [(group.rows[who], comfort) for who, comfort in own.comfort]
    regrets = layout.by_agent([account.regret for account in accounts]).T
    dispatch_regret, regret, other_regret = regrets if hull else regrets[[0, 0, 0]]
    paid, other, commitment = rounds.prices, hull or rounds.prices, None
    if pricing == "convex-hull":
        paid, other, regret, other_regret = other, paid, other_regret, regret
    if pricing:
        commitment = CommitmentEntry(
            pricing=pricing,
            units=rounds.units,
            on=rounds.on[:, :binds],
            dispatch_regret=dispatch_regret,
            other_regret=other_regret,
            other_prices=rules.limited(other.energy[layout.buses, :binds]),
            other_reserve_prices=other.reserves[:, :binds],
            other_emissions_price=other.allowance,
        )
    shed = [account.shed for account in accounts]
    power = _binding(rounds, [account.power for account in accounts])
    return LedgerEntry(
        cleared=cleared,
        path=terms.path,
        slots=terms.slots.head(binds) if binds else None,
        prices=rules.limited(paid.energy[layout.buses, :binds]),
        power=power if cut is None else after_cut(power, cut[:, :binds]),
        utility=_binding(rounds, [account.utility for account in accounts]),
        regret=regret,
        reading_agents=[who for who, _, _ in readings],
        reading_names=[name for _, name, _ in readings],
        readings=np.array([values for _, _, values in readings]),
        commitment=commitment,
        stage=terms.stage,
        span=terms.span,
        outturn=Outturn.of(outturn),
        shed=np.zeros(0) if all(each is None for each in shed) else _binding(rounds, shed),
        outages=_outages(rounds, accounts),
        rooms=rooms_entry(rooms),
        sites=sites_entry(layout.agents, [account.sites for account in accounts]),
        **_offers(rounds, accounts, rules),
        **_products(rounds, accounts, paid, rules),
    )
