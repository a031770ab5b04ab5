"""Sets the flows of lossy DC links whose two ends are in one AC island, once an auction stalls.

Such a link and the lines form a loop, round which power can flow just to be lost. Only the link's
losses hold that flow back, so bids at its two ends swing with the prices for thousands of rounds.
The ISO knows the link, so it can instead find the flow at which the other bids balance best.
"""

from collections.abc import Callable

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.admm.iso_bidders import IsoBidder
from iso_server.network.balance import BalanceSolver
from iso_server.network.grid_model import GridModel
from protocol.arrays import Floats, Ints
from protocol.market import NO_LIMIT

MAX_LINKS = 8  # Each takes several solves of the grid in every round.
MAX_STEPS = 40
STIFF = 1e-6  # The slope of such a link's bids, in traded power over the price scale.
EXACT = 1e-11  # Of the price scale.


def in_loops(grid: GridModel) -> list[int]:
    """The places of such links in `grid.links`, or none if there are too many."""
    start, end = grid.island[grid.link_ends].reshape(2, -1)
    lossy = np.array([link.efficiency != 1 for link in grid.links], bool)
    found: list[int] = np.flatnonzero(lossy & (start == end)).tolist()
    return found if len(found) <= MAX_LINKS else []


class LoopLinks:
    def __init__(
        self, grid: GridModel, bidder: IsoBidder, first_row: int, solver: BalanceSolver
    ) -> None:
        """The links' `bidder` has its bids from `first_row` on. No one else may use `solver`."""
        self._links, self._chosen = grid.links, in_loops(grid)
        self._bidder, self._first_row, self._solver = bidder, first_row, solver
        self._flows: dict[int, Floats] = {}

    def settle(self, bids: Bids, scale: float, volume: float) -> None:
        """Replace these links' rows in `bids`, and in their bidder's memory."""
        if self._solver.lines:  # It no longer finds exact prices, so the links bid as usual.
            return
        ends = [np.array([k, k + len(self._links)]) for k in self._chosen]
        for k, own in zip(self._chosen, ends, strict=True):
            rows = self._first_row + own
            bids.slope[rows] = STIFF * volume / scale
            if k in self._flows:
                bids.quantity[rows] = self._at_ends(k, self._flows[k])
        for k, own in zip(self._chosen, ends, strict=True):
            self._settle(k, own, bids, scale, volume)

    def _at_ends(self, k: int, flow: Floats) -> Floats:
        return np.outer([-1, self._links[k].efficiency], flow)

    def _settle(self, k: int, own: Ints, bids: Bids, scale: float, volume: float) -> None:
        link, solver = self._links[k], self._solver
        rows, bus = self._first_row + own, self._bidder.bus[own]
        flow = self._flows.get(k, -bids.quantity[rows[0]])
        bids.quantity[rows] = 0
        offset = solver.total(bids.quantity - bids.slope * bids.price)
        slope, prices = solver.total(bids.slope), np.zeros(offset.shape)

        def margin(flow: Floats) -> Floats:
            moved = offset.copy()
            moved[bus] += self._at_ends(k, flow)
            prices[:] = solver.balance(moved, slope)
            earned: Floats = link.efficiency * prices[bus[1]] - prices[bus[0]]
            return earned / scale

        low, high = max(link.least, -NO_LIMIT), min(link.max_power, NO_LIMIT)
        flow = self._flows[k] = _root(margin, flow, low, high, 1e-3 * volume)
        bids.quantity[rows], bids.price[rows] = self._at_ends(k, flow), prices[bus]
        self._bidder.replace_last(own, bids.quantity[rows], bids.price[rows])


def _root(
    margin: Callable[[Floats], Floats], x: Floats, low: float, high: float, step: float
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
