"""The convex-hull relaxation under some instructions, by column generation with a box on the duals.

Agents' best responses to any duals bound the cost from below, and the master's mix bounds the
relaxation from above. Costs here are in the constraints' unit of money.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from iso_server.commitment.bidders import Bidders, Proposals
from iso_server.commitment.constraints import Columns, Constraints, Count
from iso_server.commitment.master import LEAST_SLACK, Master, Mix
from iso_server.commitment.rounds import BlockSource, Rounds
from iso_server.transport.block_collector import BlockBids
from protocol.arrays import Codes, Floats
from protocol.blocks import FREE

# The box's half-width, as a share of each dual: for the hull, and after an instruction.
FIRST_WIDTH, INSTRUCTED_WIDTH = 0.05, 0.2
# Its factors: where it binds in a step that gains, where it binds at rest, and after a loss.
GROW, WIDEN, SHRINK = 2.5, 6.0, 0.8
LEAST_WIDTH = 1e-6
SUSPECT_DUAL = 100  # Duals this large may mean that nothing meets the constraints.
HUGE_DUAL = 1e9
CLOSER_CUTS = 0.25  # The losses left unseen in a schedule, which must have room for them.
PATIENCE, LOOSENING = 100, 1.05  # After so many rounds, the tolerance grows by this in each.


@dataclass(frozen=True)
class Goal:
    """When a solve may stop. Tolerances are shares of the cost."""

    tolerance: float
    cutoff: float = math.inf  # A bound that is high enough.
    loosest: float = 0.0  # The tolerance after many rounds.
    rounds: float = math.inf  # After so many, any feasible mix will do.
    if_fractional: float = 0.0  # The tolerance for a mix that is to be split anyway.


@dataclass(frozen=True)
class Relaxed:
    bound: float  # Infinite if nothing that follows the instructions meets the constraints.
    duals: Floats  # Those that gave the bound.
    mix: Mix | None  # One that meets the constraints, unless the bound passed the cutoff first.


class Relaxation:
    def __init__(
        self,
        rounds: Rounds,
        constraints: Constraints,
        first: list[BlockBids],
        own: Columns,
        *,
        costs: bool = True,
        source: BlockSource | None = None,
    ) -> None:
        self._source = source or rounds.collector
        self._rounds, self.constraints, self._costs = rounds, constraints, costs
        self.bidders = Bidders(constraints, self._source, first[0], costs=costs)
        self.master = Master(constraints, self.bidders, own)
        self._everyone = np.ones(self.bidders.count, bool)
        for bids in first:
            self.master.add(self.bidders.proposals(bids), self._everyone)
        self._told = np.full(first[0].on.shape, FREE, np.uint8)
        self.free = self._told[self.bidders.units]
        self.on_mix: Callable[[Mix], None] = lambda _: None  # Called with each feasible mix.
        self.on_bids: Callable[[BlockBids], None] = lambda _: None  # With each round's, if priced.

    def size(self, cost: float) -> float:
        """The amount of money to which gaps and tolerances are relative."""
        return max(abs(cost), self._rounds.bounds.size / self.constraints.money)

    def _proposals(self, duals: Floats, instructions: Codes, *, costs: bool) -> Proposals | None:
        """Hold a round at these duals. None if a unit cannot follow its instructions."""
        constraints, told, on_prices = self.constraints, None, None
        if (instructions != FREE).any():
            told = self._told
            told[self.bidders.units] = instructions
        if (worth := constraints.on_values(duals, self.free.shape)) is not None:
            on_prices = np.zeros(self._told.shape)
            on_prices[self.bidders.units] = worth * constraints.money
        request = constraints.request(duals)._replace(instructions=told, on_prices=on_prices)
        bids = self._rounds.collect(request._replace(costs=costs), self._source)
        if costs:
            self.on_bids(bids)
        return None if bids.unable.any() else self.bidders.proposals(bids)

    def _is_infeasible(self, duals: Floats, instructions: Codes) -> bool:
        """Whether the duals prove that the instructions are infeasible, by Farkas's lemma."""
        ray = np.where(np.isinf(self.constraints.high), duals, 0) / np.abs(duals).max()
        ray[list(self.constraints.counts.values())] = 0  # Units would not heed these.
        if (proposals := self._proposals(ray, instructions, costs=False)) is None:
            return True
        costless = replace(proposals, costs=-self.bidders.reference_costs)
        return self.master.net_costs(costless, ray)[1] > 100 * LEAST_SLACK

    def _widths(self, duals: Floats, share: float) -> Floats:
        level = float(np.median(np.abs(duals[: self.constraints.reserve_rows.start])))
        widths: Floats = share * np.maximum(np.abs(duals), self.constraints.unit * max(level, 0.3))
        return widths

    def _mix(self, centre: Floats, widths: Floats) -> tuple[Mix, Floats, Floats]:
        """A mix that keeps the grid's limits. The box is extended to any limits that this adds."""
        constraints, grid = self.constraints, self.constraints.problem.grid
        may_cut = self._costs and constraints.loss_cuts is not None
        while True:
            mix = self.master.solve(*map(constraints.clipped, (centre - widths, centre + widths)))
            if not grid.has_limits:
                return mix, centre, widths
            if constraints.stop_disposal(supply := self.master.supply(), self.master.own_levels()):
                self.master.change_own(constraints.links())
                continue
            added = constraints.add_broken(supply)
            if may_cut and mix.is_feasible and not added:  # Once a round is enough.
                share = 1.0 if mix.fractional.any() else CLOSER_CUTS
                may_cut = False
                added = constraints.add_loss_cuts(supply, mix.duals, share * self.size(mix.value))
            if not added:
                return mix, centre, widths
            self.master.add_constraints()
            centre = constraints.padded(centre)
            widths = np.append(widths, self._widths(centre, INSTRUCTED_WIDTH)[len(widths) :])

    def _is_near(self, mix: Mix, bound: float, goal: Goal, rounds: int) -> bool:
        if rounds > goal.rounds and mix.is_feasible:
            return True
        loosened = goal.tolerance * LOOSENING ** min(max(rounds - PATIENCE, 0), 1000)
        share = max(goal.tolerance, min(loosened, goal.loosest))
        if mix.value < goal.cutoff and mix.fractional.any():
            share = max(share, goal.if_fractional)
        return mix.value - bound <= share * self.size(bound)

    def solve(
        self,
        instructions: Codes,
        duals: Floats,
        goal: Goal,
        on_bound: Callable[[float, Floats], None] = lambda *_: None,
        counts: Collection[Count] = (),
    ) -> Relaxed:
        """Solve, starting from these duals. `on_bound` is given each better bound and its duals."""
        master, best, began = self.master, -math.inf, self._rounds.count
        constraints = self.constraints
        master.instruct(instructions)
        constraints.enforce(counts)
        master.add_constraints()
        centre = duals = constraints.clipped(constraints.padded(duals))
        if self._costs and constraints.resume_supply(centre):
            master.change_own(constraints.links())
        instructed = counts or (instructions != FREE).any()
        widths = self._widths(centre, INSTRUCTED_WIDTH if instructed else FIRST_WIDTH)
        mix: Mix | None = None
        proof = centre  # The duals that gave the best bound. The box may move on from them.
        while (proposals := self._proposals(duals, instructions, costs=self._costs)) is not None:
            net, bound = master.net_costs(proposals, duals)
            if better := bound > best:
                best, centre, proof = bound, duals, duals
                on_bound(best, centre)
            if best >= goal.cutoff:
                return Relaxed(best, proof, None)
            near = mix is not None and self._is_near(mix, best, goal, self._rounds.count - began)
            if mix and near and mix.is_feasible:
                return Relaxed(best, proof, mix)
            master.drop_idle()
            wanted = self.bidders.gaining(net - mix.bidder_duals) if mix else self._everyone
            added = master.add(proposals, wanted)
            if mix and not added and mix.is_feasible:
                return Relaxed(best, proof, mix)
            if mix and (near or not added):  # Only the box holds it back.
                centre, widths = duals, widths * np.where(mix.boxed, WIDEN, 1.0)
                suspect = math.isinf(goal.cutoff) and np.abs(duals).max() > SUSPECT_DUAL
                if suspect and self._is_infeasible(duals, instructions):
                    break
                if np.abs(duals).max() > HUGE_DUAL:
                    return Relaxed(best, proof, None)
            elif mix:
                factor = np.where(mix.boxed, GROW, 1.0) if better else SHRINK
                widths = np.maximum(widths * factor, LEAST_WIDTH)
            mix, centre, widths = self._mix(centre, widths)
            duals = mix.duals
            if mix.is_feasible:
                self.on_mix(mix)
                if self._is_near(mix, best, goal, self._rounds.count - began):
                    return Relaxed(best, proof, mix)
        return Relaxed(math.inf, centre, None)
