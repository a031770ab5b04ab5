"""Reads a window of time, given as periods, as times of day, or as dates with times."""

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np

from protocol.errors import InputError
from protocol.market import Market

End = int | str | time | datetime
_FORMS = "such as 17:00-20:00, the periods 68-80, or 2025-01-15T17:00,2025-01-15T20:00"
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(:00)?")
_NO_START = datetime(2001, 1, 1)  # Without a start, period 0 begins at midnight.


def _edges(market: Market) -> list[datetime]:
    """When each period begins, and then when the last one ends."""
    periods = np.arange(market.periods + 1)
    if market.start:
        return [*map(datetime.fromisoformat, market.times(periods))]
    return [_NO_START + timedelta(minutes=each) for each in market.minutes_before(periods).tolist()]


def _ends(window: str | Sequence[End]) -> list[str]:
    if isinstance(window, str):
        ends = re.split(r"[,/]|\sto\s", window)
        ends = re.split(r"[-\u2013]", window) if len(ends) == 1 else ends
    else:
        ends = [*map(str, window)] if isinstance(window, Sequence) else []
    if len(ends) != 2:
        raise InputError(f"window is {window!r}; give its beginning and its end, {_FORMS}")
    return [end.strip() for end in ends]


def _period(text: str, market: Market, edges: list[datetime], earliest: int) -> int:
    """The period that begins then. A time of day is the first such time from `earliest` on."""
    if re.fullmatch(r"[0-9]{1,9}", text):
        return int(text)
    if (clock := _CLOCK.fullmatch(text)) and (int(clock[1]), int(clock[2])) <= (24, 0):
        wanted = time(int(clock[1]) % 24, int(clock[2]))
        found = (k for k in range(earliest, len(edges)) if edges[k].time() == wanted)
    else:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"window: {text!r} is no period or time; give one, {_FORMS}") from None
        if not market.start:
            raise InputError(f"window: {text!r} has a date, but the market has no start; add one")
        local = edges if moment.tzinfo else [edge.replace(tzinfo=None) for edge in edges]
        found = (k for k, edge in enumerate(local) if edge == moment)
    if (period := next(found, None)) is None:
        form = "%Y-%m-%d %H:%M" if market.start else "%H:%M"
        raise InputError(
            f"window: no period {'ends' if earliest else 'begins'} at {text}; the market's "
            f"{market.periods:,} periods run from {edges[0]:{form}} to {edges[-1]:{form}}, and "
            f"the second begins at {edges[1]:{form}}"
        )
    return period


def periods_of(window: str | Sequence[End], market: Market) -> tuple[int, int]:
    """Its first period, and the first one after it."""
    (opens, closes), edges = _ends(window), _edges(market)
    first = _period(opens, market, edges, 0)
    end = _period(closes, market, edges, first + 1)
    if not first < end <= market.periods:
        raise InputError(
            f"window: runs from period {first} up to period {end}; it must hold at least one of "
            f"the periods 0 to {market.periods - 1}, and its end is the first period after it"
        )
    return first, end


def in_words(first: int, end: int, market: Market) -> str:
    edges = _edges(market)
    periods = f"period {first}" if end == first + 1 else f"periods {first} to {end - 1}"
    day = f" on {edges[first]:%Y-%m-%d}" if market.start else ""
    return f"from {edges[first]:%H:%M}{day} to {edges[end]:%H:%M} ({periods})"
