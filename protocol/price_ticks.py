"""Prices as controllers are shown them. Unrounded, solver noise would flip a rule at a tie."""

import numpy as np

from protocol.arrays import Floats

DIGITS = 4
LEAST_LEVEL = 1e-2  # Of the price scale.


def tick(prices: Floats, scale: float) -> float:
    """One unit in the fourth digit of a typical price."""
    level = max(float(np.median(np.abs(prices))), LEAST_LEVEL * scale)
    # A level just under a power of ten must have the tick of one just over it.
    return float(10.0 ** (np.floor(np.log10(1.01 * level)) + 1 - DIGITS))


def rounded(prices: Floats, step: float) -> Floats:
    """`step` is a power of ten."""
    return np.round(prices, -round(np.log10(step))) + 0.0
