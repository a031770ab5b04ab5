"""The paper's loop: announce prices, collect bids, move the prices, repeat.

`iterate` is the loop, and `step` one round of it. `price_update` says how the prices move.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing import price_limits
from iso_server.clearing.admm import marginal_bids, single_bus
from iso_server.clearing.admm.iso_bidders import IsoBidder
from iso_server.clearing.admm.price_update import FIRST_SCALE, LEAST_SCALE, Admm, Subgradient
from iso_server.clearing.admm.residuals import EVEN_GAP, Residuals, residuals
from iso_server.clearing.admm.restarts import Restarts
from iso_server.clearing.context import AuctionContext
from iso_server.clearing.loop_links import LoopLinks, in_loops
from iso_server.clearing.price_limits import Cut, LimitBidder
from iso_server.network.balance import BalanceSolver
from iso_server.products import Requirements
from iso_server.records import ZonalCommitment
from iso_server.transport.bid_collector import Schedule
from protocol.arrays import Floats
from protocol.bidding import FIRST_SLOPE, RoundParameters
from protocol.messages import Terms
from protocol.products import ProductRows

DIVERGED = 1e16  # No input is above 1e12.
TRACED_PRICES = 4
STALL_ROUNDS = 50
LEAST_STALL = 1e-4  # A smaller imbalance often stands still while prices drift to their goal.
# Welfare is wrong by what the imbalance is worth, and may be a small part of the turnover.
UNPAID_SHARE = 0.1  # Of the tolerance.
OFFER_GAP = 5  # Times the tolerance.
MAX_FURTHER_ROUNDS = 20
RUNAWAY = 1e5  # A price this far above the scale may be one that no dispatch can bring down.
INSECURE = 1e7  # With contingencies or AC, a price so far above the first scale calls for a proof.
FIRM_GAP = 0.3  # Times the tolerance.
# Under a cap, an emitter has two slopes for one power, and at full pace they chase each other.
CAPPED_PACE = 0.4
# Past bids save probes, which matter most where an auction is small and takes few rounds.
KEPT_ROUNDS, KEPT_CELLS = 50, 1_000_000

Measure = Callable[[Bids, Floats, float, float], Residuals]


@dataclass(frozen=True)
class Opening:
    terms: Terms
    prices: Floats
    scale: float
    tail_prices: Floats | None = None
    size_limit: float | None = None
    requirements: Requirements | None = None
    emissions_price: float | None = None
    peak_scale: float = 0.0
    schedule: Schedule | None = None
    warm: bool = False  # Whether its prices come from an earlier auction.
    earlier: ZonalCommitment | None = None  # In redispatch with on/off units.
    # By bus and slot. Where prices are not unique, the nearest to these is chosen, and not to zero.
    preferred: Floats | None = None


class Auction:
    """One auction, and its latest round."""

    prices: Floats
    scale: float
    bids: Bids
    residuals: Residuals
    price_update: Admm | Subgradient
    bid_rows: ProductRows  # The ISO's own bids follow these.
    power: Floats  # After the award: by agent, in the slots that the outcome keeps.
    asks: Floats | None = None  # Likewise, under pay-as-bid.
    opening_sizes: Floats  # By agent or pool, as its first slopes show it.
    product_units: Floats  # By product: how much of it a unit in `prices` and `bids` stands for.

    def __init__(self, context: AuctionContext, opening: Opening, *extra: IsoBidder) -> None:
        self.context, self.opening, self.collector = context, opening, context.collector
        supply = opening.schedule.supply if opening.schedule else None
        ends = None if supply is None else supply[len(context.bus) :, 0]
        self.iso_bidders = [*context.links(len(opening.terms.slots), opening.scale, ends), *extra]
        self.requirements = opening.requirements
        self.price_rows = ProductRows.of(opening.terms.products, context.buses)
        self._pace = CAPPED_PACE if self.price_rows.has_allowance and opening.terms.costs else 1.0
        self.restarts = Restarts(opening.size_limit, self._pace)
        self.past_bids: deque[Bids] = deque()  # Of the last rounds, with the latest.
        self.probes = 0  # Since the latest round.
        # For each round: the residuals and the first few prices, and each agent's squared bid.
        self.trace: list[list[float]] = []
        self.squares: list[Floats] = []
        self.stalled = False
        self.has_ties = False  # Once its prices are chosen: whether others would have done too.
        self.settled: Callable[[], bool] = lambda: False  # A further reason to stop, in a proof.
        # Given the tolerance and the most rounds, it may hold rounds of its own before a restart.
        self.on_stall: Callable[[float, int], bool] | None = None
        self.counted_from = 0  # The round from which a search in `on_stall` counted them afresh.
        self._noise = 0.0
        self._loop_links: LoopLinks | None = None
        self._steady_until = 0  # Before this round, slopes stay as they are.
        # The bid that keeps to the price limits joins only an auction that needs it.
        self._limit_bidder: LimitBidder | None = None
        self._limited, self._rounds_past_limits = self._limits_may_bind(), 0

    def _limits_may_bind(self) -> bool:
        """Whether that bid should be there from the first round."""
        rules, opening = self.context.rules, self.opening
        if not rules.limits_prices:
            return False
        (floor, cap), prices = rules.price_range, opening.prices[: self.context.buses]
        at_limit = opening.warm or opening.schedule
        at_limit = at_limit and (prices.min() <= floor or prices.max() >= cap)
        # These move prices in ways of their own, which a late start would upset.
        searches = floor > 0 or cap < 0 or self.price_rows.has_allowance
        return bool(at_limit or searches or not opening.terms.costs)

    def _passes_limits(self) -> bool:
        """Whether a price is so far beyond a limit that the ISO would cut, had its bid joined."""
        if self._limited or not self.context.rules.limits_prices:
            return False
        tolerance, prices = (
            self.context.config.settings.tolerance,
            self.prices[: self.context.buses],
        )
        floor, cap = price_limits.bid_prices(self.context.rules, tolerance, self.scale)
        return bool(prices.min() < floor or prices.max() > cap)

    def _open_with_limits(self) -> None:
        """Prices may have run far away by now, so the auction starts again."""
        self._limited, self.probes, self._noise = True, 0, 0.0
        self.restarts = Restarts(self.opening.size_limit, self._pace)
        self.reopen(self.opening, None, 0)

    def _set_up(self, scale: float, before: BalanceSolver | None = None) -> None:
        terms, settings = self.opening.terms, self.context.config.settings
        solver = self.context.balance_solver(self.iso_bidders, terms, self.requirements, before)
        self.balance_solver, weight = solver, terms.slots.weight
        self._measure: Measure | None = None
        if terms.quantities_only:
            diminishing = settings.step_rule == "diminishing"
            self.price_update = Subgradient(solver, settings.step_size, diminishing=diminishing)
        else:
            self.price_update = Admm(solver, weight, scale, learn=terms.costs, late_pace=self._pace)

    def run(self, tolerance: float, most: int, *, patient: bool = True) -> bool:
        """Whether the market clears. Unless `patient`, give up when the imbalance stands still."""
        self._open(self.opening)
        return self.iterate(tolerance, most, patient=patient)

    def _open(self, opening: Opening) -> None:
        parameters = RoundParameters(opening.scale, size_limit=opening.size_limit)
        bids = self.collector.open(
            opening.terms,
            opening.prices,
            parameters,
            opening.tail_prices,
            opening.emissions_price,
            opening.schedule,
        )
        prices, bidders = opening.prices.copy(), len(self.collector.bidders.bus)
        self.bid_rows = ProductRows.of(opening.terms.products, bidders, bidders)
        if opening.requirements and (layout := self.collector.products):
            self.product_units = layout.units
            prices[self.price_rows.products] *= layout.units
            quantity = opening.requirements.quantity / layout.units
            self.requirements = replace(opening.requirements, quantity=quantity)
        slopes = bids.slope[self.bid_rows.energy].max(axis=1)
        self.opening_sizes = slopes * opening.scale / FIRST_SLOPE
        if self._limited:
            self._limit_bidder = LimitBidder(
                self.context.rules,
                self.context.config.settings.tolerance,
                self.collector.bidders.bus,
                bids.quantity[self.bid_rows.energy],
                opening.scale,
                costs=opening.terms.costs,
            )
            self.iso_bidders.insert(bool(self.context.grid.links), self._limit_bidder)
        self._set_up(opening.scale)
        self._take(bids, prices, parameters)

    def iterate(self, tolerance: float, most: int, *, patient: bool = True) -> bool:
        """Go on from the latest round, until the market clears or there have been `most`."""
        cleared = self._iterate(tolerance, most, patient=patient)
        if self._passes_limits() and len(self.trace) < most:
            self._open_with_limits()
            return self._iterate(tolerance, most, patient=patient)
        return cleared and not self._passes_limits()

    def _iterate(self, tolerance: float, most: int, *, patient: bool) -> bool:
        further = 0
        while True:
            self._rounds_past_limits = (self._rounds_past_limits + 1) * self._passes_limits()
            if self._rounds_past_limits > price_limits.PATIENCE:
                return False
            adaptive = not self.opening.terms.quantities_only
            restart = adaptive and self.restarts.due(self.bids, self.residuals, self.scale)
            if restart:
                self._noise = 0.0  # It came from bids of another size.
                if self.restarts.stalls and not self._loop_links:
                    self._take_over_loop_links()
                if self.on_stall and self.restarts.stalls:
                    rounds, counted_from = len(self.trace), self.counted_from
                    if not self.on_stall(tolerance, most):
                        return False
                    most += self.counted_from - counted_from
                    if len(self.trace) > rounds:
                        continue
            elif max(self.residuals.imbalance, self.residuals.gap) <= tolerance and not self.probes:
                further += 1
                last = further > MAX_FURTHER_ROUNDS or len(self.trace) + MAX_FURTHER_ROUNDS >= most
                if last or (self._welfare_is_exact(tolerance) and self._offers_met(tolerance)):
                    return True
            if self.settled():
                return True
            self.stalled = not patient and (self._stands_still(tolerance) or self._grid_fails())
            firm = self.residuals.gap < FIRM_GAP * tolerance < FIRM_GAP * self.residuals.imbalance
            if self.stalled or len(self.trace) >= most or not self.step(restart=restart, firm=firm):
                return False

    def step(self, *, restart: bool = False, firm: bool = False) -> bool:
        """Hold one more round. False if the prices have diverged."""
        if restart or self.probes:
            self.price_update.forget()
        if restart:
            prices, size_limit = self.prices, self.restarts.begin(self.residuals)
            parameters = RoundParameters(self.scale, mix=np.ones(1), size_limit=size_limit)
            if lines := self.balance_solver.lines:
                lines.bid(self.scale, 1.0, size_limit)
        else:
            prices, parameters = self.price_update.update(self.bids, self.prices)
            parameters = replace(parameters, firm=True) if firm else parameters
            if len(self.trace) < self._steady_until:
                parameters = replace(parameters, pace=0.0)
        if not np.maximum.reduce(np.abs(prices), None) < DIVERGED:
            return False
        self._hold(prices, parameters)
        return True

    def _hold(self, prices: Floats, parameters: RoundParameters) -> None:
        parameters, self.probes = self._past_probes(parameters), 0
        self._take(self.collector.announce(prices, parameters), prices, parameters)

    def probe(self, prices: Floats) -> Bids:
        """Bids at other prices, from the latest round's anchors. Another round must follow."""
        parameters = self._past_probes(RoundParameters(self.scale, pace=0.0, mix=np.ones(1)))
        self.probes += 1
        self._count_round(prices)
        return self._with_iso_bids(self.collector.announce(prices, parameters), prices, parameters)

    def repeat(self) -> None:
        """After probes, hold the latest round again, so that its bids are the ones awarded."""
        self.hold_at(self.prices, repeat=True)

    def hold_at(self, prices: Floats, *, repeat: bool = False) -> None:
        """Hold a round at these prices. A `step` must follow, unless the price update gave them."""
        self.price_update.forget()
        self._hold(prices, RoundParameters(self.scale, pace=0.0, mix=np.ones(1), repeat=repeat))

    def award(self, *, cleared: bool) -> None:
        """The agents write the latest round down."""
        cut, as_bid = self.cut_shares() if cleared else None, bool(self.context.rules.pay_as_bid)
        award = self.collector.award(self.bids.quantity, cut, cleared=cleared, as_bid=as_bid)
        self.power, self.asks = award

    def wire_prices(self) -> Floats:
        """A copy of the latest prices, with those of products in the units of an opening."""
        prices = self.prices.copy()
        if self.opening.requirements:
            prices[self.price_rows.products] /= self.product_units
        return prices

    def cut(self) -> Cut | None:
        """What the price limits take from the latest round's bids, if anything."""
        if self._limit_bidder is None:
            return None
        context, bus, quantity = self.context, self._limit_bidder.bus, self.bids.quantity
        first = self.bid_rows.count + len(context.grid.link_ends)
        noise = context.config.settings.tolerance * self.residuals.volume
        own = np.zeros((context.buses, quantity.shape[1]))
        own[bus] = quantity[first : first + len(bus)]
        own[:, np.abs(own).sum(axis=0) <= noise / 10] = 0.0
        if not own.any():
            return None
        agents = quantity[self.bid_rows.energy], self.collector.bidders.bus
        traded = price_limits.sides(*agents, context.buses)
        injection = self.balance_solver.total(quantity)[: context.buses]
        prices = context.rules.limited(self.prices[: context.buses])
        grid = self.balance_solver.grid
        return price_limits.pro_rata(own, traded, injection, prices, grid, 2 * noise)

    def cut_shares(self) -> Floats | None:
        return cut.share if (cut := self.cut()) else None

    def shortage(self) -> Floats:
        """By product and slot, what the bids leave the ISO short of, where it pays its most."""
        assert self.requirements
        needs, rows = self.requirements, self.price_rows.products
        short = needs.quantity - self.balance_solver.total(self.bids.quantity)[rows]
        return np.where(self.prices[rows] >= needs.ceiling, np.maximum(short, 0), 0)

    def _past_probes(self, parameters: RoundParameters) -> RoundParameters:
        if not self.probes:
            return parameters
        return replace(parameters, mix=np.append(parameters.mix, np.zeros(self.probes)))

    def admit(self, iso_bidder: IsoBidder) -> None:
        """Let one more of the ISO's bidders take part from the next round."""
        parameters = RoundParameters(self.scale, pace=0.0)
        for _ in range(1 + self.probes):  # Its history must line up with the others'.
            bid = iso_bidder.bid(self.prices, parameters, quantities_only=False)
        self.iso_bidders.append(iso_bidder)
        self._set_up(self.scale, self.balance_solver)
        self.bids = Bids.stacked([self.bids, bid])
        self.past_bids.clear()
        self.on_stall = None
        if self._loop_links:  # Its solver must know the new rows.
            self._take_over_loop_links()

    def begin_afresh(self, *, full_pace: bool) -> None:
        """Count rounds and stalls from here, as after a change in what the ISO buys."""
        weight, pace = self.opening.terms.slots.weight, 1.0 if full_pace else self._pace
        self.price_update = Admm(self.balance_solver, weight, self.scale, late_pace=pace)
        self.restarts.wait_anew()

    def go_on_steadily(self, rounds: int) -> None:
        """Forget earlier bids and stalls, and keep the slopes as they are for so many rounds."""
        self._steady_until = len(self.trace) + rounds
        self.price_update.forget()
        self.restarts.wait_anew()

    def reopen(self, opening: Opening, link_ends: Floats | None, steady_rounds: int) -> None:
        """Go on from another opening of the same terms, with slopes fixed for `steady_rounds`."""
        self.iso_bidders = self.context.links(len(opening.terms.slots), opening.scale, link_ends)
        self._loop_links, self._steady_until = None, len(self.trace) + steady_rounds
        self.past_bids.clear()
        self.restarts.wait_anew()
        self._open(opening)

    def _take_over_loop_links(self) -> None:
        context, terms = self.context, self.opening.terms
        if in_loops(context.grid) and terms.costs and not self.balance_solver.lines:
            solver = context.balance_solver(self.iso_bidders, terms, self.requirements)
            links = self.iso_bidders[0], self.bid_rows.count
            self._loop_links = LoopLinks(context.grid, *links, solver, len(terms.slots))

    def _with_iso_bids(self, bids: Bids, prices: Floats, parameters: RoundParameters) -> Bids:
        if not self.iso_bidders:
            return bids
        if self._limit_bidder:
            self._limit_bidder.see(bids.quantity[self.bid_rows.energy])
        plain = self.opening.terms.quantities_only
        own = [each.bid(prices, parameters, quantities_only=plain) for each in self.iso_bidders]
        return Bids.stacked([bids, *own])

    def _take(self, bids: Bids, prices: Floats, parameters: RoundParameters) -> None:
        slots = self.opening.terms.slots
        self.squares.append(np.square(bids.quantity[self.bid_rows.energy]) @ slots.probability)
        self.bids = bids = self._with_iso_bids(bids, prices, parameters)
        if self._loop_links and not parameters.repeat:
            self._loop_links.settle(bids, parameters.scale, self.residuals.volume or 1.0)
        self.prices, self.scale = prices, parameters.scale
        self.past_bids.append(bids)
        if len(self.past_bids) > max(2, min(KEPT_ROUNDS, KEPT_CELLS // bids.quantity.size)):
            self.past_bids.popleft()
        self._measure = self._measure or self._new_measure(bids)
        volume, least_price, mismatch = self.collector.unseen
        floors = max(self._least_price, least_price), max(self._noise, volume)
        self.residuals = self._measure(bids, prices, *floors)
        if volume:
            self.residuals = self.residuals.with_unseen_trade(volume)
        if mismatch:
            self.residuals = self.residuals.with_mismatch(mismatch, self._noise)
        self._noise = max(self._noise, 1e-9 * self.residuals.volume)
        first = (prices[0, :TRACED_PRICES].tolist() + [0.0] * TRACED_PRICES)[:TRACED_PRICES]
        self.trace.append([self.residuals.imbalance, self.residuals.gap, *first])
        self._count_round(prices)

    def _new_measure(self, bids: Bids) -> Measure:
        weight = self.opening.terms.slots.weight
        if single_bus.suits(self.balance_solver, bids):
            return single_bus.CompiledResiduals(weight, bids, self.opening_sizes)
        return partial(residuals, self.balance_solver, weight, self.opening_sizes)

    def _count_round(self, prices: Floats) -> None:
        """A proof of infeasibility sets costs aside, so its prices are not the market's."""
        shown = prices if self.opening.terms.costs else None
        self.context.count_round(len(self.trace), self.residuals, shown)

    @property
    def _least_price(self) -> float:
        """While the unit of money is unknown, a small price must not be taken for zero."""
        opening, terms = self.opening, self.opening.terms
        unknown = opening.scale == FIRST_SCALE and terms.costs and not terms.quantities_only
        return 1e-3 * min(self.scale, opening.scale * (LEAST_SCALE if unknown else 1))

    def _welfare_is_exact(self, tolerance: float) -> bool:
        """Whether the imbalance is worth little, and no idle bidder is about to move."""
        terms = self.opening.terms
        if terms.path is not None or terms.quantities_only or not terms.costs:
            return True
        paid = np.maximum(np.abs(self.balance_solver.spread(self.prices)), self._least_price)
        turnover = (paid * np.abs(self.bids.quantity)).sum(axis=0) @ terms.slots.weight / 2
        unpaid = (self.prices * self.residuals.surplus).sum(axis=0) @ terms.slots.weight
        at_rest = self.residuals.even_gap <= EVEN_GAP * tolerance
        return bool(at_rest and abs(unpaid) <= UNPAID_SHARE * tolerance * turnover)

    def _offers_met(self, tolerance: float) -> bool:
        """False while two plants with almost equal offers share the margin, at a price between."""
        terms, past = self.opening.terms, self.past_bids
        if terms.quantities_only or not terms.costs or len(past) < 2:
            return True
        heard = self.balance_solver.spread(self.prices)
        near = tolerance * np.maximum(OFFER_GAP * np.abs(heard), self.scale)
        off = marginal_bids.off_their_offers(past[-2], past[-1], heard, near, self.scale)
        return not off[:, : terms.binds].any()

    def _grid_fails(self) -> bool:
        network = self.context.config.network
        if network and (network.contingencies or network.is_ac):  # Dear, and often infeasible.
            return bool(np.abs(self.prices).max() > INSECURE * self.opening.scale)
        runaway = len(self.trace) >= STALL_ROUNDS and self.balance_solver.lines is not None
        runaway = runaway and np.abs(self.prices).max() > RUNAWAY * self.scale
        return runaway and self.context.overloads is not None

    def _stands_still(self, tolerance: float) -> bool:
        recent = [row[0] for row in self.trace[-STALL_ROUNDS:]]
        least = min(recent)
        large, flat = least > max(tolerance, LEAST_STALL), least > 0.99 * max(recent)
        return len(recent) == STALL_ROUNDS and large and flat
