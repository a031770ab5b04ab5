"""SimBench's profiles: a year of quarter hours, by which each element's power is multiplied."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from gridbid.importers.pandapower.tables import Element, Net
from gridbid.scenario.document import Table
from protocol.arrays import Floats
from protocol.errors import in_file

STEP_MINUTES, TIMEZONE, DAY = 15, "Europe/Berlin", "%d.%m.%Y"
_TABLES = {"load": ("load",), "storage": ("storage",)}
_OF_PLANTS = ("renewables", "powerplants")


class Profiles:
    """For the chosen days. Without profiles, the market is one hour at the tables' own values."""

    def __init__(
        self,
        net: Net,
        start: str | None = None,
        days: int | None = None,
        step_minutes: float | None = None,
        periods: int | None = None,
    ) -> None:
        """`periods` may stand in for `days`."""
        self._where = where = in_file(net.source)
        self._frames = {k: v for k, v in net.profiles.items() if v.data and "time" in v.columns}
        self._kept: dict[tuple[str, str], Floats] = {}
        self.market: Table = {"periods": 1, "power_unit": "MW"}
        if not self._frames:
            if (start, days, step_minutes) != (None, None, None):
                raise where.error(
                    "has no SimBench profiles, from which --start, --days and --step-minutes "
                    "choose; drop them"
                )
            return
        frame = next(iter(self._frames.values()))
        column = frame.columns.index("time")
        dates = [str(row[column])[:10] for row in frame.data]
        step = STEP_MINUTES if step_minutes is None else step_minutes
        if step not in (15, 30, 60):
            raise where.error(f"--step-minutes is {step:g}; give 15, 30 or 60")
        if days is not None and not 1 <= days <= 366:
            raise where.error(f"--days is {days}; give 1 to 366")
        try:
            first = date.fromisoformat(start or "-".join(reversed(dates[0].split("."))))
            last = first + timedelta((days or 1) - 1)
        except (ValueError, OverflowError):
            what = f"--start is {start!r:.40}; give a date, such as 2016-06-21"
            raise where.error(what if start else "its profiles' times are not SimBench's") from None
        if not {f"{first:{DAY}}", f"{last:{DAY}}"} <= {*dates}:
            raise where.error(
                f"its profiles run from {dates[0]} to {dates[-1]}, and not from {first} to {last}; "
                "change --start or --days"
            )
        self._span, begin = int(step) // STEP_MINUTES, dates.index(f"{first:{DAY}}")
        count = periods or (len(dates) - dates[::-1].index(f"{last:{DAY}}") - begin) // self._span
        self._rows = slice(begin, begin + count * self._span)
        self.market |= {"periods": count, "step_minutes": step, "timezone": TIMEZONE}
        self.market["start"] = f"{first}T00:00:00"

    def __bool__(self) -> bool:
        return bool(self._frames)

    def of(self, row: Element, suffix: str = "") -> Floats:
        """By period, or a single 1 for an element that has no profile."""
        if not (self and (name := row.get("profile"))):
            return np.ones(1)
        name = f"{name}{suffix}"
        for table in _TABLES.get(row.table, _OF_PLANTS):
            if (frame := self._frames.get(table)) and name in frame.columns:
                if (table, name) not in self._kept:
                    column = frame.columns.index(name)
                    cells = [cells[column] for cells in frame.data[self._rows]]
                    self._kept[table, name] = self._by_period(name, cells)
                return self._kept[table, name]
        raise row.error("profile", f"is {name!r:.60}, which is not in the network's profiles")

    def _by_period(self, name: str, cells: list[Any]) -> Floats:
        numbers = [cell for cell in cells if isinstance(cell, int | float) and abs(cell) < 1e12]
        if len(numbers) != self._rows.stop - self._rows.start:
            raise self._where.error(f"the profile {name!r} has a gap in these days; fill it")
        return np.asarray(np.reshape(numbers, (-1, self._span)).mean(axis=1), float)
