"""How far a round is from clearing: the primal residual (imbalance) and the dual one (gap)."""

from dataclasses import dataclass

import numpy as np

from iso_server.bids import Bids
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Floats


@dataclass(frozen=True)
class Residuals:
    """How far a round is from clearing. Both must be small: balance alone is not optimality."""

    imbalance: float  # In the worst slot, as a share of the mean traded power.
    gap: float  # Between bid and announced prices, as a share of the price level.
    volume: float
    surplus: Floats  # By bus and slot, in units of power.
    even_gap: float = 0.0  # The gap if every bidder counted alike, however little it trades.


def residuals(
    bids: Bids,
    prices: Floats,
    least_price: float,
    balance_solver: BalanceSolver,
    weight: Floats,
    noise: float,
) -> Residuals:
    """A price below `least_price`, and a traded power below `noise`, count as zero."""
    share = weight / weight.sum()
    sizes = np.abs(bids.quantity)
    volume = float(sizes.sum(axis=0) @ share / 2)
    surplus = balance_solver.total(bids.quantity)
    if balance_solver.injection is None:
        return Residuals(1.0, 1.0, volume, surplus)
    surplus = surplus - balance_solver.injection
    if not (volume or noise):  # As in a blackout. Rounding in the bids' lines is then all there is.
        noise = 1e-3 * float(np.abs(bids.slope * bids.price).max())
    traded, mismatch, forgone = max(volume, noise, 1e-200), np.abs(surplus).sum(axis=0), 0.0
    if lines := balance_solver.lines:
        overload, rent = lines.residuals(traded)
        mismatch, forgone = mismatch + overload, float(rent @ share)
    imbalance = float(mismatch.max()) / traded
    heard = balance_solver.spread(prices)
    apart = np.maximum(np.abs(bids.price - heard) @ share, bids.unrest)
    importance = sizes.max(axis=1) + 1e-3 * volume + 1e-200
    typical = importance @ np.broadcast_to(np.abs(heard) @ share, importance.shape)
    level = max(float(typical / importance.sum()), least_price)
    gap = float(importance @ apart / importance.sum() + forgone / (2 * traded)) / level
    even_gap = float(apart.mean()) / level
    return Residuals(imbalance, gap, volume, surplus, even_gap)
