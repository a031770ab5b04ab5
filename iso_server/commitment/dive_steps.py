"""The steps that a dive may take from a fractional mix, in the order in which it tries them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iso_server.commitment.bidders import Bidders
from iso_server.commitment.branching import LEAST_FRACTION, alike
from iso_server.commitment.constraints import Count
from iso_server.commitment.master import WHOLE, Mix
from protocol.arrays import Codes, Flags, Floats
from protocol.blocks import OFF, ON

# A step instructs so many of the mixed units, if they are so far on.
BATCH, LEAST_SHARE = 0.35, 0.3
SPAN = 2  # Segments. A step instructs units in every span, so a longer auction takes no more.
# As shares of the cost: what the best step so far must add, before each other kind is tried.
WORTH_ROUNDING_DOWN, WORTH_RETREATING = 0.003, 0.01


class Step(NamedTuple):
    told: Codes
    counts: list[Count]  # Beside those that already hold.
    if_dearer_than: float


def steps(
    mix: Mix, told: Codes, bidders: Bidders, noise: float, random: np.random.Generator
) -> Iterator[Step]:
    """Commit the units that are most nearly on, or else fewer of their size, or else just one."""
    # Only cut blocks let each span of time be settled by itself.
    spans = np.array_split(mix.fractional * mix.on, max(bidders.segments // SPAN, 1), axis=1)
    chosen = np.hstack([_nearly_on(span, noise, random) for span in spans])
    yield Step(np.where(chosen, np.uint8(ON), told), [], -math.inf)
    if fewer := _rounded_down(mix, bidders.sizes, chosen):
        yield Step(told, fewer, WORTH_ROUNDING_DOWN)
    first = np.arange(told.size).reshape(told.shape) == np.argmax(chosen * mix.on)
    for instruction in (ON, OFF) if chosen.sum() > 1 else (OFF,):
        yield Step(np.where(first, np.uint8(instruction), told), [], WORTH_RETREATING)


def _nearly_on(shares: Floats, noise: float, random: np.random.Generator) -> Flags:
    most, chosen = shares.max(axis=1), np.zeros(shares.shape, bool)
    if not len(mixed := np.flatnonzero(most)):
        return chosen
    score = most[mixed] * (1 + noise * random.random(len(mixed)))
    first, *others = mixed[np.argsort(-score, kind="stable")[: 1 + int(BATCH * len(mixed))]]
    units = [first, *(unit for unit in others if most[unit] >= LEAST_SHARE)]
    chosen[units] = (shares[units] > 0) & (shares[units] >= most[units, None] - WHOLE)
    return chosen


def _rounded_down(mix: Mix, sizes: Floats, chosen: Flags) -> list[Count]:
    """Limits on how many units like the largest chosen one are on, where that is near a whole.

    A tenth of a large unit is costly to round up, and smaller units can often do its work.
    """
    largest = int(np.argmax(chosen.any(axis=1) * sizes))
    units = next((group for group in alike(sizes) if largest in group), (largest,))
    whole, part = np.divmod(mix.on[list(units)].sum(axis=0), 1)
    periods = np.flatnonzero((part > LEAST_FRACTION) & (part < 0.5)).tolist()
    return [Count(units, period, -1, -int(whole[period])) for period in periods]
