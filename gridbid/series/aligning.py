"""Readings as one value for each of a market's periods."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.complaints import validated
from gridbid.series.reading import Readings, read
from gridbid.series.spec import Spec
from gridbid.series.timeline import shown
from protocol import clock
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.market import Market

_FILL = 'or set `fill` to "interpolate", "previous" or "zero"'


def _filled(values: Floats, middles: Floats, spec: Spec, name: str) -> Floats:
    known = ~np.isnan(values)
    if spec.fill is None or known.all():
        return values
    if spec.fill == "zero":
        return np.where(known, values, 0.0)
    if not known.any():
        raise InputError(f"{name}: {spec.column!r} has no values to fill its gaps from")
    if spec.fill == "interpolate":
        return np.interp(middles, middles[known], values[known])
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def averaged(readings: Readings, spec: Spec, edges: Floats, zone_name: str | None) -> Floats:
    """The time-weighted mean between each two edges, in seconds since 1970."""
    starts, ends, name = readings.starts, readings.ends, readings.name
    assert starts is not None
    assert ends is not None
    zone = clock.zone(zone_name or "UTC") if readings.zoned else None
    if edges[0] < starts[0] - 1e-3 or edges[-1] > ends[-1] + 1e-3:
        raise InputError(
            f"{name}: covers {shown(starts[0], zone)} to {shown(ends[-1], zone)}, "
            "but the market runs "
            f"from {shown(edges[0], zone)} to {shown(edges[-1], zone)}; change start or periods"
        )
    cuts = np.unique(
        np.concatenate([starts, ends, np.clip(edges, starts[0], ends[-1])], dtype=float)
    )
    row = np.searchsorted(starts, cuts[:-1], "right") - 1
    covered = cuts[:-1] < ends[row]
    power = readings.values * (3600 / (ends - starts) if spec.energy else 1)
    # A row counts from its own middle, however the market's edges cut it.
    middles = np.where(covered, (starts + ends)[row] / 2, cuts[:-1] + np.diff(cuts) / 2)
    values = _filled(np.where(covered, power[row], np.nan), middles, spec, name)
    period = np.searchsorted(edges, (cuts[:-1] + cuts[1:]) / 2) - 1
    inside = (period >= 0) & (period < len(edges) - 1) & (np.diff(cuts) > 1e-3)
    for piece in np.flatnonzero(inside & np.isnan(values))[:1]:
        line, when = readings.lines[row[piece]], shown(cuts[piece], zone)
        what = f"line {line}: has no value" if covered[piece] else f"after line {line}: has no row"
        raise InputError(f"{name}: {what} for {when}; add it, {_FILL}")
    weights, count = np.diff(cuts)[inside], len(edges) - 1
    share = weights / np.bincount(period[inside], weights, count)[period[inside]]
    return np.asarray(
        np.bincount(period[inside], share * values[inside], count) * spec.scale, float
    )


def in_order(readings: Readings, spec: Spec, hours: float) -> Floats:
    """For a file with no times: one row a period."""
    values = _filled(
        readings.values, np.arange(len(readings.values), dtype=float), spec, readings.name
    )
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(
            f"{readings.name}: line {readings.lines[row]}: has no value for period {row}; "
            f"add it, {_FILL}"
        )
    return values * spec.scale / (hours if spec.energy else 1)


def _first_edge(readings: Readings, market: Market) -> float:
    assert readings.starts is not None
    assert readings.ends is not None
    if market.start is None:
        periods = (readings.ends[-1] - readings.starts[0]) / 60 / market.step_minutes
        if abs(periods - market.periods) > 1e-6:
            raise InputError(
                f"{readings.name}: covers {periods:g} periods, "
                f"but the market has {market.periods}; "
                "set `start` in [market] to say which to use"
            )
        return float(readings.starts[0])
    start = datetime.fromisoformat(market.start)
    if readings.zoned and not start.tzinfo:
        raise InputError(
            f"{readings.name}: has a time zone, and the market none; set `timezone` in [market]"
        )
    if start.tzinfo and not readings.zoned:
        raise InputError(f"{readings.name}: its stamps have no time zone; set `timezone`")
    return start.replace(tzinfo=start.tzinfo or UTC).timestamp()


class SeriesFiles:
    """Reads the series of one scenario, each only once however it is scaled."""

    def __init__(self, market: Market, folder: Path) -> None:
        self._market, self._folder = market, folder
        self._read: dict[str, Readings] = {}

    def values(self, fields: dict[str, Any], where: str) -> list[float]:
        spec = validated(Spec, fields, where)
        try:
            return list(self._aligned(spec).tolist())
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def _aligned(self, spec: Spec) -> Floats:
        market = self._market
        key = json.dumps(spec.model_dump(exclude={"scale", "energy", "fill"}))
        if key not in self._read:
            # With no year to go by, 29 February must not count as missing.
            year = int(market.start[:4]) if market.start else 2001
            self._read[key] = read(self._folder / spec.file, spec, market.timezone, year)
        readings = self._read[key]
        if readings.starts is not None:
            edges = _first_edge(readings, market) + 60 * market.step_minutes * np.arange(
                market.periods + 1
            )
            return averaged(readings, spec, edges, market.timezone)
        if len(readings.values) != market.periods:
            raise InputError(
                f"{readings.name}: has {len(readings.values)} values and no dates, "
                "but the market has "
                f"{market.periods} periods; give one row a period, or a column of dates and times"
            )
        return in_order(readings, spec, market.hours)
