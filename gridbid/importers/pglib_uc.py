"""Reads a day of the pglib-uc benchmark as a scenario: in full, or with commitment relaxed."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from gridbid.files.python_values import whole
from gridbid.files.text import read_text
from gridbid.files.validation import combined, validated
from gridbid.scenario.document import Draft
from gridbid.series.tables.headers import near_match
from protocol.errors import in_file, listing

RESERVE = "spinning"
LEFT_OUT = (
    "Commitment is relaxed to keep the market convex. Left out: start-up costs, minimum up "
    "and down times, and reserves. Ramp limits are widened to allow a start or a stop. "
    "--commitment reads the day in full."
)


def _flag(value: object) -> bool:
    if value not in (0, 1):
        raise ValueError(f"is {value!r:.60}; give 0 or 1")
    return bool(value)


_Flag = Annotated[bool, BeforeValidator(_flag)]
_Limit = Annotated[float, Field(allow_inf_nan=True, ge=0)]
_Hours = Annotated[int, BeforeValidator(whole), Field(ge=0)]


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, strict=True, defer_build=True)


class _Point(_Record):
    mw: float
    cost: float


class _Thermal(_Record):
    must_run: _Flag
    power_output_minimum: float
    power_output_maximum: float
    ramp_up_limit: float
    ramp_down_limit: float
    ramp_startup_limit: _Limit | None = None
    ramp_shutdown_limit: _Limit | None = None
    power_output_t0: float
    unit_on_t0: _Flag | None = None
    piecewise_production: list[_Point] = Field(min_length=1)


class _Start(_Record):
    lag: _Hours
    cost: float


class _Unit(_Thermal):
    ramp_startup_limit: _Limit
    ramp_shutdown_limit: _Limit
    unit_on_t0: _Flag
    time_up_minimum: _Hours
    time_down_minimum: _Hours
    time_up_t0: _Hours
    time_down_t0: _Hours
    startup: list[_Start] = Field(min_length=1)


class _Renewable(_Record):
    power_output_minimum: list[float]
    power_output_maximum: list[float]


class _Day(_Record):
    time_periods: Annotated[int, BeforeValidator(whole)]
    demand: list[float]
    thermal_generators: dict[str, _Thermal]
    renewable_generators: dict[str, _Renewable] = {}


class _FullDay(_Day):
    reserves: list[float]
    thermal_generators: dict[str, _Unit]  # type: ignore[assignment]


def lower_envelope(points: list[tuple[float, float]]) -> list[list[float]]:
    """The corners of the highest convex function that lies on or below every point."""
    hull: list[list[float]] = []
    for x, y in sorted(points):
        if hull and x - hull[-1][0] <= 1e-12 * abs(x):
            continue
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) / (x1 - x0) < (y - y1) / (x - x1):
                break
            hull.pop()
        hull.append([x, y])
    return hull


def _ramp(unit: _Thermal, running: float, switching: float | None) -> float:
    """pglib-uc limits the change in power above the minimum, so a start or a stop may be larger."""
    on = unit.power_output_t0 > 0 if unit.unit_on_t0 is None else unit.unit_on_t0
    if switching is None or (unit.must_run and on):
        return running
    return max(running, min(switching, unit.power_output_minimum + running))


def _generator(name: str, unit: _Thermal) -> dict[str, Any]:
    points = [(point.mw, point.cost) for point in unit.piecewise_production]
    return {
        "name": name,
        "kind": "generator",
        "min_power": unit.power_output_minimum if unit.must_run else 0.0,
        "max_power": unit.power_output_maximum,
        "ramp_up": _ramp(unit, unit.ramp_up_limit, unit.ramp_startup_limit),
        "ramp_down": _ramp(unit, unit.ramp_down_limit, unit.ramp_shutdown_limit),
        "initial_power": unit.power_output_t0,
        "cost_curve": lower_envelope(points if unit.must_run else [(0.0, 0.0), *points]),
    }


def _unit(name: str, unit: _Unit, source: str) -> dict[str, Any]:
    least, on = unit.power_output_minimum, unit.unit_on_t0
    steps = [[start.lag, start.cost] for start in unit.startup]
    if steps[0][0] > max(unit.time_down_minimum, 1) and steps[0][1] != steps[-1][1]:
        raise in_file(source).error(
            f"thermal_generators.{name}.startup: its first lag is above time_down_minimum, so "
            "pglib-uc would charge the hottest start as the coldest; make the two equal"
        )
    return _generator(name, unit) | {
        "min_power": least,
        "ramp_up": unit.ramp_up_limit,
        "ramp_down": unit.ramp_down_limit,
        "initial_power": unit.power_output_t0 * on,
        "cost_curve": lower_envelope([(p.mw, p.cost) for p in unit.piecewise_production]),
        "reserves": {RESERVE: {}},
        "commitment": {
            "min_up_hours": unit.time_up_minimum,
            "min_down_hours": unit.time_down_minimum,
            "startup_cost": steps,
            # The ramps are of power above the minimum, so they also bind in a start and a stop.
            "startup_power": min(unit.ramp_startup_limit, least + unit.ramp_up_limit),
            "shutdown_power": min(unit.ramp_shutdown_limit, least + unit.ramp_down_limit),
            "initially_on": on,
            "initial_hours": unit.time_up_t0 if on else unit.time_down_t0,
            "must_run": unit.must_run,
        },
    }


def _foreign_keys(document: dict[str, Any]) -> Iterator[tuple[str, str, list[str]]]:
    """Each key with a value that pglib-uc does not define: its path, itself, and what it may mean.

    It may mean any optional key that is absent beside it.
    """
    tables: list[tuple[str, Any, type[_Record], type[_Record]]] = [("", document, _Day, _FullDay)]
    for group, relaxed, committed in (
        ("thermal_generators", _Thermal, _Unit),
        ("renewable_generators", _Renewable, _Renewable),
    ):
        units = document.get(group, {}).items()
        tables += [(f"{group}.{name}.", unit, relaxed, committed) for name, unit in units]
    for where, table, read, full in tables:
        absent = [key for key in read.model_fields if key not in table]
        for key, value in table.items():
            if key not in full.model_fields and key != "name" and value not in (None, {}, []):
                yield where + key, key, absent


def _unread_keys(document: dict[str, Any], source: str) -> list[str]:
    """A note on them, for a valid day. One that nearly matches an optional key is refused."""
    foreign = list(_foreign_keys(document))
    if misspelt := [
        in_file(source).error(f"{path}: is not a known key; did you mean {near!r}?")
        for path, key, absent in foreign
        if (near := near_match(key, absent))
    ]:
        raise combined(misspelt)
    keys = listing(list(dict.fromkeys(key for _, key, _ in foreign)), 20)
    note = f"{source}: these keys are not part of pglib-uc's format, so they are not read: {keys}."
    return [note] * bool(foreign)


def _with_commitment(day: _FullDay, source: str, notes: list[str]) -> Draft:
    units = day.thermal_generators
    document = _scenario(day, [_unit(name, unit, source) for name, unit in units.items()])
    document["reserves"] = [{"name": RESERVE, "requirement": day.reserves}]
    tighter = [
        name
        for name, unit in units.items()
        if unit.power_output_minimum + unit.ramp_down_limit + 1e-9 * unit.power_output_maximum
        < min(unit.ramp_shutdown_limit, unit.power_output_maximum)
    ]
    note = (
        f"Just before a stop, {listing(tighter)} must keep reserve, as well as power, within "
        "ramp_down_limit of the minimum. pglib-uc allows more reserve, so may cost a little less."
    )
    return Draft(document, source, notes=[note] * bool(tighter and any(day.reserves)) + notes)


def read(path: Path, *, commitment: bool = False) -> Draft:
    try:
        document = json.loads(read_text(path, 128))
    except (ValueError, RecursionError) as error:
        raise in_file(path).error(f"is not valid JSON: {error}") from None
    if not isinstance(document, dict) or "thermal_generators" not in document:
        raise in_file(path).error("has no thermal_generators, so it is not a pglib-uc day")
    day = validated(_FullDay if commitment else _Day, document, in_file(path))
    notes = _unread_keys(document, str(path))
    if isinstance(day, _FullDay):
        return _with_commitment(day, str(path), notes)
    generators = [_generator(name, unit) for name, unit in day.thermal_generators.items()]
    return Draft(_scenario(day, generators), str(path), notes=[LEFT_OUT, *notes])


def _scenario(day: _Day, agents: list[dict[str, Any]]) -> dict[str, Any]:
    agents += [
        {
            "name": name,
            "kind": "renewable",
            "available": unit.power_output_maximum,
            "must_take": unit.power_output_minimum,
        }
        for name, unit in day.renewable_generators.items()
    ]

    def unused(name: str) -> str:
        return unused(f"{name}_") if any(agent["name"] == name for agent in agents) else name

    load = {"name": unused("demand"), "kind": "load", "demand": [max(d, 0.0) for d in day.demand]}
    if any(injected := [max(0.0, -demand) for demand in day.demand]):
        fixed = {"available": injected, "must_take": list(injected)}
        agents.append({"name": unused("injection"), "kind": "renewable"} | fixed)
    return {
        "market": {"periods": day.time_periods, "power_unit": "MW", "currency": "USD"},
        "agents": [load, *agents],
    }
