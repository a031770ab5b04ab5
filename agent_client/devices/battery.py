"""Storage with losses and wear."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import Device, Magnitude, Model, previous
from agent_client.outlook import Outlook
from agent_client.stages import Problem, stages

Efficiency = Annotated[float, Field(gt=0, le=1)]


class Battery(Device):
    """Injects `discharge - charge`, where, with `dt` the step in hours::

        e[t] = e[t-1] + dt * (charge * charge_efficiency - discharge / discharge_efficiency)
        0 <= e <= capacity,  last e >= final_energy,  charge + discharge <= max_power

    Each unit of energy discharged costs `wear_cost`.
    """

    kind: Literal["battery"]
    max_power: Magnitude
    capacity: Magnitude
    initial_energy: Magnitude
    final_energy: Magnitude | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    wear_cost: Magnitude = 0.0

    @field_validator("initial_energy", "final_energy")
    @classmethod
    def _fits(cls, energy: float | None, info: ValidationInfo) -> float | None:
        capacity = info.data.get("capacity", energy)
        if energy is not None and energy > capacity:
            raise ValueError(f"is {energy:g}, above capacity ({capacity:g}); lower it")
        return energy

    def size(self) -> float:
        return self.max_power

    def _least_energy(self, outlook: Outlook) -> Any:
        final = self.initial_energy if self.final_energy is None else self.final_energy
        return np.where(outlook.final, final, 0.0)

    def problem(self, outlook: Outlook) -> Problem:
        table = stages(
            len(outlook),
            retention=1.0,
            low=self._least_energy(outlook),
            high=self.capacity,
            up_gain=outlook.hours * self.charge_efficiency,
            down_gain=outlook.hours / self.discharge_efficiency,
            up_limit=self.max_power,
            down_limit=self.max_power,
            down_cost=self.wear_cost,
        )
        return Problem(table, False, self.initial_energy)

    def model(self, outlook: Outlook) -> Model:
        import cvxpy as cp

        charge, discharge, energy = (cp.Variable(len(outlook), nonneg=True) for _ in range(3))
        stored = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        before = previous(energy, outlook, self.initial_energy)
        limits = [
            energy == before + cp.multiply(outlook.hours, stored),
            energy >= self._least_energy(outlook),
            energy <= self.capacity,
            charge + discharge <= self.max_power,
        ]
        wear = cp.multiply(outlook.hours * self.wear_cost, discharge)
        return Model(discharge - charge, -wear, limits)

    def reading(self, state: Any) -> Any:
        return state

    def stuck(self, period: int) -> tuple[str, str]:
        return "final_energy", (
            "cannot be reached from initial_energy by charging at max_power in every period; "
            "lower it, or raise max_power"
        )
