"""Limits on totals over the run: global constraints, and generators' e_sum_min and e_sum_max.

Each takes the first of these forms that states it exactly:

- the market's emissions cap, or a generator's own energy limits;
- a limit on the last level of the only storage that it counts;
- an account: a bus into which each member injects what it counts, with a battery that adds it up.
"""

import math
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from gridbid.importers.pypsa.clock import Weightings
from gridbid.importers.pypsa.dispatch import INFEASIBLE
from gridbid.importers.pypsa.names import MarketNames
from gridbid.importers.pypsa.source import Item, Key, Source
from gridbid.series.tables.sheets import folded
from protocol.arrays import Floats
from protocol.errors import listing
from protocol.market import LARGEST_NUMBER

FEATURE = "global-constraints"
_ON_DISPATCH = ("primary_energy", "operational_limit")
_ON_EXPANSION = (
    "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)


def is_cyclic(item: Item) -> bool:
    return bool(item.e_cyclic if item.key[0] == "Store" else item.cyclic_state_of_charge)


@dataclass(frozen=True)
class ConstraintAccount:
    bus: str
    least: float
    most: float
    rates: dict[Key, Floats]  # What each member injects, per unit of its p.
    constraint: str | None = None
    emitted: bool = False  # Its total counts toward the market's cap.


@dataclass(frozen=True)
class _Total:
    """least <= sum of rate * p * energy hours + sum of rate * (first level - last) <= most."""

    name: str
    least: float
    most: float
    generators: list[tuple[Item, Floats]]
    storage: list[tuple[Item, float]]


class Budgets:
    def __init__(self, source: Source, clock: Weightings, names: MarketNames) -> None:
        self._source, self._clock, self._names = source, clock, names
        self.cap: float | None = None
        self.capped: str | None = None  # The global constraint that is the cap.
        self.emissions: dict[Key, float] = {}  # Per unit of p, or of drawdown.
        self.energy: dict[Key, tuple[float, float]] = {}  # Of p, in cost hours.
        self.drawdowns: dict[Key, list[tuple[str, float, float]]] = {}
        self.accounts: list[ConstraintAccount] = []
        self._read_global_constraints()
        self._read_energy_sums()

    def _carrier(self, item: Item) -> str:
        if item.key[0] == "Store" and not item.carrier:
            return str(self._source.network.components["Bus"].static.carrier.get(item.bus, ""))
        return str(item.carrier)

    def _rates(self, constraint: Item) -> dict[str, float]:
        """By carrier."""
        attribute = constraint.carrier_attribute
        if constraint.type == "operational_limit":
            return {attribute: 1.0}
        carriers = self._source.network.components["Carrier"].static
        if attribute not in carriers or carriers[attribute].dtype.kind not in "fiub":
            problem = f"is {attribute!r}, but the carriers have no such column of numbers; add it"
            self._source.refuse(constraint.key, "carrier_attribute", problem)
            return {}
        rates = carriers[attribute].astype(float).fillna(0.0)
        for carrier in rates.index[rates.abs() > LARGEST_NUMBER][:1]:
            self._source.refuse(("Carrier", carrier), attribute, "is not finite; correct it")
        return dict(rates[rates != 0])

    def _misspelt(self, constraint: Item, rates: dict[str, float], items: list[Item]) -> None:
        known = self._source.network.components["Carrier"].static.index
        counted = {folded(carrier): carrier for carrier in rates}
        for carrier in sorted({self._carrier(item) for item in items} - {*known, *rates}):
            for near in get_close_matches(folded(carrier), counted, 1, 0.85):
                self._source.notes.append(
                    f"As in PyPSA, {constraint.Index!r} does not count the carrier {carrier!r}. "
                    f"Did you mean {counted[near]!r}?"
                )

    def _total(self, constraint: Item) -> _Total:
        rates, constant = self._rates(constraint), float(constraint.constant)
        items = self._source.items("Generator", "StorageUnit", "Store")
        self._misspelt(constraint, rates, items)
        generators, storage = [], []
        for item in items:
            if not (rate := float(rates.get(self._carrier(item), 0.0))):
                continue
            if item.key[0] != "Generator":
                storage += [] if is_cyclic(item) else [(item, rate)]
                continue
            efficiency = np.ones_like(self._clock.hours)
            if constraint.type == "primary_energy":
                efficiency = item.series("efficiency")
            if len(wrong := np.flatnonzero(~(abs(efficiency) > 0))):
                problem = f"is {efficiency[wrong[0]]:g}, and its fuel is counted; give above 0"
                self._source.refuse(item.key, "efficiency", problem, wrong[0])
            else:
                generators.append((item, rate / efficiency))
        least = -math.inf if constraint.sense == "<=" else constant
        most = math.inf if constraint.sense == ">=" else constant
        return _Total(constraint.Index, least, most, generators, storage)

    def _is_read(self, constraint: Item) -> bool:
        if constraint.type not in _ON_DISPATCH:
            if constraint.type not in _ON_EXPANSION:
                self._source.notes.append(
                    f"The global constraint {constraint.Index!r} is not read, as n.optimize() has "
                    f"no type {constraint.type!r}. Those that bind dispatch are "
                    f"{listing(list(_ON_DISPATCH))}."
                )
            return False
        sense, constant = constraint.sense, constraint.constant
        if sense not in ("<=", ">=", "==", "="):
            self._source.refuse(constraint.key, "sense", f"is {sense!r}; write <=, >= or ==")
        elif not math.isnan(constraint.investment_period):
            self._source.refuse(
                constraint.key, "investment_period", "is set, but there are none; remove it"
            )
        elif abs(constant) <= LARGEST_NUMBER:
            return True
        elif sense != ("<=" if constant > 0 else ">=") or math.isnan(constant):
            self._source.refuse(
                constraint.key, "constant", f"is {constant:g}; give a finite number"
            )
        return False

    def _open_account(self, total: _Total, constraint: str | None, emitted: bool = False) -> None:
        share = self._clock.energy_hours / self._clock.hours
        if total.generators and not np.isfinite(share).all():
            self._source.fault(
                f"{total.name!r} needs the generators weighting of every "
                "snapshot; give each its hours"
            )
        rates = {item.key: rate * share for item, rate in total.generators}
        rates |= {item.key: np.full_like(share, rate) for item, rate in total.storage}
        bus = self._names.buses.claim(total.name, "total")
        self.accounts.append(
            ConstraintAccount(bus, total.least, total.most, rates, constraint, emitted)
        )

    def _cap(self, total: _Total) -> None:
        """A generator's own `emissions` is one rate, on power that it injects."""
        self.cap, self.capped = total.most, total.name
        self.emissions = {item.key: rate for item, rate in total.storage}
        others = []
        for item, rate in total.generators:
            hourly = rate * self._clock.energy_hours / self._clock.cost_hours
            steady = np.allclose(hourly, hourly[0], rtol=1e-12, atol=0)
            injects = item.sign > 0 and item.p_nom >= 0 and (item.series("p_min_pu") >= 0).all()
            if steady and injects and hourly[0] >= 0:
                self.emissions[item.key] = float(hourly[0])
            else:
                others.append((item, rate))
        if others:
            self._open_account(_Total(total.name, -math.inf, math.inf, others, []), None, True)

    def _read_global_constraints(self) -> None:
        static = self._source.network.components["GlobalConstraint"].static
        if len(static) and self._source.omissions.asked(FEATURE):
            self._source.omissions.add(FEATURE, "GlobalConstraint", static.index)
            return
        read = [item for item in self._source.items("GlobalConstraint") if self._is_read(item)]
        totals = [(item, self._total(item)) for item in read]
        totals = [(item, total) for item, total in totals if total.generators or total.storage]
        # The cap goes to a total that has no other form, or else to the first on primary energy.
        caps = [
            (not _needs_cap(total), at, total)
            for at, (item, total) in enumerate(totals)
            if total.least == -math.inf and total.most >= 0
            if item.type == "primary_energy" or _needs_cap(total)
        ]
        if caps:
            self._cap(min(caps)[2])
        for _, total in totals:
            if total.name != self.capped:
                self._uncapped(total)

    def _uncapped(self, total: _Total) -> None:
        if _needs_cap(total):
            lossy = [item.Index for item, _ in total.storage if not _is_lossless(item)]
            self._source.omissions.add(
                FEATURE,
                f"{total.name!r} counts storage units or stores with a standing loss",
                lossy,
                "Only one constraint may count those beside other parts, with the sense <= and a "
                "constant of 0 or more. Give them another carrier, or make them cyclic.",
            )
        elif not total.generators and len(total.storage) == 1:
            ((item, rate),) = total.storage
            least, most = sorted((total.least / rate, total.most / rate))
            self.drawdowns.setdefault(item.key, []).append((total.name, least, most))
        else:
            self._open_account(total, total.name)

    def _read_energy_sums(self) -> None:
        static, ratio = self._source.active("Generator"), self._clock.energy_ratio
        limited: Any = (static.e_sum_min > -LARGEST_NUMBER) | (static.e_sum_max < LARGEST_NUMBER)
        for item in self._source.items("Generator") if limited.any() else []:
            if not limited[item.Index]:
                continue
            least = item.e_sum_min if item.e_sum_min > -LARGEST_NUMBER else -math.inf
            most = item.e_sum_max if item.e_sum_max < LARGEST_NUMBER else math.inf
            if least > most:
                self._source.refuse(item.key, "e_sum_min", f"is above e_sum_max{INFEASIBLE}")
            elif ratio:
                self.energy[item.key] = least / ratio, most / ratio
            else:
                members = [(item, np.ones_like(self._clock.hours))]
                self._open_account(_Total(f"{item.Index} (energy)", least, most, members, []), None)


def _is_lossless(item: Item) -> bool:
    """Whether its level falls by just what it injects."""
    return item.key[0] == "Store" and not item.series("standing_loss").any()


def _needs_cap(total: _Total) -> bool:
    alone = not total.generators and len(total.storage) == 1
    return not alone and not all(_is_lossless(item) for item, _ in total.storage)
