"""reserves.csv: each product's requirement, and the units that may offer it, by region and kind."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridbid.importers.omissions import Omissions
from gridbid.importers.rts_gmlc.plants import Plants
from gridbid.importers.rts_gmlc.pointers import (
    SIMULATIONS,
    Key,
    Pointers,
    Series,
    as_series,
    constant,
)
from gridbid.importers.rts_gmlc.tables import CsvRow, find, members, optional_table
from gridbid.scenario.document import Table
from gridbid.series.tables.sheets import folded
from protocol.errors import listing

SHORTAGE_COST = 1000.0  # Per MW and hour.
# Prescient's files may give only a name, such as Spin_Up_R1, whose kind and area say the rest.
_NAME = re.compile(r"(?P<kind>Spin_Up|(?:Reg|Flex)_(?:Up|Down))(?:_R(?P<area>.+))?")
_SECONDS = {"Spin": 600.0, "Reg": 300.0, "Flex": 1200.0}


@dataclass(frozen=True)
class ReserveProduct:
    name: str
    direction: str
    seconds: float | None
    requirement: float | None
    regions: list[str]  # All of them, if empty.
    categories: list[str]  # Thermal units, if empty.

    @property
    def key(self) -> Key:
        return Key("Reserve", self.name, "Requirement")

    def is_among(self, scheduled: list[str] | None) -> bool:
        return scheduled is None or any(
            re.fullmatch(f"{re.escape(kind)}(_R.+)?", self.name, re.IGNORECASE)
            for kind in scheduled
        )

    def offer(self, unit: CsvRow, kind: str, area: str) -> Table | None:
        if kind == "csp" or (self.regions and area not in self.regions):
            return None
        labels = {folded(unit.text(column)) for column in ("Category", "Unit Type")}
        listed = labels & set(map(folded, self.categories))
        if not (listed if self.categories else kind == "thermal"):
            return None
        ramp = unit.given("Ramp Rate MW/Min")
        return {} if ramp is None or self.seconds is None else {"max": ramp * self.seconds / 60}


def _by_name(name: str) -> ReserveProduct:
    if not (known := _NAME.fullmatch(name)):
        return ReserveProduct(name, "", None, None, [], [])
    family, direction = known["kind"].split("_")
    regions = [known["area"]] if known["area"] else []
    return ReserveProduct(name, direction.lower(), _SECONDS[family], None, regions, [])


def _stated(name: str, record: CsvRow, areas: set[str], *, has_series: bool) -> ReserveProduct:
    implied = _by_name(name)
    if (direction := record.text("Direction").lower() or implied.direction) not in ("up", "down"):
        raise record.fault("Direction", f"is {record.text('Direction')!r}; give Up or Down")
    listed = members(record.text("Eligible Regions"))
    if unknown := [area for area in listed or implied.regions if area not in areas]:
        column = "Eligible Regions" if listed else "Reserve Product"
        raise record.fault(column, f"names {listing(unknown)}, which is no Area of bus.csv")
    return ReserveProduct(
        name,
        direction,
        record.given("Timeframe (sec)") or implied.seconds,
        (record.given if has_series else record.number)("Requirement (MW)"),
        listed or implied.regions,
        members(record.text("Eligible Device SubCategories")),
    )


def products(
    pointers: Pointers, areas: set[str], omissions: Omissions, notes: list[str]
) -> list[ReserveProduct]:
    pointed = [key.name for key in pointers.rows if key == Key("Reserve", key.name, "Requirement")]
    if omissions.asked("reserves"):
        if pointed or find(pointers.folder, "reserves.csv"):
            omissions.add("reserves", "all reserve products")
        return []
    table = optional_table(pointers.folder, "reserves.csv", "Reserve Product", notes)
    records = table.by("Reserve Product") if table else {}
    implied = [_by_name(name) for name in pointed if name not in records]
    return [
        *(_stated(name, row, areas, has_series=name in pointed) for name, row in records.items()),
        *(product for product in implied if product.direction and areas >= set(product.regions)),
    ]


def requirements(
    found: list[ReserveProduct], pointers: Pointers, series: Series, notes: list[str]
) -> list[Table]:
    tables, stand_ins = [], []
    for product in found:
        held = {each: product.is_among(pointers.scheduled(each)) for each in SIMULATIONS}
        if (sides := series.get(product.key)) is None:
            sides = constant(product.requirement or 0.0)
        elif any(held[each] and each not in pointers.rows[product.key] for each in SIMULATIONS):
            stand_ins.append(product.name)
        table: Table = {"name": product.name, "direction": product.direction}
        if [*held.values()] == [True, False]:
            sides, table["day_ahead_only"] = sides[[0, 0]], True
        else:
            sides = sides * np.array([*held.values()])[:, None]
        requirement = as_series(sides)
        tables.append(table | {"requirement": requirement, "shortage_cost": SHORTAGE_COST})
    if stand_ins:
        notes.append(
            f"The reserves {listing(stand_ins)} have a series for only one of DAY_AHEAD and "
            "REAL_TIME, which stands in for the other."
        )
    return tables


def add_offers(
    found: list[ReserveProduct], agents: list[Table], plants: Plants, areas: Mapping[str, str]
) -> list[str]:
    """`areas` gives each bus's area. Returns a note on any product that no unit may offer."""
    unoffered = dict.fromkeys(product.name for product in found)
    for agent in agents:
        unit, kind = plants.units[agent["name"]], plants.kinds[agent["name"]]
        for product in found:
            if (offer := product.offer(unit, kind, areas[agent["bus"]])) is not None:
                agent.setdefault("reserves", {})[product.name] = offer
                unoffered.pop(product.name, None)
    note = f"No unit is eligible for the reserves {listing(list(unoffered))}, so they fall short."
    return [note] * bool(unoffered)
