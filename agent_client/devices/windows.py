"""Fields with one value for each of a device's windows of time."""

from bisect import bisect_right
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo

from agent_client.devices.base import Device, Magnitude, market_of
from agent_client.model.scenario_tree import ScenarioTree
from protocol.errors import of_agent

Windowed = TypeVar("Windowed", bound=Device)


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


def in_view(
    tree: ScenarioTree, starts: list[int], ends: list[int], *more: list[float]
) -> list[Any]:
    """Each field's value for the windows that the tree touches. A year may have hundreds."""
    first = bisect_right(ends, int(tree.period[0]), key=np.max)
    end = bisect_right(starts, int(tree.period.max()), key=np.min)
    fields: list[list[Any]] = [starts, ends, *more]
    return list(zip(*(field[first:end] for field in fields), strict=True))


def steps_left(tree: ScenarioTree, end: Any) -> Any:
    """The time from each node's end until period `end` begins, in lengths of the node's period."""
    if not (tree.whole and np.ptp(tree.hours)):
        return end - 1 - tree.period
    elapsed = np.cumsum(tree.hours)
    return (elapsed[np.asarray(end, int) - 1] - elapsed) / tree.hours


def widened(device: Windowed, opening: str, closing: str, span: int) -> Windowed:
    """The device in day-ahead steps of `span` periods, with every step that a window touches."""
    starts = [start // span for start in getattr(device, opening)]
    ends = [-(-end // span) for end in getattr(device, closing)]
    if any(np.any(end > start) for end, start in zip(ends, starts[1:], strict=False)):
        where = of_agent(device.name).inside(opening)
        raise where.error(
            "two of its windows share a day-ahead step; move one, or shorten day_ahead_step_minutes"
        )
    return device.model_copy(update={opening: starts, closing: ends})


def one_each(values: list[Any], opening: str, info: ValidationInfo) -> list[Any]:
    """A value for each window. A single one serves them all."""
    count = len(info.data.get(opening, values))
    if not values or len(values) not in (1, count):
        raise ValueError(f"has {len(values)} values, but {opening} has {count}; give one for each")
    return values * (count // len(values))


def check_ends(ends: list[int], opening: str, info: ValidationInfo) -> list[int]:
    """Windows run from `opening` up to, but not including, their end, one after another."""
    starts, periods = info.data.get(opening), market_of(info).periods
    ends = one_each(ends, opening, info)
    for start, end, following in zip(starts or [], ends, [*(starts or [])[1:], None], strict=False):
        if end <= start:
            raise ValueError(
                f"is {end}, not after {opening} ({start}); periods count on from 0 across "
                "midnight, so give a later one"
            )
        if end > periods:
            raise ValueError(f"is {end}, after the market's end ({periods}); lower it")
        if following is not None and end > following:
            raise ValueError(f"is {end}, after the next {opening} ({following}); lower it")
    return ends
