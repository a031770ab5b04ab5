"""What further rounds of block bids show of each slot: who can supply how much, and at what cost.

`patterns` builds on this. Nothing is asked of agents but their usual best response to some prices.
"""

from dataclasses import dataclass

import numpy as np

from iso_server.commitment.constraints import Constraints
from iso_server.commitment.rounds import Rounds
from iso_server.transport.block_collector import BlockBids, BlockRequest
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import BY_SLOT, FREE, ON, UNIT

EXTREME = 1e4  # Times the scale of prices.
WIDEST = 1e3  # Times the volume: no schedule worth having trades more.
MAX_POINTS = 32
CURVE_TOLERANCE = 1e-5  # Of the scale times the volume.


@dataclass(frozen=True)
class SupplyCurves:
    """A lower bound on the hourly cost of the agents with no memory, by their bus and slot."""

    agents: Flags
    buses: Ints
    least: Floats  # The least that they can supply.
    cost: Floats  # Of that.
    lengths: Floats  # Of each further step of supply, along the last axis.
    slopes: Floats


@dataclass(frozen=True)
class SupplyLimits:
    """The most and least that each agent can supply, by slot. For a unit, that is while on."""

    top: Floats  # On its power plus its upward reserves.
    bottom: Floats  # On its power less its downward reserves.
    reserves: Floats  # By reserve first.
    unable: Flags  # The unit cannot be on.


class Survey:
    def __init__(self, rounds: Rounds, constraints: Constraints) -> None:
        self._rounds, self._constraints, self._problem = rounds, constraints, constraints.problem
        self._slots = len(self._problem.weight)

    def _ask(self, prices: Floats, told: Codes | None = None, *, costs: bool = True) -> BlockBids:
        """`prices` are in multiples of the scale."""
        scale, volume = self._constraints.scale, self._constraints.volume
        return self._rounds.collect(BlockRequest(prices * scale, scale, volume, told, costs=costs))

    def limits(self, sides: Ints) -> SupplyLimits:
        """`sides` is 1 for an upward reserve, -1 for a downward one, and 0 for one to leave out.

        With costs set aside, a price in one slot alone draws the most that each can supply there.
        """
        collector = self._rounds.collector
        aims = [np.append(way, sides == way) for way in (1, -1)]
        aims += [np.append(0, row) for row in np.eye(len(sides))]
        most = np.zeros((len(aims), len(collector.forms), self._slots))
        unable = np.zeros(most.shape[1:], bool)
        for slot in range(self._slots):
            told = np.full((len(collector.forms), collector.periods), FREE, np.uint8)
            told[collector.forms == UNIT, slot] = ON
            for k in np.flatnonzero([1, 1, *sides]).tolist():
                here = 1.0 * (np.arange(self._slots) == slot)
                prices = self._problem.prices(aims[k][0] * here, np.outer(aims[k][1:], here)) + 0
                bids = self._ask(prices, told, costs=False)
                most[k, :, slot] = bids.supply[:, : len(aims[k]), slot] @ aims[k]
                unable[:, slot] = bids.unable
        return SupplyLimits(most[0], -most[1], most[2:], unable)

    def _are_apart(self, agents: Flags, ends: list[BlockBids]) -> bool:
        """Whether each responds only to its own bus's price. A converter's terminals do not."""
        bus, noise = self._problem.bus, 1e-9 * self._constraints.volume
        for bit in range((self._problem.grid.buses - 1).bit_length()):
            for flip in (0, 1):
                high = (np.arange(self._problem.grid.buses) >> bit) % 2 != flip
                prices = self._problem.prices(np.where(high, EXTREME, -EXTREME)[:, None])
                supply = self._ask(prices).supply[:, 0]
                alone = np.where(high[bus, None], ends[1].supply[:, 0], ends[0].supply[:, 0])
                if not np.allclose(supply[agents], alone[agents], 1e-9, noise):
                    return False
        return True

    def curves(self) -> SupplyCurves:
        """Each bid gives a tangent of the cost. The next price is the slope of the worst chord."""
        scale, volume = self._constraints.scale, self._constraints.volume
        problem, forms = self._problem, self._rounds.collector.forms
        reach = [self._ask(problem.prices(way), costs=False) for way in (-1, 1)]
        ends = [self._ask(problem.prices(way * EXTREME)) for way in (-1, 1)]
        agents = forms == BY_SLOT
        agents &= self._are_apart(agents, ends)
        for bids in (*reach, self._ask(problem.prices(reserves=1), costs=False)):
            agents &= ~bids.supply[:, 1:].any(axis=(1, 2))  # Those with more than energy to trade.
        buses = np.unique(problem.bus[agents]) if agents.any() else problem.bus[:1]
        at_bus = (buses[:, None] == problem.bus) * 1.0 * agents

        def point(bids: BlockBids, price: Floats | float) -> Floats:
            supply, cost = at_bus @ bids.supply[:, 0], at_bus @ bids.asks / problem.weight
            return np.array([price * scale + 0 * supply, supply, cost])

        points = np.stack([point(ends[0], -EXTREME), point(ends[1], EXTREME)], axis=-1)
        while points.shape[-1] < MAX_POINTS:
            slope, error = _worst_chords(points, 10 * volume)
            if error.max() <= CURVE_TOLERANCE * scale * volume:
                break
            prices = problem.prices()
            prices[buses] = slope / scale
            points = np.append(points, point(self._ask(prices), prices[buses])[..., None], axis=-1)
            points = np.take_along_axis(points, np.argsort(points[:1], kind="stable"), axis=-1)
        widest = WIDEST * volume
        least, most = (np.clip(at_bus @ bids.supply[:, 0], -widest, widest) for bids in reach)
        corners = np.clip(_corners(points), least[..., None], most[..., None])
        corners = np.maximum.accumulate(np.dstack([least, corners, most]), axis=-1)
        price, supply, cost = points
        at_least = (cost + price * (least[..., None] - supply)).max(axis=-1)
        return SupplyCurves(agents, buses, least, at_least, np.diff(corners), price)


def _corners(points: Floats) -> Floats:
    """The supplies at which neighbouring tangents meet."""
    (price, supply, _), (rise, step, added) = points, np.diff(points)
    beyond = np.divide(price[..., 1:] * step - added, rise, np.zeros(rise.shape), where=rise > 0)
    corners: Floats = supply[..., :-1] + np.clip(beyond, 0, np.maximum(step, 0))
    return corners


def _worst_chords(points: Floats, longest: float) -> tuple[Floats, Floats]:
    """For each curve, the slope of the chord that lies furthest above the tangents, and how far."""
    (price, supply, _), (_, step, added) = points, np.diff(points)
    slope = np.divide(added, step, price[..., :-1].copy(), where=step > 1e-12 * longest)
    slope = np.clip(slope, price[..., :-1], price[..., 1:])
    error = (slope - price[..., :-1]) * np.minimum(_corners(points) - supply[..., :-1], longest)
    worst = error.argmax(axis=-1)[..., None]
    return np.take_along_axis(slope, worst, -1)[..., 0], error.max(axis=-1)
