"""The rows of gen.csv as agents, by Unit Type, with the reservoirs of storage.csv."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gridbid.files.validation import suggest
from gridbid.importers.labels import technology
from gridbid.importers.omissions import Omissions
from gridbid.importers.rts_gmlc import thermal
from gridbid.importers.rts_gmlc.pointers import Key, Series, as_series, constant
from gridbid.importers.rts_gmlc.tables import CsvRow, find, optional_table
from gridbid.scenario.document import Table
from protocol.arrays import Floats
from protocol.errors import listing

_KINDS = {
    **dict.fromkeys(("CT", "CC", "STEAM", "NUCLEAR"), "thermal"),
    **dict.fromkeys(("WIND", "PV", "RTPV", "HYDRO", "ROR"), "renewable"),
    "STORAGE": "storage",
    "CSP": "csp",
    "SYNC_COND": "condenser",
}
_POLLUTANTS = ("SO2", "NOX", "Part", "CH4", "N2O", "CO", "VOCs")
_NOTES = {
    "condenser": "Synchronous condensers give no real power, and are left out: {}.",
    "empty": "Thermal units with a PMax MW of 0 are left out: {}.",
    "csp": "Concentrating solar ({}) is a store that the sun fills. Its minimum power, minimum "
    "times, ramps, start and stop costs, heat rates and reserves are left out.",
    "reservoir": "The reservoirs of {} are left out: their power follows their own limits.",
    "flat": "There is no PMax MW series for {}, so all of that power is always available.",
    "clipped": "PMin MW is above PMax MW in some periods for {}, and is lowered to it.",
    "no status": "No initial status is given for {}. They begin on, free to stop at once or to "
    "run at any power.",
    "untimed": "gen.csv gives {} a start heat with no start time, so that heat is not used.",
    "never out": "Forced outages are drawn for thermal units only, so the FOR of {} plays no part.",
    "no CO2": "gen.csv has no CO2 rate for {}, so they count as emitting none.",
}


class Plants:
    def __init__(
        self,
        folder: Path,
        units: dict[str, CsvRow],
        buses: Mapping[str, CsvRow],
        skip: Omissions,
        notes: list[str],
    ) -> None:
        """`notes` is told which files and columns are not read."""
        self._file_notes = notes
        self._folder, self.units, self._omissions = folder, units, skip
        self._noted: dict[str, list[str]] = defaultdict(list)
        self.kinds: dict[str, str] = {}  # Of the units that become agents.
        dropped: dict[str, list[str]] = defaultdict(list)
        for name, unit in units.items():
            if (kind := _KINDS.get(stated := unit.name("Unit Type").upper())) is None:
                dropped[stated].append(name)
            elif kind == "condenser":
                self._noted[kind].append(name)
            elif kind == "thermal" and not unit.number("PMax MW"):
                self._noted["empty"].append(name)
            elif kind in ("storage", "csp") and skip.asked(kind):
                dropped[kind].append(name)
            else:
                unit.one_of("Bus ID", buses, "bus.csv")
                self.kinds[name] = kind
        for what, names in dropped.items():
            if what in ("storage", "csp"):
                skip.add(what, f"the units of type {what.upper()}", names)
            else:
                remedy = f"Give a 'Unit Type' in gen.csv from {', '.join(_KINDS)}."
                skip.add("unit-types", f"units of the unknown type {what!r}", names, remedy)
        self._heads: dict[str, CsvRow] = {}
        self._owners: dict[str, str] = {}
        asked = [kind for kind in ("storage", "csp") if skip.asked(kind)]
        self._skips_reservoirs = bool(asked) and not {"storage", "csp"} & set(self.kinds.values())
        if not self._skips_reservoirs:
            self._read_reservoirs()
        elif find(folder, "storage.csv"):
            skip.add(asked[0], "the reservoirs of storage.csv")

    def _read_reservoirs(self) -> None:
        table = optional_table(self._folder, "storage.csv", "GEN UID", self._file_notes)
        if table and not table.has("GEN UID"):
            raise table.sheet.error(
                f"has no column 'GEN UID'; {suggest('GEN UID', table.sheet.header)} (to run "
                "without this file, give --leave-out storage,csp)"
            )
        for record in table.records() if table else []:
            name = record.one_of("GEN UID", self.units, "gen.csv")
            self._owners[record.name("Storage")] = name
            # A tail reservoir only mirrors the head, as pumped hydro's does.
            if name in self.kinds and record.text("position").lower() != "tail":
                first = self._heads.setdefault(name, record)
                if first is not record:
                    cause = f"has a head reservoir on line {first.line} too; keep one"
                    raise record.fault("GEN UID", cause)

    def _inflow_keys(self, name: str) -> list[Key]:
        """RTS-GMLC points to the reservoir, and names the column for the unit."""
        head = [self._heads[name].name("Storage")] if name in self._heads else []
        return [Key("Generator", each, "Natural_Inflow") for each in (*head, name)]

    def wanted(self) -> list[Key]:
        keys = []
        for name, kind in self.kinds.items():
            if kind in ("storage", "csp"):
                keys += self._inflow_keys(name)
            else:
                keys += [Key("Generator", name, limit) for limit in ("PMin MW", "PMax MW")]
        return keys

    def owner(self, key: Key) -> str | None:
        """The unit that a pointer is about."""
        name = self._owners.get(key.name, key.name)
        return name if key.category == "Generator" and name in self.units else None

    def is_dropped(self, key: Key) -> bool:
        """Whether a pointer is about a unit, or a reservoir, that is left out."""
        if (unit := self.owner(key)) is not None:
            return unit not in self.kinds
        return self._skips_reservoirs and key.parameter == "Natural_Inflow"

    def _limits(self, name: str, series: Series) -> tuple[Floats, Floats]:
        unit, renewable = self.units[name], self.kinds[name] == "renewable"
        least, most = (series.get(Key("Generator", name, k)) for k in ("PMin MW", "PMax MW"))
        stated = (unit.given("PMin MW") or 0.0, unit.given("PMax MW"))
        if stated[1] is not None and stated[0] > stated[1]:
            raise unit.fault("PMin MW", f"is {stated[0]:g}, above PMax MW; lower it")
        if most is None:
            most = constant(unit.number("PMax MW"))
            self._noted["flat"] += [name] * renewable
        least = constant(stated[0]) if least is None else least
        # A thermal unit that cannot reach its minimum is out, unless that is only rounding.
        if (over := (least > most) & (renewable | (least <= most + 1e-6))).any():
            self._noted["clipped"] += [name] * bool((over & (least > most + 1e-6)).any())
            least = np.where(over, most, least)
        return least, most

    def _renewable(self, name: str, series: Series) -> Table:
        least, most = self._limits(name, series)
        table = {"kind": "renewable", "available": as_series(most)}
        if least.any():
            table["must_take"] = as_series(least)
        if upkeep := self.units[name].given("VOM"):
            table["cost_linear"] = upkeep
        return table

    def _thermal(self, name: str, series: Series, status: thermal.InitialStatus) -> Table:
        unit, (least, most) = self.units[name], self._limits(name, series)
        if unit.given(thermal.CO2) is None:
            self._noted["no CO2"].append(name)
        table = thermal.fields(name, unit, least, status, self._omissions)
        if "commitment" in table and thermal.has_untimed_start(unit):
            self._noted["untimed"].append(name)
        limits = {"min_power": as_series(least)} if "commitment" in table else {}
        return limits | {"max_power": as_series(most)} | table

    def _store(self, name: str, series: Series) -> Table:
        unit, head = self.units[name], self._heads.get(name)
        if head is None:
            cause = f"is {name!r}, which has no head reservoir in storage.csv; add one"
            raise unit.fault("GEN UID", f"{cause}, or give --leave-out {self.kinds[name]}")
        volume, initial = head.number("Max Volume GWh"), head.given("Initial Volume GWh") or 0.0
        if initial > volume:
            raise head.fault("Initial Volume GWh", "is above Max Volume GWh; lower it")
        table: Table = {"kind": "battery", "max_power": unit.number("PMax MW"), "max_charge": 0.0}
        table |= {"capacity": 1000 * volume, "initial_energy": 1000 * initial}
        for key in self._inflow_keys(name):
            if (inflow := series.get(key, name)) is not None:
                table.setdefault("inflow", as_series(inflow))
        if self.kinds[name] == "csp":
            self._noted["csp"].append(name)
        else:
            pump = unit.given("Pump Load MW")
            table["max_charge"] = table["max_power"] if pump is None else pump
            if not 1 < (percent := unit.number(column := "Storage Roundtrip Efficiency")) <= 100:
                raise unit.fault(column, f"is {percent:g}; give a percentage, such as 85")
            table["charge_efficiency"] = percent / 100
        if upkeep := unit.given("VOM"):
            table["wear_cost"] = upkeep
        return table

    def agents(self, series: Series) -> list[Table]:
        status, agents = thermal.InitialStatus(self._folder, self.units, self._file_notes), []
        for name, kind in self.kinds.items():
            if kind in ("storage", "csp"):
                table = self._store(name, series)
            else:
                self._noted["reservoir"] += [name] * (name in self._heads)
                if kind == "thermal":
                    table = self._thermal(name, series, status)
                else:
                    table = self._renewable(name, series)
            unit = self.units[name]
            table |= technology(*map(unit.text, ("Category", "Fuel", "Unit Type")))
            bus = unit.name("Bus ID")
            agents.append({"name": name, "kind": table["kind"], "bus": bus} | table)
        if not self._omissions.asked("commitment"):
            self._noted["no status"] = status.defaulted
        elif relaxed := [name for name, kind in self.kinds.items() if kind == "thermal"]:
            what = "minimum power, minimum times, and start and stop costs"
            self._omissions.add("commitment", what, relaxed)
        return agents

    def add_outage_rates(self, agents: list[Table]) -> None:
        for agent in agents:
            rates = thermal.outage_rates(self.units[agent["name"]])
            if "commitment" in agent:
                agent["commitment"] |= rates
            elif rates:
                self._noted["never out"].append(agent["name"])

    def notes(self) -> list[str]:
        noted = self._noted
        notes = [text.format(listing(noted[k], 3)) for k, text in _NOTES.items() if noted[k]]
        gen = next((unit.table for unit in self.units.values()), None)
        if others := [p for p in _POLLUTANTS if gen and gen.has(f"Emissions {p} Lbs/MMBTU")]:
            notes.append(
                "Emissions are tonnes of CO2, at each unit's average heat rate at full power. "
                f"Those of {', '.join(others)} are left out."
            )
        return notes
