"""The agents in one process: how they answer the ISO's calls, and what they record."""

import logging
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from agent_client.bidding.block_rounds import BlockRounds
from agent_client.bidding.entries import ledger_entry
from agent_client.bidding.groups import Group, Horizon, grouped
from agent_client.bidding.horizons import built_on, in_real_time
from agent_client.bidding.plain_rounds import PlainRounds
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.bidding.prices import MarketPrices
from agent_client.bidding.tail import Tail
from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.ledger import Checkpoint, DayAheadAward, LedgerStatus
from agent_client.offers.offer import Offer
from protocol.bidding import RoundParameters
from protocol.errors import InputError
from protocol.journal import Journal, Record
from protocol.market import Market
from protocol.messages import Ack, Award, Bid, BlockCall, Call, End, Open, Prices, Reply, Terms


class Host:
    """It knows nothing of sockets or modes, and acts only on each auction's terms."""

    def __init__(
        self,
        market: Market,
        members: Sequence[Participant],
        seeds: Sequence[int],
        price_rows: Sequence[int],
        journal: Journal,
    ) -> None:
        self._grouped = cache(partial(grouped, members, seeds, market))
        self._price_rows, self._journal = np.array(price_rows), journal
        self._reserves = {n: member.name for member in members for n in member.reserve_names()}
        firsts = np.cumsum([0, *(len(terminals(member)) for member in members)])[:-1]
        self._units = firsts[[member.is_unit() for member in members]]
        self._rounds: PriceRounds | None = None
        self._block_rounds: BlockRounds | None = None
        self._day_ahead: DayAheadAward | None = None  # In real time.
        self._before: Checkpoint | None = None
        self.plain_rounds: PlainRounds | None = None  # A faster way to answer calls for prices.

    def answer(self, call: Call) -> Reply | None:
        """None for a call about an auction that this process never saw opened."""
        if not isinstance(call, Prices):
            self.plain_rounds = None
        if isinstance(call, Open):
            return self._open(call)
        if isinstance(call, BlockCall):
            if terms := call.terms:
                groups, planned, _ = self._horizons(call, terms)
                self._block_rounds = BlockRounds(groups, self._price_rows, terms, planned)
            return self._block_rounds.bid(call) if self._block_rounds else None
        if isinstance(call, End):
            self._journal.write(0, LedgerStatus(status=call.status, steps=call.steps))
        elif self._rounds is None:
            return None
        elif isinstance(call, Prices):
            rule = call.scale, call.pace, call.mix, call.size_limit, bool(call.firm)
            return self._rounds.bid(call, RoundParameters(*rule, bool(call.repeat)))
        elif isinstance(call, Award):
            self._settle(self._rounds, call)
            self._rounds = None
        return Ack(run=call.run, seq=call.seq)

    def _horizons(
        self, call: Open | BlockCall, terms: Terms
    ) -> tuple[list[Group], list[Horizon], Checkpoint | None]:
        """The groups, what each plans over, and the checkpoint whose bids they start from."""
        traded = [product.name for product in terms.products or () if product.is_reserve]
        for name, agent in self._reserves.items():
            if name not in traded:
                raise InputError(
                    f"agent {agent!r}: reserves: the ISO does not trade {name!r}; remove it"
                )
        groups = self._grouped(by_memory=terms.settles_twice)
        basis, self._before = built_on(self._journal, terms)
        offer = Offer(call.emissions_price or 0.0, greedy=terms.behaviour == "greedy")
        frozen = None if call.tail_prices is None else call.tail_prices[self._price_rows, None]
        planned, self._day_ahead = [], None
        for index, group in enumerate(groups):
            state = self._before.groups[index].state if self._before else None
            tail = None if frozen is None else Tail(frozen[group.rows])
            planned.append(Horizon(terms, offer, state, tail))
        if terms.day_ahead is not None:
            self._day_ahead = award = self._journal.require(DayAheadAward, terms.day_ahead)
            planned = [
                in_real_time(group, own, award, power, self._units)
                for group, own, power in zip(groups, planned, award.power, strict=True)
            ]
        return groups, planned, basis

    def _open(self, call: Open) -> Bid:
        self._rounds = self._block_rounds = None  # Their memory is freed before more is taken.
        groups, planned, basis = self._horizons(call, call.terms)
        rounds = PriceRounds(groups, self._price_rows, self._units, call, planned, basis)
        bid = rounds.bid(call, RoundParameters(call.scale, size_limit=call.size_limit))
        for bidder in rounds.bidders:
            bidder.check()
        self._rounds, self.plain_rounds = rounds, PlainRounds.of(rounds, call.run)
        standing = rounds.stacked([bidder.standing for bidder in rounds.bidders])
        if call.standing and standing.any():
            return bid.model_copy(update={"standing": standing.astype(np.uint8)})
        return bid

    def _settle(self, rounds: PriceRounds, award: Award) -> None:
        for bidder in rounds.bidders if award.cleared else ():
            for missed in bidder.missed_targets():
                logging.getLogger("gridbid").warning("%s", missed)
        terms, hull = rounds.terms, None
        pricing = self._day_ahead.pricing if self._day_ahead else None
        if award.hull_prices is not None:
            wire = award.hull_prices, award.hull_product_prices
            hull = MarketPrices.from_wire(terms, self._price_rows, *wire)
            pricing = award.pricing or "marginal"
        entry, carries = ledger_entry(rounds, hull, pricing, cleared=award.cleared)
        if terms.last or not award.cleared:
            self._journal.write(terms.step, entry)
            return
        records: list[Record] = [entry, Checkpoint(groups=carries)]
        if terms.span:  # A day-ahead award is a promise, and changes no state.
            promised = DayAheadAward(
                first=int(terms.slots.period[0]),
                span=terms.span,
                slots=len(terms.slots),
                prices=rounds.prices.energy,
                scale=rounds.scale,
                power=[carry.power for carry in carries],
                on=rounds.on,
                pricing=pricing,
            )
            records[1:] = self._before or records[1], promised
        self._journal.write(terms.step, *records, forget=Checkpoint)
