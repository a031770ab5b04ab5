"""Anderson mixing: the last few rounds' bids, and the mixture of them that is nearest to clearing.

Every remembered bid is judged with today's slopes, or the mixing chases stale ones.
"""

import numpy as np

from iso_server.bids import Bids
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Floats
from protocol.bidding import MEMORY, History

RIDGE = 0.1
CHUNK = 4096  # Cells of a round. So many, of every round, stay in the processor's cache.


class PastBids:
    """A bid's price is kept as its distance from the price announced, which shrinks to nothing.

    Sums by bus then give the errors with no loss of digits, in one pass over the bids.
    """

    def __init__(self, balance_solver: BalanceSolver, weight: Floats, bids: Bids, prices: Floats):
        self._solver, self._root = balance_solver, np.sqrt(weight)
        self._quantities, self._prices = History(prices.shape), History(prices.shape)
        self._distances = History(bids.price.shape)
        self._work = np.empty((MEMORY, *bids.price.shape))

    def add(self, bids: Bids, prices: Floats, keep: int) -> None:
        """Remember this round, and forget all but the last `keep`."""
        distance = bids.price - self._solver.spread(prices)
        distance *= self._root
        self._quantities.add(self._solver.total(bids.quantity), keep)
        self._prices.add(prices, keep)
        self._distances.add(distance, keep)

    def balance(self, slope: Floats) -> tuple[Floats, Floats]:
        """The prices at which the best mixture balances, and its weights, oldest first."""
        solver, prices, count = self._solver, self._prices.stored, len(self._prices.stored)
        total_slope = solver.total(slope)
        moves, gram = self._along(slope)
        offsets = self._quantities.stored - total_slope * prices
        offsets -= moves / self._root
        if count == 1:
            return solver.balance(offsets[0], total_slope), np.ones(1)

        # A bid's error is its distance, plus that of its bus's price from the estimate.
        apart = prices - solver.estimate(offsets, total_slope)
        apart *= self._root
        moves += total_slope / 2 * apart
        shared = moves.reshape(count, -1) @ apart.reshape(count, -1).T
        order = self._prices.places(count)
        gram = (gram + shared + shared.T)[order][:, order]
        mix = anderson(gram + solver.lines.errors if solver.lines else gram)
        weights = np.zeros(count)
        weights[order[-len(mix) :]] = mix
        offset = (weights @ offsets.reshape(count, -1)).reshape(total_slope.shape)
        return solver.balance(offset, total_slope, weights), mix

    def _along(self, slope: Floats) -> tuple[Floats, Floats]:
        """Each round's slopes times distances, by bus, and their products with the distances."""
        count, cells = len(self._distances.stored), slope.reshape(-1)
        work = self._work[:count]
        distances, moves = self._distances.stored.reshape(count, -1), work.reshape(count, -1)
        gram = np.zeros((count, count))
        for start in range(0, len(cells), CHUNK):
            part = slice(start, start + CHUNK)
            np.multiply(distances[:, part], cells[part], out=moves[:, part])
            gram += moves[:, part] @ distances[:, part].T
        return self._solver.total(work), gram


def anderson(gram: Floats) -> Floats:
    """Weights, adding up to 1, for the mixture of errors that is smallest.

    `gram` holds their inner products, oldest first. If the last error has doubled, start afresh.
    """
    last = gram[-1, -1]
    if not 0 < last < 4 * gram[-2, -2]:
        return np.ones(1)
    toward = last - gram[-1, :-1]
    differences = gram[:-1, :-1] - last + toward + toward[:, None]
    differences += (RIDGE * last + 1e-12 * gram.trace()) * np.eye(len(toward))
    older = np.linalg.solve(differences, toward)
    return np.append(older, 1 - older.sum())
