"""Thermal units of gen.csv: heat rates, start costs, ramps, initial status and CO2."""

import re
from collections.abc import Collection
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from agent_client.devices.commitment import AT_MINIMUM
from gridbid.files.validation import suggest
from gridbid.importers.omissions import Omissions
from gridbid.importers.pglib_uc import lower_envelope
from gridbid.importers.rts_gmlc.pointers import as_series
from gridbid.importers.rts_gmlc.tables import CsvRow, optional_table
from gridbid.scenario.document import Table
from gridbid.series.tables.headers import letters
from gridbid.series.tables.numbers import is_missing, is_number
from gridbid.series.tables.sheets import folded
from protocol.arrays import Floats

CO2 = "Emissions CO2 Lbs/MMBTU"
POUNDS_PER_TONNE = 2204.62262
_FUEL_PRICE = "Fuel Price $/MMBTU"

Points = list[tuple[float, float]]


def fuel_curve(unit: CsvRow) -> Points:
    """MW and MMBTU an hour. Heat rates are in BTU/kWh, which is a thousandth of MMBTU/MWh."""
    size, average = unit.number("PMax MW"), unit.number("HR_avg_0") / 1000
    points: Points = []
    unused = None
    numbered = (re.fullmatch(r"outputpct(\d\d?)", letters(c)) for c in unit.table.sheet.header)
    last = max((int(found[1]) for found in numbered if found), default=0)
    for k in count():
        if k > last and not unit.table.has_optional(f"Output_pct_{k}"):
            break
        column = f"Output_pct_{k}"
        # Points that a unit does not use come last, and are empty or 0.
        if (share := unit.given(column)) is None or (points and not share):
            unused = unused or column
            continue
        if unused:
            raise unit.fault(unused, f"has no value, though {column!r} has; fill it in")
        if share > 1.001:
            raise unit.fault(column, f"is {share:g}; give a share of PMax MW, from 0 to 1")
        power = round(share * size, 6)
        if not points:
            points.append((power, power * average))
        elif (rise := power - points[-1][0]) < 0:
            raise unit.fault(column, f"is {share:g}, below the point before it; make them rise")
        elif rise:
            points.append((power, points[-1][1] + rise * unit.number(f"HR_incr_{k}") / 1000))
    return points if len(points) > 1 else [(0.0, 0.0), (size, size * average)]


def _slopes(points: Points) -> list[float]:
    return [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]


def _at(points: Points, power: float) -> float:
    """The end segments extend outward."""
    (powers, values), slopes = zip(*points, strict=True), _slopes(points)
    beyond = min(power - powers[0], 0) * slopes[0] + max(power - powers[-1], 0) * slopes[-1]
    return float(np.interp(power, powers, values)) + beyond


def _start_heats(unit: CsvRow) -> dict[str, float]:
    """Of each state that has one, from hot to cold."""
    heats = {state: unit.given(f"Start Heat {state} MBTU") for state in ("Hot", "Warm", "Cold")}
    return {state: heat for state, heat in heats.items() if heat is not None}


def _start_times(unit: CsvRow) -> dict[str, float]:
    """The hours off that reach each state that counts. One with no time is passed over.

    The hottest state needs no time where all of the colder ones have theirs, or none does.
    """
    times = {state: unit.given(f"Start Time {state} Hr") for state in _start_heats(unit)}
    timed = {state: hours for state, hours in times.items() if hours is not None}
    states = list(times)
    if not timed or set(states[1:]) <= set(timed):
        return dict.fromkeys(states[:1], 0.0) | timed
    return timed


def has_untimed_start(unit: CsvRow) -> bool:
    """Whether a start heat above 0 is passed over."""
    counted = _start_times(unit)
    return any(heat and state not in counted for state, heat in _start_heats(unit).items())


def startup_cost(unit: CsvRow) -> float | list[list[float]]:
    """Steps of hours off. No start comes sooner than the minimum down time."""
    fixed, soonest = unit.given("Non Fuel Start Cost $") or 0.0, unit.number("Min Down Time Hr")
    steps: dict[float, tuple[float, str]] = {}
    for state, time in _start_times(unit).items():
        heat, hours = f"Start Heat {state} MBTU", max(time, soonest)
        # A colder state that is reached as soon replaces a warmer one.
        steps = {lag: step for lag, step in steps.items() if lag < hours}
        steps[hours] = (fixed + unit.number(heat) * unit.number(_FUEL_PRICE), heat)
    for (warmer, _), (colder, column) in pairwise(steps.values()):
        if colder < warmer:
            raise unit.fault(column, "is less than that of a warmer start; raise it")
    costs = [[hours, cost] for hours, (cost, _) in steps.items()]
    return costs if len(costs) > 1 else costs[0][1] if costs else fixed


def outage_rates(unit: CsvRow) -> Table:
    """The fields of a commitment table that make it fail at random."""
    rate = unit.given("FOR") if unit.table.has("FOR") else unit.number("FOR")
    if not rate:
        return {}
    if rate >= 1:
        raise unit.fault("FOR", f"is {rate:g}; give a share of time, below 1")
    if not (repair := unit.number("MTTR Hr")):
        raise unit.fault("MTTR Hr", "is 0, but FOR is not; give the mean time to repair")
    return {"forced_outage_rate": rate, "repair_hours": repair}


class InitialStatus:
    """initial_status.csv: a column a unit, with hours on (off if negative), and then its power."""

    def __init__(self, folder: Path, units: Collection[str], notes: list[str]) -> None:
        known = set(map(folded, units))
        table = optional_table(
            folder, "initial_status.csv", lambda row: not known.isdisjoint(map(folded, row)), notes
        )
        self._rows: list[CsvRow] = []
        self.defaulted: list[str] = []
        if table is None:
            return
        self._rows = [r for r in table.records() if not all(map(is_missing, table.rows[r.row][1]))]
        for k, name in enumerate(table.sheet.header):
            if name and folded(name) not in known and any(is_number(c[k]) for _, c in table.rows):
                raise table.sheet.error(
                    f"the column {name!r} is no GEN UID of gen.csv; {suggest(name, units)}"
                )

    def of(self, name: str, least: float, most: float) -> tuple[Table, float | None]:
        """The fields of its commitment table, and its power."""
        if not self._rows or (hours := self._rows[0].given(name, signed=True)) is None:
            if len(self._rows) > 1 and self._rows[1].given(name) is not None:
                raise self._rows[0].fault(name, "has a power, but no hours on or off; give them")
            self.defaulted.append(name)
            return {"initially_on": True}, None
        if not hours:
            raise self._rows[0].fault(name, "is 0; give the hours on, or minus the hours off")
        state = {"initially_on": hours > 0, "initial_hours": abs(hours)}
        if hours < 0:
            return state, 0.0
        if len(self._rows) < 2 or (power := self._rows[1].given(name)) is None:
            return state, least
        if not least - 1e-3 <= power <= most + 1e-3:
            cause = f"is on at {power:g} MW; give a power from {least:g} to {most:g}"
            raise self._rows[1].fault(name, cause)
        return state, min(max(power, least), most)


def fields(
    name: str, unit: CsvRow, floor: Floats, status: InitialStatus, omissions: Omissions
) -> Table:
    """All but its limits on power. `floor` is its minimum power, as forecast and actual."""
    least, most = unit.number("PMin MW"), unit.number("PMax MW")
    fuel, price, upkeep = fuel_curve(unit), unit.number(_FUEL_PRICE), unit.given("VOM") or 0.0
    costs = [(power, heat * price + power * upkeep) for power, heat in fuel]
    if any(after < before * (1 - 1e-9) for before, after in pairwise(_slopes(costs))):
        omissions.add(
            "falling-heat-rates",
            f"an HR_incr that falls on line {unit.line} of gen.csv, so that cost is not convex",
            [name],
            "Make each HR_incr at least the one before. Left out, the convex envelope is used.",
        )
    ramp = 60 * unit.number("Ramp Rate MW/Min")
    state, power = status.of(name, least, most)
    table: Table = {"kind": "generator"}
    if omissions.asked("commitment"):
        costs = [(0.0, 0.0), (least, _at(costs, least)), *costs, (most, _at(costs, most))]
        # The ramps leave room for a start or a stop.
        before = np.column_stack([floor[:, :1], floor[:, :-1]])
        rise, fall = (as_series(np.maximum(ramp, room)) for room in (floor, before))
    else:
        rise = fall = ramp
        switching = AT_MINIMUM if np.ptp(floor) else float(floor.max())
        table["commitment"] = state | {
            "min_up_hours": unit.number("Min Up Time Hr"),
            "min_down_hours": unit.number("Min Down Time Hr"),
            "startup_cost": startup_cost(unit),
            "shutdown_cost": unit.given("Non Fuel Shutdown Cost $") or 0.0,
            "startup_power": switching,
            "shutdown_power": switching,
        }
    table |= {"cost_curve": lower_envelope(costs), "ramp_up": rise, "ramp_down": fall}
    if power is not None:
        table["initial_power"] = power
    if pounds := unit.given(CO2):
        table["emissions"] = pounds / POUNDS_PER_TONNE * _at(fuel, most) / most
    return table
