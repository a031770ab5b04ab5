"""From the convex hull to a commitment: dive for one, improve it nearby, and branch for a proof.

Nothing here reads a clock, and its draws are seeded, so the same bids give the same commitment.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from iso_server.commitment import dive_steps, patterns, rounding
from iso_server.commitment.branching import Branching, Side
from iso_server.commitment.column_generation import Goal, Relaxation, Relaxed
from iso_server.commitment.constraints import Count
from iso_server.commitment.master import Mix
from iso_server.commitment.rounds import Rounds, SearchEndedError
from protocol.arrays import Codes, Floats
from protocol.blocks import FREE, OFF, ON

LEAST_GAP = 1e-6
# As shares of the gap: how closely each step is solved, and the least gain worth a dive.
TOLERANCE, LEAST_GAIN = 0.05, 0.02
FRACTIONAL_TOLERANCE = 1e-3
RETREATS = 8  # Once there is a schedule to fall back on, a dive makes only so many.
NOISE = 0.3
MOST_MISSED = 0.4  # Of the gap.
PLAIN_ROUNDS = 250  # Of branching and diving, before a small market's relaxation is tightened.
BACKOFF = 0.5  # After that, each dive that finds nothing makes the next count for this much more.
FROM_A_BRANCH = 0.75  # The share of later dives that start there, and not near the best schedule.


@dataclass(frozen=True)
class Incumbent:
    cost: float
    on: Codes  # By unit and period.
    supply: Floats  # By cell.
    duals: Floats
    missed_losses: float = 0.0  # The part of `cost` that stands for what a tangent leaves out.


@dataclass(order=True)
class Node:
    """Some instructions that are still to be explored."""

    bound: float
    rank: int  # Among equal bounds, the newest comes first.
    sides: tuple[Side, ...] = field(compare=False)
    duals: Floats = field(compare=False)


class Search:
    """Costs are in the constraints' unit of money."""

    def __init__(self, rounds: Rounds, relaxation: Relaxation, gap: float) -> None:
        self._rounds, self._relaxation, self._gap = rounds, relaxation, max(gap, LEAST_GAP)
        self.best: Incumbent | None = None
        self.bound = -math.inf
        self.nodes = 0
        self.overstated = 0.0  # With losses, how far `bound` may be above the true grid's.
        self._open: list[Node] = []
        self._closed = math.inf  # The least bound of any branch that needs no more work.
        self._branching = Branching()
        self._hull_duals = np.zeros(0)
        self._tight: Relaxation | None = None  # If there is one, it gives the branches' bounds.
        self._deepest: tuple[Node, Relaxed] | None = None  # Of those split since the last dive.
        self._random = np.random.default_rng(0)
        relaxation.on_mix = self._consider

    def _consider(self, mix: Mix) -> None:
        if (self.best is None or mix.value < self.best.cost) and not mix.fractional.any():
            master, constraints = self._relaxation.master, self._relaxation.constraints
            on, supply = (mix.on > 0.5).astype(np.uint8), master.supply()
            paid, unseen = constraints.missed_losses(supply, master.own_levels(), mix.duals)
            # More than this could keep the gap open for ever, and calls for another tangent.
            most = MOST_MISSED * self._gap * self._relaxation.size(mix.value)
            cost = mix.value + (unseen := min(unseen, most))
            if self.best is None or cost < self.best.cost:
                self.best = Incumbent(cost, on, supply, mix.duals, paid + unseen)
                self.raise_bound(self.bound)

    def raise_bound(self, bound: float) -> None:
        self.bound, money = max(self.bound, bound), self._relaxation.constraints.money
        cost = self.best.cost if self.best else math.inf
        rounds, bound = self._rounds, min(self.bound, cost)
        rounds.bounds = replace(rounds.bounds, cost=cost * money, bound=bound * money)

    def _below_best(self, share: float) -> float:
        """The best cost, less that share of the gap."""
        if self.best is None:
            return math.inf
        return self.best.cost - share * self._gap * self._relaxation.size(self.best.cost)

    @property
    def _done(self) -> bool:
        return self.bound >= self._below_best(1) or not self._open

    def propose(self, on: Codes, hull: Relaxed) -> None:
        """Dispatch this commitment. It becomes the best one, unless it is worse or infeasible."""
        if on.size == (free := self._relaxation.free).size:  # Or a unit has since been lost.
            self._solve(on.reshape(free.shape), hull.duals, 0.0)

    def run(self, hull: Relaxed) -> None:
        """Search until the gap is proved or no branch is left. May raise SearchEndedError."""
        if hull.mix is None:
            return
        self._open, self._hull_duals = [Node(hull.bound, 0, (), hull.duals)], hull.duals
        if rounding.is_cycling(hull.mix.fractional):
            self._round(hull)
        self._dive(self._relaxation.free.copy(), hull, 0.0)
        lead = 0.0  # Of the rounds spent on branching over those spent on diving.
        began, misses = self._rounds.count, 0
        while not self._done:
            before, best = self._rounds.count, self.best
            if before > began + PLAIN_ROUNDS and self._may_tighten():
                self._tighten(hull)
                lead = -1.0
            elif lead < 0 or best is None:
                self._branch()
                lead += (self._rounds.count - before) * bool(self.best)
            else:
                self._dive_again(hull.mix)
                misses = misses + 1 if self._tight and self.best is best else 0
                lead -= (self._rounds.count - before) * (1 + BACKOFF * misses)

    def _round(self, hull: Relaxed) -> None:
        """Dispatch the rounding with the shortest spells that the units can keep."""
        assert hull.mix
        rounds, most = self._rounds, self._rounds.most
        rounds.most = (rounds.count + most) // 2  # The dive may yet need the rest.
        with suppress(SearchEndedError):
            for spell in rounding.SPELLS:
                began = rounds.count
                self._solve(rounding.sum_up_rounding(hull.mix.on, spell), hull.duals, 0.0)
                if rounds.count > began + 1:  # A unit that cannot follow says so at once.
                    break
        rounds.most = most

    def _dive_again(self, hull: Mix) -> None:
        duals = self._hull_duals
        if self._deepest and self._random.random() < FROM_A_BRANCH:
            (node, found), self._deepest = self._deepest, None
            told, counts = self._rules(node)
            if self._tight:
                found = self._solve(told, duals, LEAST_GAIN, counts)
            self._dive(told, found, NOISE, counts)
        else:
            told = self._neighbourhood(hull)
            self._dive(told, self._solve(told, duals, LEAST_GAIN), NOISE)

    def _may_tighten(self) -> bool:
        """Only in a small market, and only if the set-up takes a small share of the rounds left."""
        _, layers, slots = self._relaxation.constraints.shape
        affordable = 4 * (1 + layers) * slots < self._rounds.most - self._rounds.count
        small = len(self._relaxation.free) <= patterns.MAX_UNITS
        return bool(self.best and not self._tight and small and affordable)

    def _tighten(self, hull: Relaxed) -> None:
        """Begin the tree again, since the old splits were made for another relaxation."""
        self._tight, duals = patterns.tightened(self._rounds, self._relaxation, hull.duals)
        root = self._solve(self._tight.free, duals, LEAST_GAIN, (), self._tight)
        if root.mix:  # What it leaves undecided is a good place to look for a better schedule.
            told = np.where(root.mix.fractional, FREE, root.mix.on > 0.5).astype(np.uint8)
            self._dive(told, self._solve(told, hull.duals, LEAST_GAIN), 0.0)
        self._open, self._closed = [Node(root.bound, 0, (), root.duals)], math.inf
        self.raise_bound(root.bound)
        self._branching, self._deepest = Branching(), None

    def _solve(
        self,
        told: Codes,
        duals: Floats,
        share: float,
        counts: Sequence[Count] = (),
        relaxation: Relaxation | None = None,
    ) -> Relaxed:
        """Solve a relaxation, but stop once it cannot beat the best cost by `share` of the gap."""
        goal = Goal(
            TOLERANCE * self._gap,
            self._below_best(share),
            rounds=self._rounds.most / 10,
            if_fractional=FRACTIONAL_TOLERANCE,
        )
        solved = relaxation or self._relaxation
        found = solved.solve(told, duals, goal, counts=counts)
        if share == 1 or relaxation:  # Otherwise it is a step of a dive, which proves nothing.
            self.note_proof(solved, found.duals)
        return found

    def note_proof(self, relaxation: Relaxation, duals: Floats) -> None:
        constraints = relaxation.constraints
        if constraints.problem.grid.has_losses:
            self.overstated = max(self.overstated, constraints.overstated(duals))

    def _dive(
        self, told: Codes, found: Relaxed, noise: float, counts: Sequence[Count] = ()
    ) -> None:
        """Take the cheapest step that is tried, until the mix is integer or too costly."""
        retreats, bidders = 0, self._relaxation.bidders
        while (mix := found.mix) and mix.fractional.any() and not self._done:
            outcomes, least, size = [], math.inf, self._relaxation.size(mix.value)
            for step in dive_steps.steps(mix, told, bidders, noise, self._random):
                if least - mix.value <= step.if_dearer_than * size:
                    break
                held = [*counts, *step.counts]
                deeper = self._solve(step.told, found.duals, LEAST_GAIN, held)
                outcomes.append((deeper.mix.value if deeper.mix else math.inf, step, held, deeper))
                least = min(least, outcomes[-1][0])
                if self._done or (self.best and retreats >= RETREATS):
                    break
            retreats += len(outcomes) > 1
            _, step, counts, found = min(outcomes, key=lambda outcome: outcome[0])
            told = step.told

    def _neighbourhood(self, hull: Mix) -> Codes:
        """The best commitment, with some periods, some units or everything set free."""
        assert self.best
        random, told = self._random, self.best.on.copy()
        (units, periods), kind = told.shape, random.random()
        if kind < 0.45:
            length = max(1, round(periods * random.uniform(0.25, 0.6)))
            first = int(random.integers(-(length // 2), periods - length // 2))
            told[:, max(first, 0) : first + length] = FREE
        elif kind < 0.85:
            # Those that the hull runs otherwise are the likeliest to be wrong.
            apart = (np.abs(hull.on - told) > 0.1).any(axis=1)
            told[random.random(units) < np.where(apart, 0.7, 0.3)] = FREE
        else:
            told[:] = FREE
        return told

    def _rules(self, node: Node) -> tuple[Codes, list[Count]]:
        told, counts = self._relaxation.free.copy(), []
        for count, _ in node.sides:
            if len(count.units) > 1:
                counts.append(count)
            else:
                told[count.units, count.period] = ON if count.sign > 0 else OFF
        return told, counts

    def _bounded(self, told: Codes, duals: Floats, counts: Sequence[Count]) -> Relaxed:
        """A branch's bound, and a mix to split it by."""
        found = self._solve(told, duals, 1, counts, self._tight)
        if not (self._tight and found.mix) or found.mix.fractional.any():
            return found
        # Its commitment may be the best yet. If that settles nothing, the hull takes over.
        self._solve((found.mix.on > 0.5).astype(np.uint8), self._hull_duals, LEAST_GAIN)
        if found.bound >= self._below_best(1):
            return found
        plain = self._solve(told, self._hull_duals, 1, counts)
        return Relaxed(max(found.bound, plain.bound), found.duals, plain.mix)

    def _branch(self) -> None:
        """Solve the branch with the least bound, and split it.

        Until there is a schedule, it takes the newest branch, and so backtracks toward one.
        """
        node = min(self._open, key=None if self.best else lambda each: each.rank)
        told, counts = self._rules(node)
        found = self._bounded(told, node.duals, counts)
        self._open.remove(node)
        self.nodes += 1
        mix, bound = found.mix, max(found.bound, node.bound)
        if node.sides and self.best:
            gain = min(bound, self.best.cost) - node.bound
            self._branching.record(node.sides[-1], max(gain, 0.0), told.shape[1])
        if mix and bound < self._below_best(1) and mix.fractional.any():
            sizes = self._relaxation.bidders.sizes
            if not self._deepest or len(node.sides) >= len(self._deepest[0].sides):
                self._deepest = node, found
            for side in self._branching.split(mix, sizes, counts=self.best is not None):
                rank = -2 * self.nodes - (side.rule.sign > 0)
                self._open.append(Node(bound, rank, (*node.sides, side), found.duals))
        else:
            self._closed = min(self._closed, bound)
        self.raise_bound(min([self._closed, *(each.bound for each in self._open)]))
