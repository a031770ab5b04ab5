"""A host's ledger entry for an auction, from its last bid and the award."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent_client.bidding.group_bidder import Account, GroupBidder
from agent_client.bidding.groups import Group
from agent_client.ledger import Carry, CommitmentEntry, LedgerEntry, OutageEntry, Outturn
from protocol.arrays import Codes, Floats, Ints
from protocol.blocks import Pricing
from protocol.messages import Terms

AllPrices = tuple[Floats, list[Floats]]  # Of energy by agent and slot, and of each product.


@dataclass(frozen=True)
class LastBid:
    terms: Terms
    groups: Sequence[Group]
    bidders: Sequence[GroupBidder]
    scale: float
    power: Floats
    prices: AllPrices
    emissions_price: float | None  # If it is fixed.
    units: Ints
    on: Codes


def stacked(groups: Sequence[Group], parts: list[NDArray[Any]]) -> NDArray[Any]:
    """The groups' rows, in the order of the agents."""
    if len(parts) == 1:
        return parts[0]
    whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]))
    for group, part in zip(groups, parts, strict=True):
        whole[group.rows] = part
    return whole


def _products_held(last: LastBid, accounts: list[Account], prices: list[Floats]) -> dict[str, Any]:
    """The entry's fields on reserves and emissions."""
    fields: dict[str, Any] = {}
    binds, none = last.terms.binds, [np.zeros(account.utility.shape) for account in accounts]
    pairs = list(zip(accounts, none, strict=True))
    if reserves := [product for product in last.terms.products or () if product.is_reserve]:
        held = [
            stacked(last.groups, [account.reserves.get(k, no) for account, no in pairs])
            for k in range(len(reserves))
        ]
        fields["products"], fields["reserves"] = reserves, np.array(held)[..., :binds]
        fields["reserve_prices"] = np.array(prices[: len(reserves)])[:, :binds]
    price = float(prices[-1][0]) if len(prices) > len(reserves) else last.emissions_price
    if price is not None or any(account.emissions is not None for account in accounts):
        emitted = [no if account.emissions is None else account.emissions for account, no in pairs]
        fields["emissions"] = stacked(last.groups, emitted)[:, :binds]
        fields["emissions_price"] = price
    return fields


def _commitment(
    last: LastBid, pricing: Pricing, other: AllPrices, dispatch_regret: Floats, regret: Floats
) -> CommitmentEntry:
    """`other` and `regret` are those of the rule that is not paid."""
    (prices, products), binds = other, last.terms.binds
    count = sum(product.is_reserve for product in last.terms.products or ())
    return CommitmentEntry(
        pricing=pricing,
        units=last.units,
        on=last.on[:, :binds],
        dispatch_regret=dispatch_regret,
        other_regret=regret,
        other_prices=prices[:, :binds],
        other_reserve_prices=np.array([row[:binds] for row in products[:count]]),
        other_emissions_price=float(products[-1][0]) if products[count:] else None,
    )


def _outages(last: LastBid, accounts: list[Account]) -> OutageEntry | None:
    """A day-ahead award is only a promise, so it records none."""
    if last.terms.span or all(account.outages is None for account in accounts):
        return None
    binds = last.terms.binds
    states, available = np.zeros((len(last.power), binds), np.uint8), np.zeros(last.power.shape)
    for group, account in zip(last.groups, accounts, strict=True):
        if own := account.outages:
            states[group.rows] = own.states[:, :binds]
            available[group.rows, :binds] = own.available[:, :binds]
    if not len(rows := np.flatnonzero(states.any(axis=1))):
        return None
    return OutageEntry(
        agents=rows,
        states=states[rows],
        available=available[rows, :binds],
        uplift=bool(last.terms.outage_uplift),
    )


def ledger_entry(
    last: LastBid, hull: AllPrices | None, pricing: Pricing | None, *, cleared: bool
) -> tuple[LedgerEntry, list[Carry]]:
    """And what each group carries on. With a `pricing` but no `hull`, the two rules agree."""
    terms, binds, groups = last.terms, last.terms.binds, last.groups
    accounts = [
        bidder.settle(last.scale, hull and (hull[0][group.rows], hull[1]))
        for group, bidder in zip(groups, last.bidders, strict=True)
    ]
    regrets = stacked(groups, [account.regret for account in accounts]).T
    dispatch_regret, regret, other_regret = regrets if hull else regrets[[0, 0, 0]]
    paid, other, commitment = last.prices, hull or last.prices, None
    if pricing == "convex-hull":
        paid, other, regret, other_regret = other, paid, other_regret, regret
    if pricing:
        commitment = _commitment(last, pricing, other, dispatch_regret, other_regret)
    readings = [
        (group.rows[who], name, values[:binds])
        for group, account in zip(groups, accounts, strict=True)
        for who, name, values in account.readings
    ]
    outturn = [
        (group.rows[who], name, figures)
        for group, account in zip(groups, accounts, strict=True)
        for who, name, figures in account.outturn
    ]
    shed = np.zeros(0)
    if any(account.shed is not None for account in accounts):
        parts = [0 * each.utility if each.shed is None else each.shed for each in accounts]
        shed = stacked(groups, parts)[:, :binds]
    entry = LedgerEntry(
        cleared=cleared,
        path=terms.path,
        slots=terms.slots.head(binds) if binds else None,
        prices=paid[0][:, :binds],
        power=last.power[:, :binds],
        utility=stacked(groups, [account.utility for account in accounts])[:, :binds],
        regret=regret,
        reading_agents=[who for who, _, _ in readings],
        reading_names=[name for _, name, _ in readings],
        readings=np.array([values for _, _, values in readings]),
        commitment=commitment,
        span=terms.span,
        outturn=Outturn.of(outturn),
        shed=shed,
        outages=_outages(last, accounts),
        **_products_held(last, accounts, paid[1]),
    )
    return entry, [account.carry for account in accounts]
