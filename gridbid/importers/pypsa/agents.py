"""A PyPSA network's generators, storage, loads and links as agents."""

import math
from collections.abc import Iterator

import numpy as np

from gridbid.importers.labels import technology
from gridbid.importers.pypsa.budgets import Budgets, ConstraintAccount
from gridbid.importers.pypsa.clock import Weightings
from gridbid.importers.pypsa.commitment import unit_fields
from gridbid.importers.pypsa.dispatch import Dispatch, written
from gridbid.importers.pypsa.grid import Grid
from gridbid.importers.pypsa.names import MarketNames
from gridbid.importers.pypsa.source import Item, Source, Table
from gridbid.importers.pypsa.storage import Storage
from protocol.arrays import Floats


def injections(item: Item) -> dict[str, Floats]:
    """What a link or a process injects at each of its buses, per unit of p."""
    rates: dict[str, Floats] = {}
    for _, bus, rate in item.ports():
        rates[bus] = rates.get(bus, 0.0) + rate
    return rates


def _converter(bus: str, rates: dict[str, Floats]) -> Table:
    """A converter with the net injections `rates`. It always draws 1 at its own bus."""
    outputs = rates | {bus: rates[bus] + 1}
    kept = {name: rate for name, rate in outputs.items() if name != bus or rate.any()}
    return {
        "kind": "converter",
        "bus": bus,
        "outputs": {name: written(rate) for name, rate in (kept or outputs).items()},
    }


class Agents:
    """Makes the agents' tables. Plain links, and any extra buses, are added to the grid."""

    def __init__(
        self, source: Source, clock: Weightings, names: MarketNames, budgets: Budgets, grid: Grid
    ) -> None:
        self._source, self._clock, self._hours, self._names = source, clock, clock.hours, names
        self._budgets, self._grid = budgets, grid

    def tables(self) -> list[Table]:
        return [
            *map(self._generator, self._source.items("Generator")),
            *self._storage(),
            *map(self._load, self._source.items("Load")),
            *self._links(),
            *map(self._account, self._budgets.accounts),
        ]

    def _named(self, item: Item, bus: str) -> Table:
        return {"name": self._names.agent[item.key], "bus": bus} | technology(item.carrier)

    def _accounts(self, item: Item) -> dict[str, Floats]:
        accounts = self._budgets.accounts
        return {each.bus: each.rates[item.key] for each in accounts if item.key in each.rates}

    def _at_bus(self, item: Item) -> dict[str, Floats]:
        return {str(item.bus): np.full_like(self._hours, item.sign)}

    def _is_unit(self, item: Item) -> bool:
        return bool(item.committable) and not self._source.omissions.asked("commitment")

    def _dispatched(self, item: Item, dispatch: Dispatch, sign: float = 1.0) -> Table:
        """The limits, ramps, costs and commitment of a generator, a link or a process."""
        fields = dispatch.fields(self._hours, sign)
        if not self._is_unit(item):
            return fields
        fields = {key: value for key, value in fields.items() if not key.startswith("ramp_")}
        return fields | unit_fields(self._source, item, self._clock)

    def _generator(self, item: Item) -> Table:
        table, sign = self._named(item, str(item.bus)) | {"kind": "generator"}, float(item.sign)
        if accounts := self._accounts(item):
            table |= _converter(str(item.bus), self._at_bus(item) | accounts)
            sign = 1.0
        table |= self._dispatched(item, Dispatch(self._source, item), sign)
        if rate := self._budgets.emissions.get(item.key):
            table["emissions"] = rate / sign
        if item.key in self._budgets.energy:
            totals = sorted(sign * total for total in self._budgets.energy[item.key])
            limits = zip(("min_energy", "max_energy"), totals, strict=True)
            table |= {name: total for name, total in limits if math.isfinite(total)}
        return table

    def _storage(self) -> Iterator[Table]:
        storage = Storage(self._source, self._hours, self._budgets)
        for item in self._source.items("StorageUnit", "Store"):
            battery, accounts = storage.battery(item), self._accounts(item)
            if item.sign == 1 and not accounts:
                yield self._named(item, str(item.bus)) | battery
                continue
            # A battery injects its power at one bus, so a converter passes that on.
            name = self._names.agent[item.key]
            inside = self._grid.add_bus(f"{name} (inside)")
            yield self._named(item, inside) | battery
            rates = {inside: -np.ones_like(self._hours)} | self._at_bus(item) | accounts
            charge = battery["max_charge" if "max_charge" in battery else "max_power"]
            yield {
                "name": self._names.agents.claim(f"{name} (terminal)", "converter"),
                **_converter(inside, rates),
                "min_power": -float(np.max(charge)),
                "max_power": float(np.max(battery["max_power"])),
            }

    def _load(self, item: Item) -> Table:
        table, demand = self._named(item, str(item.bus)), -item.sign * item.series("p_set")
        if demand.min() >= 0:
            return table | {"kind": "load", "demand": written(demand)}
        fixed = written(-demand)
        return table | {"kind": "generator", "min_power": fixed, "max_power": fixed}

    def _links(self) -> Iterator[Table]:
        for item in self._source.items("Link", "Process"):
            dispatch, rates = Dispatch(self._source, item), injections(item)
            plain = dispatch.is_plain and not self._is_unit(item)
            if item.key[0] == "Link" and len(item.ports()) == len(rates) == 2 and plain:
                low, high, share = dispatch.low[0], dispatch.high[0], rates[item.bus1]
                if (share == 1).all() or (
                    0 < share[0] < 1 and low >= 0 and (share == share[0]).all()
                ):
                    self._grid.add_link(item, float(low), float(high), float(share[0]))
                    continue
            table = self._named(item, str(item.bus0)) | _converter(str(item.bus0), rates)
            yield table | self._dispatched(item, dispatch)

    def _account(self, account: ConstraintAccount) -> Table:
        """A battery with no limits but on its last level, which is the total."""
        self._grid.table["buses"].append(account.bus)
        table = {
            "name": self._names.agents.claim(account.bus, "total"),
            "bus": account.bus,
            "kind": "battery",
            "capacity": math.inf,
            "max_power": math.inf,
            "initial_energy": 0.0,
            "min_energy": -math.inf,
            "final_energy": account.least,
        }
        if account.most < math.inf:
            table["max_energy"] = [math.inf] * (len(self._hours) - 1) + [account.most]
        return table | ({"emissions": -1.0} if account.emitted else {})
