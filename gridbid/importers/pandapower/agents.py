"""A pandapower network's loads, generators, stores and external grids, as agents."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gridbid.importers.labels import technology
from gridbid.importers.omissions import Omissions
from gridbid.importers.pandapower.grid import Grid
from gridbid.importers.pandapower.profiles import Profiles
from gridbid.importers.pandapower.tables import Element, Net
from gridbid.scenario.document import Table
from protocol.arrays import Floats
from protocol.errors import listing

SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}  # Of what each injects.
DEFAULT_PRICE = 100.0
_OF_VOLTAGE = [f"const_{part}{of}_percent" for part in "zi" for of in ("", "_p", "_q")]


def _series(values: Floats) -> float | list[float]:
    listed: list[float] = (values + 0.0).tolist()
    return listed if len({*listed}) > 1 else listed[0]


class Agents:
    def __init__(self, net: Net, grid: Grid, profiles: Profiles, omissions: Omissions) -> None:
        self._grid, self._profiles, self._omissions = grid, profiles, omissions
        rows = [*net.rows("poly_cost"), *net.rows("pwl_cost")]
        self._costs: dict[str, list[Element]] = {}
        for row in rows:
            self._costs.setdefault(f"{row.get('et')}-{row.number('element'):.0f}", []).append(row)
        self._sources = {row.name for row in grid.sources}
        self.elements = [row for table in SIGNS for row in grid.connected(net.in_service(table))]
        self._fixed_reactive: list[str] = []
        self.tables = [self._agent(row) for row in self.elements]

    def notes(self) -> Iterator[str]:
        if not self._costs:
            yield (
                f"The network has no costs. So the external grid buys and sells at "
                f"{DEFAULT_PRICE:g}, and a static generator may be curtailed, at no cost, unless "
                "its controllable is false."
            )
        if self._fixed_reactive:
            yield (
                f"The market trades only real power, so {listing(self._fixed_reactive, 3)} keep "
                "their q_mvar, within their limits, where pandapower's OPF would choose it."
            )
        sources = self._grid.sources
        if any(row.get(f"{end}_q_mvar") is not None for row in sources for end in ("min", "max")):
            yield "A slack bus supplies any reactive power, so its limits on that play no part."

    def _agent(self, row: Element) -> Table:
        table: Table = {"name": row.name, "bus": self._grid.bus(row)}
        if row.name in self._sources:
            return table | self._source(row)
        if row.table == "gen":
            what = "a generator that holds its voltage, and would have no reactive power"
            self._omissions.add("voltage-control", what, [row.name])
        if any(row.number(column, 0) for column in _OF_VOLTAGE):
            self._omissions.add("voltage-dependence", "a load that follows its voltage", [row.name])
        sign, scaling, is_load = SIGNS[row.table], row.number("scaling", 1), row.table == "load"
        shape = self._profiles.of(row, "_pload" * is_load)
        reactive = np.array([row.number("q_mvar", 0) * scaling])
        reactive = reactive * self._profiles.of(row, "_qload") if is_load else reactive
        is_gen, has_range = row.table == "gen", row.get("max_p_mw") is not None
        if row.flag("controllable", default=is_gen) and (has_range or not is_gen):
            low, high = row.number("min_q_mvar", -math.inf), row.number("max_q_mvar", math.inf)
            self._fixed_reactive += [row.name] * (low < high)
            reactive, table = np.clip(reactive, low, high), table | self._flexible(row, shape)
        else:
            table |= self._scheduled(row, sign * row.number("p_mw") * scaling * shape)
        table |= {"reactive": _series(-sign * reactive)} if reactive.any() else {}
        return table | (technology(row.get("type")) if sign > 0 and self._profiles else {})

    def _source(self, row: Element) -> Table:
        least, most = row.number("min_p_mw", -math.inf), row.number("max_p_mw", math.inf)
        costs = self._cost(row) if self._costs else {"cost_linear": DEFAULT_PRICE}
        if costs.keys() <= {"cost_linear"} and least <= 0 <= most:
            price = costs.get("cost_linear", 0.0)
            return {"kind": "grid", "price": price, "max_import": most, "max_export": 0.0 - least}
        return {"kind": "generator", "min_power": least, "max_power": most} | costs

    def _scheduled(self, row: Element, power: Floats) -> Table:
        if row.table == "sgen" and not self._costs and row.get("controllable") is None:
            least = np.minimum(power, 0)  # A turbine that stands still draws a little.
            if least.any():
                return {
                    "kind": "generator",
                    "min_power": _series(least),
                    "max_power": _series(power),
                }
            return {"kind": "renewable", "available": _series(power)}
        if power.max() <= 0 and row.table == "load":
            return {"kind": "load", "demand": _series(-power)}
        return {"kind": "generator", "min_power": _series(power), "max_power": _series(power)}

    def _flexible(self, row: Element, shape: Floats) -> Table:
        """A profile scales the upper limit of a plant or a load."""
        least, most = row.number("min_p_mw", -math.inf), row.number("max_p_mw", math.inf)
        if least > most or math.isinf(most - least):
            raise row.error("min_p_mw", "and max_p_mw must be a range, since it is controllable")
        if row.table == "storage" and self._profiles:
            capacity, costs = row.positive("max_e_mwh"), self._cost(row)
            return costs | {
                "kind": "battery",
                "max_power": max(0.0 - least, 0.0),
                "max_charge": max(most, 0.0),
                "capacity": capacity,
                "min_energy": row.number("min_e_mwh", 0),
                "initial_energy": capacity * row.number("soc_percent", 50) / 100,
            }
        ends = SIGNS[row.table] * np.array([np.minimum(least, most * shape), most * shape])
        limits = {"min_power": _series(ends.min(axis=0)), "max_power": _series(ends.max(axis=0))}
        return {"kind": "generator"} | limits | self._cost(row)

    def _cost(self, row: Element) -> Table:
        """As pandapower's OPF states it, which negates all three terms for a load or a store."""
        sign, fields = SIGNS[row.table], dict[str, object]()
        for cost in self._costs.get(row.name, ()):
            reactive = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
            if cost.get("power_type") == "q" or any(cost.number(each, 0) for each in reactive):
                self._omissions.add("reactive-cost", "a cost of reactive power", [row.name])
            if cost.table == "poly_cost":
                columns = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
                fixed, linear, quadratic = (sign * cost.number(column, 0) for column in columns)
                if quadratic < 0:
                    self._omissions.add("non-convex-cost", "a concave quadratic cost", [row.name])
                terms = {"fixed": fixed, "linear": linear, "quadratic": max(quadratic, 0)}
                fields |= {f"cost_{term}": value for term, value in terms.items() if value}
            elif cost.get("power_type") != "q":
                fields |= self._curve(row, cost)
        return fields

    def _curve(self, row: Element, cost: Element) -> Table:
        try:
            starts, ends, slopes = np.array(cost.get("points"), float).T
            whole = (starts[1:] == ends[:-1]).all() and (starts < ends).all()
        except (TypeError, ValueError, IndexError):
            whole = False
        if not whole:
            raise cost.error("points", "must be adjoining ranges, each as [from, to, cost]")
        if SIGNS[row.table] < 0:
            what = "a piecewise cost of a load or a store"
            self._omissions.add("piecewise-demand", what, [row.name], "Give it a poly_cost.")
            return {}
        if any(later < slope for slope, later in pairwise(slopes)):
            self._omissions.add("non-convex-cost", "a cost that falls as power rises", [row.name])
            return {}
        totals = np.cumsum([starts[0] * slopes[0], *((ends - starts) * slopes)])
        return {"cost_curve": np.column_stack([[starts[0], *ends], totals]).tolist()}
