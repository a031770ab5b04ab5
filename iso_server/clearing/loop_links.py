"""Sets the flows of DC links in a loop that loses power, once an auction stalls.

A lossy link forms such a loop with the lines of one AC island, or with other links between islands.
Power can flow round it just to be lost. Only the losses hold that flow back, so the links' bids
swing with the prices for thousands of rounds. The ISO knows the links, so it can instead find the
flows at which the other bids balance best.
"""

from collections.abc import Callable

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.admm.iso_bidders import IsoBidder
from iso_server.network.balance import BalanceSolver
from iso_server.network.bridges import bridges
from iso_server.network.grid_model import GridModel
from protocol.arrays import Flags, Floats, Ints
from protocol.market import NO_LIMIT

MAX_LINKS = 8  # Each takes several solves of the grid in every round.
MAX_STEPS = 40
STIFF = 1e-6  # The slope of such a link's bids, in traded power over the price scale.
EXACT = 1e-11  # Of the price scale.
RIDGE = 1e-14  # Of the largest curvature. A loop with no losses has none of its own.


def in_loops(grid: GridModel) -> list[int]:
    """The places of such links in `grid.links`. If they are too many, it has fewer or none."""
    start, end = ends = grid.island[grid.link_ends].reshape(2, -1)
    lossy = np.array([link.efficiency != 1 for link in grid.links], bool)
    within, between = lossy & (start == end), (start != end) & ~bridges(ends.T, start != end)
    for chosen in (within | between & (between & lossy).any(), within):
        if chosen.sum() <= MAX_LINKS:
            return [*map(int, np.flatnonzero(chosen))]
    return []


class LoopLinks:
    """Arrays are by chosen link and slot."""

    def __init__(
        self, grid: GridModel, bidder: IsoBidder, first_row: int, solver: BalanceSolver, slots: int
    ) -> None:
        """The links' `bidder` has its bids from `first_row` on. No one else may use `solver`."""
        chosen: Ints = np.array(in_loops(grid))
        self._own = np.append(chosen, chosen + len(grid.links))  # Sending ends, and then receiving.
        self._rows, self._bus = first_row + self._own, bidder.bus[self._own]
        efficiency = [grid.links[k].efficiency for k in chosen]
        self._at_ends = np.vstack([-np.eye(len(chosen)), np.diag(efficiency)])
        self._low, self._high = np.clip(grid.link_bounds(slots)[:, chosen], -NO_LIMIT, NO_LIMIT)
        self._bidder, self._solver = bidder, solver
        self._flows: Floats | None = None

    def settle(self, bids: Bids, scale: float, volume: float) -> None:
        """Replace these links' rows in `bids`, and in their bidder's memory."""
        solver, rows, (low, high) = self._solver, self._rows, (self._low, self._high)
        if solver.lines:  # It no longer finds exact prices, so the links bid as usual.
            return
        flows = -bids.quantity[rows[: len(low)]] if self._flows is None else self._flows
        bids.slope[rows], bids.quantity[rows] = STIFF * volume / scale, 0
        offset = solver.total(bids.quantity - bids.slope * bids.price)
        slope, prices = solver.total(bids.slope), np.zeros(offset.shape)

        def injected(flows: Floats) -> Floats:
            by_bus = np.zeros(offset.shape)
            np.add.at(by_bus, self._bus, self._at_ends @ flows)
            return by_bus

        def earned(prices: Floats) -> Floats:
            margins: Floats = self._at_ends.T @ prices[self._bus] / scale
            return margins

        def margins(flows: Floats) -> Floats:
            prices[:] = solver.balance(offset + injected(flows), slope)
            return earned(prices)

        units = np.eye(len(low))[..., None] + np.zeros(low.shape[1])
        margins(flows)
        for _ in range(2 * len(low) - 1):  # Each step ends at the best flows, or at a limit.
            margin = earned(prices)
            free = np.where(margin > 0, flows < high, flows > low) | (low < flows) & (flows < high)
            if not (free & (np.abs(margin) >= EXACT)).any():
                break
            falls = np.array([-earned(solver.shift(injected(unit), slope)) for unit in units])
            way = _newton(falls, margin, free, flows <= low, flows >= high)
            flows = self._best_along(margins, flows, way, 1e-3 * volume)
        self._flows = flows
        bids.quantity[rows], bids.price[rows] = self._at_ends @ flows, prices[self._bus]
        self._bidder.replace_last(self._own, bids.quantity[rows], bids.price[rows])

    def _best_along(
        self, margins: Callable[[Floats], Floats], flows: Floats, way: Floats, step: float
    ) -> Floats:
        limit = np.where(way > 0, self._high, self._low)
        room = np.divide(limit - flows, way, out=np.full(way.shape, np.inf), where=way != 0)

        def after(length: Floats) -> Floats:
            return np.where(length >= room, limit, flows + length * way)

        def gain(length: Floats) -> Floats:
            along: Floats = (margins(after(length)) * way).sum(axis=0)
            return along

        start = np.zeros(flows.shape[1])
        return after(_root(gain, start, start, room.min(axis=0), step))


def _newton(falls: Floats, margin: Floats, free: Flags, at_low: Flags, at_high: Flags) -> Floats:
    """The way toward zero margins on the `free` links, with a largest entry of 1 in each slot.

    `falls` is by two links and slot: how much one's flow lowers the other's margin.
    """
    eye, curvature = np.eye(len(margin)), falls.T
    ridge = RIDGE * np.abs(curvature).max(axis=(1, 2), keepdims=True) + 1e-100
    while True:
        matrix = np.where(free.T[:, None] & free.T[..., None], curvature + ridge * eye, eye)
        way = np.linalg.solve(matrix, (margin * free).T[..., None])[..., 0].T
        if not (blocked := free & (at_low & (way < 0) | at_high & (way > 0))).any():
            return np.asarray(way / np.maximum(np.abs(way).max(axis=0), 1e-200))
        free = free & ~blocked


def _root(
    margin: Callable[[Floats], Floats], x: Floats, low: Floats, high: Floats, step: float
) -> Floats:
    """By slot, where a falling function is zero, or else a limit. Its last call is there."""
    below, above = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    value, last_x, last_value = margin(x), x, np.zeros(len(x))
    for count in range(MAX_STEPS):
        below, above = np.where(value > 0, x, below), np.where(value < 0, x, above)
        done = (np.abs(value) < EXACT) | (below >= high) | (above <= low)
        if (done := done | (above - below < 1e-9 * step)).all():
            break
        with np.errstate(all="ignore"):
            secant = x - value * (x - last_x) / (value - last_value)
            middle = (below + above) / 2
        fallback = np.where(np.isfinite(middle), middle, x + np.sign(value) * step * 10.0**count)
        usable = (below < secant) & (secant < above) & (count % 4 != 3)
        last_x, last_value = x, value
        x = np.where(done, x, np.clip(np.where(usable, secant, fallback), low, high))
        value = margin(x)
    return x
