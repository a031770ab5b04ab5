"""Reads a PyPSA network, through PyPSA, as its linear optimal power flow does."""

import logging
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.importers.omissions import Names, Omissions
from gridbid.importers.pypsa_features import find_omissions
from gridbid.scenario import Draft
from protocol.arrays import Floats
from protocol.errors import InputError

Table = dict[str, Any]
BASE_POWER = 100.0
UNLIMITED = 1e12


def _load(path: Path) -> Any:
    if path.is_dir() and not (path / "buses.csv").exists():
        raise InputError(f"{path}: has no buses.csv, so it is not a PyPSA network")
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    try:
        import pypsa
    except ImportError:
        raise InputError(f"{path}: reading it needs PyPSA; install gridbid[pypsa]") from None
    logging.getLogger("pypsa").setLevel(logging.ERROR)
    try:
        with pypsa.option_context("general.allow_network_requests", False):
            network = pypsa.Network(path.absolute())
            network.calculate_dependent_values()
    except Exception as error:  # PyPSA passes on whatever pandas and netCDF raise.
        raise InputError(f"{path}: PyPSA cannot read it: {type(error).__name__}: {error}") from None
    if network.has_scenarios or network.has_investment_periods:
        raise InputError(f"{path}: has scenarios or investment periods; export a single one")
    return network


def _series(values: Floats) -> float | list[float]:
    values = np.clip(values, -UNLIMITED, UNLIMITED) + 0.0
    return float(values[0]) if (values == values[0]).all() else list(values.tolist())


class _Reader:
    def __init__(self, network: Any, hours: float) -> None:
        self._network, self._hours = network, hours

    def _rows(self, component: str, *varying: str) -> Iterator[tuple[Any, ...]]:
        """Each active item's fixed attributes, and then the series asked for."""
        static = self._network.components[component].static
        dense = [
            self._network.get_switchable_as_dense(component, name)[static.index].to_numpy(float).T
            for name in varying
        ]
        return (row for row in zip(static.itertuples(), *dense, strict=True) if row[0].active)

    def agents(self) -> list[Table]:
        names, agents = Names(), []
        for what, rows in (
            ("generator", self._generators()),
            ("storage", self._storage()),
            ("load", self._loads()),
        ):
            for item, table in rows:
                name = names.claim(str(item.Index), what)
                agents.append({"name": name, "bus": str(item.bus), **table})
        return agents

    def _generators(self) -> Iterator[tuple[Any, Table]]:
        for item, least, most, fixed, cost in self._rows(
            "Generator", "p_min_pu", "p_max_pu", "p_set", "marginal_cost"
        ):
            size = min(item.p_nom, UNLIMITED)
            table = {
                "kind": "generator",
                "min_power": _series(np.where(np.isnan(fixed), least * size, fixed)),
                "max_power": _series(np.where(np.isnan(fixed), most * size, fixed)),
                "cost_linear": _series(cost),
                "cost_quadratic": item.marginal_cost_quadratic,
            }
            for field, share in (
                ("ramp_up", item.ramp_limit_up),
                ("ramp_down", item.ramp_limit_down),
            ):
                if np.isfinite(share):
                    table[field] = share * size / self._hours
            if np.isfinite(getattr(item, "p_init", np.nan)):
                table["initial_power"] = item.p_init
            yield item, table

    def _storage(self) -> Iterator[tuple[Any, Table]]:
        for item, inflow in self._rows("StorageUnit", "inflow"):
            yield (
                item,
                {
                    **self._store(item, item.p_nom * item.max_hours, item.state_of_charge_initial),
                    "max_power": item.p_nom * item.p_max_pu,
                    "max_charge": -item.p_nom * item.p_min_pu + 0.0,
                    "charge_efficiency": item.efficiency_store if item.p_min_pu else 1.0,
                    "discharge_efficiency": item.efficiency_dispatch,
                    "wear_cost": item.marginal_cost,
                    "inflow": _series(inflow),
                },
            )
        for (item,) in self._rows("Store"):
            capacity = min(item.e_nom * item.e_max_pu, UNLIMITED * min(self._hours, 1))
            yield (
                item,
                self._store(item, capacity, item.e_initial) | {"max_power": capacity / self._hours},
            )

    def _store(self, item: Any, capacity: float, initial: float) -> Table:
        # PyPSA takes no standing loss from the initial energy in the first snapshot.
        kept = (1 - item.standing_loss) ** self._hours
        return {
            "kind": "battery",
            "capacity": capacity,
            "initial_energy": min(initial / kept, max(capacity, initial)) if kept > 0 else initial,
            "final_energy": 0.0,
            "self_discharge": item.standing_loss,
        }

    def _loads(self) -> Iterator[tuple[Any, Table]]:
        for item, demand in self._rows("Load", "p_set"):
            if demand.min() < 0:
                fixed = _series(-demand)
                yield item, {"kind": "generator", "min_power": fixed, "max_power": fixed}
            else:
                yield item, {"kind": "load", "demand": _series(demand)}

    def grid(self) -> Table:
        names, buses = Names(), self._network.components["Bus"].static

        def ends(item: Any, what: str) -> Table:
            name = names.claim(str(item.Index), what)
            return {"name": name, "from_bus": str(item.bus0), "to_bus": str(item.bus1)}

        def passive(item: Any, what: str) -> Table:
            direct = buses.carrier.get(item.bus0) == "DC"
            table = ends(item, what) | {
                "reactance": BASE_POWER * (item.r_pu_eff if direct else item.x_pu_eff)
            }
            if getattr(item, "phase_shift", 0):
                table["phase_shift"] = item.phase_shift
            return table | ({"limit": item.s_nom * item.s_max_pu} if item.s_nom < UNLIMITED else {})

        def link(item: Any) -> Table:
            size, lossy = min(item.p_nom, UNLIMITED), item.efficiency != 1
            least = max(item.p_min_pu, 0.0) if lossy else item.p_min_pu
            limits = {"max_power": size * item.p_max_pu, "min_power": size * least}
            return ends(item, "link") | limits | {"efficiency": min(item.efficiency, 1.0)}

        return {
            "base_power": BASE_POWER,
            "buses": [str(name) for name in buses.index],
            "lines": [passive(item, "line") for (item,) in self._rows("Line")],
            "transformers": [passive(item, "transformer") for (item,) in self._rows("Transformer")],
            "links": [link(item) for (item,) in self._rows("Link")],
        }


def _market(network: Any, hours: float) -> Table:
    market: Table = {
        "periods": len(network.snapshots),
        "step_minutes": 60 * hours,
        "power_unit": "MW",
    }
    times = network.snapshots
    if times.dtype.kind == "M" and (np.diff(times.values) / np.timedelta64(1, "h") == hours).all():
        market["start"] = times[0].isoformat()
    return market


def read(path: Path, leave_out: Collection[str]) -> Draft:
    with warnings.catch_warnings(action="ignore"):
        network = _load(path)
        omissions = Omissions(str(path), leave_out)
        find_omissions(network, omissions)
        notes = omissions.notes()
        hours = float(network.snapshot_weightings["objective"].iloc[0])
        reader = _Reader(network, hours)
        document = {"market": _market(network, hours), "network": reader.grid()}
        agents = reader.agents()
    if len(network.components["StorageUnit"].static):
        notes.append(
            "Storage units divide a period between charging and discharging, where PyPSA lets them "
            "do both at full power. That can matter only at negative prices."
        )
    return Draft(document | {"agents": agents}, str(path), notes=notes)
