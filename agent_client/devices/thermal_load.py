"""A cooled or heated building: the paper's consumer."""

from typing import Any, Literal

import numpy as np
from pydantic import field_validator

from agent_client.devices.base import Device, Magnitude, Model, Number, Retention, previous
from agent_client.outlook import Outlook
from agent_client.series import Series
from agent_client.stages import Problem, stages
from protocol.arrays import Floats


class ThermalLoad(Device):
    """Draws `0 <= d <= max_power`, where, with `a` the retention and `dt` the step in hours::

        x[t] = a^dt * x[t-1] + k * (heat_gain[t] - cooling * d[t]),  k = (a^dt - 1) / (a - 1)

    An hour is worth `utility - discomfort_cost * (x[t] - middle of comfort)^2`.
    """

    kind: Literal["thermal_load"]
    heat_gain: Series
    cooling: Number
    max_power: Magnitude
    comfort: list[Number]
    initial_temperature: Number
    retention: Retention = 1.0
    discomfort_cost: Magnitude = 1.0
    utility: Number = 0.0

    @field_validator("comfort")
    @classmethod
    def _a_band(cls, band: list[float]) -> list[float]:
        if len(band) != 2 or band[0] > band[1]:
            raise ValueError("must be two temperatures, the lower first: [low, high]")
        return band

    def size(self) -> float:
        return self.max_power

    @property
    def _sign(self) -> float:
        """The kernel's `up` must raise the state, so a cooler's state is minus its temperature."""
        return -1.0 if self.cooling > 0 else 1.0

    def _exposure(self, dt: Floats) -> Floats:
        """The `k` above, without cancellation near a = 1."""
        if self.retention == 1:
            return dt
        if self.retention == 0:
            return np.ones_like(dt)
        exposure: Floats = np.expm1(dt * np.log(self.retention)) / (self.retention - 1)
        return exposure

    def problem(self, outlook: Outlook) -> Problem:
        exposure = self._exposure(outlook.hours)
        table = stages(
            len(outlook),
            retention=self.retention**outlook.hours,
            drift=self._sign * exposure * outlook.values(self.heat_gain),
            up_gain=exposure * abs(self.cooling),
            up_limit=self.max_power,
            target=self._sign * sum(self.comfort) / 2,
            quadratic=self.discomfort_cost,
            fixed=-self.utility,
        )
        return Problem(table, False, self._sign * self.initial_temperature)

    def model(self, outlook: Outlook) -> Model:
        import cvxpy as cp

        dt, middle = outlook.hours, sum(self.comfort) / 2
        draw, excess = cp.Variable(len(outlook), nonneg=True), cp.Variable(len(outlook))
        temperature = middle + excess
        before = previous(temperature, outlook, self.initial_temperature)
        heat = cp.multiply(self._exposure(dt), outlook.values(self.heat_gain) - self.cooling * draw)
        limits = [
            temperature == cp.multiply(self.retention**dt, before) + heat,
            draw <= self.max_power,
        ]
        hourly = self.utility - self.discomfort_cost * cp.square(excess)
        return Model(-draw, cp.multiply(dt, hourly), limits)

    def reading(self, state: Any) -> Any:
        return self._sign * state

    def stuck(self, period: int) -> tuple[str, str]:
        return "retention", (
            f"the temperature runs away by period {period}, whatever the device draws; "
            "lower retention, or raise max_power"
        )
