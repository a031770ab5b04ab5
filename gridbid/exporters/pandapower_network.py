"""Writes one period of a run's results into the pandapower network that it was read from."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbid.importers.omissions import Omissions, left_out
from gridbid.importers.pandapower import tables
from gridbid.importers.pandapower.agents import SIGNS, Agents
from gridbid.importers.pandapower.branches import full_load
from gridbid.importers.pandapower.grid import ENDS, Grid
from gridbid.importers.pandapower.reader import parts
from gridbid.importers.pandapower.tables import Net
from gridbid.results.summary import AnySummary, Summary
from protocol.errors import InputError

_DTYPES = ("bool", "boolean", "float64", "int32", "int64", "Int64", "uint32")
_SETTINGS = ("name", "f_hz", "sn_mva", "version", "format_version")


def _rebuilt(net: Net) -> Any:
    """From a file's tables alone, so that no code which the file names is run."""
    try:
        import pandapower
    except ImportError:
        raise InputError("to_pandapower needs pandapower; install gridbid[pandapower]") from None

    def frame(own: tables.Frame) -> Any:
        kinds = {k: kind for k, kind in own.dtypes.items() if k in own.columns and kind in _DTYPES}
        return pd.DataFrame(own.data, own.index, own.columns).astype(kinds)

    network = pandapower.create_empty_network()
    network.update(
        {k: frame(own) for k, own in net.frames.items() if own.data and k != "controller"}
    )
    settings = {name: net.settings.get(name) for name in _SETTINGS}
    network.update({k: v for k, v in settings.items() if isinstance(v, str | int | float)})
    if net.profiles:
        network["profiles"] = {name: frame(own) for name, own in net.profiles.items()}
    pandapower.convert_format(network)
    return network


def _network(given: Any, summary: Summary) -> Any:
    if isinstance(given, dict) and "bus" in given:
        return given
    if given is not None and not isinstance(given, str | Path):
        raise InputError(f"to_pandapower takes a network or its path, not {type(given).__name__}")
    if (source := str(summary.input if given is None else given)).startswith(tables.SIMBENCH):
        return tables.simbench_network(source)
    if not (Path(source).is_file() and tables.is_network(Path(source))):
        raise InputError(
            f"{source}: is not a pandapower network here; give to_pandapower the network that was "
            "run, or its path"
        )
    return _rebuilt(tables.from_file(Path(source)))


class _Solution:
    """By pandapower's table of results, and then by index and column."""

    def __init__(self, grid: Grid, table: Callable[[str], Any], period: int) -> None:
        self._grid, self._tables = grid, dict[str, Any]()
        self.results: dict[str, dict[int, dict[str, float]]] = {}
        keys = {"voltages": "bus", "prices": "bus", "dispatch": "agent", "flows": "branch"}
        for name, key in keys.items():
            rows = (whole := table(name))[whole.period == period]
            if rows.duplicated(key).any():
                raise InputError(
                    "these results have several paths or branches, and a pandapower network holds "
                    "one; run with one path, in plan or a rolling mode"
                )
            self._tables[name] = rows.set_index(key).to_dict("index")
        # What each bus takes from its branches, less what its elements are known to draw.
        self._left = dict.fromkeys(grid.names, 0j)
        self._drawn = dict.fromkeys(grid.bus_of, 0j)

    def _find(self, table: str, name: str) -> dict[str, float]:
        if name not in self._tables[table]:
            raise InputError(
                f"these results have no {table} for {name!r}; give the network that was run"
            )
        found: dict[str, float] = self._tables[table][name]
        return found

    def add_branches(self) -> None:
        for row, table in self._grid.branches:
            own, result, loading = self._find("flows", row.name), dict[str, float](), 0.0
            middle = complex(own["flow"], own["reactive"])
            lost = complex(own["loss"], own["reactive_loss"])
            for k, power in enumerate((middle + lost / 2, lost / 2 - middle)):
                column, bus = ENDS[row.table][k], table[("from_bus", "to_bus")[k]]
                end, kv = column.removesuffix("_bus"), self._grid.kv(row, column)
                self._left[bus] -= power
                voltage, angle = (self._find("voltages", bus)[key] for key in ("voltage", "angle"))
                result |= {f"p_{end}_mw": power.real, f"q_{end}_mvar": power.imag}
                result |= {f"vm_{end}_pu": voltage, f"va_{end}_degree": angle}
                result[f"i_{end}_ka"] = current = abs(power) / voltage / kv / math.sqrt(3)
                result["i_ka"] = max(result.get("i_ka", 0), current)
                if row.table in ("line", "trafo"):
                    per_kv = 1 if row.table == "line" else row.positive(f"vn_{end}_kv")
                    loading = max(loading, abs(power) / voltage / full_load(row, kv / per_kv))
            result |= {"pl_mw": lost.real, "ql_mvar": lost.imag, "loading_percent": 100 * loading}
            if row.table != "switch":
                self.results.setdefault(row.table, {})[row.index] = result

    def _draw(self, row: tables.Element, drawn: complex, **more: float) -> None:
        self._left[self._grid.bus(row)] -= drawn
        self._drawn[self._grid.index(row)] += drawn
        own = drawn * -SIGNS.get(row.table, -1)
        result = {"p_mw": own.real + 0.0, "q_mvar": own.imag + 0.0} | more
        self.results.setdefault(row.table, {})[row.index] = result

    def add_elements(self, net: Net, agents: Agents, period: int) -> None:
        grid = self._grid
        for row in grid.connected(net.in_service("shunt")):
            voltage = self._find("voltages", grid.bus(row))["voltage"]
            self._draw(row, grid.shunt(row) * voltage**2, vm_pu=voltage)
        sources = {row.name for row in grid.sources}
        pairs = zip(agents.elements, agents.tables, strict=True)
        for row, table in sorted(pairs, key=lambda pair: pair[0].name in sources):
            reactive = np.take(table.get("reactive", 0.0), period, mode="clip")
            reactive = self._left[grid.bus(row)].imag if row.name in sources else reactive
            at = self._find("voltages", grid.bus(row))
            drawn = complex(-self._find("dispatch", row.name)["power"], reactive)
            self._draw(row, drawn, vm_pu=at["voltage"], va_degree=at["angle"])

    def add_buses(self) -> None:
        """Agents that were added to the network count in their bus's power."""
        self.results["bus"] = {}
        for index, bus in self._grid.bus_of.items():
            at, prices = self._find("voltages", bus), self._find("prices", bus)
            drawn = self._drawn[index] + self._left[bus] * (bus == str(index))
            result = {"vm_pu": at["voltage"], "va_degree": at["angle"]}
            result |= {"p_mw": drawn.real, "q_mvar": drawn.imag}
            result |= {"lam_p": prices["price"], "lam_q": prices["reactive_price"]}
            self.results["bus"][index] = result


def write_back(given: Any, summary: AnySummary, table: Callable[[str], Any], period: int) -> Any:
    """`given` is a network, a path, or None for the run's input. `table` reads a result table."""
    if summary.status != "cleared":
        raise InputError(f"the run is {summary.status}, so it has no results to write")
    if not (isinstance(summary, Summary) and summary.voltage):
        raise InputError("to_pandapower needs the results of one whole run with an AC power flow")
    market = summary.market
    if type(period) is not int or not 0 <= period < market.periods:
        raise InputError(f"period is {period!r}; give 0 to {market.periods - 1}")
    network = _network(given, summary)
    net, dropped = tables.from_object(network, "the network"), left_out(summary.notes)
    chosen: dict[str, Any] = {}
    if net.profiles and market.start and "profiles" not in dropped:
        chosen = {"start": market.start[:10], "step_minutes": market.step_minutes}
        chosen["periods"] = period + 1
    grid, _, agents = parts(net, Omissions(net.source, dropped), **chosen)
    solution = _Solution(grid, table, period)
    solution.add_branches()
    solution.add_elements(net, agents, period)
    solution.add_buses()
    for name in {"line", "trafo", "impedance", "shunt", *SIGNS, "bus"}:
        columns = [*network[f"res_{name}"].columns, *["lam_p", "lam_q"] * (name == "bus")]
        found = pd.DataFrame.from_dict(solution.results.get(name, {}), "index", float)
        network[f"res_{name}"] = found.reindex(
            network[name].index, columns=[*dict.fromkeys(columns)]
        )
    network["converged"] = network["OPF_converged"] = True
    if summary.welfare is not None and market.periods == 1:
        network["res_cost"] = -summary.welfare * 60 / market.step_minutes
    return network
