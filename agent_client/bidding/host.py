"""The agents in one process: how they answer the ISO's calls, and what they write down."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from agent_client.bidding.group_bidder import Account, GroupBidder
from agent_client.bidding.groups import UnitGroup, grouped
from agent_client.bidding.offers import OpenOffer, open_offers
from agent_client.bidding.tender import OpenTender
from agent_client.devices import Participant
from agent_client.ledger import Checkpoint, CommitmentEntry, LedgerEntry, LedgerStatus
from protocol.arrays import Floats
from protocol.bidding import RoundParameters
from protocol.errors import InputError
from protocol.journal import Journal
from protocol.market import Market
from protocol.messages import Ack, Award, Bid, Call, End, Offer, Open, Prices, Reply, Tender, Terms


class Host:
    """Knows nothing of sockets or modes. Each auction's terms say what it builds on."""

    def __init__(
        self,
        market: Market,
        members: Sequence[Participant],
        seeds: Sequence[int],
        price_rows: Sequence[int],
        journal: Journal,
    ) -> None:
        self._groups = grouped(members, seeds, market)
        self._price_rows = np.array(price_rows)
        self._journal = journal
        self._terms: Terms | None = None
        self._bidders: list[GroupBidder] = []
        self._prices = self._power = np.zeros((0, 0))
        self._scale = 1.0
        self._offered = {n: member.name for member in members for n in member.reserve_names()}
        self._product_prices: list[Floats] = []
        self._product_parts: list[slice] = []  # Of the products' prices on the wire.
        self._open_offers: list[OpenOffer] = []
        self._emissions_price: float | None = None
        self._tender: OpenTender | None = None
        unit_rows = [group.rows for group in self._groups if isinstance(group, UnitGroup)]
        self._units = np.array(sorted(row for rows in unit_rows for row in rows), np.int64)
        self._on = np.zeros((0, 0), np.uint8)

    def answer(self, call: Call) -> Reply | None:
        """None for a call about an auction that this process never saw opened."""
        if isinstance(call, Open):
            self._open(call)
            bid = self._bid(call, RoundParameters(call.scale, size_limit=call.size_limit))
            for bidder in self._bidders:
                bidder.check()
            return bid
        if isinstance(call, Tender):
            if terms := call.terms:
                carries = self._built_on(terms)[1]
                self._tender = OpenTender(self._groups, self._price_rows, call, terms, carries)
            return self._tender.bid(call) if self._tender else None
        if isinstance(call, End):
            self._journal.write(0, LedgerStatus(status=call.status, steps=call.steps))
        elif self._terms is None:
            return None
        elif isinstance(call, Prices):
            return self._bid(
                call, RoundParameters(call.scale, call.pace, call.mix, call.size_limit)
            )
        elif isinstance(call, Award):
            self._settle(self._terms, call)
            self._terms, self._bidders, self._open_offers = None, [], []
        return Ack(run=call.run, seq=call.seq)

    def _built_on(self, terms: Terms) -> tuple[Checkpoint | None, list[Floats | None]]:
        """The checkpoint whose bids an auction starts from, and each group's state before it."""
        traded = [product.name for product in terms.products or () if product.is_reserve]
        for name, agent in self._offered.items():
            if name not in traded:
                raise InputError(
                    f"agent {agent!r}: reserves: the ISO does not trade {name!r}; remove it"
                )
        basis = before = None
        if terms.basis is not None:
            basis = self._journal.require(Checkpoint, terms.basis)
        if terms.behaviour == "replay":
            before = basis
        elif terms.slots.period[0] > 0:
            same = terms.basis == terms.step - 1
            before = basis if same else self._journal.require(Checkpoint, terms.step - 1)
        return basis, [before.groups[k].state if before else None for k in range(len(self._groups))]

    def _open(self, call: Open) -> None:
        terms = self._terms = call.terms
        self._bidders, self._open_offers, self._product_prices = [], [], []
        self._emissions_price, self._tender = call.emissions_price, None
        (basis, carries), tail, plan = self._built_on(terms), call.tail_prices, call.anchors
        if plan is not None:
            plan = plan.reshape(len(self._price_rows), -1, len(terms.slots))
        if call.on is not None:
            self._on = call.on.reshape(len(self._units), -1)
        for index, group in enumerate(self._groups):
            if isinstance(group, UnitGroup):
                places = np.searchsorted(self._units, group.rows)
                subproblem = group.committed(terms, None if call.on is None else self._on[places])
            else:
                subproblem = group.subproblem(terms, carries[index])
            self._bidders.append(
                GroupBidder(
                    len(group.rows),
                    subproblem,
                    terms,
                    RoundParameters(call.scale, size_limit=call.size_limit),
                    None if tail is None else tail[self._price_rows[group.rows]],
                    basis.groups[index] if basis else None,
                    call.emissions_price or 0.0,
                    None if plan is None else plan[group.rows],
                )
            )
        widths = [product.width(len(terms.slots)) for product in terms.products or ()]
        self._product_parts = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._open_offers = open_offers(
            (group.rows, bidder.offers())
            for group, bidder in zip(self._groups, self._bidders, strict=True)
        )

    def _bid(self, call: Open | Prices, parameters: RoundParameters) -> Bid:
        assert self._terms
        self._scale = parameters.scale
        self._prices = call.prices.reshape(-1, len(self._terms.slots.parent))
        if len(self._price_rows) > 1:
            self._prices = self._prices[self._price_rows]
        if self._terms.products and call.product_prices is not None:
            self._product_prices = [call.product_prices[part] for part in self._product_parts]
        others = self._product_prices
        if len(self._bidders) == 1:
            self._power, price, slope, spread = self._bidders[0].bid(
                self._prices, others, parameters
            )
            unrest = np.array([spread]) if spread else None
            return Bid(
                run=call.run,
                seq=call.seq,
                quantity=self._power,
                price=price,
                slope=slope,
                unrest=unrest,
                offers=self._offers() if others else None,
            )
        lines = [
            bidder.bid(self._prices[group.rows], others, parameters)
            for group, bidder in zip(self._groups, self._bidders, strict=True)
        ]
        self._power = self._stacked([line.quantity for line in lines])
        if self._terms.bare:
            return Bid(run=call.run, seq=call.seq, quantity=self._power)
        unrest = None
        if any(line.unrest for line in lines):
            unrest = self._stacked([np.full(len(line.quantity), line.unrest) for line in lines])
        return Bid(
            run=call.run,
            seq=call.seq,
            quantity=self._power,
            price=self._stacked([line.price for line in lines if line.price is not None]),
            slope=self._stacked([line.slope for line in lines if line.slope is not None]),
            unrest=unrest,
            offers=self._offers() if others else None,
        )

    def _offers(self) -> list[Offer] | None:
        return [offer.current() for offer in self._open_offers] or None

    def _products_held(self, terms: Terms, accounts: list[Account]) -> dict[str, Any]:
        """The ledger's fields on reserves and emissions."""
        fields: dict[str, Any] = {}
        binds, none = terms.binds, [np.zeros(account.utility.shape) for account in accounts]
        if reserves := [product for product in terms.products or () if product.is_reserve]:
            held = [
                self._stacked([a.reserves.get(k, no) for a, no in zip(accounts, none, strict=True)])
                for k in range(len(reserves))
            ]
            fields["products"], fields["reserves"] = reserves, np.array(held)[..., :binds]
            fields["reserve_prices"] = np.array(self._product_prices[: len(reserves)])[:, :binds]
        capped = len(self._product_prices) > len(reserves)
        price = float(self._product_prices[-1][0]) if capped else self._emissions_price
        if price is not None or any(account.emissions is not None for account in accounts):
            emitted = [
                no if a.emissions is None else a.emissions
                for a, no in zip(accounts, none, strict=True)
            ]
            fields["emissions"], fields["emissions_price"] = (
                self._stacked(emitted)[:, :binds],
                price,
            )
        return fields

    def _stacked(self, parts: list[Floats]) -> Floats:
        """The groups' rows, in the order of the agents."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((len(self._price_rows), *parts[0].shape[1:]))
        for group, part in zip(self._groups, parts, strict=True):
            whole[group.rows] = part
        return whole

    def _settle_blocks(
        self, terms: Terms, award: Award, hull_prices: Floats
    ) -> tuple[list[Account], Floats, CommitmentEntry]:
        """The accounts, the regrets and the entry. Leaves the prices that are paid as the last."""
        prices = hull_prices.reshape(-1, len(terms.slots))[self._price_rows]
        others = np.zeros(0) if award.hull_product_prices is None else award.hull_product_prices
        products = [others[part] for part in self._product_parts]
        accounts = [
            bidder.settle(self._scale, (prices[group.rows], products))
            for group, bidder in zip(self._groups, self._bidders, strict=True)
        ]
        dispatch, regret, other = self._stacked([account.regret for account in accounts]).T
        if award.pricing == "convex-hull":
            (prices, products), paid = (self._prices, self._product_prices), (prices, products)
            (self._prices, self._product_prices), regret, other = paid, other, regret
        count = sum(product.is_reserve for product in terms.products or ())
        entry = CommitmentEntry(
            pricing=award.pricing or "marginal",
            units=self._units,
            on=self._on[:, : terms.binds],
            dispatch_regret=dispatch,
            other_regret=other,
            other_prices=prices[:, : terms.binds],
            other_reserve_prices=np.array([row[: terms.binds] for row in products[:count]]),
            other_emissions_price=float(products[-1][0]) if products[count:] else None,
        )
        return accounts, regret, entry

    def _settle(self, terms: Terms, award: Award) -> None:
        binds, cleared, commitment = terms.binds, award.cleared, None
        if award.hull_prices is None:
            accounts = [bidder.settle(self._scale) for bidder in self._bidders]
            regret = self._stacked([account.regret for account in accounts])
        else:
            accounts, regret, commitment = self._settle_blocks(terms, award, award.hull_prices)
        readings = [
            (group.rows[who], name, values[:binds])
            for group, account in zip(self._groups, accounts, strict=True)
            for who, name, values in account.readings
        ]
        entry = LedgerEntry(
            cleared=cleared,
            path=terms.path,
            slots=terms.slots.head(binds) if binds else None,
            prices=self._prices[:, :binds],
            power=self._power[:, :binds],
            utility=self._stacked([account.utility for account in accounts])[:, :binds],
            regret=regret,
            reading_agents=[who for who, _, _ in readings],
            reading_names=[name for _, name, _ in readings],
            readings=np.array([values for _, _, values in readings]),
            commitment=commitment,
            **self._products_held(terms, accounts),
        )
        if terms.last or not cleared:
            self._journal.write(terms.step, entry)
        else:
            checkpoint = Checkpoint(groups=[account.carry for account in accounts])
            self._journal.write(terms.step, entry, checkpoint, forget=Checkpoint)
