"""Where to split a branch: on one unit in one period, or on how many of a size are on then.

Telling one of several like units to be off only moves its share to the next, so counts come first.
Pseudo-costs record how far each kind of split has raised the bound.
"""

import math
from typing import NamedTuple

import numpy as np

from iso_server.commitment.constraints import Count
from iso_server.commitment.master import Mix
from protocol.arrays import Floats

ALIKE = 1.2  # Units within this factor of each other's size.
ONE_OF_SEVERAL = 0.3  # The gain first expected of a split on one of them, as a share.
NEARBY = 1.5  # Periods: how far an observed gain also counts for the periods around it.
PRIOR_WEIGHT = 0.3
LEAST_FRACTION = 1e-3


class Side(NamedTuple):
    """One side of a split. A count of one unit is an instruction."""

    rule: Count
    distance: float  # From the mix, in power.


def alike(sizes: Floats) -> list[tuple[int, ...]]:
    """The groups of several units that have about the same size."""
    groups: list[list[int]] = []
    for unit in np.argsort(-sizes, kind="stable").tolist():
        if not groups or sizes[groups[-1][0]] > ALIKE * sizes[unit]:
            groups.append([])
        groups[-1].append(unit)
    return [tuple(sorted(group)) for group in groups if len(group) > 1]


class Branching:
    def __init__(self) -> None:
        # Each has the total gain per unit of distance, and the count of observations.
        self._by_units: dict[tuple[tuple[int, ...], int], Floats] = {}
        self._overall = np.array([1e-9, 1e-9])

    def record(self, side: Side, gain: float, periods: int) -> None:
        count, seen = side.rule, np.array([gain / side.distance, 1.0])
        known = self._by_units.setdefault((count.units, count.sign), np.zeros((2, periods)))
        near = np.exp(-np.abs(np.arange(periods) - count.period) / NEARBY)
        known += seen[:, None] * near
        self._overall += seen

    def _rates(self, units: tuple[int, ...], sign: int, prior: float) -> Floats | float:
        expected = prior * float(self._overall[0] / self._overall[1])
        if (known := self._by_units.get((units, sign))) is None:
            return expected
        rates: Floats = (known[0] + PRIOR_WEIGHT * expected) / (known[1] + PRIOR_WEIGHT)
        return rates

    def split(self, mix: Mix, sizes: Floats, *, counts: bool) -> tuple[Side, Side]:
        """The two sides of the best split of a fractional mix: more units on, and fewer."""
        mixed, groups = np.flatnonzero(mix.fractional.any(axis=1)).tolist(), alike(sizes) * counts
        grouped = {unit for group in groups for unit in group}
        singles: list[tuple[int, ...]] = [(unit,) for unit in mixed]
        best, sides = -1.0, None
        for units in singles + [group for group in groups if set(group) & set(mixed)]:
            rows = list(units)
            on, size = mix.on[rows].sum(axis=0), float(sizes[rows].mean())
            down = on % 1
            fractional = mix.fractional[rows].any(axis=0)
            if len(units) > 1:
                fractional &= np.minimum(down, 1 - down) > LEAST_FRACTION
            prior = ONE_OF_SEVERAL if len(units) == 1 and units[0] in grouped else 1.0
            gains = (1 - down) * self._rates(units, 1, prior), down * self._rates(units, -1, prior)
            score = np.where(fractional, size**2 * gains[0] * gains[1], -1.0)
            if score.max() > best:
                best, period = float(score.max()), int(score.argmax())
                fewer = math.floor(on[period]) if len(units) > 1 else 0
                share = min(max(on[period] - fewer, LEAST_FRACTION), 1 - LEAST_FRACTION)
                sides = (
                    Side(Count(units, period, 1, fewer + 1), size * (1 - share)),
                    Side(Count(units, period, -1, -fewer), size * share),
                )
        assert sides
        return sides
