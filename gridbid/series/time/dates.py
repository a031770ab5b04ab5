"""A file's dates as days: which of day and month comes first, and whether the year is typical."""

from collections.abc import Callable
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from gridbid.series.time import stamps
from gridbid.series.time.clocks import Clocks
from protocol.errors import InputError

_EPOCH = date(1970, 1, 1)


def day_numbers(
    clocks: Clocks, order: str | None, fault: Callable[[int, str], InputError]
) -> list[int | None]:
    """Days since 1970 for each of the clocks' dates. Only the date of an end can be None."""
    dates = clocks.dates
    begins = np.zeros(len(dates), bool)
    begins[clocks.day] = True
    starts = np.flatnonzero(begins).tolist()

    def refusal(day: int, text: str) -> InputError:
        return fault(int(np.argmax(clocks.day == day)), f"{dates[day]!r} {text}")

    def numbered(day_first: bool) -> list[int | None]:
        return [stamps.day_number(text, day_first=day_first) for text in dates]

    readings = [numbered(order != "month-first")]
    dotted = all("." in dates[day] and readings[0][day] is not None for day in starts)
    if not order and not dotted:
        readings.append(numbered(False))
    valid = [each for each in readings if all(each[day] is not None for day in starts)]
    if not valid:
        best = min(readings, key=lambda each: each.count(None))
        day = next(day for day in starts if best[day] is None)
        raise refusal(day, "is not a date like the others; correct it, or set `dates`")
    for day in starts:
        if valid[0][day] != valid[-1][day]:
            remedy = 'set `dates` to "day-first" or "month-first"'
            raise refusal(day, f"could be day-first or month-first; {remedy}")
    return valid[0]


def _calendar(days: list[int]) -> list[tuple[int, date]]:
    """Each day's place in a leap year, and its date. New Year's Day may close the year."""
    dates = [_EPOCH + timedelta(day) for day in days]
    places = [each.replace(year=2000).timetuple().tm_yday for each in dates]
    if places[-2:] == [366, 1]:
        places[-1] = 367
    return list(zip(places, dates, strict=True))


def within_a_year(days: list[int]) -> bool:
    """Whether the days, in the file's order, pass through the calendar only once."""
    places = [place for place, _ in _calendar(days)]
    return places == sorted(places)


def is_typical_year(days: list[int]) -> bool:
    """Whether one month follows another in the calendar, but comes from a different year."""
    if len(days) > 400 or not within_a_year(days):
        return False
    calendar = _calendar(days)
    joins = [
        after.day <= 2 and place - earlier <= 1 + (place == 61)
        for (earlier, before), (place, after) in pairwise(calendar)
        if before.year != after.year and place != 367
    ]
    return bool(joins) and all(joins) and calendar[0][0] != calendar[-1][0]


def in_year(days: list[int], year: int) -> list[int | None]:
    """The same days of the calendar in one year, or None for a 29 February that it lacks."""
    moved: list[int | None] = []
    for place, each in _calendar(days):
        try:
            moved.append((each.replace(year=year + (place == 367)) - _EPOCH).days)
        except ValueError:
            moved.append(None)
    return moved
