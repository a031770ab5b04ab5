"""The mixing and the residuals of a small auction at one bus, by compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iso_server.bids import Bids
from iso_server.clearing.admm import single_bus_kernel as kernel
from iso_server.clearing.admm.residuals import Residuals
from iso_server.network.balance import BalanceSolver, SingleBusBalance
from protocol.arrays import Floats
from protocol.bidding import MEMORY

MAX_CELLS = 3000  # Bidders times slots. With more, NumPy's matrix products are the faster.


def suits(solver: BalanceSolver, bids: Bids) -> bool:
    return isinstance(solver, SingleBusBalance) and bids.quantity.size <= MAX_CELLS


def _bind(function: Callable[..., bool], *arrays: NDArray[Any]) -> Callable[[], int]:
    from protocol.native.loader import bind  # A process that only reads results needs no LLVM.

    return bind(function, *arrays)


class _Round:
    """A round's bids and prices, at addresses that stay the same."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.lines, self.prices = np.empty((3, *shape)), np.empty((1, shape[1]))
        self._quantity, self._price, self._slope = self.lines

    def copy(self, bids: Bids, prices: Floats) -> None:
        self._quantity[:], self._price[:], self._slope[:] = bids.quantity, bids.price, bids.slope
        self.prices[:] = prices


class CompiledPastBids:
    """Does what `PastBids` does."""

    def __init__(self, weight: Floats, bids: Bids) -> None:
        shape, slots = bids.price.shape, len(weight)
        self._round = own = _Round(shape)
        self._counts, self._weights = np.zeros(3, np.int64), np.zeros(MEMORY)
        past = np.empty((MEMORY, *shape)), np.empty((5, MEMORY, slots))
        work = np.empty(slots), *np.empty((2, MEMORY, MEMORY)), self._weights
        given = self._counts, own.lines, own.prices[0], np.sqrt(weight)
        self._mix = _bind(kernel.mix, *given, *past, *work)

    def add(self, bids: Bids, prices: Floats, keep: int) -> None:
        self._round.copy(bids, prices)
        self._counts[kernel.KEEP] = keep

    def balance(self, slope: Floats) -> tuple[Floats, Floats]:
        self._mix()
        return self._round.prices.copy(), self._weights[: self._counts[kernel.MIXED]].copy()


class CompiledResiduals:
    """Does what `residuals` does, for the rounds of one auction."""

    def __init__(self, weight: Floats, bids: Bids, opening_sizes: Floats) -> None:
        self._round = own = _Round(bids.price.shape)
        self._dual, self._surplus = np.empty(len(bids.price)), np.empty(own.prices.shape)
        self._figures = np.empty(kernel.LARGEST + 1)
        given = own.lines, self._dual, own.prices[0], weight / weight.sum(), opening_sizes
        self._measure = _bind(kernel.measure, *given, self._surplus[0], self._figures)

    def __call__(self, bids: Bids, prices: Floats, least_price: float, noise: float) -> Residuals:
        self._round.copy(bids, prices)
        self._dual[:] = bids.dual_residual
        self._figures[kernel.LEAST_PRICE], self._figures[kernel.NOISE] = least_price, noise
        self._measure()
        imbalance, gap, volume, even, peak, most = self._figures[kernel.IMBALANCE :].tolist()
        return Residuals(imbalance, gap, volume, self._surplus.copy(), peak, most, even)


def warm_up() -> None:
    """Load the compiled code, so that forked processes share it."""
    one, cell = np.ones(1), np.ones((1, 1))
    bids = Bids(cell, cell, cell, one)
    CompiledPastBids(one, bids)
    CompiledResiduals(one, bids, one)
