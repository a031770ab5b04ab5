"""How far a round is from clearing: its primal and dual residuals."""

from dataclasses import dataclass, replace

import numpy as np

from iso_server.bids import Bids
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Floats

IDLE_SHARE = 1e-3  # Of the traded power. A bidder that trades nothing counts as so much.
EVEN_GAP = 10  # Times the tolerance, the most that `even_gap` may be.
TINY_SHARE = 1e-5  # Of the traded power.
TINY_SIZE = 0.1  # A device with no limit opens with a size of 1, however large the market is.


@dataclass(frozen=True)
class Residuals:
    """Both residuals must be small, since balance alone is not optimality."""

    imbalance: float  # The primal residual in the worst slot, as a share of the mean traded power.
    gap: float  # The dual residual: bid less announced prices, as a share of the price level.
    volume: float
    surplus: Floats  # By bus and slot, in units of power.
    peak_volume: float = 0.0  # The traded power in the slot with the most.
    largest: float = 0.0  # The largest quantity in any bid.
    even_gap: float = 0.0  # The gap if every bidder counted alike, however little it trades.

    def with_unseen_trade(self, volume: float) -> "Residuals":
        """A bidder whose members trade this much among themselves looks idle, but is not."""
        gap, peak = max(self.gap, self.even_gap / EVEN_GAP), max(self.peak_volume, volume)
        return replace(self, gap=gap, volume=max(self.volume, volume), peak_volume=peak)

    def with_mismatch(self, power: float, noise: float) -> "Residuals":
        """An imbalance behind an aggregator's limit counts as one at the ISO's own buses does."""
        return replace(self, imbalance=self.imbalance + power / max(self.volume, noise, 1e-200))


def residuals(
    balance_solver: BalanceSolver,
    weight: Floats,
    opening_sizes: Floats,
    bids: Bids,
    prices: Floats,
    least_price: float,
    noise: float,
) -> Residuals:
    """A price below `least_price`, and a traded power below `noise`, count as zero.

    `opening_sizes` are what the first bids showed of the agents' sizes, which are the first rows.
    """
    share = weight / weight.sum()
    sizes = np.abs(bids.quantity)
    by_slot, largest = sizes.sum(axis=0), sizes.max(axis=1)
    volume, peaks = float(by_slot @ share / 2), (float(by_slot.max()) / 2, float(largest.max()))
    surplus = balance_solver.total(bids.quantity)
    if balance_solver.injection is None:
        return Residuals(1.0, 1.0, volume, surplus, *peaks)
    surplus = surplus - balance_solver.injection
    if not (volume or noise):  # As in a blackout. Rounding in the bids' lines is then all there is.
        noise = 1e-3 * float(np.abs(bids.slope * bids.price).max())
    traded, mismatch, forgone = max(volume, noise, 1e-200), np.abs(surplus).sum(axis=0), 0.0
    if lines := balance_solver.lines:
        overload, rent = lines.residuals(traded)
        mismatch, forgone = mismatch + overload, float(rent @ share)
    elif on_grid := balance_solver.residuals:
        mismatch, forgone = mismatch + on_grid.overload, 2 * traded * float(on_grid.drift @ share)
    imbalance = float(mismatch.max()) / traded
    heard = balance_solver.spread(prices)
    apart = np.maximum(np.abs(bids.price - heard) @ share, bids.dual_residual)
    importance = largest + IDLE_SHARE * volume + 1e-200
    typical = importance @ np.broadcast_to(np.abs(heard) @ share, importance.shape)
    level = max(float(typical / importance.sum()), least_price)
    counted, even = importance.copy(), apart.copy()
    # An idle bidder may be about to move far, but a tiny one cannot, so it counts by its size.
    size = np.maximum(opening_sizes, largest[: len(opening_sizes)])
    if len(tiny := np.flatnonzero(size < min(TINY_SHARE * volume, TINY_SIZE))):
        counted[tiny] = size[tiny]
        even[tiny] *= size[tiny] / volume
    gap = float(counted @ apart / importance.sum() + forgone / (2 * traded)) / level
    even_gap = float(even.mean()) / level
    return Residuals(imbalance, gap, volume, surplus, *peaks, even_gap)
