"""The prices at which controllers are asked for new schedules. See docs/controllers.md.

Asked at the prices that cleared, they would overshoot for ever. So each trial price moves toward
the cleared one by a secant step, which is a bisection where the response is a step.
"""

import numpy as np

from protocol.arrays import Floats

AFTER_CROSSING, OTHERWISE = (0.1, 0.7), (0.5, 1.5)  # A step's length, as a share of the last one's.


class TrialPrices:
    def __init__(self, opening: Floats) -> None:
        self.prices, self.longest_step = opening, np.inf
        self._last: tuple[Floats, Floats] | None = None  # The gap, and the step's length.

    def move_toward(self, cleared: Floats, *, boldly: bool) -> None:
        """`boldly` goes all the way, wherever the gap has kept its sign."""
        gap = cleared - self.prices
        step = whole = np.abs(gap)
        if self._last:
            last_gap, last_step = self._last
            secant, crossed = whole / np.maximum(np.abs(gap - last_gap), 1e-200), gap * last_gap < 0
            share = np.where(crossed, np.clip(secant, *AFTER_CROSSING), np.clip(secant, *OTHERWISE))
            step = np.minimum(whole, np.where(last_gap == 0, whole / 2, share * last_step))
            step = np.where(crossed, step, whole) if boldly else step
        self._last, self.longest_step = (gap, step), float(step.max())
        self.prices = np.where(step == whole, cleared, self.prices + np.sign(gap) * step)
