"""From what each row's clock reads to the interval that it covers, in seconds since 1970."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np

from gridbid.series import stamps
from gridbid.series.layout import Clock, Layout
from gridbid.series.sheets import Row, Sheet
from gridbid.series.spec import Spec
from gridbid.series.stamps import DAY, Stamp
from protocol.errors import InputError

HOUR = 3600
_EPOCH = datetime(1970, 1, 1)
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


@dataclass(frozen=True)
class Instants:
    """One for each row, or None where the clocks skipped its time."""

    times: list[int | None]
    lengths: list[int | None]  # Where the row states its own.
    mark_ends: bool


def shown(seconds: float, zone: tzinfo | None) -> str:
    moment = datetime.fromtimestamp(seconds, zone or UTC)
    return (moment if zone else moment.replace(tzinfo=None)).isoformat()


class Timeline:
    def __init__(
        self, sheet: Sheet, rows: list[Row], clocks: list[Clock], spec: Spec, zone: tzinfo
    ) -> None:
        self._sheet, self._rows, self._clocks, self._spec = sheet, rows, clocks, spec

        @cache
        def offsets(quarter: int) -> tuple[int, int]:
            clock = _EPOCH + timedelta(seconds=900 * quarter)
            first, second = (zone.utcoffset(clock.replace(fold=fold)) for fold in (0, 1))
            return int((first or timedelta()).total_seconds()), int(
                (second or timedelta()).total_seconds()
            )

        self._offsets = offsets
        self._midnight = self._days()

    def _fault(self, row: int, text: str) -> InputError:
        return InputError(f"{self._sheet.name}: line {self._rows[row][0]}: {text}")

    def _days(self) -> dict[str | None, int]:
        """Each date's midnight on the clock."""
        rows = {
            clock.stamp.day or "": row for row, clock in reversed(list(enumerate(self._clocks)))
        }
        orders = [self._spec.dates == "day-first"] if self._spec.dates else [True, False]
        if not self._spec.dates and all("." in day for day in rows):
            orders = orders[
                : 1 + any(stamps.day_number(day, day_first=True) is None for day in rows)
            ]
        ends = {c.stamp.until.day for c in self._clocks if c.stamp.until and c.stamp.until.day}
        readings = [
            {d: stamps.day_number(d, day_first=first) for d in {*rows, *ends}} for first in orders
        ]
        valid = [r for r in readings if all(r[day] is not None for day in rows)]
        if not valid:
            best = max(readings, key=lambda r: sum(n is not None for n in r.values()))
            day = min((day for day in rows if best[day] is None), key=rows.__getitem__)
            raise self._fault(
                rows[day], f"{day!r} is not a date like the others; correct it, or set `dates`"
            )
        if unclear := [day for day in rows if valid[0][day] != valid[-1][day]]:
            day = min(unclear, key=rows.__getitem__)
            raise self._fault(
                rows[day],
                f"{day!r} could be day-first or month-first; "
                'set `dates` to "day-first" or "month-first"',
            )
        return {day: DAY * number for day, number in valid[0].items() if number is not None}

    def instants(self, layout: Layout) -> Instants:
        if self._clocks[0].count is not None:
            return self._counted(layout)
        marks = [clock.stamp for clock in self._clocks]
        readings = [self._midnight[mark.day] + (mark.seconds or 0) for mark in marks]
        if any(mark.until for mark in marks):
            lengths = [self._length(mark, at) for mark, at in zip(marks, readings, strict=True)]
            return Instants(self._placed(readings, marks), lengths, False)
        gaps = np.diff(np.unique(readings))
        step = int(np.median(gaps)) if len(gaps) else HOUR
        unknown: list[int | None] = [None] * len(marks)
        if not self._marks_ends(layout, marks, readings, step):
            return Instants(self._placed(readings, marks), unknown, False)
        # Some publishers label an interval with the instant that it ends, others with the clock
        # at its start plus its length. The two differ only where the clocks change.
        options = [self._placed([at - shift for at in readings], marks) for shift in (0, step)]
        shift = min((0, 1), key=lambda k: _clashes(options[k], step))
        return Instants(
            [None if t is None else t + shift * step for t in options[shift]], unknown, True
        )

    def _marks_ends(
        self, layout: Layout, marks: list[Stamp], readings: list[int], step: int
    ) -> bool:
        if self._spec.stamps:
            return self._spec.stamps == "end"
        if layout.says_end or any(mark.seconds == DAY for mark in marks):
            return True
        whole_days = min(readings) % DAY == step and max(readings) % DAY == 0 and step <= HOUR
        if whole_days and not (layout.says_start or layout.utc) and marks[0].offset is None:
            raise self._fault(
                0,
                "stamps run from one step after midnight to midnight, as if they marked the ends "
                'of intervals; set `stamps` to "end" or "start"',
            )
        return False

    def _length(self, mark: Stamp, reading: int) -> int | None:
        until = mark.until
        if until is None or (until.day or mark.day) not in self._midnight:
            return None
        length = self._midnight[until.day or mark.day] + (until.seconds or 0) - reading
        if until.offset is not None and mark.offset is not None:
            length -= until.offset - mark.offset
        length += DAY * (length <= 0 and until.day is None)
        length += -length % 60 if length % 60 == 59 else 0  # As in "00:00:00 - 00:59:59".
        return length if length > 0 else None

    def _placed(self, readings: list[int], marks: list[Stamp]) -> list[int | None]:
        """In a repeated hour, the file's order tells two like readings apart."""
        steps = np.diff(readings)
        backwards = (steps < 0).sum() > (steps > 0).sum()
        disordered = ((steps > 0) if backwards else (steps < 0)) & (np.abs(steps) > HOUR)
        times: list[int | None] = []
        repeated: dict[int, list[int]] = defaultdict(list)
        for row, (reading, mark) in enumerate(zip(readings, marks, strict=True)):
            first, second = (
                self._offsets(reading // 900) if mark.offset is None else [mark.offset] * 2
            )
            times.append(
                None if first < second else reading - (second if mark.second_time else first)
            )
            if first > second:
                repeated[reading].append(row)
        for reading, rows in repeated.items():
            if len(rows) == 2 and not any(marks[row].second_time for row in rows):
                if disordered[rows[0] : rows[1]].any():
                    raise self._fault(
                        rows[1],
                        f"{shown(reading, None)} comes twice as the clocks go back, "
                        "and the rows are "
                        "not in order, so the two cannot be told apart; sort them, or add offsets",
                    )
                times[rows[0 if backwards else 1]] = reading - self._offsets(reading // 900)[1]
        return times

    def _counted(self, layout: Layout) -> Instants:
        """Intervals are numbered by time since midnight, unless a day's follow the clock."""
        counts = [clock.count or 0 for clock in self._clocks]
        first = 0 if min(counts) == 0 else 1
        if layout.hourly and first and max(counts) < 24 and not layout.says_end:
            first = int(self._spec.stamps != "start" and not layout.says_start)
        first += layout.hourly and not first and self._spec.stamps == "end"
        by_day: dict[int, list[int]] = defaultdict(list)
        for row, clock in enumerate(self._clocks):
            by_day[self._midnight[clock.stamp.day]].append(row)
        fits = [n for n in _PERIODS_A_DAY if max(counts) - first < n * 25 / 24]
        if not fits or (layout.hourly and fits[0] > 24):
            raise self._fault(
                int(np.argmax(counts)), f"{max(counts)} is too high to number an interval of a day"
            )
        step = DAY // fits[0]
        if not layout.hourly and max(counts) - first + 1 < fits[0] * 23 / 24:
            raise self._fault(
                0,
                "no day has all its numbered periods, so their length is unknown; give a whole day",
            )
        parts = layout.within_hour(self._rows)
        length = step // max(parts) if parts else step
        marks = [clock.stamp for clock in self._clocks]
        into_day = [(count - first) * step for count in counts]
        if parts:
            into_day = [at + (part - 1) * length for at, part in zip(into_day, parts, strict=True)]
        times: list[int | None] = [None] * len(counts)
        for midnight, rows in by_day.items():
            begins, ends = (at - self._offsets(at // 900)[0] for at in (midnight, midnight + DAY))
            offsets = [into_day[row] for row in rows]
            if layout.hourly and ends - begins > DAY and DAY in offsets[1 : -max(parts or [1])]:
                # Hour 25, set among the small hours, stands for the repeated one.
                twice = offsets[offsets.index(DAY) - 1] // HOUR * HOUR
                offsets = [twice + at - DAY if at >= DAY else at for at in offsets]
            on_clock = max(offsets) >= ends - begins or max(Counter(offsets).values()) > 1
            placed: list[int | None] = [begins + at for at in offsets]
            if ends - begins != DAY and (on_clock or max(offsets) + length == DAY):
                readings = [midnight + at for at in offsets]
                placed = self._placed(readings, [replace(marks[row], offset=None) for row in rows])
                if layout.hourly and _clashes(placed, length):
                    ended = self._placed(
                        [at + HOUR for at in readings], [marks[row] for row in rows]
                    )
                    if not _clashes(ended, length):
                        placed = [None if at is None else at - HOUR for at in ended]
            elif max(offsets) >= DAY and ends - begins == DAY:
                raise self._fault(rows[-1], "its day has more intervals than fit; check `timezone`")
            for row, time in zip(rows, placed, strict=True):
                times[row] = time
        return Instants(times, [length] * len(times), False)


def _clashes(times: list[int | None], step: int) -> int:
    """Rows with no place, or not one step after their neighbour."""
    known = sorted(time for time in times if time is not None)
    return len(times) - len(known) + int((np.diff(known) != step).sum())
