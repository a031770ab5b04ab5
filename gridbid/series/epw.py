"""EnergyPlus weather files: eight lines about the site, then rows of fields in a fixed order."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path

from gridbid.files.text import encoding_of, read_bytes
from gridbid.files.validation import suggest
from gridbid.series.tables import delimited
from gridbid.series.tables.rows import Row, Stream, Typed
from gridbid.series.tables.sheets import LARGEST_FILE, StreamedSheet
from gridbid.series.time.layout import words
from protocol.errors import in_file

# Each field's place in a row, and the value from which on it is missing.
FIELDS = {
    "Dry Bulb Temperature": (6, 99.9),
    "Dew Point Temperature": (7, 99.9),
    "Relative Humidity": (8, 999),
    "Atmospheric Station Pressure": (9, 999_999),
    "Extraterrestrial Horizontal Radiation": (10, 9999),
    "Extraterrestrial Direct Normal Radiation": (11, 9999),
    "Horizontal Infrared Radiation Intensity": (12, 9999),
    "Global Horizontal Radiation": (13, 9999),
    "Direct Normal Radiation": (14, 9999),
    "Diffuse Horizontal Radiation": (15, 9999),
    "Global Horizontal Illuminance": (16, 999_900),
    "Direct Normal Illuminance": (17, 999_900),
    "Diffuse Horizontal Illuminance": (18, 999_900),
    "Zenith Luminance": (19, 9999),
    "Wind Direction": (20, 999),
    "Wind Speed": (21, 999),
    "Total Sky Cover": (22, 99),
    "Opaque Sky Cover": (23, 99),
    "Visibility": (24, 9999),
    "Ceiling Height": (25, 99_999),
    "Precipitable Water": (28, 999),
    "Aerosol Optical Depth": (29, 0.999),
    "Snow Depth": (30, 999),
    "Days Since Last Snowfall": (31, 99),
    "Albedo": (32, 999),
    "Liquid Precipitation Depth": (33, 999),
    "Liquid Precipitation Quantity": (34, 99),
}
_SHORT_NAMES = {
    **dict.fromkeys(("temp air", "dry bulb", "temperature"), "Dry Bulb Temperature"),
    "ghi": "Global Horizontal Radiation",
    "dni": "Direct Normal Radiation",
    "dhi": "Diffuse Horizontal Radiation",
}


def is_epw(path: Path) -> bool:
    start = read_bytes(path, LARGEST_FILE, first=2000).replace(b"\0", b"")
    return bool(re.match(rb"(?i)\W*LOCATION\W.*[\r\n]+\W*DESIGN CONDITIONS", start))


def _field(column: str | None, name: str) -> tuple[int, float]:
    known = {words(field): field for field in FIELDS} | _SHORT_NAMES
    if column is None or words(column) not in known:
        raise in_file(name).error(
            f"is an EPW file, so `column` must name a field; {suggest(column, FIELDS)}"
        )
    return FIELDS[known[words(column)]]


def _setting(row: Row, index: int, what: str, bounds: tuple[int, int], name: str) -> float:
    cell = "".join(row[1][index : index + 1])
    if not re.fullmatch(r"[-+]?\d+\.?\d*", cell) or not bounds[0] <= float(cell) <= bounds[1]:
        raise in_file(name, row[0]).error(
            f"its {what} is {cell!r:.40}; give a number from {bounds[0]} to {bounds[1]} in field "
            f"{index + 1}"
        )
    return float(cell)


def _minute(row: Row, name: str) -> int:
    return int(_setting(row, 4, "minute", (0, 60), name))


def _minutes_count_from_zero(rows: Iterable[Row], name: str) -> bool:
    """Whether minute 0 is an hour's first row. The format makes it, or minute 60, the last."""
    starting = ending = None
    for before, row in pairwise(rows):
        if before[1][:4] == row[1][:4]:
            first, second = _minute(before, name), _minute(row, name)
            if first == 0 < second:
                starting = starting or before[0]
            if second == 60 or second == 0 < first:
                ending = ending or row[0]
    if starting and ending:
        raise in_file(name, starting).error(
            f"minute 0 begins its hour, but on line {ending} the minute ends the interval; give "
            "every row the minute that ends its interval, up to 60"
        )
    return starting is not None


def open_epw(path: Path, column: str | None, encoding: str | None) -> StreamedSheet:
    """One field beside the start of each interval, which is in the site's standard time."""
    name, page = str(path), encoding or encoding_of(read_bytes(path, LARGEST_FILE))
    index, missing = _field(column, name)

    def records() -> Iterator[Row]:
        # No field is quoted, and the comments may hold stray quotes.
        lines = (line.replace('"', "") for line in delimited.text_lines(path, page))
        return delimited.split(lines, ",", name)

    head = list(islice(records(), 20))
    last = next((k for k, row in enumerate(head) if row[1][0].upper() == "DATA PERIODS"), None)
    if last is None:
        raise in_file(name).error("has no DATA PERIODS line; an EPW file needs it, with commas")
    east = round(60 * _setting(head[0], 8, "time zone", (-12, 14), name))
    offset = f"{'-' if east < 0 else '+'}{abs(east) // 60:02}:{abs(east) % 60:02}"
    step = 60 // int(_setting(head[last], 2, "count of rows an hour", (1, 60), name))
    from_zero = step < 60 and _minutes_count_from_zero(islice(records(), last + 1, None), name)

    def rows() -> Iterator[Row]:
        for row in islice(records(), last + 1, None):
            line, cells = row
            hour = int(_setting(row, 3, "hour", (1, 24), name)) - 1
            minute = _minute(row, name) if step < 60 else 60  # Hourly files have 0 or 60.
            start = minute if from_zero else (minute or 60) - step
            day = f"{cells[0]}-{cells[1]:0>2}-{cells[2]:0>2}"
            cell = "".join(cells[index : index + 1])
            if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", cell):
                cell = "" if float(cell) >= missing else Typed(cell)
            yield line, [f"{day}T{hour:02}:{start:02}{offset}", cell]

    return StreamedSheet(name, ["start", column or ""], Stream(rows), ",", [])
