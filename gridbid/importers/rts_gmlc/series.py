"""One series file of RTS-GMLC: a row for each period, or a row a day with a column a period."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from gridbid.importers.rts_gmlc.tables import identifier, numbers
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import folded, open_sheet
from protocol.arrays import Floats
from protocol.clock import DAY_MINUTES
from protocol.errors import in_file
from protocol.market import LARGEST_NUMBER


def _whole(cell: str) -> int:
    return int(cell if cell.isdecimal() else identifier(cell))


def resampled(values: Floats, have: int, want: int) -> Floats:
    """From `have` periods a day to `want`: finer ones are averaged, and coarser ones repeated."""
    common = math.lcm(have, want)
    return np.asarray(np.repeat(values, common // have).reshape(-1, common // want).mean(axis=1))


class TimeSeriesFile:
    """Holds only the rows of the days asked for, since a file may have a year at 5 minutes."""

    def __init__(self, path: Path, stated: int | None, start: date | None, days: int) -> None:
        """`stated` is the periods in a day, by simulation_objects.csv."""
        self._sheet = sheet = open_sheet(path, "Year")
        self.name = sheet.name
        self._dates = [sheet.index(column) for column in ("Year", "Month", "Day")]
        others = {identifier(c): k for k, c in enumerate(sheet.header) if k not in self._dates}
        others.pop("", None)
        self._period_columns: list[int] = []
        self._period: int | None = None
        if len(others) > 1 and all(map(str.isdecimal, others)):
            self._period_columns = [sheet.index(self._header(k + 1)) for k in range(len(others))]
        else:
            self._period = sheet.index("Period")
        self._rows: dict[tuple[date, int], Row] = {}
        seen, (highest, line) = self._scan(start, days)
        self.per_day = len(self._period_columns) or highest
        usual = self.per_day % 24 == 0 and self.per_day and DAY_MINUTES % self.per_day == 0
        if seen and not usual and self.per_day != stated:
            raise in_file(self.name, None if self._period is None else line).error(
                f"its last period of a day is {self.per_day}; number each day's periods from 1 to "
                f"{stated or 24}"
            )
        whole = [day for day, periods in seen.items() if periods.bit_count() == highest]
        if not whole:
            raise in_file(self.name).error("has no whole day; give a row for each period of one")
        self.first, self.last = min(whole), max(whole)

    def _header(self, period: int) -> str:
        return next((c for c in self._sheet.header if identifier(c) == str(period)), str(period))

    def _scan(self, start: date | None, days: int) -> tuple[dict[date, int], tuple[int, int]]:
        """Each day's periods as bits, and the highest period with its line."""
        seen: dict[date, int] = defaultdict(int)
        dates: dict[tuple[str, ...], date] = {}
        (year, month, day_of_month), highest = self._dates, (0, 0)
        self._rows = {}
        for line, cells in self._sheet.rows:
            stamp = (cells[year], cells[month], cells[day_of_month])
            try:
                day = dates.get(stamp) or dates.setdefault(stamp, date(*map(_whole, stamp)))
            except (ValueError, OverflowError):
                raise in_file(self.name, line).error(
                    f"'Year', 'Month' and 'Day' are {stamp!r:.60}, which is no date; correct them"
                ) from None
            period = 1 if self._period is None else self._period_of(line, cells[self._period])
            if seen[day] >> period & 1:
                raise self._sheet.error(f"repeats {self._when(day, period)}; remove one row", line)
            seen[day] |= 1 << period
            if period > highest[0]:
                highest = (period, line)
            start = start or day
            if 0 <= (day - start).days < days:
                self._rows[day, period] = (line, cells)
        self._held = (start, days)
        return seen, highest

    def _period_of(self, line: int, cell: str) -> int:
        text = cell if cell.isdecimal() else identifier(cell)
        if not (text.isdecimal() and len(text) < 9 and 1 <= int(text) <= DAY_MINUTES):
            problem = f"'Period' is {cell!r:.40}; number each day's periods from 1"
            raise self._sheet.error(problem, line)
        return int(text)

    def _window(self, start: date, days: int) -> list[Row]:
        if self._held != (start, days):
            self._scan(start, days)
        periods = range(1, 2 if self._period is None else self.per_day + 1)
        try:
            return [self._rows[start + timedelta(k), p] for k in range(days) for p in periods]
        except KeyError as gap:
            raise self._sheet.error(f"has no row for {self._when(*gap.args[0])}; add it") from None

    def _when(self, day: date, period: int) -> str:
        return str(day) if self._period is None else f"period {period} of {day}"

    def _column(self, rows: list[Row], index: int) -> Floats:
        values = numbers(self._sheet, rows, index)
        if (wrong := ~(abs(values) < LARGEST_NUMBER)).any():
            line, cells = rows[int(wrong.argmax())]
            raise in_file(self.name, line).error(
                f"{self._sheet.header[index]!r} is {cells[index]!r:.40}; give a number of MW"
            )
        return values

    def values(self, names: Sequence[str], start: date, days: int) -> Floats:
        """The column of the first of `names` that has one."""
        rows = self._window(start, days)
        if self._period_columns:
            return np.column_stack([self._column(rows, k) for k in self._period_columns]).ravel()
        header = {folded(identifier(cell)): cell for cell in self._sheet.header}
        name = next((name for name in names if folded(name) in header), names[0])
        name = name if name in self._sheet.header else header.get(folded(name), name)
        return self._column(rows, self._sheet.index(name))
