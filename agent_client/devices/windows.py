"""Devices that act within windows of time, and their fields with one value for each window."""

from bisect import bisect_right
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from agent_client.devices.base import Device, Magnitude, market_of
from agent_client.model.scenario_tree import ScenarioTree
from protocol.errors import of_agent


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


Periods = Annotated[
    list[Annotated[int, Field(ge=0)]],
    Field(min_length=1),
    BeforeValidator(_listed, json_schema_input_type=int | list[int]),
]
Energies = Annotated[
    list[Magnitude], BeforeValidator(_listed, json_schema_input_type=float | list[float])
]


def steps_left(tree: ScenarioTree, end: Any) -> Any:
    """The time from each node's end until period `end` begins, in lengths of the node's period."""
    if not (tree.whole and np.ptp(tree.hours)):
        return end - 1 - tree.period
    elapsed = np.cumsum(tree.hours)
    return (elapsed[np.asarray(end, int) - 1] - elapsed) / tree.hours


class WindowedDevice(Device):
    """Its windows run from `opening` up to, but not including, `closing`, one after another."""

    opening: ClassVar[str]  # The names of those two fields.
    closing: ClassVar[str]

    @classmethod
    def _one_each(cls, values: list[Any], info: ValidationInfo) -> list[Any]:
        """A value for each window. A single one serves them all."""
        count = len(info.data.get(cls.opening, values))
        if not values or len(values) not in (1, count):
            raise ValueError(
                f"has {len(values)} values, but {cls.opening} has {count}; give one for each"
            )
        return values * (count // len(values))

    @field_validator("depart", "end", check_fields=False)  # Each kind's `closing`.
    @classmethod
    def _in_order(cls, ends: list[int], info: ValidationInfo) -> list[int]:
        starts, periods = info.data.get(cls.opening, []), market_of(info).periods
        ends = cls._one_each(ends, info)
        for start, end, following in zip(starts, ends, [*starts[1:], None], strict=False):
            if end <= start:
                raise ValueError(
                    f"is {end}, not after {cls.opening} ({start}); periods count on from 0 across "
                    "midnight, so give a later one"
                )
            if end > periods:
                raise ValueError(f"is {end}, after the market's end ({periods}); lower it")
            if following is not None and end > following:
                raise ValueError(f"is {end}, after the next {cls.opening} ({following}); lower it")
        return ends

    def _in_view(self, tree: ScenarioTree, *more: list[float]) -> list[Any]:
        """Start, end and `more` of each window that the tree touches. A year may have hundreds."""
        starts, ends = getattr(self, self.opening), getattr(self, self.closing)
        now, last, found = int(tree.period[0]), int(tree.period.max()), []
        for shift in range(now - now % tree.cycle, last + 1, tree.cycle) if tree.cycle else [0]:
            first = bisect_right(ends, now - shift, key=np.max)
            end = bisect_right(starts, last - shift, key=np.min)
            seen = zip(*(field[first:end] for field in (starts, ends, *more)), strict=True)
            found += [(start + shift, close + shift, *rest) for start, close, *rest in seen]
        return found

    def day_ahead(self, span: int) -> Self:
        """Itself in day-ahead steps of `span` periods, with every step that a window touches."""
        starts = [start // span for start in getattr(self, self.opening)]
        ends = [-(-end // span) for end in getattr(self, self.closing)]
        if any(np.any(end > start) for end, start in zip(ends, starts[1:], strict=False)):
            where = of_agent(self.name).inside(self.opening)
            raise where.error(
                "two of its windows share a day-ahead step; move one, or shorten "
                "day_ahead_step_minutes"
            )
        return self.model_copy(update={self.opening: starts, self.closing: ends})
