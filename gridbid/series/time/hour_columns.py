"""Tables with a row for each day and a column for each hour, or for each shorter interval."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from gridbid.series.tables import numbers
from gridbid.series.tables.rows import Row, Stream
from gridbid.series.tables.sheets import StreamedSheet
from gridbid.series.time import stamps
from gridbid.series.time.layout import words

VALUE = "the hour's value"
_A_DAY = (24, 48, 96, 144, 288)
_NUMBERED = re.compile(r"([a-z ]{0,20}?)[ .#-]*(\d{1,3}) ?([abx*]?|- ?\d\d?)(?: ?h| ?[(\[].*)?")
_BEGINNING = re.compile(r"\b(hb|begin\w*|start\w*)\b")


@dataclass(frozen=True)
class _Intervals:
    heading: str  # What a column of these labels would be called, in a table with a row for each.
    labels: dict[int, str]  # By column.
    spare: set[int]  # The columns that only a day of 25 hours fills.
    last_hour: list[int]  # The columns that a day of 23 hours may leave empty.


def _numbered(header: list[str]) -> _Intervals | None:
    found = {k: m for k, cell in enumerate(header) if (m := _NUMBERED.fullmatch(_words(cell)))}
    prefixes = [match[1] for match in found.values()]
    prefix = max(set(prefixes), key=prefixes.count, default="")
    found = {k: match for k, match in found.items() if match[1] == prefix}
    counts = sorted({int(match[2]) for match in found.values()})
    a_day = next((n for n in _A_DAY if len(counts) in (n, n * 25 // 24)), None)
    if not a_day or counts[0] > 1 or counts[-1] - counts[0] >= len(counts):
        return None
    spare, seen = set(), set()
    for k, match in found.items():
        if match[2] in seen or int(match[2]) >= counts[0] + a_day:
            spare.add(k)
        seen.add(match[2])
    heading = "hour beginning" if _BEGINNING.search(prefix) else "hour"
    ordinary = sorted(set(found) - spare, key=lambda k: int(found[k][2]))
    labels = {k: match[2] + match[3] for k, match in found.items()}
    return _Intervals(heading if a_day == 24 else "period", labels, spare, ordinary[-a_day // 24 :])


def _words(cell: str) -> str:
    return words(stamps.plain(cell)) if len(cell) < 40 else ""


def _timed(header: list[str]) -> _Intervals | None:
    found = {k: s for k, cell in enumerate(header) if (s := stamps.parse(cell)) and not s.day}
    times = sorted({(stamp.seconds or 0) % stamps.DAY for stamp in found.values()})
    if len(times) not in _A_DAY or len({b - a for a, b in pairwise(times)}) > 1:
        return None
    columns = list(found)
    first = {found[k].seconds: k for k in reversed(columns)}
    labels = {k: header[k] for k in columns}
    if found[columns[-1]].seconds == 0 and found[columns[-2]].seconds == times[-1]:
        labels[columns[-1]] = "24:00"
    spare = set(columns) - set(first.values())
    return _Intervals("time", labels, spare, [])


def _intervals(header: list[str]) -> _Intervals | None:
    return _timed(header) or _numbered(header) if 24 <= len(header) <= 400 else None


def is_header(cells: list[str]) -> bool:
    return _intervals(cells) is not None


def _rows(sheet: StreamedSheet, intervals: _Intervals, kept: list[int]) -> Iterator[Row]:
    for line, cells in sheet.rows:
        empty = {k for k in intervals.labels if numbers.is_missing(cells[k])}
        absent = empty & intervals.spare
        if empty - absent == set(intervals.last_hour):
            absent = empty
        day = [cells[k] for k in kept]
        for k, label in intervals.labels.items():
            if k not in absent:
                yield line, [*day, label, cells[k]]


def with_a_row_each(sheet: StreamedSheet) -> StreamedSheet:
    """The same table with a row for each interval, and the values in the column `VALUE`."""
    intervals = _intervals(sheet.header)
    if intervals is None:
        raise sheet.error(
            "does not have a column for each hour; set `column` to one of "
            f"{', '.join(map(repr, filter(None, sheet.header[:30])))}"
        )
    # A day's own "Min" would be taken for the minute.
    kept = [
        k
        for k, name in enumerate(sheet.header)
        if k not in intervals.labels and not numbers.total_word(name)
    ]
    header = [*(sheet.header[k] for k in kept), intervals.heading, VALUE]
    return replace(sheet, header=header, rows=Stream(lambda: _rows(sheet, intervals, kept)))
