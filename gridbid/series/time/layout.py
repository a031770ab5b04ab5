"""Which columns tell the time, and what each row's clock reads."""

import re
from dataclasses import replace

from gridbid.series.spec import Spec
from gridbid.series.tables import numbers
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import folded
from gridbid.series.time import stamps, zones
from gridbid.series.time.clocks import Clock
from gridbid.series.time.selection import Selection
from gridbid.series.time.stamps import Stamp

NO_YEAR = 2000  # A leap year, so that every date exists.
NAMES = {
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
_NUMERIC = re.compile(r"(?!\d+\.\d+\.\d+\.?$)[\d.,]+")
_COUNT = re.compile(r"(\d{1,4})(?:[.,]0+)? ?([ABXabx*]?)(?: ?- ?(\d\d?))?")
_LIKE_A_STAMP = re.compile(r"\d+[-/.]\w+[-/.]\d|\d{4}.*\d:\d\d")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d\d){0,3}")


def words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", header)
    return folded(spaced)


def is_timelike(header: str) -> bool:
    return bool(_TIMELIKE.search(words(header)))


class Layout:
    def __init__(self, chosen: Selection, spec: Spec, year: int | None, *, zoned: bool) -> None:
        """`zoned` says that the series or the market has a time zone."""
        sheet, values, sample = chosen.sheet, chosen.index, chosen.sample
        self._sheet, self._year, self._sample = sheet, year, sample
        self.skipped = False  # Whether its reader has met a row with no time.
        self._data = [cells for cells in sample if not chosen.is_total(cells[:1])]
        self._names = names = [words(name) for name in sheet.header]
        parsed = {
            index: found
            for index in range(len(names))
            if index != values and (found := self._sampled(index, sample))
        }
        self._parts = {
            part: index
            for index in reversed(range(len(names)))
            for part, pattern in NAMES.items()
            if index != values and index not in parsed
            if re.fullmatch(pattern, re.sub(r" ?[(\[].*", "", names[index]))
            if part in ("repeat", "zone", "month")
            or sum(cells[index][:1].isdecimal() for cells in sample) >= len(sample) / 2
        }
        dated = [index for index, found in parsed.items() if found[0].day]
        timed = [index for index, found in parsed.items() if not found[0].day]
        self._declared = {
            index: zone
            for index in dated
            if zoned and (len(dated) > 1 or not spec.timezone)
            if (zone := zones.declared(sheet, sheet.header[index]))
        }
        if spec.time_column is not None:
            named = sheet.index(spec.time_column)
            if named not in parsed:
                raise sheet.error(f"the time_column {spec.time_column!r} holds no times")
            dated, timed = ([named], timed) if named in dated else (dated, [named])
        self._dated, self._dated_end = self._best(dated, parsed)
        whole = self._dated is not None and any(stamp.seconds for stamp in parsed[self._dated])
        self._timed, self._timed_end = self._best([] if whole else timed, parsed)
        self._counter = None
        if not whole and self._timed is None:
            self._counter = self._parts.get("hour", self._parts.get("period"))
            if self._counter is None and self._dated is not None:
                self._counter = _counting(chosen.first, self._dated, values)
        used = [i for i in (self._dated, self._timed, self._counter) if i is not None]
        split = self._dated is None and {"month", "day"} <= set(self._parts)
        self.columns = [self._parts["day"], *used] if split else used * (self._dated is not None)
        self.yearless = split and "year" not in self._parts
        self.hourly = self._counter is not None and self._counter == self._parts.get("hour")
        self.header = labels = " | ".join(names[index] for index in used)
        self.utc = bool(_UTC.search(labels))
        self.says_end = bool(_ENDS.search(labels)) and not _STARTS.search(labels)
        self.says_start = bool(_STARTS.search(labels))
        # The zone that the title lines, or the stamps themselves, give for these times.
        self.zone = self._declared.get(used[0]) if used else None
        for index in used if self._data else ():
            self.zone = stamps.seasonal_zone(self._data[0][index]) or self.zone
        self.written_header = " | ".join(sheet.header[index] for index in used)
        self._rival = None
        if self._dated is not None and "local" in names[self._dated] and not self.zone:
            plain = (i for i in dated if re.fullmatch(r"(date)? ?(time)? ?(stamp)?", names[i]))
            self._rival = next(plain, None)
        if not (self.columns or timed):
            self._refuse_unread(sample, values)

    def may_tell_time(self, index: int) -> bool:
        """Whether this column would have any part in the times, if it were not the values."""
        name = re.sub(r" ?[(\[].*", "", self._names[index])
        named = any(re.fullmatch(pattern, name) for pattern in NAMES.values())
        return named or index == self._counter or bool(self._sampled(index, self._sample))

    def check_local(self, zone: str) -> None:
        """Checks `zone` against the offset between a column of local times and one in UTC."""
        if self._dated is None or self._rival is None or self.utc:
            return
        for cells in self._data[:1]:
            local, other = (self._stamp(i, cells[i]) for i in (self._dated, self._rival))
            if not (local and other and local.offset is None and other.seconds is not None):
                continue
            ahead = ((local.seconds or 0) - other.seconds) % stamps.DAY
            known = {0, *(offset % stamps.DAY for offset in zones.offsets(zone))}
            if local.seconds is not None and ahead % 900 == 0 and ahead not in known:
                mine, theirs = (self._sheet.header[i] for i in (self._dated, self._rival))
                raise self._sheet.error(
                    f"{mine!r} is {cells[self._dated]} where {theirs!r} is {cells[self._rival]}, "
                    f"so it may not be in {zone}; set `time_column` to one of the two, and the "
                    "series' `timezone` to that column's zone"
                )

    def _refuse_unread(self, sample: list[list[str]], values: int) -> None:
        """Refuses timestamps that cannot be read, so that the rows are not taken as untimed."""
        for index, name in enumerate(self._names):
            odd = [cells[index] for cells in sample if _LIKE_A_STAMP.search(cells[index])]
            if index != values and len(odd) > len(sample) / 2 and not numbers.is_number(odd[0]):
                problem = f"cannot read {odd[0]!r:.60} in {name!r} as a time"
                raise self._sheet.error(f"{problem}; write it as 2024-03-31 14:00")

    def _stamp(self, index: int, cell: str) -> Stamp | None:
        if _NUMERIC.fullmatch(cell):
            timelike = _TIMELIKE.search(self._names[index]) or _COMPACT.fullmatch(cell)
            if not timelike and self._names[index] not in ("", "day", "ts"):
                return None
            try:
                return stamps.parse(cell) or stamps.from_number(float(cell.replace(",", ".")))
            except ValueError:
                return None
        return stamps.parse(cell)

    def _sampled(self, index: int, sample: list[list[str]]) -> list[Stamp]:
        cells = [row[index] for row in self._data if row[index]]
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
            utc = _UTC.search(names[index]) or self._declared.get(index) == "UTC"
            return parsed[index][0].offset is not None or bool(utc)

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
        dated = self._dated
        stamp = self._split_day(cells) if dated is None else self._stamp(dated, cells[dated])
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
        found = _COUNT.fullmatch(stamps.plain(cells[counter]))
        if not found:
            return None
        count = int(found[1])
        stamp = replace(stamp, second_time=stamp.second_time or found[2].upper() in ("B", "X", "*"))
        if self.hourly and found[3]:
            until = Stamp(None, 3600 * int(found[3]))
            return Clock(replace(stamp, seconds=3600 * count, until=until))
        if self.hourly and "minute" in self._parts:
            if not (minute := cells[self._parts["minute"]]).isdecimal():
                return None
            return Clock(replace(stamp, seconds=3600 * count + 60 * int(minute)))
        part = cells[self._parts["period"]] if self.hourly and "period" in self._parts else ""
        return Clock(stamp, count, int(part) if part.isdecimal() and len(part) < 3 else 0)


def _counting(rows: list[Row], dated: int, values: int) -> int | None:
    """A column, whatever its name, that numbers the first day's rows from 1."""
    day = [cells for _, cells in rows if cells[dated] == rows[0][1][dated]]
    wanted = {str(number + 1) for number in range(len(day))}
    columns = [k for k in range(len(day[0])) if {cells[k].lstrip("0") for cells in day} == wanted]
    return next((k for k in columns if k != values), None) if len(day) >= 23 else None
