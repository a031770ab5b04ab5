"""Which columns tell the time, and what each row's clock reads."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from gridbid.series import numbers, stamps
from gridbid.series.sheets import Row, Sheet, folded
from gridbid.series.spec import Spec
from gridbid.series.stamps import Stamp
from protocol.errors import InputError

SAMPLE = 60
NO_YEAR = 2000  # A leap year, so that every date exists.
_NAMES = {
    "year": r"year|yr|yyyy|jahr|a[nñ]n?o|année|jaar",
    "month": r"month|mo|monat|mes|mois|mese|maand",
    "day": r"day|dy|tag|d[ií]a|jour|giorno|dag",
    "hour": r"(\w+ )?(hours?|hr|he|hb|h|stunde|hora|heure|ora|uur)"
    r"( ?(end|begin|start)\w*| of day)?",
    "minute": r"minutes?|min|minuto",
    "period": r"(\w+ ?)?(period[eo]?|interval|half ?hour)( ?(id|no|number))?|sp|tp|ptu|isp",
    "repeat": r"dst ?flag|repeated hour( flag)?",
    "zone": r"time ?zone|tz|(utc )?offset",
}
_TIMELIKE = re.compile(r"time|date|datum|zeit|epoch|unix|fecha")
_ENDS = re.compile(r"\b(end(e|ing)?|he|bis|to|until|fin|stop)\b|(hour|interval|period)end")
_STARTS = re.compile(r"\b(start\w*|begin\w*|von|from|anfang|d[ée]but|hb)\b")
_UTC = re.compile(r"\b(utc|gmt)\b")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d\d){0,3}")


def words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", header)
    return folded(spaced)


@dataclass(frozen=True)
class Clock:
    """A row's reading. With `count`, it is that numbered interval of its day."""

    stamp: Stamp
    count: int | None = None


class Layout:
    def __init__(
        self, sheet: Sheet, rows: list[Row], values: int, spec: Spec, year: int | None
    ) -> None:
        self._sheet, self._year = sheet, year
        self._names = names = [words(name) for name in sheet.header]
        sample = [cells for _, cells in rows[:: max(1, len(rows) // SAMPLE)]]
        parsed = {
            index: found
            for index in range(len(names))
            if index != values and (found := self._sampled(index, sample))
        }
        self._parts = {
            part: index
            for index in reversed(range(len(names)))
            for part, pattern in _NAMES.items()
            if index != values and index not in parsed
            if re.fullmatch(pattern, re.sub(r" ?[(\[].*", "", names[index]))
            if part in ("repeat", "zone", "month")
            or _mostly([cells[index][:1].isdecimal() for cells in sample])
        }
        dated = [index for index, found in parsed.items() if found[0].day]
        timed = [index for index, found in parsed.items() if not found[0].day]
        if spec.time_column is not None:
            chosen = sheet.index(spec.time_column)
            if chosen not in parsed:
                raise InputError(
                    f"{sheet.name}: the time_column {spec.time_column!r} holds no times"
                )
            dated, timed = ([chosen], timed) if chosen in dated else (dated, [chosen])
        self._dated, self._dated_end = self._best(dated, parsed)
        whole = self._dated is not None and any(stamp.seconds for stamp in parsed[self._dated])
        self._timed, self._timed_end = self._best([] if whole else timed, parsed)
        self._counter = None
        if not whole and self._timed is None:
            self._counter = self._parts.get("hour", self._parts.get("period"))
            if self._counter is None and self._dated is not None:
                self._counter = _counting(rows, self._dated, values)
        used = [i for i in (self._dated, self._timed, self._counter) if i is not None]
        split = self._dated is None and {"month", "day"} <= set(self._parts)
        self.columns = [self._parts["day"], *used] if split else used * (self._dated is not None)
        self.yearless = split and "year" not in self._parts
        self.hourly = self._counter is not None and self._counter == self._parts.get("hour")
        self.header = labels = " | ".join(names[index] for index in used)
        self.utc = bool(_UTC.search(labels))
        self.says_end = bool(_ENDS.search(labels)) and not _STARTS.search(labels)
        self.says_start = bool(_STARTS.search(labels))
        if not self.columns:
            self._refuse_unread(sample, values, bool(timed))

    def _refuse_unread(self, sample: list[list[str]], values: int, times_only: bool) -> None:
        """Rows must not be taken in their order just because their stamps were not understood."""
        for index, name in enumerate(self._names):
            odd = [
                c[index]
                for c in sample
                if re.search(r"\d+[-/.]\w+[-/.]\d|\d{4}.*\d:\d\d", c[index])
            ]
            if (
                index != values
                and not times_only
                and len(odd) > len(sample) / 2
                and not numbers.is_number(odd[0])
            ):
                raise InputError(
                    f"{self._sheet.name}: cannot read {odd[0]!r:.60} in {name!r} as a time; "
                    "write it as 2024-03-31 14:00"
                )

    def _stamp(self, index: int, cell: str) -> Stamp | None:
        timelike = _TIMELIKE.search(self._names[index]) or _COMPACT.fullmatch(cell)
        if re.fullmatch(r"[\d.,]+", cell) and not re.fullmatch(r"\d+\.\d+\.\d+\.?", cell):
            if not timelike and self._names[index] not in ("", "day", "ts"):
                return None
            try:
                return stamps.parse(cell) or stamps.from_number(float(cell.replace(",", ".")))
            except ValueError:
                return None
        return stamps.parse(cell)

    def _sampled(self, index: int, sample: list[list[str]]) -> list[Stamp]:
        cells = [row[index] for row in sample if row[index][:1] and not numbers.is_total(row[:1])]
        found = [stamp for cell in cells if (stamp := self._stamp(index, cell))]
        return found if len(found) >= len(cells) / 2 and len(cells) > len(sample) / 3 else []

    def _best(
        self, columns: list[int], parsed: dict[int, list[Stamp]]
    ) -> tuple[int | None, int | None]:
        """The column of starts, and any column of ends that goes with it."""
        if not columns:
            return None, None
        names = self._names

        def absolute(index: int) -> bool:
            return parsed[index][0].offset is not None or bool(_UTC.search(names[index]))

        most = max(len(set(parsed[index])) for index in columns)
        best = min(
            columns,
            key=lambda index: (
                len(set(parsed[index])) < 0.8 * most,
                bool(re.search("publi|creat|updat|issue|modif", names[index])),
                not absolute(index),
                "local" not in names[index],
                bool(_ENDS.search(names[index])),
            ),
        )
        ends = [i for i in columns if _ENDS.search(names[i]) and absolute(i) == absolute(best)]
        return best, ends[0] if ends and best not in ends else None

    def _split_day(self, cells: list[str]) -> Stamp | None:
        month, day = stamps.month_number(cells[self._parts["month"]]), cells[self._parts["day"]]
        if not month or not day.isdecimal():
            return None
        if not self.yearless:
            year = cells[self._parts["year"]]
            return Stamp(f"{year}-{month}-{day}", None) if re.fullmatch(r"\d{4}", year) else None
        return Stamp(f"{self._year or NO_YEAR}-{month}-{day}", None)

    def clock(self, cells: list[str]) -> Clock | None:
        """None if the row's time cannot be read."""
        stamp = (
            self._split_day(cells)
            if self._dated is None
            else self._stamp(self._dated, cells[self._dated])
        )
        if not stamp or not stamp.day:
            return None
        if self._timed is not None:
            if not (time := stamps.parse(cells[self._timed])):
                return None
            stamp = replace(time, day=stamp.day)
        end = self._timed_end if self._timed is not None else self._dated_end
        if end is not None and self._counter is None:
            stamp = replace(stamp, until=self._stamp(end, cells[end]))
        if "repeat" in self._parts and cells[self._parts["repeat"]].upper() in ("Y", "TRUE", "1"):
            stamp = replace(stamp, second_time=True)
        if "zone" in self._parts and (mark := stamps.zone_mark(cells[self._parts["zone"]])):
            stamp = replace(stamp, offset=mark[0], second_time=mark[1])
        return Clock(stamp) if self._counter is None else self._counted(stamp, cells, self._counter)

    def _counted(self, stamp: Stamp, cells: list[str], counter: int) -> Clock | None:
        found = re.fullmatch(r"(\d{1,4})(?:[.,]0+)? ?([ABXabx*]?)(?: ?- ?(\d\d?))?", cells[counter])
        if not found:
            return None
        count = int(found[1])
        stamp = replace(stamp, second_time=stamp.second_time or found[2].upper() in ("B", "X", "*"))
        if self.hourly and found[3]:
            return Clock(
                replace(stamp, seconds=3600 * count, until=Stamp(None, 3600 * int(found[3])))
            )
        if self.hourly and "minute" in self._parts:
            minute = cells[self._parts["minute"]]
            return (
                Clock(replace(stamp, seconds=3600 * count + 60 * int(minute)))
                if minute.isdecimal()
                else None
            )
        return Clock(stamp, count)

    def within_hour(self, rows: list[Row]) -> list[int] | None:
        """Where hours are divided into numbered intervals, each row's number."""
        if not self.hourly or "period" not in self._parts:
            return None
        cells = [cells[self._parts["period"]] for _, cells in rows]
        counts = Counter(cells)
        return (
            [int(cell) for cell in cells]
            if set(counts) <= set(map(str, range(1, 13))) and len(counts) > 1
            else None
        )


def _counting(rows: list[Row], dated: int, values: int) -> int | None:
    """A column, whatever its name, that numbers the first day's rows from 1."""
    day = [cells for _, cells in rows[:1500] if cells[dated] == rows[0][1][dated]]
    wanted = {str(number + 1) for number in range(len(day))}
    columns = [k for k in range(len(day[0])) if {cells[k].lstrip("0") for cells in day} == wanted]
    return next((k for k in columns if k != values), None) if len(day) >= 23 else None


def fill_dates_down(rows: list[Row], values: int) -> None:
    """Spreadsheets often give the date only on each day's first row."""
    for index, first in enumerate(rows[0][1]):
        stamp = stamps.parse(first) if index != values else None
        if (
            stamp
            and stamp.day
            and not stamp.seconds
            and len(rows) > 3
            and _mostly([not c[index] for _, c in rows])
        ):
            for (_, above), (_, cells) in pairwise(rows):
                if not cells[index] and cells[values] and not numbers.is_total(cells):
                    cells[index] = above[index]


def _mostly(flags: list[bool]) -> bool:
    return sum(flags) >= len(flags) / 2
