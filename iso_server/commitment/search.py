"""From the convex hull to a commitment: dive for one, improve it nearby, and branch for a proof.

Nothing here reads a clock, and its draws are seeded, so the same bids give the same commitment.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from iso_server.commitment.branching import Branching, Side
from iso_server.commitment.column_generation import Goal, Relaxation, Relaxed
from iso_server.commitment.constraints import Count
from iso_server.commitment.master import WHOLE, Mix
from iso_server.commitment.rounds import Rounds
from protocol.arrays import Codes, Flags, Floats
from protocol.blocks import FREE, OFF, ON

LEAST_GAP = 1e-6
# As shares of the gap: how closely each step is solved, and the least gain worth a dive.
TOLERANCE, LEAST_GAIN = 0.05, 0.02
FRACTIONAL_TOLERANCE = 1e-3
# A step instructs so many of the mixed units, if they are so far on.
BATCH, LEAST_SHARE = 0.35, 0.3
DEAR_STEP = 0.01  # As a share of the cost.
RETREATS = 8  # Once there is a schedule to fall back on, a dive makes only so many.
NOISE = 0.3
FROM_A_BRANCH = 0.75  # The share of later dives that start there, and not near the best schedule.


@dataclass(frozen=True)
class Incumbent:
    cost: float
    on: Codes  # By unit and period.
    supply: Floats  # By cell.
    duals: Floats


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
        self._open: list[Node] = []
        self._closed = math.inf  # The least bound of any branch that needs no more work.
        self._branching = Branching()
        self._deepest: tuple[Node, Relaxed] | None = None  # Of those split since the last dive.
        self._random = np.random.default_rng(0)
        relaxation.on_mix = self._consider

    def _consider(self, mix: Mix) -> None:
        if (self.best is None or mix.value < self.best.cost) and not mix.fractional.any():
            on = (mix.on > 0.5).astype(np.uint8)
            self.best = Incumbent(mix.value, on, self._relaxation.master.supply(), mix.duals)
            self.raise_bound(self.bound)

    def raise_bound(self, bound: float) -> None:
        self.bound, money = max(self.bound, bound), self._relaxation.constraints.money
        cost = self.best.cost if self.best else math.inf
        self._rounds.standing = replace(
            self._rounds.standing, cost=cost * money, bound=min(self.bound, cost) * money
        )

    def _below_best(self, share: float) -> float:
        """The best cost, less that share of the gap."""
        if self.best is None:
            return math.inf
        return self.best.cost - share * self._gap * self._relaxation.size(self.best.cost)

    @property
    def _done(self) -> bool:
        return self.bound >= self._below_best(1) or not self._open

    def run(self, hull: Relaxed) -> None:
        """Until the gap is proved, or no branch is left. Raises TenderOverError."""
        if hull.mix is None:
            return
        self._open = [Node(hull.bound, 0, (), hull.duals)]
        self._dive(self._relaxation.free.copy(), hull, 0.0)
        lead = 0  # Of the rounds spent on branching over those spent on diving.
        while not self._done:
            before = self._rounds.count
            if lead < 0 or self.best is None:
                self._branch()
                lead += (self._rounds.count - before) * bool(self.best)
            elif self._deepest and self._random.random() < FROM_A_BRANCH:
                (node, found), self._deepest = self._deepest, None
                told, counts = self._rules(node)
                self._dive(told, found, NOISE, counts)
                lead -= self._rounds.count - before
            else:
                told = self._neighbourhood(hull.mix)
                self._dive(told, self._solve(told, hull.duals, LEAST_GAIN), NOISE)
                lead -= self._rounds.count - before

    def _solve(
        self, told: Codes, duals: Floats, share: float, counts: Sequence[Count] = ()
    ) -> Relaxed:
        """It stops once it cannot beat the best cost by that share of the gap."""
        goal = Goal(
            TOLERANCE * self._gap,
            self._below_best(share),
            rounds=self._rounds.most / 10,
            if_fractional=FRACTIONAL_TOLERANCE,
        )
        return self._relaxation.solve(told, duals, goal, counts=counts)

    def _dive(
        self, told: Codes, found: Relaxed, noise: float, counts: Sequence[Count] = ()
    ) -> None:
        """Tell the units that are most nearly on to be on, until all agree or it cannot win."""
        retreats = 0
        while found.mix and found.mix.fractional.any() and not self._done:
            chosen, mix = self._nearly_on(found.mix, noise), found.mix
            first = np.arange(told.size).reshape(told.shape) == np.argmax(chosen * mix.on)
            # If a step costs much, a smaller one is tried, and then its opposite.
            steps = [(chosen, ON), *[(first, ON)] * bool(chosen.sum() > 1), (first, OFF)]
            trials = []
            for where, instruction in steps:
                trial = np.where(where, np.uint8(instruction), told)
                deeper = self._solve(trial, found.duals, LEAST_GAIN, counts)
                trials.append((deeper.mix.value if deeper.mix else math.inf, trial, deeper))
                cheap = trials[-1][0] - mix.value <= DEAR_STEP * self._relaxation.size(mix.value)
                if cheap or self._done or (self.best and retreats >= RETREATS):
                    break
            retreats += len(trials) > 1
            _, told, found = min(trials, key=lambda trial: trial[0])

    def _nearly_on(self, mix: Mix, noise: float) -> Flags:
        shares = mix.fractional * mix.on
        most = shares.max(axis=1)
        mixed = np.flatnonzero(most)
        score = most[mixed] * (1 + noise * self._random.random(len(mixed)))
        first, *others = mixed[np.argsort(-score, kind="stable")[: 1 + int(BATCH * len(mixed))]]
        units = [first, *(unit for unit in others if most[unit] >= LEAST_SHARE)]
        chosen = np.zeros(shares.shape, bool)
        chosen[units] = mix.fractional[units] & (shares[units] >= most[units, None] - WHOLE)
        return chosen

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

    def _branch(self) -> None:
        """Solve the branch with the least bound, and split it.

        Until there is a schedule, it takes the newest branch, and so backtracks toward one.
        """
        node = min(self._open, key=None if self.best else lambda each: each.rank)
        told, counts = self._rules(node)
        found = self._solve(told, node.duals, 1, counts)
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
