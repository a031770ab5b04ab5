"""A pandapower network's buses, switches and branches, as a scenario's [network]."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

from scipy.cluster.hierarchy import DisjointSet

from gridbid.importers.omissions import Omissions
from gridbid.importers.pandapower import branches
from gridbid.importers.pandapower.tables import Element, Net
from gridbid.scenario.document import Table
from protocol.errors import in_file, listing

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
}
NO_LIMIT = 2.0  # Per unit. pandapower's own mark for a voltage that is free.


class Grid:
    """Buses are named by their index. Those that closed switches join become the lowest of them."""

    def __init__(self, net: Net, omissions: Omissions) -> None:
        self._net, self._omissions, self.notes = net, omissions, list[str]()
        self.base, self.buses = net.setting("sn_mva"), {r.index: r for r in net.rows("bus")}
        live = [row.index for row in net.in_service("bus")]
        self._switches = list(net.rows("switch"))
        joined, self._live = DisjointSet(live), set(live)
        for row in self._bus_switches():
            if not row.number("z_ohm", 0):
                joined.merge(*(self.index(row, end) for end in ENDS["switch"]))
        self.bus_of = {bus: str(min(own)) for own in joined.subsets() for bus in own}
        slack_gens = (row for row in net.in_service("gen") if row.flag("slack"))
        self.sources = self.connected([*net.in_service("ext_grid"), *slack_gens])
        if not self.sources:
            raise in_file(net.source).error("has no ext_grid in service, so no slack bus; add one")
        self.branches = list(self._branches())
        self._keep_supplied()
        if merged := [str(k) for k, name in sorted(self.bus_of.items()) if str(k) != name]:
            self.notes.append(
                f"Closed switches join the buses {listing(merged, 6)} to others with lower "
                "numbers, whose names they take."
            )

    def index(self, row: Element, column: str = "bus") -> int:
        if (bus := row.number(column)) not in self.buses:
            raise row.error(column, f"is {bus:g}, which is not in the bus table; add it")
        return int(bus)

    def bus(self, row: Element) -> str:
        return self.bus_of[self.index(row)]

    def kv(self, row: Element, column: str = "bus") -> float:
        return self.buses[self.index(row, column)].positive("vn_kv")

    def connected(self, rows: Iterable[Element]) -> list[Element]:
        return [row for row in rows if self.index(row) in self.bus_of]

    def _bus_switches(self) -> Iterator[Element]:
        for row in self._switches:
            closed = row.get("et") == "b" and row.flag("closed", default=True)
            if closed and {self.index(row, end) for end in ENDS["switch"]} <= self._live:
                yield row

    def _branches(self) -> Iterator[tuple[Element, Table]]:
        """A branch that is open at one end stays, with a bus of its own there, for its charging."""
        net, base, omissions = self._net, self.base, self._omissions
        opened = {
            (str(row.get("et")), row.number("element"), row.number("bus"))
            for row in self._switches
            if not row.flag("closed", default=True)
        }
        rows = [row for table in ("line", "trafo", "impedance") for row in net.in_service(table)]
        for row in [*rows, *(row for row in self._bus_switches() if row.number("z_ohm", 0))]:
            buses = [self.index(row, end) for end in ENDS[row.table]]
            if row.table != "line" and not {*buses} <= self._live:
                continue
            start, end = (
                self.bus_of[bus]
                if bus in self._live and (row.table[0], row.index, bus) not in opened
                else f"{row.name} open end"
                for bus in buses
            )
            kv = [self.kv(row, end) for end in ENDS[row.table]]
            if start == end:
                if not start.endswith("end"):
                    self.notes.append(f"Both ends of {row.name} are one bus, so it is left out.")
                continue
            if row.table == "line":
                fields = branches.line(row, kv[0], base, net.setting("f_hz"))
            elif row.table == "trafo":
                fields = branches.transformer(row, kv, base, omissions)
            elif row.table == "impedance":
                fields = branches.impedance(row, base, omissions)
            else:
                fields = branches.switch(row, kv[0], base)
            yield row, {"name": row.name, "from_bus": start, "to_bus": end} | fields

    def _keep_supplied(self) -> None:
        ends = [(table["from_bus"], table["to_bus"]) for _, table in self.branches]
        slacks = [self.bus(row) for row in self.sources]
        own = (self.bus_of[bus] for bus in sorted(self.bus_of))
        names = list(dict.fromkeys([*slacks, *own, *(bus for pair in ends for bus in pair)]))
        islands = DisjointSet(names)
        for pair in ends:
            islands.merge(*pair)
        supplied = {islands[bus] for bus in slacks}
        if len(supplied) < len({*slacks}):
            what = "several slack buses in one island, of which only the first can hold its voltage"
            self._omissions.add("voltage-control", what, dict.fromkeys(slacks))
        self.names = [bus for bus in names if islands[bus] in supplied]
        if lost := [str(k) for k, bus in self.bus_of.items() if islands[bus] not in supplied]:
            self.notes.append(
                f"No ext_grid supplies the buses {listing(lost, 6)}. As in pandapower, they and "
                "all that is on them play no part."
            )
        self.bus_of = {k: bus for k, bus in self.bus_of.items() if islands[bus] in supplied}
        self.branches = [own for own in self.branches if islands[own[1]["from_bus"]] in supplied]

    def shunt(self, row: Element) -> complex:
        """What it draws at 1 per unit."""
        kv = self.kv(row)
        times = row.number("step", 1) * (kv / row.positive("vn_kv", kv)) ** 2
        return complex(row.number("p_mw", 0), row.number("q_mvar")) * times

    def _shunts(self) -> dict[str, list[float]]:
        drawn: dict[str, complex] = {}
        for row in self.connected(self._net.in_service("shunt")):
            if row.flag("step_dependency_table"):
                self._omissions.add("tap-tables", "a shunt that follows a table", [row.name])
            drawn[self.bus(row)] = drawn.get(self.bus(row), 0) + self.shunt(row)
        return {bus: [power.real, power.imag] for bus, power in drawn.items()}

    def _voltage_limits(self) -> dict[str, list[float]]:
        bands: dict[str, list[float]] = {}
        for index, bus in sorted(self.bus_of.items()):
            row, (low, high) = self.buses[index], bands.get(bus, [0.0, NO_LIMIT])
            low = max(low, row.number("min_vm_pu", -math.inf))
            bands[bus] = [low, min(high, row.number("max_vm_pu", math.inf))]
        slacks = {self.bus(row) for row in self.sources}
        return {k: band for k, band in bands.items() if k not in slacks and band != [0, NO_LIMIT]}

    def _coordinates(self) -> dict[str, list[float]]:
        """They are only for the map, so what cannot be read is passed over."""
        places = {row.index: [row.get("x"), row.get("y")] for row in self._net.rows("bus_geodata")}
        for index, row in self.buses.items():
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                places[index] = list(json.loads(row.get("geo"))["coordinates"][:2])
        return {
            str(index): place
            for index, place in places.items()
            if self.bus_of.get(index) == str(index) and len(place) == 2
            if all(isinstance(value, int | float) and abs(value) < 1e12 for value in place)
        }

    def table(self) -> Table:
        held = [row.positive("vm_pu", 1) for row in self.sources]
        if len({*held}) > 1:
            what = "slack buses at different voltages, which would all take the first one's"
            self._omissions.add("voltage-control", what, (row.name for row in self.sources))
        if idle := [row.name for row, _ in self.branches if branches.tap_is_idle(row)]:
            self.notes.append(
                f"As in pandapower, the tap position of {listing(idle, 3)} has no effect without a "
                "tap_changer_type."
            )
        network: Table = {"power_flow": "ac", "ratings": "current", "base_power": self.base}
        network |= {"buses": self.names, "slack": self.names[0], "slack_voltage": held[0]}
        given = {
            "bus_voltages": self._voltage_limits(),
            "shunts": self._shunts(),
            "coordinates": self._coordinates(),
            "lines": [table for row, table in self.branches if row.table != "trafo"],
            "transformers": [table for row, table in self.branches if row.table == "trafo"],
        }
        return network | {field: value for field, value in given.items() if value}
