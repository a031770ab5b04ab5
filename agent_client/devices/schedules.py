"""Fields that take a number or a series.

A number stays a float, or a column in a fleet, so a device with no series pays nothing for them.
"""

from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, PlainValidator, TypeAdapter, ValidationInfo

from agent_client.devices.base import Efficiency, Magnitude, Number
from agent_client.devices.limits import Limit, SignedLimit, with_infinity
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SCHEMA, SeriesValues, magnitudes, read_series, within
from protocol.arrays import Floats

Schedule = float | SeriesValues
STRICT = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


def number_or_series(number: Any, check: Any = None, *, limit: bool = False) -> PlainValidator:
    """`check` holds a series to the range of the type `number`. A `limit` may be infinite."""
    plain: TypeAdapter[float] = TypeAdapter(number, config=STRICT)

    def validate(value: Any, info: ValidationInfo) -> Schedule:
        named = isinstance(value, str) and info.context and info.context.profiles
        if not (named or isinstance(value, list | dict | SeriesValues)):
            return plain.validate_python(value)
        read = partial(read_series, info=info)
        values: SeriesValues = with_infinity(value, read) if limit else read(value)
        return check(values) if check else values

    return PlainValidator(validate)


NumberSchedule = Annotated[Schedule, number_or_series(Number), SCHEMA]
MagnitudeSchedule = Annotated[Schedule, number_or_series(Magnitude, magnitudes), SCHEMA]
LimitSchedule = Annotated[Schedule, number_or_series(Limit, magnitudes, limit=True), SCHEMA]
SignedLimitSchedule = Annotated[Schedule, number_or_series(SignedLimit, limit=True), SCHEMA]
EfficiencySchedule = Annotated[
    Schedule, number_or_series(Efficiency, partial(within, 1e-6, 1, "from 1e-06 to 1")), SCHEMA
]


def at(tree: ScenarioTree, value: Schedule) -> Any:
    """By node, if it is a series. In a fleet, also by device."""
    return tree.values(value) if isinstance(value, SeriesValues) else value


def by_node(tree: ScenarioTree, value: Schedule) -> Floats:
    """Of a single device."""
    values: Floats = np.zeros(len(tree)) + at(tree, value)
    return values


def peak(value: Schedule | Floats) -> Any:
    return value.peak if isinstance(value, SeriesValues) else abs(value)


def is_zero(value: Schedule) -> bool:
    """In every period and state, and for every device of a fleet."""
    if isinstance(value, SeriesValues):
        return not (np.any(value.times) and any(table.any() for table in value.tables))
    size = peak(value)
    return not (size.any() if isinstance(size, np.ndarray) else size)


def table_of(value: Schedule) -> Floats:
    """Of a single device, by period, public state and private state."""
    return (value if isinstance(value, SeriesValues) else SeriesValues.constant(value)).table


def by_period(value: Schedule, periods: int, pick: Any) -> Floats:
    """By device and period, in the state that `pick`, which is `np.min` or `np.max`, chooses."""
    if not isinstance(value, SeriesValues):
        return np.zeros((1, periods)) + value
    return np.resize(pick(value.table, axis=(1, 2)), (1, periods)) * value.times


def scaled(value: Schedule, factor: float | Floats) -> Any:
    return value.scaled(factor) if isinstance(value, SeriesValues) else value * factor


def as_series(value: Schedule | Floats) -> SeriesValues:
    if isinstance(value, np.ndarray):
        return SeriesValues(np.ones((1, 1, 1)), value)
    return value if isinstance(value, SeriesValues) else SeriesValues.constant(value)
