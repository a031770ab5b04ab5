"""One column of a file, as intervals in order of time."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import pairwise
from pathlib import Path

import numpy as np

from gridbid.complaints import suggest
from gridbid.series import numbers, zones
from gridbid.series.layout import Clock, Layout, fill_dates_down
from gridbid.series.sheets import Row, Sheet, folded, read_sheet
from gridbid.series.spec import Spec
from gridbid.series.timeline import HOUR, Instants, Timeline, shown
from protocol import clock
from protocol.arrays import Floats, Ints
from protocol.errors import InputError

MARKERS = (-999, -999.9, -9999, -99999)
RUN = 4  # This many equal steps in a row are a change of resolution, not gaps.


@dataclass(frozen=True)
class Readings:
    name: str
    lines: Ints
    values: Floats  # NaN where missing.
    # Seconds since 1970, or None if the file has no times.
    starts: Ints | None = None
    ends: Ints | None = None
    zoned: bool = False  # If not, times are the clock's readings, taken as UTC.
    yearless: bool = False


def _filtered(sheet: Sheet, where: dict[str, str]) -> list[Row]:
    rows = sheet.rows
    for key, wanted in where.items():
        index = sheet.index(key)
        present = dict.fromkeys(cells[index] for _, cells in rows)
        same = (
            {wanted} if wanted in present else {c for c in present if folded(c) == folded(wanted)}
        )
        if not same:
            raise InputError(
                f"{sheet.name}: no row has {key} = {wanted!r}; {suggest(wanted, present)}"
            )
        rows = [row for row in rows if row[1][index] in same]
    if not rows:
        raise InputError(f"{sheet.name}: has a header and no rows")
    return rows


def _timed_rows(
    sheet: Sheet, rows: list[Row], layout: Layout, index: int
) -> tuple[list[Row], list[Clock]]:
    """Units, totals and footnotes are passed over. A row that may be data is not."""
    kept, clocks = [], []
    for line, cells in rows:
        if reading := layout.clock(cells):
            kept.append((line, cells))
            clocks.append(reading)
        elif numbers.is_number(cells[index]) and not numbers.is_total(cells):
            written = " ".join(cells[column] for column in layout.columns)
            if written.strip() or line != rows[-1][0]:
                raise InputError(
                    f"{sheet.name}: line {line}: cannot read {written!r:.60} as a time; correct it"
                )
    # A day that runs on to 00:00 under its own date means 24:00.
    for row in range(2, len(clocks)):
        earlier, late, last = (each.stamp for each in clocks[row - 2 : row + 1])
        ends_day = row + 1 == len(clocks) or clocks[row + 1].stamp.day != last.day
        rising = (earlier.seconds or 0) < (late.seconds or 0) >= 23 * HOUR
        if last.seconds == 0 and earlier.day == late.day == last.day and rising and ends_day:
            clocks[row] = Clock(replace(last, seconds=24 * HOUR))
    if not kept:
        raise InputError(f"{sheet.name}: no row has a time that can be read")
    return kept, clocks


def _values(sheet: Sheet, rows: list[Row], index: int, spec: Spec) -> list[float]:
    values = numbers.column(sheet, rows, index, spec.decimal)
    if spec.missing is not None:
        return [math.nan if value in spec.missing else value for value in values]
    marked = [row for row, value in enumerate(values) if value in MARKERS]
    if marked and not any(value < -100 and value not in MARKERS for value in values):
        raise InputError(
            f"{sheet.name}: line {rows[marked[0]][0]}: "
            f"{values[marked[0]]:g} looks like a mark for a "
            "missing value; list it in `missing`, or set `missing` to [] or none to keep it"
        )
    return values


def _untimed(sheet: Sheet, rows: list[Row], index: int, spec: Spec) -> Readings:
    if not spec.where:
        rows = [row for row in rows if not numbers.is_total(row[1])]
    data = [k for k, (_, cells) in enumerate(rows) if numbers.is_number(cells[index])]
    # One line of units may follow the header.
    rows = rows[
        int(bool(data) and data[0] == 1 and rows[0][1][index].lower() not in numbers.MISSING) :
    ]
    while rows and not rows[-1][1][index] and not numbers.is_number(rows[-1][1][0]):
        rows = rows[:-1]
    values = _values(sheet, rows, index, spec)
    return Readings(sheet.name, np.array([line for line, _ in rows]), np.array(values))


def _lengths(times: Ints, stated: list[int | None]) -> Ints:
    """An interval lasts until the next begins, unless that is so late that rows are missing."""
    gaps = np.diff(times)
    if not len(gaps):
        return np.array([stated[0] or HOUR])
    usual = np.full(len(times), int(np.sort(gaps)[(len(gaps) - 1) // 2]))
    edges = [0, *(np.flatnonzero(np.diff(gaps)) + 1).tolist(), len(gaps)]
    for first, end in pairwise(edges):
        if end - first >= RUN:
            usual[first:] = gaps[first]
    # A stated length is wrong by an hour where the clocks change, so it counts only if it recurs.
    for row, length in enumerate(stated):
        if length and length in (*stated[max(row - 1, 0) : row], *stated[row + 1 : row + 2]):
            usual[row] = length
    gaps = np.append(gaps, usual[-1])
    return np.where(gaps < 1.5 * usual, gaps, usual)


def _order(
    sheet: Sheet, rows: list[Row], values: list[float], instants: Instants, zone: tzinfo | None
) -> list[int]:
    """The rows that stand for an interval, by time."""
    first: dict[int, int] = {}
    for row, time in enumerate(instants.times):
        line, cells = rows[row]
        if time is None:
            if not math.isnan(values[row]):
                raise InputError(
                    f"{sheet.name}: line {line}: its time does not exist in {zone}, "
                    "where the clocks "
                    "went forward; if the file ignores that, "
                    'set `timezone` to an offset such as "+01:00"'
                )
        elif (other := rows[first.setdefault(time, row)])[1] != cells:
            differ = [
                f"{name}={cell}"
                for name, cell, theirs in zip(sheet.header, cells, other[1], strict=True)
                if cell != theirs and not numbers.is_number(cell)
            ]
            hint = f", such as {differ[0]}" if differ else ", or check `timezone`"
            raise InputError(
                f"{sheet.name}: lines {other[0]} and {line} are both for {shown(time, zone)}; "
                f"choose rows with `where`{hint}"
            )
    return [first[time] for time in sorted(first)]


def read(path: Path, spec: Spec, zone_name: str | None = None, year: int | None = None) -> Readings:
    """`zone_name` and `year` serve where neither the file nor the spec gives one."""
    sheet = read_sheet(path, spec.column, spec.encoding, spec.sheet)
    index, rows = sheet.index(spec.column), _filtered(sheet, spec.where)
    year = spec.year or year
    fill_dates_down(rows, index)
    layout = Layout(sheet, rows, index, spec, year)
    if not layout.columns:
        return _untimed(sheet, rows, index, spec)
    rows, clocks = _timed_rows(sheet, rows, layout, index)
    values = _values(sheet, rows, index, spec)
    yearless = layout.yearless and year is None
    stated = [reading.stamp.offset is not None for reading in clocks]
    if yearless or all(stated):
        zone_name = None if yearless else spec.timezone or zone_name
    else:
        zone_name = zones.choose(sheet, layout.header, spec.timezone, zone_name)
    zone = clock.zone(zone_name) if zone_name else None
    if zone is None and any(stated) and not all(stated):
        raise InputError(f"{sheet.name}: only some stamps have a time zone; set `timezone`")
    instants = Timeline(sheet, rows, clocks, spec, zone or UTC).instants(layout)
    order = _order(sheet, rows, values, instants, zone)
    if not order:
        raise InputError(f"{sheet.name}: has no row at a time that exists")
    times = np.array([instants.times[row] for row in order], np.int64)
    lengths = [instants.lengths[row] for row in order]
    if instants.mark_ends:
        starts, ends = times - _lengths(-times[::-1], lengths)[::-1], times
    else:
        starts, ends = times, times + _lengths(times, lengths)
    lines = np.array([rows[row][0] for row in order])
    zoned = zone is not None or all(stated)
    return Readings(sheet.name, lines, np.array(values)[order], starts, ends, zoned, yearless)
