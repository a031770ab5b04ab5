"""An electric vehicle."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import DeviceModel, Efficiency, Magnitude, previous, variable
from agent_client.devices.battery import shared_period
from agent_client.devices.limits import Limit
from agent_client.devices.offer_tables import NEEDLESS_CYCLING, is_negative
from agent_client.devices.windows import Energies, Periods, WindowedDevice, steps_left
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import Problem, stages
from protocol.arrays import Floats
from protocol.products import Product


class ElectricVehicle(WindowedDevice):
    """A battery that is plugged in for the periods `arrive <= t < depart`.

    It comes with `arrival_energy` and must leave with at least `departure_energy`. For several
    windows, give each of those four fields as a list. While away, its energy reads 0.
    """

    state_name: ClassVar = "energy"
    opening: ClassVar = "arrive"
    closing: ClassVar = "depart"
    offer_fields: ClassVar = ("cost_factor", "markup")

    kind: Literal["ev"]
    max_power: Limit = Field(description="Power. The most it charges.")
    max_discharge: Limit = Field(0.0, description="Power. The most it gives back.")
    capacity: Limit = Field(description="Energy. The most it holds.")
    arrive: Periods = Field(description="The first period plugged in.")
    depart: Periods = Field(description="The first period away again.")
    arrival_energy: Energies = Field(description="Energy held on arrival.")
    departure_energy: Energies = Field(description="Energy. The least it leaves with.")
    charge_efficiency: Efficiency = Field(1.0, description="The share of charge that is stored.")
    discharge_efficiency: Efficiency = Field(
        1.0, description="The share of drawn energy that reaches the grid."
    )
    wear_cost: Magnitude = Field(0.0, description="Cost per unit of energy discharged.")

    @field_validator("arrival_energy", "departure_energy")
    @classmethod
    def _fits(cls, energies: list[float], info: ValidationInfo) -> list[float]:
        most = max(energies, default=0)
        if most > (capacity := info.data.get("capacity", most)):
            raise ValueError(f"is {most:g}, above capacity ({capacity:g}); lower it")
        return cls._one_each(energies, info)

    def _windows(self, tree: ScenarioTree) -> list[Any]:
        return self._in_view(tree, self.arrival_energy, self.departure_energy)

    def size(self) -> Floats:
        return np.asarray(np.maximum(self.max_power, self.max_discharge), float)

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        yield from super().offer_problems()
        if is_negative(self.stated_offer.markup):
            yield "offer", "markup", NEEDLESS_CYCLING

    def problem(self, tree: ScenarioTree) -> Problem:
        period, dt = tree.period, tree.hours
        most_gain = dt * self.max_power * self.charge_efficiency
        plugged = stays = brought = least = np.zeros(len(tree))
        for arrive, depart, comes_with, due in self._windows(tree):
            within = (arrive <= period) & (period < depart)
            plugged = plugged + within
            stays = stays + (within & (period > arrive))
            brought = brought + (period == arrive) * comes_with
            later = steps_left(tree, depart) * most_gain
            least = least + within * np.maximum(due - later, 0)
        table = stages(
            len(tree),
            retention=stays,
            drift=brought,
            low=least,
            high=self.capacity,
            up_gain=dt * self.charge_efficiency,
            down_gain=dt / self.discharge_efficiency,
            up_limit=plugged * self.max_power,
            down_limit=plugged * self.max_discharge,
            down_cost=self.wear_cost,
        )
        return Problem(table, False)

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem:
        """It charges flat out from arrival until it holds what it needs."""
        enough = sum(
            ((arrive <= tree.period) & (tree.period < depart)) * np.maximum(comes_with, due)
            for arrive, depart, comes_with, due in self._windows(tree)
        )
        return problem.altered(linear=-1.0, down_limit=0.0, high=enough)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        period, dt = tree.period, tree.hours
        charge, discharge, energy = (variable(tree, self.size(), nonneg=True) for _ in range(3))
        stored = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        carried = np.ones(len(tree))
        brought, due, away = np.zeros(len(tree)), np.zeros(len(tree)), carried.copy()
        for arrive, depart, comes_with, leaves_with in self._windows(tree):
            away[(arrive <= period) & (period < depart)] = 0
            carried[(period == arrive) | (period == depart)] = 0
            brought[period == arrive] = comes_with
            due[period == depart - 1] = leaves_with
        before = cp.multiply(carried, previous(energy, tree, 0.0)) + brought
        limits = [
            energy == before + cp.multiply(dt, stored),
            energy >= due,
            energy <= self.capacity,
            cp.multiply(away, charge + discharge) <= 0,
            *shared_period(charge, self.max_power, discharge, self.max_discharge),
        ]
        wear = cp.multiply(dt * self.wear_cost, discharge)
        return DeviceModel(discharge - charge, -wear, limits, injected=discharge)

    def stuck(self, period: int) -> tuple[str, str]:
        return "departure_energy", (
            f"cannot be reached by charging flat out from period {period}; "
            "lower it, depart later, or raise max_power"
        )
