"""One tender, from its first prices to a commitment, a bound and the convex-hull prices."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from iso_server.bids import rounded_up
from iso_server.commitment import shortfall, warm_up
from iso_server.commitment.column_generation import Goal, Relaxation, Relaxed
from iso_server.commitment.constraints import Constraints, Grid
from iso_server.commitment.rounds import Rounds, Standing, TenderOverError
from iso_server.commitment.search import Incumbent, Search
from iso_server.config import Settings
from iso_server.transport.bid_collector import Schedule
from protocol.arrays import Floats
from protocol.blocks import UNIT
from protocol.market import NO_LIMIT
from protocol.messages import Status

LEAST_SIZE = 1e-6  # Of the likely turnover: a cost below this counts as nothing.
SEGMENT = 6  # Slots.
OUTGROWN = 10  # Times the volume that agents were told.
# Rounds beyond the limit, for the dispatch of the commitment found and for the hull prices.
DISPATCH_ROUNDS, PRICING_ROUNDS = 60, 500


@dataclass(frozen=True)
class Tendered:
    """Prices have a row for each bus and then each product."""

    status: Status
    scale: float
    hull_prices: Floats
    hull_bound: float = -math.inf
    hull_gap: float | None = None  # How far those prices may be from giving the best bound.
    nodes: int = 0
    schedule: Schedule | None = None
    prices: Floats | None = None  # Near the marginal prices of that schedule.
    surplus: Floats | None = None  # If infeasible, the least that any mix of blocks leaves.


class UnitCommitment:
    def __init__(self, rounds: Rounds, grid: Grid, settings: Settings, *, has_tail: bool) -> None:
        self._rounds, self._grid, self._settings, self._has_tail = rounds, grid, settings, has_tail
        self._hull: Relaxed | None = None

    def hold(self, scale: float, prices: Floats | None) -> Tendered:
        """From the last auction's scale and convex-hull prices, if there was one."""
        failed = Tendered("not_cleared", scale, self._grid.prices())
        with suppress(TenderOverError):
            sizes = warm_up.magnitudes(self._rounds, self._grid, scale)
            self._cut_blocks()
            while isinstance(found := self._attempt(sizes, prices, failed), warm_up.Magnitudes):
                sizes = found
            return found
        return failed

    def _cut_blocks(self) -> None:
        """A mix needs about a block for each slot, which a few units are slow to offer whole."""
        collector, slots = self._rounds.collector, len(self._grid.weight)
        if slots > max(2 * SEGMENT, (collector.forms == UNIT).sum()):
            collector.segment = SEGMENT

    def _attempt(
        self, sizes: warm_up.Magnitudes, prices: Floats | None, failed: Tendered
    ) -> Tendered | warm_up.Magnitudes:
        """Or a larger volume, if the hull trades so much that agents held themselves back."""
        rounds, constraints = self._rounds, Constraints(self._grid, *sizes)
        turnover = sizes.scale * sizes.volume * float(self._grid.weight.sum())
        rounds.standing, self._hull = Standing(size=LEAST_SIZE * turnover), None
        duals, first = warm_up.sign_steps(rounds, constraints, prices)
        relaxation = Relaxation(rounds, constraints, first, constraints.links())
        tolerance, gap = self._settings.tolerance, self._settings.wanted_gap
        search = Search(rounds, relaxation, max(gap - tolerance, gap / 2))
        with suppress(TenderOverError):
            hull = self._solve_hull(relaxation, search, duals, max(tolerance, gap / 10))
            if hull.bound == math.inf:
                rounds.most = rounds.count + PRICING_ROUNDS
                surplus = shortfall.least(rounds, constraints, first)
                return replace(failed, status="infeasible", surplus=surplus)
            if hull.mix:
                supply = relaxation.master.supply()
                volume = np.abs(supply.reshape(constraints.shape)[:, 0]).sum(axis=0).max() / 2
                if OUTGROWN * sizes.volume < volume < NO_LIMIT:
                    return sizes._replace(volume=rounded_up(volume))
                self._set_least_size(constraints, hull.duals, supply)
            search.run(hull)
        if search.best is None or self._hull is None:
            return replace(failed, status="infeasible") if search.bound == math.inf else failed
        return self._finish(relaxation, search, self._dispatched(relaxation, search))

    def _solve_hull(
        self, relaxation: Relaxation, search: Search, duals: Floats, loosest: float
    ) -> Relaxed:
        def keep(bound: float, duals: Floats) -> None:
            if self._hull is None or bound > self._hull.bound:
                self._hull = Relaxed(bound, duals, None)
                search.raise_bound(bound)

        goal = Goal(self._settings.tolerance, loosest=loosest, rounds=self._rounds.most / 3)
        found = relaxation.solve(relaxation.free, duals, goal, keep)
        if found.mix and self._hull:
            self._hull = replace(self._hull, mix=found.mix)
        return found

    def _set_least_size(self, constraints: Constraints, duals: Floats, supply: Floats) -> None:
        """Asks are net of what agents earn in a tail, which may cancel their costs."""
        paid = constraints.cell_values(constraints.padded(duals)) * supply
        turnover = float(np.abs(paid).sum()) * constraints.money / 2
        standing, share = self._rounds.standing, 1.0 if self._has_tail else LEAST_SIZE
        self._rounds.standing = replace(standing, size=max(share * turnover, standing.size / 1e3))

    def _dispatched(self, relaxation: Relaxation, search: Search) -> Incumbent:
        """The best commitment, with a dispatch from which the auction has little left to do."""
        self._rounds.most = self._rounds.count + DISPATCH_ROUNDS
        assert search.best
        with suppress(TenderOverError):
            goal = Goal(self._settings.tolerance / 100)
            found = relaxation.solve(search.best.on, search.best.duals, goal)
            return replace(search.best, duals=found.duals)
        return search.best

    def _hull_gap(self, relaxation: Relaxation, search: Search) -> float:
        assert self._hull
        assert search.best
        above = self._hull.mix.value if self._hull.mix else search.best.cost
        return max(above - self._hull.bound, 0.0) / relaxation.size(above)

    def _finish(self, relaxation: Relaxation, search: Search, best: Incumbent) -> Tendered:
        constraints, rounds, settings = relaxation.constraints, self._rounds, self._settings
        assert self._hull
        rough = self._hull_gap(relaxation, search) > settings.tolerance
        if settings.pricing == "convex-hull" and rough:
            rounds.most, relaxation.on_mix = rounds.count + PRICING_ROUNDS, lambda _: None
            with suppress(TenderOverError):
                self._solve_hull(relaxation, search, self._hull.duals, settings.tolerance)
        units = rounds.collector.forms == UNIT
        on = np.zeros((len(units), rounds.collector.periods), np.uint8)
        on[units] = best.on
        supply = best.supply.reshape(constraints.shape)[:, self._grid.layers.energy_and_reserves]
        return Tendered(
            "cleared",
            constraints.scale,
            constraints.prices(self._hull.duals),
            self._hull.bound * constraints.money,
            self._hull_gap(relaxation, search),
            search.nodes,
            Schedule(units, on, supply),
            constraints.prices(best.duals),
        )
