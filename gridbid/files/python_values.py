"""Values given through the Python API, as a scenario file would hold them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from os import PathLike
from typing import Any

from gridbid.files.listed_agents import ListedAgent


class TimedValues(list[Any]):
    """A pandas Series' values in its own order, and the time at which each begins."""

    def __init__(self, values: list[Any], times: list[datetime | None]) -> None:
        super().__init__(values)
        self.times = times


def _moment(label: object) -> datetime | None:
    label = getattr(label, "left", label)  # Of an interval.
    label = getattr(label, "start_time", label)  # Of a period.
    with suppress(ValueError):  # NaT, or text that only begins as a date does.
        if isinstance(label, date):
            return datetime.fromisoformat(label.isoformat()).replace(
                tzinfo=getattr(label, "tzinfo", None), fold=getattr(label, "fold", 0)
            )
        if isinstance(label, str) and re.match(r"\d{4}-\d\d-\d\d", label):
            return datetime.fromisoformat(label)
    return None


def _with_times(series: Any) -> list[Any]:
    values: list[Any] = series.tolist()
    for level in reversed(range(series.index.nlevels)):
        labels = series.index.get_level_values(level)
        if any(map(_moment, labels[:50])):
            return TimedValues(values, list(map(_moment, labels)))
    return values


def plain_value(value: Any) -> Any:
    """Arrays, pandas series, tuples and paths as a scenario file would hold them."""
    if isinstance(value, type | TimedValues):
        return value
    if isinstance(value, Mapping):
        fields = {key: plain_value(item) for key, item in value.items() if item is not None}
        return value.with_fields(fields) if isinstance(value, ListedAgent) else fields
    if type(value) is list and {*map(type, value)} == {float}:
        return list(value)
    if hasattr(value, "columns") and hasattr(value, "iloc") and len(value.columns) == 1:
        value = value.iloc[:, 0]
    if hasattr(value, "tolist"):
        return _with_times(value) if hasattr(value, "iloc") else value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain_value(item) for item in value]
    return str(value) if isinstance(value, PathLike) else value


def whole(value: Any) -> Any:
    """48.0 as 48, also within a list, since a field that counts periods takes only integers."""
    if isinstance(value, list):
        return [whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
