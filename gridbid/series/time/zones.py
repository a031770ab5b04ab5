"""The time zone of stamps that state none, from the header, the title lines and the settings."""

import re
from contextlib import suppress
from datetime import datetime

from gridbid.series.tables.sheets import StreamedSheet
from gridbid.series.time.stamps import seasonal_zone, zone_mark
from protocol import clock
from protocol.errors import in_file

_OFFSET = re.compile(r"\b(?:utc|gmt)(?: ?([-+] ?\d\d?(?::?\d\d)?))?\b", re.IGNORECASE)
_ABBREVIATION = re.compile(r"\b(wet|cet|mez|eet|jst|aest|est|mst|pst)\b")
_IANA = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada)/[\w/-]+"


def offsets(name: str) -> set[float]:
    zone = clock.zone(name)
    found = (zone.utcoffset(datetime(2024, month, 1)) for month in (1, 7))
    return {offset.total_seconds() for offset in found if offset is not None}


def _named(text: str) -> str | None:
    """The IANA zone that a text names."""
    for name in re.findall(_IANA, text):
        with suppress(ValueError):
            clock.zone(name)
            return str(name)
    return None


def declared(sheet: StreamedSheet, column: str) -> str | None:
    """The zone that a title line gives for a column, as in "time in UTC"."""
    for _, cells in sheet.titles if column else ():
        pattern = (
            rf"(?i)(?:^|[:,;#]) ?{re.escape(column)}(?: is| in| is in|:) (\S[^,; ]*) ?(?:[,;]|$)"
        )
        if found := re.search(pattern, ", ".join(filter(None, cells))):
            zone = found[1].rstrip(".")
            return "UTC" if zone.upper() in ("UTC", "GMT") else _named(zone)
    return None


def choose(
    sheet: StreamedSheet, written: str, header: str, own: str | None, markets: str | None
) -> str | None:
    """`own` is the series' setting. The market's zone serves only if the file hints at no other.

    `written` is the header of the times as the file has it, and `header` its words.
    """
    name = own or markets
    if name and (local := seasonal_zone(written) or _named(written)):
        if offsets(local) == offsets(name):
            return name
        if not own or not offsets(own) <= offsets(local):
            return local
    if stated := _OFFSET.search(header):
        return f"UTC{(stated[1] or '').replace(' ', '')}"
    if name and (short := _ABBREVIATION.search(header)):
        offset = (zone_mark(short[1]) or (0,))[0] or 0
        # "EST" may mean the offset all year, or loosely the local clock.
        if offset not in offsets(name) or (not own and len(offsets(name)) > 1):
            raise sheet.error(
                f"its times are headed {short[1].upper()}; set the series' `timezone` to "
                f'"{offset // 3600:+03}:00" if that holds all year, or else to the zone that it '
                "means"
            )
    if markets and not own:
        titles = [(line, " ".join(cells)) for line, cells in sheet.titles]
        utc = "local" not in header and offsets(markets) != {0}
        hints = [(line, "UTC or GMT") for line, text in titles if utc and _OFFSET.search(text)]
        named = ((line, zone) for line, text in titles if (zone := _named(text)))
        hints += [(line, zone) for line, zone in named if offsets(zone) != offsets(markets)]
        for line, zone in hints:
            raise in_file(sheet.name).error(
                f"line {line} speaks of {zone}, and the market is in {markets}; set the series' "
                "`timezone` to say which its stamps are in",
                line=line,
            )
    return name
