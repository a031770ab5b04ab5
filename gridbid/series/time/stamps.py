"""One cell's date, time or range. Whether the day comes first is decided for the whole column."""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import lru_cache

DAY = 86_400
_MONTHS = (
    *("jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mei mag maj"),
    *("jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov"),
    "dec dez dic",
)
_MONTH = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
_HOURS_EAST = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1}
_HOURS_EAST |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
_HOURS_EAST |= {"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
# Marks of the second of two like hours. CST is also China's zone, so it fixes no offset.
_SECOND_TIME = ("DST", "*", "X", "B", "CST")
# A pair of names means the local clock, which changes with the season.
SEASONAL = {
    **dict.fromkeys(("CET/CEST", "MEZ/MESZ"), "Europe/Brussels"),
    "WET/WEST": "Europe/Lisbon",
    "GMT/BST": "Europe/London",
    "EET/EEST": "Europe/Athens",
    "EST/EDT": "America/New_York",
    "CST/CDT": "America/Chicago",
    "MST/MDT": "America/Denver",
    "PST/PDT": "America/Los_Angeles",
    "AEST/AEDT": "Australia/Sydney",
}
_SEASONAL = re.compile(r" ?[(\[]?\b([a-z]{3,4}) ?/ ?([a-z]{3,4})\b[)\]]?", re.IGNORECASE)
_DASHES = str.maketrans(
    "\u2010\u2011\u2012\u2013\u2014\u2212", "------", "\u200b\u200e\u200f\ufeff"
)
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:]{5,8}(?:\.[0-9]+)?(?:Z|[-+][0-9:]{2,5})?")

_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<date>\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[日.]?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    r"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?[a-z]{3,9}\.?[-/, ]*(?:\d{4}|\d\d)"
    r"|[a-z]{3,9}\.?[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{4}|\d{4}[-/ ][a-z]{3,9}[-/ ]\d\d?"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)"
)
_TIME = (
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]\.?m\.?)?"
)
_ZONE = r"(?: ?\(?(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|[a-z*]{1,4})\)?)?(?: ?\[[\w/+-]+\])?"
_STAMP = re.compile(rf"(?:{_DATE}(?:[t_:]|,? |$)?)?(?:{_TIME})?{_ZONE}", re.IGNORECASE)
_RANGE = re.compile(r" (?:-|to|bis) |(?<=\d:\d\d) ?[-~](?=\d\d?:\d\d$)|(?<=\d[\dZz])/(?=\d{4}-)")


@dataclass(frozen=True, slots=True)
class Stamp:
    day: str | None  # As written.
    seconds: int | None  # After midnight, on the clock.
    offset: int | None = None  # Seconds east of UTC.
    second_time: bool = False
    until: "Stamp | None" = None


def zone_mark(text: str) -> tuple[int | None, bool] | None:
    """The offset that a suffix states, and whether it marks a repeated hour."""
    text = text.upper()
    if shift := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d):?([0-5]\d)?", text):
        return int(f"{shift[1]}1") * (3600 * int(shift[2]) + 60 * int(shift[3] or 0)), False
    if text in _HOURS_EAST:
        return 3600 * _HOURS_EAST[text], False
    return (None, text in _SECOND_TIME) if text in (*_SECOND_TIME, "", "A", "UHR", "H") else None


def _single(text: str) -> Stamp | None:
    found = _STAMP.fullmatch(text)
    if not found or not (mark := zone_mark(found["zone"] or "")):
        return None
    if found["h"] is None:
        return Stamp(found["date"], None, *mark) if found["date"] else None
    if not found["date"] and ":" not in text and not found["half"]:
        return None  # A bare number.
    hour = int(found["h"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"][0] in "pP")
    seconds = 3600 * hour + 60 * int(found["m"] or 0) + float((found["s"] or "0").replace(",", "."))
    return Stamp(found["date"], round(seconds), *mark) if seconds <= DAY else None


def plain(cell: str) -> str:
    """With ordinary spaces, dashes and digits, and no accents."""
    if not cell.isascii():
        letters = unicodedata.normalize("NFKD", cell.translate(_DASHES))
        cell = "".join(c for c in letters if not unicodedata.combining(c))
    return " ".join(cell.replace("&nbsp;", " ").strip("'=\"").split())


def _zone_of(pair: re.Match[str]) -> str | None:
    first, second = pair[1].upper(), pair[2].upper()
    return SEASONAL.get(f"{first}/{second}") or SEASONAL.get(f"{second}/{first}")


def seasonal_zone(text: str) -> str | None:
    """The zone that a pair of names in the text, such as CET/CEST, stands for."""
    return next(filter(None, map(_zone_of, _SEASONAL.finditer(text))), None)


def parse(cell: str) -> Stamp | None:
    if not _ISO.fullmatch(cell):
        return _parse(cell) if len(cell) <= 120 else None
    # The same times come back every day, so each is parsed once.
    time = _parse(f"2000-01-01{cell[10:]}")
    return time and Stamp(cell[:10], time.seconds, time.offset, time.second_time, time.until)


@lru_cache(maxsize=4096)
def _parse(cell: str) -> Stamp | None:
    cell = plain(cell)
    if "/" in cell:
        cell = _SEASONAL.sub(lambda pair: "" if _zone_of(pair) else pair[0], cell)
    parts = _RANGE.split(cell)
    # After a date, "00:00-05:00" is an offset unless the column shows otherwise.
    if len(parts) == 2 and (
        " " in cell[len(parts[0]) :] or not (whole := _single(cell)) or not whole.day
    ):
        first, last = map(_single, parts)
        return replace(first, until=last) if first and last else None
    return _single(cell)


def from_number(value: float) -> Stamp | None:
    """Unix time, in seconds or milliseconds, or a spreadsheet's serial day."""
    if 15_000 < value < 80_000:
        day, seconds = divmod(round(value * DAY), DAY)
        return Stamp((date(1899, 12, 30) + timedelta(day)).isoformat(), seconds)
    value /= 1000 if value > 1e11 else 1
    if 3e8 < value < 5e9:
        day, seconds = divmod(round(value), DAY)
        return Stamp((date(1970, 1, 1) + timedelta(day)).isoformat(), seconds, 0)
    return None


def month_number(text: str) -> int | None:
    text = text.lower()
    return int(text) if text.isdecimal() else _MONTH.get(text[:4]) or _MONTH.get(text[:3])


def day_number(text: str, *, day_first: bool) -> int | None:
    """Days since 1970, or None if there is no such date."""
    parts = re.findall(r"\d+|[a-zA-Z]{3,}", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        year, month, day = parts
    elif parts[1].isalpha() or (day_first and parts[0].isdecimal()):
        day, month, year = parts
    else:
        month, day, year = parts
    century = 0 if len(year) == 4 else 1900 if year >= "70" else 2000
    try:
        found = date(century + int(year), month_number(month) or 0, int(day))
    except ValueError:
        return None
    return (found - date(1970, 1, 1)).days if 1900 <= found.year <= 9000 else None
