"""Demand that can wait."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import DeviceModel, previous, variable
from agent_client.devices.limits import Limit
from agent_client.devices.windows import Energies, Periods, WindowedDevice, steps_left
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import Problem, stages
from protocol.products import Product


class DeferrableLoad(WindowedDevice):
    """Consumes exactly `energy`, at up to `max_power`, in the periods `start <= t < end`.

    For several jobs, give `start`, `end` and `energy` as lists.
    """

    state_name: ClassVar = "energy_served"
    opening: ClassVar = "start"
    closing: ClassVar = "end"
    offer_fields: ClassVar = ()

    kind: Literal["deferrable_load"]
    max_power: Limit = Field(description="Power. The most it draws.")
    start: Periods = Field(description="The first period in which it may run.")
    end: Periods = Field(description="The first period in which it must be done.")
    energy: Energies = Field(description="Energy that the job takes.")
    interruptible: bool = Field(
        True, description="With false, a job runs at max_power, without a break, until it is done."
    )

    @field_validator("energy")
    @classmethod
    def _for_each_job(cls, energies: list[float], info: ValidationInfo) -> list[float]:
        return cls._one_each(energies, info)

    def is_on_off(self) -> bool:
        return not self.interruptible

    def size(self) -> float:
        return self.max_power

    def problem(self, tree: ScenarioTree) -> Problem:
        period, dt = tree.period, tree.hours
        runs = goes_on = least = most = np.zeros(len(tree))
        for start, end, energy in self._in_view(tree, self.energy):
            within = (start <= period) & (period < end)
            runs = runs + within
            goes_on = goes_on + (within & (period > start))
            later = steps_left(tree, end) * dt * self.max_power
            least = least + within * np.maximum(energy - later, 0)
            most = most + within * energy
        limit = runs * self.max_power
        table = stages(len(dt), retention=goes_on, low=least, high=most, up_gain=dt, up_limit=limit)
        return Problem(table, False)

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem:
        """It runs as soon as it may."""
        return problem.altered(linear=-1.0)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        period = tree.period
        draw, served = variable(tree, self.size(), nonneg=True), variable(tree, self.size())
        allowed, limits = np.zeros(len(tree)), []
        for start, end, energy in zip(self.start, self.end, self.energy, strict=True):
            allowed[(start <= period) & (period < end)] = self.max_power
            limits.append(served[period == end - 1] == energy)
        before = cp.multiply(~np.isin(period, self.start), previous(served, tree, 0.0))
        limits += [draw <= allowed, served == before + cp.multiply(tree.hours, draw)]
        return DeviceModel(-draw, 0 * draw, limits)

    def stuck(self, period: int) -> tuple[str, str]:
        return "energy", (
            f"cannot be consumed by running flat out from period {period}; "
            "lower it, end later, or raise max_power"
        )
