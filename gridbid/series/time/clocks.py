"""Each row's date and time of day. To save memory, each distinct one is stored only once."""

from array import array
from typing import NamedTuple

import numpy as np

from gridbid.series.time.stamps import DAY, Stamp
from protocol.arrays import Ints

UNSTATED = -(10**6)
# Of a time of day, as it is stored.
_FIELDS = ("seconds", "offset", "second_time", "end_seconds", "end_offset", "number", "part")


class Clock(NamedTuple):
    """A row's reading. With `number`, it is that numbered interval of its day."""

    stamp: Stamp
    number: int | None = None
    part: int = 0  # Its number within the hour, where hours are divided.


def _stated(value: int | None) -> int:
    return UNSTATED if value is None else value


class Clocks:
    def __init__(self) -> None:
        self._days: dict[str, int] = {}
        self._times: dict[tuple[int, ...], int] = {}
        self._day, self._time, self._end_day = array("i"), array("i"), array("i")
        self._line = array("i")

    def add(self, line: int, clock: Clock) -> None:
        stamp, end, days = clock.stamp, clock.stamp.until, self._days
        time = (
            _stated(stamp.seconds),
            _stated(stamp.offset),
            stamp.second_time,
            (end.seconds or 0) if end else UNSTATED,
            _stated(end.offset) if end else UNSTATED,
            _stated(clock.number),
            clock.part,
        )
        self._line.append(line)
        self._day.append(days.setdefault(stamp.day or "", len(days)))
        self._time.append(self._times.setdefault(time, len(self._times)))
        if end and end.day:
            self._end_day.extend([-1] * (len(self._day) - len(self._end_day) - 1))
            self._end_day.append(days.setdefault(end.day, len(days)))

    def __len__(self) -> int:
        return len(self._line)

    @property
    def lines(self) -> Ints:
        return np.asarray(self._line)

    @property
    def dates(self) -> list[str]:
        """Each date as written, once. `day` and `end_day` index this list."""
        return list(self._days)

    @property
    def day(self) -> Ints:
        return np.asarray(self._day)

    @property
    def end_day(self) -> Ints:
        """-1 where a row gives no date for its end."""
        short = len(self) - len(self._end_day)
        return np.pad(np.asarray(self._end_day), (0, short), constant_values=-1)

    def distinct(self, field: str) -> set[int]:
        index = _FIELDS.index(field)
        return {time[index] for time in self._times}

    def each(self, field: str, rows: slice | Ints = slice(None)) -> Ints:
        """A field of the time of day for each row, or UNSTATED."""
        index = _FIELDS.index(field)
        distinct = np.array([time[index] for time in self._times], np.int32)
        found: Ints = distinct[np.asarray(self._time)[rows]]
        return found

    def end_days_at_midnight(self) -> None:
        """A day that runs on to 00:00 under its own date means 24:00."""
        seconds, day, times = self.each("seconds"), self.day, list(self._times)
        late = (seconds[2:] == 0) & (seconds[1:-1] >= 23 * 3600) & (seconds[:-2] < seconds[1:-1])
        for row in np.flatnonzero(late & (day[2:] == day[1:-1]) & (day[2:] == day[:-2])) + 2:
            if row + 1 == len(day) or day[row + 1] != day[row]:
                time = (DAY, *times[self._time[row]][1:])
                self._time[row] = self._times.setdefault(time, len(self._times))
