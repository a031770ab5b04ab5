"""How well rooms kept to their comfort bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.arrays import Floats

# A room is outside its band once it misses it by this share of its temperature. That is far above
# a solver's error, and far below what anyone would feel.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Comfort:
    """Each array has one number for each room. On a tree of slots, the totals are expected ones."""

    hours_outside: Floats
    degree_hours: Floats  # Each hour outside the band, times the distance from the band.
    lowest: Floats
    highest: Floats

    @classmethod
    def of(
        cls, temperature: Floats, low: float | Floats, high: float | Floats, hours: Floats
    ) -> Self:
        """`temperature` is by room and slot, at each slot's end. It stands for the whole slot."""
        miss = np.maximum(low - temperature, temperature - high)
        outside = miss > TOLERANCE * np.abs(temperature).max(axis=1, keepdims=True)
        extremes = temperature.min(axis=1), temperature.max(axis=1)
        return cls(outside @ hours, (outside * miss) @ hours, *extremes)

    @classmethod
    def joined(cls, parts: Sequence["Comfort"]) -> "Comfort":
        """The rooms of all the parts, one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def then(self, later: "Comfort") -> "Comfort":
        """The same rooms, over this time and a later one."""
        return Comfort(
            self.hours_outside + later.hours_outside,
            self.degree_hours + later.degree_hours,
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
        )
