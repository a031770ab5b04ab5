"""Dates and time zones. Periods pass in real time, so a day may have 23 or 25 hours."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

DAY_MINUTES = 1440


def zone(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as `+10:00` or `UTC+10`."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f'{name!r} is not a time zone; give a name such as "Europe/Berlin" or "UTC", '
            'or an offset such as "+10:00"'
        ) from None


def moment(start: object, zone_name: str | None, span_minutes: float) -> datetime:
    """A start as a scenario writes it, with its offset if that is known."""
    try:
        when = datetime.fromisoformat(start.isoformat() if isinstance(start, date) else start)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"is {start!r}; write a date and time as 2024-03-31T00:00:00") from None
    if when.year < 2 or span_minutes > (9998 - when.year) * 525_600:
        raise ValueError("puts the market outside the years 2 to 9998; change it")
    if zone_name is None:
        return when
    if when.tzinfo:
        return when.astimezone(zone(zone_name))
    local = when.replace(tzinfo=zone(zone_name))
    if local.utcoffset() != local.replace(fold=1).utcoffset():
        raise ValueError(f"falls in a clock change of {zone_name}; add its offset, such as +02:00")
    return local


def later(start: str, zone_name: str | None, minutes: float) -> datetime:
    when = datetime.fromisoformat(start)
    if zone_name is None:
        return when + timedelta(minutes=minutes)
    return (when.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(zone(zone_name))


def parts_of_day(
    start: str, zone_name: str | None, minutes: NDArray[np.float64], parts: int
) -> NDArray[np.int64]:
    """Of so many equal parts of the local day, the one that it is so many minutes after start."""
    distinct, where = np.unique(minutes, return_inverse=True)
    moments = (later(start, zone_name, each) for each in distinct.tolist())
    seconds = np.array([3600 * at.hour + 60 * at.minute + at.second for at in moments], np.int64)
    return (seconds * parts // (60 * DAY_MINUTES))[where]
