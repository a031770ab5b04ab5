"""The agents in one process: how they answer the ISO's calls, and what they record."""

import logging
from collections.abc import Sequence
from functools import cache

import numpy as np

from agent_client.bidding import redispatch, settled_awards
from agent_client.bidding.bid_rows import BidRows
from agent_client.bidding.block_rounds import BlockRounds
from agent_client.bidding.control_loop import OPEN_LOOP, ControlLoop
from agent_client.bidding.delivery import Settling
from agent_client.bidding.entries import ledger_entry, stated_asks
from agent_client.bidding.group_bidder import Account
from agent_client.bidding.groups import Horizon, grouped
from agent_client.bidding.horizons import built_on, in_real_time
from agent_client.bidding.offer_source import NO_STRATEGIES, OfferSource
from agent_client.bidding.owner_meters import OwnerMeters
from agent_client.bidding.plain_rounds import PlainRounds
from agent_client.bidding.pools import grouped_in_pools
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.bidding.prices import MarketPrices
from agent_client.bidding.tail import Tail
from agent_client.bidding.turns import HostTurns, check_terms, with_lost_opportunity
from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.ledger import Carry, Checkpoint, DayAheadAward, LedgerEntry, LedgerStatus
from agent_client.model.series import SeriesValues
from agent_client.offers.offer import Offer
from agent_client.offers.owner import Owner
from agent_client.offers.refusals import rule_problems
from protocol.bidding import RoundParameters
from protocol.blocks import Pricing
from protocol.errors import InputError, of_agent
from protocol.journal import Journal, Record
from protocol.market import Market
from protocol.messages import (
    Ack,
    Award,
    Bid,
    BlockCall,
    Call,
    End,
    Open,
    Prices,
    Reply,
    Review,
    Settled,
    Terms,
    Turn,
)
from protocol.rules import NO_RULES, MarketRules, paid_as_bid


class Host:
    """It knows nothing of sockets or modes, and acts only on each auction's terms."""

    def __init__(
        self,
        market: Market,
        members: Sequence[Participant],
        seeds: Sequence[int],
        price_rows: Sequence[int],
        journal: Journal,
        rules: MarketRules = NO_RULES,
        owners: Sequence[Owner] = (),
        strategies: OfferSource = NO_STRATEGIES,
        loop: ControlLoop = OPEN_LOOP,
    ) -> None:
        for member in members:
            for problem in rule_problems(member, rules):
                raise of_agent(member.name).error(problem)
        self._rules, carbon = rules, rules.emissions_prices
        self._carbon = SeriesValues(np.reshape(carbon, (-1, 1, 1))) if carbon else None
        self._settled: tuple[list[Account], LedgerEntry] | None = None  # Not yet written down.
        self._members, self._seeds, self._market = members, seeds, market
        self._owners, self._strategies, self._loop = owners, strategies, loop
        self._layout = cache(self._new_layout)
        self._price_rows, self._journal = np.array(price_rows), journal
        self._meters = OwnerMeters(owners, members, self._price_rows, market, rules)
        self._reserves = {n: member.name for member in members for n in member.reserve_names()}
        firsts = np.cumsum([0, *(len(terminals(member)) for member in members)])[:-1]
        self._units = firsts[[member.is_unit() for member in members]]
        self._rounds: PriceRounds | None = None
        self._block_rounds: BlockRounds | None = None
        self._turns, self._on_off = HostTurns(), [each for each in members if each.has_on_off()]
        self._day_ahead: DayAheadAward | None = None  # In real time.
        self._before: Checkpoint | None = None
        self._zonal: Checkpoint | None = None  # In redispatch.
        self.plain_rounds: PlainRounds | None = None  # A faster way to answer calls for prices.
        self.joining = False  # The run may have begun without these agents.

    def answer(self, call: Call) -> Reply | None:
        """None for a call about an auction that this process never saw opened."""
        if not isinstance(call, Prices):
            self.plain_rounds = None
        if isinstance(call, Open):
            return self._open(call)
        if isinstance(call, BlockCall):
            if terms := call.terms:
                layout, planned, _ = self._horizons(call, terms)
                self._block_rounds = BlockRounds(layout.groups, self._price_rows, terms, planned)
            return self._block_rounds.bid(call) if self._block_rounds else None
        if isinstance(call, Review):
            answer = self._loop.review(call)
            return Ack(run=call.run, seq=call.seq, review=answer) if answer else None
        if isinstance(call, End):
            self._loop.ended(call)
            self._journal.write(0, LedgerStatus(status=call.status, steps=call.steps))
            metered = self._loop.metered() if call.metering else None
            return Ack(run=call.run, seq=call.seq, metered=metered)
        if self._rounds is None:
            return None
        if isinstance(call, Prices):
            rule = call.scale, call.pace, call.mix, call.size_limit, bool(call.firm)
            return self._rounds.bid(call, RoundParameters(*rule, bool(call.repeat)))
        if isinstance(call, Turn):
            return self._turns.take(self._rounds, call)
        if isinstance(call, Award):
            return self._answer_award(self._rounds, call)
        return Ack(run=call.run, seq=call.seq)

    def accept(self, settled: Settled) -> None:
        """Write down a live market's award, whether or not the last bid was the one awarded."""
        self._loop.before_settled(settled)
        bid_in, terms = self._rounds.terms if self._rounds else None, settled.terms
        if not bid_in or (bid_in.step, bid_in.revision) != (terms.step, terms.revision):
            self._open(settled_awards.missed_opening(settled))
        rounds, award, self.plain_rounds = self._rounds, settled_awards.as_award(settled), None
        assert rounds
        settled_awards.follow(rounds, settled)
        accounts, entry = self._settle(rounds, award)
        power = settled_awards.delivered(settled, self._price_rows)
        self._settled = accounts, entry.model_copy(update={"power": power})
        self._answer_award(rounds, award)
        self._loop.after_settled(settled)

    def _new_layout(self, pools: bool, by_memory: bool) -> BidRows:
        own, buses = (self._members, self._seeds, self._market), self._price_rows
        places = buses, self._meters.meter_of, self._strategies.agents
        groups = grouped_in_pools(*own, *places) if pools else grouped(*own, by_memory=by_memory)
        rows = BidRows(groups, buses)
        # With no pool, later auctions ask for the plain groups, which keep what they have compiled.
        return self._layout(False, by_memory) if pools and not rows.pooled else rows

    def _horizons(
        self, call: Open | BlockCall, terms: Terms
    ) -> tuple[BidRows, list[Horizon], Checkpoint | None]:
        """The groups, what each plans over, and the checkpoint whose bids they start from."""
        traded = [product.name for product in terms.products or () if product.is_reserve]
        for name, agent in self._reserves.items():
            if name not in traded:
                raise InputError(
                    f"agent {agent!r}: reserves: the ISO does not trade {name!r}; remove it"
                )
        self._meters.check(call, terms)
        if self._on_off:
            check_terms(self._on_off, call, terms)
        basis, self._before = built_on(self._journal, terms, joining=self.joining)
        # A run that an earlier release began keeps the groups that its checkpoints are of.
        earlier = basis or self._before
        pools = isinstance(call, Open) and call.pools and (earlier is None or earlier.pooled)
        groups = (layout := self._layout(bool(pools), terms.settles_twice)).groups
        greedy = terms.behaviour == "greedy"
        offer = Offer(call.emissions_price or 0.0, greedy, self._rules, self._carbon)
        planned, self._day_ahead, restated = [], None, self._strategies.offers(terms)
        if (frozen := call.tail_prices) is not None:
            frozen = self._meters.tail_prices(frozen[self._price_rows], basis)
        for index, agents in enumerate(layout.agents):
            state = self._before.groups[index].state if self._before else None
            tail = None if frozen is None else Tail(frozen[agents, None])
            own_offer = offer.restating(restated, groups[index].members)
            planned.append(Horizon(terms, own_offer, state, tail))
        if terms.day_ahead is not None:
            self._day_ahead = award = self._journal.require(DayAheadAward, terms.day_ahead)
            planned = [
                in_real_time(group, own, award, power, self._units)
                for group, own, power in zip(groups, planned, award.power, strict=True)
            ]
        self._zonal = None
        if terms.redispatch:  # A proof of infeasibility has no basis.
            self._zonal = basis or self._journal.require(Checkpoint, terms.step - 1)
            planned = redispatch.with_kept(planned, self._zonal)
        prices = call.prices.reshape(-1, len(terms.slots))
        return layout, self._loop.horizons(terms, prices, groups, planned, self._zonal), basis

    def _open(self, call: Open) -> Bid:
        self._rounds = self._block_rounds = None  # Their memory is freed before more is taken.
        self._settled = None
        layout, planned, basis = self._horizons(call, call.terms)
        if call.terms.schedules is None:
            self._turns = HostTurns()
        else:
            planned = self._turns.with_schedules(planned, call.terms.schedules)
        rounds = PriceRounds(layout, self._units, call, planned, basis)
        if cost := self._meters.cost(call.terms):
            rounds.add_meters(self._meters.meter_of, cost, call, basis.meters if basis else None)
        bid = rounds.bid(call, RoundParameters(call.scale, size_limit=call.size_limit))
        for bidder in rounds.bidders:
            bidder.check()
        self._rounds, self.plain_rounds = rounds, PlainRounds.of(rounds, call.run)
        standing = rounds.stacked([bidder.standing for bidder in rounds.bidders])
        more: dict[str, object] = {"rows": layout.row_of} if layout.pooled else {}
        if call.standing and standing.any():
            more["standing"] = standing.astype(np.uint8)
        if call.reviews and self._loop.has_controllers and not call.terms.redispatch:
            more["reviews"] = True
        if call.metering and (metered := self._loop.metered()):
            more["metered"] = metered
        if self._on_off and call.terms.schedules is None:
            more["turns"] = self._turns.waiting(rounds)
        return bid.model_copy(update=more)

    def _answer_award(self, rounds: PriceRounds, award: Award) -> Ack:
        """Under pay-as-bid, a first award asks for the asks, and a second gives buyers' prices."""
        terms, pooled, moves = rounds.terms, None, None
        fixed = redispatch.kept_schedules(rounds) if terms.zonal else []
        accounts, entry = self._settled = self._settled or self._settle(rounds, award)
        if rounds.layout.pooled:
            kept = slice(terms.binds if award.cleared else None)
            pooled = rounds.layout.by_agent([account.power[:, kept] for account in accounts])
        if self._rules.pay_as_bid and award.cleared:
            asks = stated_asks(rounds, accounts, entry)
            if award.buyers_prices is None:
                return Ack(run=award.run, seq=award.seq, power=pooled, asks=asks)
            paid = paid_as_bid(asks, entry.power.reshape(asks.shape), award.buyers_prices)
            entry = entry.model_copy(update={"as_bid": paid.ravel()})
        if self._zonal and terms.redispatch == "cost" and award.cleared:
            cost = redispatch.offered_cost(rounds, accounts, entry, self._rules)
            moves = redispatch.move_costs(rounds, accounts, cost, self._zonal)
            entry = entry.model_copy(update={"move_costs": moves})
        if award.cleared and self._owners and terms.binds:  # An owner settles agent by agent.
            prices = entry.prices.reshape(-1, terms.binds)[rounds.layout.row_of]
            entry = entry.model_copy(update={"prices": prices.ravel()})
        if award.cleared:
            entry = self._strategies.awarded(terms, self._loop.awarded(rounds, award, entry))
        if terms.last or not award.cleared:
            self._journal.write(terms.step, entry)
        elif terms.zonal:
            cost = redispatch.offered_cost(rounds, accounts, entry, self._rules)
            checkpoint = redispatch.zonal_checkpoint(rounds, accounts, cost, fixed, self._before)
            self._journal.write(terms.step, entry, checkpoint, forget=Checkpoint)
        else:
            pricing = entry.commitment.pricing if entry.commitment else None
            self._commit(rounds, entry, [account.carry for account in accounts], pricing)
        self._rounds = self._settled = None
        return Ack(run=award.run, seq=award.seq, power=pooled, move_costs=moves)

    def _settle(self, rounds: PriceRounds, award: Award) -> tuple[list[Account], LedgerEntry]:
        for bidder in rounds.bidders if award.cleared else ():
            for missed in bidder.missed_targets():
                logging.getLogger("gridbid").warning("%s", missed)
        terms, hull, cut = rounds.terms, None, None
        pricing = self._day_ahead.pricing if self._day_ahead else None
        if award.hull_prices is not None:
            hull = MarketPrices.from_wire(terms, award.hull_prices, award.hull_product_prices)
            pricing = award.pricing or "marginal"
        if award.cut is not None:
            cut = award.cut.reshape(-1, len(terms.slots))[self._price_rows]
        settled = hull if hull and pricing == "convex-hull" else rounds.prices
        on_off, lost = self._turns.review(rounds) if self._on_off and award.cleared else (None, {})
        accounts, net = [], rounds.net_prices() if rounds.meters else None
        for agents, bidder in zip(rounds.layout.agents, rounds.bidders, strict=True):
            own = hull and hull.at(self._price_rows[agents]), None if cut is None else cut[agents]
            paid = rounds.prices.allowance, None if net is None else net[agents]
            prices = self._rules.limited(settled.energy[self._price_rows[agents[:1]]])
            accounts.append(bidder.settle(Settling(rounds.scale, *own, *paid, prices)))
        told = hull, pricing, self._rules, cut
        accounts = [with_lost_opportunity(own, lost.get(k)) for k, own in enumerate(accounts)]
        entry = ledger_entry(rounds, accounts, *told, cleared=award.cleared)
        return accounts, entry.model_copy(update={"on_off": on_off}) if on_off else entry

    def _commit(
        self, rounds: PriceRounds, entry: LedgerEntry, carries: list[Carry], pricing: Pricing | None
    ) -> None:
        terms, meters = rounds.terms, rounds.meters.carry() if rounds.meters else None
        checkpoint = Checkpoint(groups=carries, pooled=rounds.layout.pooled or None, meters=meters)
        records: list[Record] = [entry, checkpoint]
        if terms.span:  # A day-ahead award is a promise, and changes no state.
            promised = DayAheadAward(
                first=int(terms.slots.period[0]),
                span=terms.span,
                slots=len(terms.slots),
                prices=rounds.net_prices(),
                scale=rounds.scale,
                power=[carry.power for carry in carries],
                on=rounds.on,
                pricing=pricing,
            )
            records[1:] = self._before or records[1], promised
        self._journal.write(terms.step, *records, forget=Checkpoint)
