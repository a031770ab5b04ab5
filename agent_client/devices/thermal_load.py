"""A cooled or heated building: the paper's consumer."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from agent_client.devices.base import (
    STATE_POINTS,
    Device,
    DeviceModel,
    Magnitude,
    Number,
    Retention,
    StatePoints,
    previous,
    spaced,
    variable,
)
from agent_client.devices.limits import Limit
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Series
from agent_client.model.stages import Problem, stages
from protocol.arrays import Floats
from protocol.products import Product


class ThermalLoad(Device):
    """Draws `0 <= d <= max_power`, where, with `a` the retention::

        x[t] = a^dt * x[t-1] + k * (heat_gain[t] - cooling * d[t]),  k = (a^dt - 1) / (a - 1)

    An hour is worth `utility - discomfort_cost * (x[t] - middle of comfort)^2`.
    """

    state_name: ClassVar = "temperature"
    ways_to_vary: ClassVar = {
        "cooling": "For a COP that follows the weather, use a converter, whose outputs take series"
    }
    kind: Literal["thermal_load"]
    heat_gain: Series = Field(description="Degrees gained in an hour from outside.")
    cooling: Number = Field(description="Degrees removed per unit of energy. Negative heats.")
    max_power: Limit = Field(description="Power. The most it draws.")
    comfort: list[Number] = Field(description="Degrees, as [low, high]. It aims for the middle.")
    initial_temperature: Number = Field(description="Degrees before period 0.")
    retention: Retention = Field(1.0, description="The share of its temperature kept in an hour.")
    discomfort_cost: Magnitude = Field(1.0, description="Cost per hour and squared degree.")
    utility: Number = Field(0.0, description="What an hour at mid comfort is worth.")
    state_points: StatePoints = STATE_POINTS

    @field_validator("comfort")
    @classmethod
    def _a_band(cls, band: list[float]) -> list[float]:
        if len(band) != 2 or band[0] > band[1]:
            raise ValueError("must be two temperatures, the lower first: [low, high]")
        return band

    def size(self) -> float:
        return self.max_power

    @property
    def _sign(self) -> Floats:
        """The kernel's `up` must raise the state, so a cooler's state is minus its temperature."""
        return np.where(self.cooling > 0, -1.0, 1.0)

    def _exposure(self, dt: Floats) -> Floats:
        """The `k` above, without cancellation near a = 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            exposure = np.expm1(dt * np.log(self.retention)) / (self.retention - 1)
        return np.where(self.retention == 1, dt, exposure)

    def problem(self, tree: ScenarioTree) -> Problem:
        exposure = self._exposure(tree.hours)
        table = stages(
            len(tree),
            retention=self.retention**tree.hours,
            drift=self._sign * exposure * tree.values(self.heat_gain),
            up_gain=exposure * abs(self.cooling),
            up_limit=self.max_power,
            target=self._sign * sum(self.comfort) / 2,
            quadratic=self.discomfort_cost,
            fixed=-self.utility,
        )
        return Problem(table, False, self._sign * self.initial_temperature)

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem:
        """It holds mid comfort as nearly as it can."""
        return problem.altered(quadratic=1.0)

    def state_grid(self, tree: ScenarioTree) -> Floats:
        """Fine near mid comfort, and out to wherever the room could settle."""
        stages = self.problem(tree).stages[0]
        middle, kept = stages["target"][0], stages["retention"][0]
        idle = stages["drift"] + (kept - 1) * middle
        moves = np.append(idle, idle + stages["up_gain"] * self.max_power)
        band = (self.comfort[1] - self.comfort[0]) or np.abs(moves).max() or 1.0
        reach = 5 * band + 5 * np.abs(idle).max() * (kept <= 1)
        if kept < 1:
            reach = max(band, min(np.abs(moves).max() / (1 - kept), 100 * band))
        return spaced(middle - reach, middle + reach, middle, band / 8, self.state_points)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        dt, middle = tree.hours, sum(self.comfort) / 2
        draw, excess = variable(tree, self.size(), nonneg=True), variable(tree, 1)
        temperature = middle + excess
        before = previous(temperature, tree, self.initial_temperature)
        heat = cp.multiply(self._exposure(dt), tree.values(self.heat_gain) - self.cooling * draw)
        limits = [
            temperature == cp.multiply(self.retention**dt, before) + heat,
            draw <= self.max_power,
        ]
        hourly = self.utility - self.discomfort_cost * cp.square(excess)
        return DeviceModel(-draw, cp.multiply(dt, hourly), limits)

    def reading(self, state: Floats) -> Floats:
        return self._sign * state

    def stuck(self, period: int) -> tuple[str, str]:
        return "retention", (
            f"the temperature runs away by period {period}, whatever the device draws; "
            "lower retention, or raise max_power"
        )
