"""The agents in one process: how they answer the ISO's calls, and what they write down."""

import logging
from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate, pairwise

import numpy as np

from agent_client.bidding.block_rounds import OpenTender
from agent_client.bidding.entries import LastBid, ledger_entry, stacked
from agent_client.bidding.group_bidder import GroupBidder
from agent_client.bidding.groups import Group, Horizon, UnitGroup, grouped
from agent_client.bidding.horizons import built_on, horizons, in_real_time
from agent_client.bidding.plain_rounds import PlainRounds
from agent_client.bidding.product_offers import OpenOffer, open_offers
from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.ledger import Checkpoint, DayAheadAward, LedgerStatus
from protocol.arrays import Floats
from protocol.bidding import RoundParameters
from protocol.errors import InputError
from protocol.journal import Journal, Record
from protocol.market import Market
from protocol.messages import (
    Ack,
    Award,
    Bid,
    BlockCall,
    Call,
    End,
    Offer,
    Open,
    Prices,
    Reply,
    Terms,
)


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
        self._grouped = cache(partial(grouped, members, seeds, market))
        self._groups: list[Group] = []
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
        firsts = np.cumsum([0, *(len(terminals(member)) for member in members)])[:-1]
        self._units = firsts[[member.is_unit() for member in members]]
        self._day_ahead: DayAheadAward | None = None  # In real time.
        self._before: Checkpoint | None = None
        self._on = np.zeros((0, 0), np.uint8)
        self.plain_rounds: PlainRounds | None = None  # It may answer `prices` in this one's place.

    def answer(self, call: Call) -> Reply | None:
        """None for a call about an auction that this process never saw opened."""
        if (plain := self.plain_rounds) and plain.scale:
            self._prices, self._scale, plain.scale = plain.prices, plain.scale, 0.0
        if not isinstance(call, Prices):
            self.plain_rounds = None
        if isinstance(call, Open):
            self._open(call)
            bid = self._bid(call, RoundParameters(call.scale, size_limit=call.size_limit))
            for bidder in self._bidders:
                bidder.check()
            if len(self._bidders) == 1:
                self.plain_rounds = self._bidders[0].plain_rounds(call.run)
            standing = stacked(self._groups, [bidder.standing for bidder in self._bidders])
            if call.standing and standing.any():
                return bid.model_copy(update={"standing": standing.astype(np.uint8)})
            return bid
        if isinstance(call, BlockCall):
            if terms := call.terms:
                planned = self._horizons(terms, call.tail_prices)[1]
                self._tender = OpenTender(self._groups, self._price_rows, call, terms, planned)
            return self._tender.bid(call) if self._tender else None
        if isinstance(call, End):
            self._journal.write(0, LedgerStatus(status=call.status, steps=call.steps))
        elif self._terms is None:
            return None
        elif isinstance(call, Prices):
            rule = call.scale, call.pace, call.mix, call.size_limit
            return self._bid(call, RoundParameters(*rule, bool(call.firm), bool(call.repeat)))
        elif isinstance(call, Award):
            self._settle(self._terms, call)
            self._terms, self._bidders, self._open_offers = None, [], []
        return Ack(run=call.run, seq=call.seq)

    def _horizons(
        self, terms: Terms, tail_prices: Floats | None
    ) -> tuple[Checkpoint | None, list[Horizon]]:
        """The checkpoint whose bids an auction starts from, and what each group plans over."""
        traded = [product.name for product in terms.products or () if product.is_reserve]
        for name, agent in self._offered.items():
            if name not in traded:
                raise InputError(
                    f"agent {agent!r}: reserves: the ISO does not trade {name!r}; remove it"
                )
        self._groups = groups = self._grouped(by_memory=terms.stage is not None)
        basis, self._before = built_on(self._journal, terms)
        frozen = None if tail_prices is None else tail_prices[self._price_rows]
        planned, self._day_ahead = list(horizons(groups, terms, self._before, frozen)), None
        if terms.day_ahead is not None:
            self._day_ahead = award = self._journal.require(DayAheadAward, terms.day_ahead)
            planned = [
                in_real_time(group, own, award, power, self._units)
                for group, own, power in zip(groups, planned, award.power, strict=True)
            ]
        return basis, planned

    def _open(self, call: Open) -> None:
        terms = self._terms = call.terms
        self._bidders, self._open_offers, self._product_prices = [], [], []
        self._emissions_price, self._tender = call.emissions_price, None
        (basis, planned), plan = self._horizons(terms, call.tail_prices), call.anchors
        if plan is not None:
            plan = plan.reshape(len(self._price_rows), -1, len(terms.slots))
        if call.on is not None:
            self._on = call.on.reshape(len(self._units), -1)
        for index, (group, horizon) in enumerate(zip(self._groups, planned, strict=True)):
            if isinstance(group, UnitGroup):
                places = group.places_among(self._units)
                subproblem = group.committed(terms, None if call.on is None else self._on[places])
            else:
                subproblem = group.subproblem(horizon)
            self._bidders.append(
                GroupBidder(
                    len(group.rows),
                    subproblem,
                    horizon.terms,
                    RoundParameters(call.scale, size_limit=call.size_limit),
                    horizon.tail,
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
            dual_residual = np.array([spread]) if spread else None
            return Bid(
                run=call.run,
                seq=call.seq,
                quantity=self._power,
                price=price,
                slope=slope,
                dual_residual=dual_residual,
                offers=self._offers() if others else None,
            )
        lines = [
            bidder.bid(self._prices[group.rows], others, parameters)
            for group, bidder in zip(self._groups, self._bidders, strict=True)
        ]
        self._power = self._stacked([line.quantity for line in lines])
        if self._terms.quantities_only:
            return Bid(run=call.run, seq=call.seq, quantity=self._power)
        dual_residual = None
        if any(line.dual_residual for line in lines):
            dual_residual = self._stacked(
                [np.full(len(line.quantity), line.dual_residual) for line in lines]
            )
        return Bid(
            run=call.run,
            seq=call.seq,
            quantity=self._power,
            price=self._stacked([line.price for line in lines if line.price is not None]),
            slope=self._stacked([line.slope for line in lines if line.slope is not None]),
            dual_residual=dual_residual,
            offers=self._offers() if others else None,
        )

    def _offers(self) -> list[Offer] | None:
        return [offer.current() for offer in self._open_offers] or None

    def _stacked(self, parts: list[Floats]) -> Floats:
        return stacked(self._groups, parts)

    def _settle(self, terms: Terms, award: Award) -> None:
        for bidder in self._bidders if award.cleared else ():
            for missed in bidder.missed_targets():
                logging.getLogger("gridbid").warning("%s", missed)
        last = LastBid(
            terms,
            self._groups,
            self._bidders,
            self._scale,
            self._power,
            (self._prices, self._product_prices),
            self._emissions_price,
            self._units,
            self._on,
        )
        hull, pricing = None, self._day_ahead.pricing if self._day_ahead else None
        if award.hull_prices is not None:
            prices = award.hull_prices.reshape(-1, len(terms.slots))[self._price_rows]
            others = np.zeros(0) if award.hull_product_prices is None else award.hull_product_prices
            hull = prices, [others[part] for part in self._product_parts]
            pricing = award.pricing or "marginal"
        entry, carries = ledger_entry(last, hull, pricing, cleared=award.cleared)
        if terms.last or not award.cleared:
            self._journal.write(terms.step, entry)
            return
        records: list[Record] = [entry, Checkpoint(groups=carries)]
        if terms.span:  # A day-ahead award is a promise, and changes no state.
            first, slots = int(terms.slots.period[0]), len(terms.slots)
            promised = DayAheadAward(
                first=first,
                span=terms.span,
                slots=slots,
                prices=self._prices,
                scale=self._scale,
                power=[carry.power for carry in carries],
                on=self._on,
                pricing=pricing,
            )
            records[1:] = self._before or records[1], promised
        self._journal.write(terms.step, *records, forget=Checkpoint)
