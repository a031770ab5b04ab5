"""A PyPSA network's storage units and stores as batteries."""

import numpy as np

from gridbid.importers.limits import scaled
from gridbid.importers.pypsa.budgets import Budgets, is_cyclic
from gridbid.importers.pypsa.dispatch import INFEASIBLE, bounds, unless, written
from gridbid.importers.pypsa.source import Item, Source, Table
from protocol.arrays import Floats


def _initial(item: Item) -> float:
    return float(item.e_initial if item.key[0] == "Store" else item.state_of_charge_initial)


class Storage:
    def __init__(self, source: Source, hours: Floats, budgets: Budgets) -> None:
        self._source, self._hours, self._budgets = source, hours, budgets

    def battery(self, item: Item) -> Table:
        """Its fields, in terms of PyPSA's p, whatever its sign."""
        table = self._store(item) if item.key[0] == "Store" else self._unit(item)
        table |= unless(0, holding_cost=item.series("marginal_cost_storage"))
        rate = self._budgets.emissions.get(item.key)
        return {"kind": "battery", **table, **({"emissions": rate} if rate else {})}

    def _unit(self, item: Item) -> Table:
        capacity = np.full_like(self._hours, scaled(item.max_hours, item.p_nom))
        low, high = bounds(
            self._source, item, np.zeros_like(self._hours), capacity, "state_of_charge_set"
        )
        discharge = scaled(item.series("p_max_pu"), item.p_nom)
        charge = scaled(-item.series("p_min_pu"), item.p_nom)
        stored = item.series("efficiency_store")
        return {
            **self._energy(item, low, high),
            "max_power": written(discharge),
            "max_charge": written(charge),
            "simultaneous": True,
            "charge_efficiency": written(np.where(item.series("p_min_pu") < 0, stored, 1.0)),
            "discharge_efficiency": written(item.series("efficiency_dispatch")),
            "wear_cost": written(item.series("marginal_cost")),
            "inflow": written(item.series("inflow")),
            **unless(0, wear_quadratic=item.series("marginal_cost_quadratic")),
            **unless(0, spill_cost=item.series("spill_cost")),
            **self._set_power(item, -charge, discharge),
        }

    def _store(self, item: Item) -> Table:
        least, most = (scaled(item.series(name), item.e_nom) for name in ("e_min_pu", "e_max_pu"))
        low, high = bounds(self._source, item, least, most, "e_set")
        # A store has no limit on its power. This one is enough to cross all its levels at once.
        levels = np.concatenate([least, most, [0.0 if is_cyclic(item) else _initial(item), 0.0]])
        power = scaled(1 / self._hours.min(), np.ptp(levels)) * np.ones_like(self._hours)
        return {
            **self._energy(item, low, high),
            "max_power": written(power),
            **unless(0, cost_linear=item.series("marginal_cost")),
            **unless(0, cost_quadratic=item.series("marginal_cost_quadratic")),
            **self._set_power(item, -power, power),
        }

    def _set_power(self, item: Item, least: Floats, most: Floats) -> Table:
        if (free := np.isnan(item.series("p_set"))).all():
            return {}
        fixed, _ = bounds(self._source, item, least, most, "p_set")
        return {
            "min_injection": written(np.where(free, -np.inf, fixed)),
            "max_injection": written(np.where(free, np.inf, fixed)),
        }

    def _energy(self, item: Item, low: Floats, high: Floats) -> Table:
        """Its levels, where it starts and ends, and its standing loss."""
        loss, initial = item.series("standing_loss"), 0.0 if is_cyclic(item) else _initial(item)
        low, high = self._within_budgets(item, low, high)
        capacity = max(float(high.max()), initial, 0.0)
        if initial and loss[0]:
            # PyPSA takes no standing loss from the initial energy in the first snapshot. A loss
            # that stays one number suits every mode, so the start is raised where that is exact.
            kept = (1 - loss[0]) ** self._hours[0]
            if (loss == loss[0]).all() and kept > 0.01 and item.key not in self._budgets.emissions:
                initial /= float(kept)
            else:
                loss = np.append(0.0, loss[1:])
        ends = {"initial_energy": initial, "final_energy": float(low[-1])}
        return {
            "capacity": capacity,
            **({"cyclic": True} if is_cyclic(item) else ends),
            **unless(0, min_energy=low),
            **unless(capacity, max_energy=high),
            "self_discharge": written(loss),
        }

    def _within_budgets(self, item: Item, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """A global constraint that counts this storage alone is a limit on its last level."""
        low, high = low.copy(), high.copy()
        for name, least, most in self._budgets.drawdowns.get(item.key, []):
            low[-1] = max(low[-1], _initial(item) - most)
            high[-1] = min(high[-1], _initial(item) - least)
            if low[-1] > high[-1]:
                problem = f"needs a last level outside the limits of {item.key[1]!r}{INFEASIBLE}"
                self._source.refuse(("GlobalConstraint", name), "constant", problem)
        return low, high
