"""Rounds a relaxed commitment so that each unit's running time keeps pace with the relaxed one.

That suits a unit which cycles to feed a store or a room. Its relaxation is partly on in nearly
every period, so a dive, which settles a few periods at a time, would run out of rounds.
"""

import numpy as np

from protocol.arrays import Codes, Flags, Floats

# The ISO is not told units' minimum times, so it tries spells of these lengths in turn.
SPELLS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
LEAST_PERIODS = 30


def is_cycling(fractional: Flags) -> bool:
    """Whether the units are partly on most of the time. `fractional` is by unit and period."""
    return bool(fractional.shape[1] >= LEAST_PERIODS and 2 * fractional.sum() > fractional.size)


def sum_up_rounding(shares: Floats, spell: int) -> Codes:
    """By unit and period. A unit switches at most once in `spell` periods.

    It is on if that leaves its running time nearer to the relaxed one at the end of the spell.
    """
    units, periods = shares.shape
    on, held, owed = np.zeros((units, periods), np.uint8), np.full(units, spell), np.zeros(units)
    for period in range(periods):
        ahead, before = shares[:, period : period + spell], on[:, max(period - 1, 0)] > 0
        length = np.where(before, 1, ahead.shape[1]), np.where(before, ahead.shape[1], 1)
        due = [owed + np.cumsum(ahead, axis=1)[np.arange(units), own - 1] for own in length]
        wanted = np.abs(due[0] - length[0]) < np.abs(due[1])
        on[:, period] = now = np.where(held >= spell, wanted, before)
        held = np.where(now == before, held + 1, 1)
        owed += shares[:, period] - now
    return on
