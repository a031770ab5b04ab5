"""The time zone of stamps that state none, from the header, the title lines and the settings."""

import re
from datetime import datetime

from gridbid.series.sheets import Sheet
from gridbid.series.stamps import zone_mark
from protocol import clock
from protocol.errors import InputError

_OFFSET = re.compile(r"\b(?:utc|gmt)(?: ?([-+] ?\d\d?(?::?\d\d)?))?\b", re.IGNORECASE)
_ABBREVIATION = re.compile(r"\b(wet|cet|mez|eet|jst|aest|est|mst|pst)\b")


def _offsets(name: str) -> set[float]:
    zone = clock.zone(name)
    found = (zone.utcoffset(datetime(2024, month, 1)) for month in (1, 7))
    return {offset.total_seconds() for offset in found if offset is not None}


def choose(sheet: Sheet, header: str, own: str | None, markets: str | None) -> str | None:
    """`own` is the series' setting. The market's zone serves only if the file hints at no other."""
    if stated := _OFFSET.search(header):
        return f"UTC{(stated[1] or '').replace(' ', '')}"
    name = own or markets
    if name and (short := _ABBREVIATION.search(header)):
        offset = (zone_mark(short[1]) or (0,))[0] or 0
        # "EST" may mean the offset all year, or loosely the local clock.
        if offset not in _offsets(name) or (not own and len(_offsets(name)) > 1):
            raise InputError(
                f"{sheet.name}: its times are headed {short[1].upper()}; "
                "set the series' `timezone` "
                f'to "{offset // 3600:+03}:00" if that holds all year, '
                "or else to the zone that it means"
            )
    if markets and not own and "local" not in header and _offsets(markets) != {0}:
        for line, cells in sheet.titles:
            if _OFFSET.search(" ".join(cells)):
                raise InputError(
                    f"{sheet.name}: line {line} speaks of UTC or GMT, "
                    f"and the market is in {markets}; "
                    "set the series' `timezone` to say which its stamps are in"
                )
    return name
