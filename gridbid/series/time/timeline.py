"""From what each row's clock reads to the interval that it covers, in seconds since 1970."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from gridbid.series.spec import Spec
from gridbid.series.time import dates
from gridbid.series.time.clocks import UNSTATED, Clocks
from gridbid.series.time.layout import Layout
from gridbid.series.time.stamps import DAY
from protocol.arrays import Ints
from protocol.errors import InputError, in_file

HOUR = 3600
SKIPPED = -(2**60)  # The time of a row in an hour that the clocks skipped.
LEFT_OUT = -(2**61)  # The time of a typical year's 29 February, in a year that has none.
BLOCK = 2**18  # Rows that are worked on at once, to bound memory.
RUN = 4  # This many equal steps in a row are a change of resolution, not gaps.
_EPOCH = datetime(1970, 1, 1)
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


@dataclass(frozen=True)
class Instants:
    times: Ints  # One for each row.
    lengths: Ints | None  # Above 0 where a row states its own.
    mark_ends: bool


def shown(seconds: float, zone: tzinfo | None) -> str:
    utc = _EPOCH.replace(tzinfo=UTC) + timedelta(seconds=float(seconds))
    moment = utc.astimezone(zone or UTC)
    return (moment if zone else moment.replace(tzinfo=None)).isoformat()


def zone_offsets(zone: tzinfo, readings: Ints) -> tuple[Ints, Ints]:
    """The offsets when a clock shows each reading first and last. They differ at its changes."""
    quarters, each = np.unique(readings // 900, return_inverse=True)
    clocks = [_EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    first, last = (
        np.array([(zone.utcoffset(c) or timedelta()).total_seconds() for c in folds], np.int64)
        for folds in (clocks, [clock.replace(fold=1) for clock in clocks])
    )
    return first[each], last[each]


def interval_lengths(times: Ints, stated: Ints | None = None) -> Ints:
    """An interval lasts until the next begins, unless that is so late that rows are missing."""
    if len(times) == 1:
        return np.array([HOUR if stated is None else stated[0] or HOUR])
    gaps = np.diff(times)
    middle = int(np.partition(gaps, (len(gaps) - 1) // 2)[(len(gaps) - 1) // 2])
    same = gaps[1:] == gaps[:-1]
    steady = np.append(True, ~same)[: max(len(gaps) - RUN + 1, 0)]
    for ahead in range(RUN - 1):
        steady &= same[ahead : ahead + len(steady)]
    runs = np.flatnonzero(steady)
    usual = np.repeat(np.append(middle, gaps[runs]), np.diff([0, *runs, len(times)]))
    if stated is not None:
        # A stated length is wrong by an hour where the clocks change, so it counts if it recurs.
        recurs = (stated[1:] == stated[:-1]) & (stated[1:] > 0)
        np.copyto(usual, stated, where=np.append(recurs, False) | np.append(False, recurs))
    for at in range(0, len(gaps), BLOCK):
        part, lengths = gaps[at : at + BLOCK], usual[:-1][at : at + BLOCK]
        np.copyto(lengths, part, where=part < 1.5 * lengths)
    return usual


def _usual_step(readings: Ints) -> int:
    gaps: Ints = np.asarray(np.diff(np.sort(readings)), np.int64)
    gaps = gaps[gaps > 0]
    return int(np.median(gaps, overwrite_input=True)) if len(gaps) else HOUR


def _clashes(times: Ints, step: int) -> int:
    """Counts the rows whose time does not exist, or is not one step after the time before."""
    known = times[times != SKIPPED]
    known.sort()
    return len(times) - len(known) + int((np.diff(known) != step).sum())


def _shifted(times: Ints, seconds: int) -> Ints:
    times[times != SKIPPED] += seconds
    return times


class Timeline:
    def __init__(self, name: str, clocks: Clocks, spec: Spec, zone: tzinfo | None) -> None:
        self._name, self._clocks, self._spec, self._zone = name, clocks, spec, zone or UTC
        days = dates.day_numbers(clocks, spec.dates, self._fault)
        self._known = np.array([day is not None for day in days])
        self._midnight = DAY * np.array([day or 0 for day in days], np.int64)
        self._lacking = np.zeros(len(days), bool)
        # A range names its zone once, after its end. If that is the local zone's own name, it may
        # be meant loosely, or for the end alone.
        ends = clocks.distinct("end_offset")
        local = set(zone_offsets(self._zone, self._midnight[0] + DAY * np.arange(0, 366, 61))[0])
        foreign = ends == {0} or not ends & {UNSTATED, *local}
        unstated = clocks.distinct("offset") == {UNSTATED}
        self._offset = "end_offset" if zone and unstated and foreign else "offset"

    def _fault(self, row: int, text: str) -> InputError:
        return in_file(self._name, self._clocks.lines[row]).error(text)

    @property
    def days(self) -> list[int]:
        """In the file's order, since 1970."""
        return list((self._midnight // DAY).tolist())

    def move_to(self, year: int) -> None:
        moved = dates.in_year(self.days, year)
        self._lacking = np.array([day is None for day in moved])
        self._midnight = np.where(self._lacking, self._midnight, [DAY * (d or 0) for d in moved])

    def instants(self, layout: Layout) -> Instants:
        counted = self._clocks.each("number", slice(1))[0] != UNSTATED
        found = self._counted(layout) if counted else self._stamped(layout)
        if self._lacking.any():
            found.times[self._lacking[self._clocks.day]] = LEFT_OUT
        return found

    def _stamped(self, layout: Layout) -> Instants:
        readings = self._midnight[self._clocks.day]
        readings += np.maximum(self._clocks.each("seconds"), 0)
        if self._clocks.distinct("end_seconds") != {UNSTATED}:
            lengths = self._stated_lengths(readings)
            return Instants(self._placed(readings), lengths, False)
        step = _usual_step(readings)
        if not self._marks_ends(layout, readings, step):
            return Instants(self._placed(readings), None, False)
        # Some publishers label an interval with the instant that it ends, others with the clock
        # at its start plus its length. The two differ only where the clocks change.
        clashes = [_clashes(self._placed(readings - shift), step) for shift in (0, step)]
        shift = step * (clashes[1] < clashes[0])
        readings -= shift
        return Instants(_shifted(self._placed(readings), shift), None, True)

    def _marks_ends(self, layout: Layout, readings: Ints, step: int) -> bool:
        if self._spec.stamps:
            return self._spec.stamps == "end"
        if layout.says_end or DAY in self._clocks.distinct("seconds"):
            return True
        whole_days = readings.min() % DAY == step and readings.max() % DAY == 0 and step <= HOUR
        unzoned = self._clocks.each("offset", slice(1))[0] == UNSTATED
        if whole_days and not (layout.says_start or layout.utc) and unzoned:
            raise self._fault(
                0,
                "stamps run from one step after midnight to midnight, as if they marked the ends "
                'of intervals; set `stamps` to "end" or "start"',
            )
        return False

    def _stated_lengths(self, readings: Ints) -> Ints:
        clocks, end_day = self._clocks, self._clocks.end_day
        dated = end_day >= 0
        end_day = np.where(dated, end_day, clocks.day)
        seconds, offset, end_offset = map(clocks.each, ("end_seconds", "offset", "end_offset"))
        lengths = self._midnight[end_day] + seconds - readings
        lengths -= np.where((offset != UNSTATED) & (end_offset != UNSTATED), end_offset - offset, 0)
        lengths[(lengths <= 0) & ~dated] += DAY
        lengths[lengths % 60 == 59] += 1  # As in "00:00:00 - 00:59:59".
        lengths[(seconds == UNSTATED) | ~self._known[end_day] | (lengths < 0)] = 0
        # An end may also be the last minute or day that is included, as in "00:00 - 00:59".
        short = np.abs(np.diff(readings)) - np.minimum(lengths[1:], lengths[:-1])
        if (lengths % 300 == 240).mean() > 0.5 and not (short == 0).any():
            lengths[lengths % 300 == 240] += 60
        elif len(short) and not (lengths % DAY).any() and (short == DAY).mean() > 0.5:
            lengths[lengths > 0] += DAY
        return lengths

    def _placed(self, readings: Ints, rows: Ints | None = None, *, local: bool = False) -> Ints:
        """In a repeated hour, the file's order tells two like readings apart.

        `rows` are those that the readings are of, if not all. `local` sets their offsets aside.
        """
        times = np.empty(len(readings), np.int64)
        repeated: dict[int, list[tuple[int, bool, int]]] = defaultdict(list)
        for at in range(0, len(readings), BLOCK):
            block = slice(at, at + BLOCK)
            part, own = readings[block], block if rows is None else rows[block]
            offset, again = (self._clocks.each(k, own) for k in (self._offset, "second_time"))
            first, last = offset.copy(), offset.copy()
            if (unstated := (offset == UNSTATED) | local).any():
                first[unstated], last[unstated] = zone_offsets(self._zone, part[unstated])
            times[block] = np.where(first < last, SKIPPED, part - np.where(again, last, first))
            for k in np.flatnonzero(first > last).tolist():
                repeated[int(part[k])].append((at + k, bool(again[k]), int(last[k])))
        backwards = (readings[1:] < readings[:-1]).sum() > (readings[1:] > readings[:-1]).sum()
        for reading, found in repeated.items():
            if len(found) == 2 and not any(flagged for _, flagged, _ in found):
                (one, _, later), (other, _, _) = found
                steps = np.diff(readings[one : other + 1])
                if ((steps if backwards else -steps) > HOUR).any():
                    raise self._fault(
                        other if rows is None else rows[other],
                        f"{shown(reading, None)} comes twice as the clocks go back, and the rows "
                        "are not in order, so the two cannot be told apart; sort them, or add "
                        "offsets",
                    )
                times[one if backwards else other] = reading - later
        return times

    def _numbering(self, layout: Layout) -> tuple[int, int]:
        """The number of a day's first interval, and the length of each."""
        counts = self._clocks.distinct("number") - {UNSTATED}
        first = 0 if min(counts) == 0 else 1
        if layout.hourly and first and max(counts) < 24 and not layout.says_end:
            first = int(self._spec.stamps != "start" and not layout.says_start)
        first += layout.hourly and not first and self._spec.stamps == "end"
        fits = [n for n in _PERIODS_A_DAY if max(counts) - first < n * 25 / 24]
        if not fits or (layout.hourly and fits[0] > 24):
            row = int(np.argmax(self._clocks.each("number")))
            raise self._fault(row, f"{max(counts)} is too high to number an interval of a day")
        if not layout.hourly and max(counts) - first + 1 < fits[0] * 23 / 24:
            raise self._fault(
                0,
                "no day has all its numbered periods, so their length is unknown; give a whole day",
            )
        return first, DAY // fits[0]

    def _counted(self, layout: Layout) -> Instants:
        """Intervals are numbered by time since midnight, unless a day's follow the clock."""
        clocks, (first, step) = self._clocks, self._numbering(layout)
        parts = clocks.distinct("part")
        an_hour = max(parts) if len(parts) > 1 and parts <= set(range(1, 13)) else 1
        length = step // an_hour
        into_day = (np.maximum(clocks.each("number"), 0) - first) * step
        if an_hour > 1:
            into_day += (clocks.each("part") - 1) * length
        begins, ends = (
            at - zone_offsets(self._zone, at)[0] for at in (self._midnight, self._midnight + DAY)
        )
        changes = (ends - begins != DAY)[clocks.day]
        for row in np.flatnonzero((into_day >= DAY) & ~changes)[:1]:
            raise self._fault(row, "its day has more intervals than fit; check `timezone`")
        times = begins[clocks.day]
        times += into_day
        changing = np.flatnonzero(changes)
        changing = changing[np.argsort(times[changing] - into_day[changing], kind="stable")]
        edges = np.flatnonzero(np.diff(times[changing] - into_day[changing], prepend=SKIPPED))
        for start, stop in pairwise([*edges, len(changing)]):
            rows = changing[start:stop]
            day, offsets = clocks.day[rows[0]], into_day[rows].astype(np.int64)
            span = ends[day] - begins[day]
            if layout.hourly and span > DAY and DAY in offsets[1:-an_hour]:
                # Hour 25, set among the small hours, stands for the repeated one.
                twice = offsets[np.argmax(offsets == DAY) - 1] // HOUR * HOUR
                offsets = np.where(offsets >= DAY, twice + offsets - DAY, offsets)
            on_clock = offsets.max() >= span or len(set(offsets)) < len(offsets)
            placed = begins[day] + offsets
            if on_clock or offsets.max() + length == DAY:
                readings = self._midnight[day] + offsets
                placed = self._placed(readings, rows, local=True)
                if layout.hourly and _clashes(placed, length):
                    ended = self._placed(readings + HOUR, rows)
                    placed = placed if _clashes(ended, length) else _shifted(ended, -HOUR)
            times[rows] = placed
        return Instants(times, np.full(len(times), length, np.int32), False)
