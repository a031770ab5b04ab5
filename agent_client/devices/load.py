"""Demand that is fixed, or shed at a price."""

from typing import Literal

from agent_client.devices.base import Device, Magnitude, Model
from agent_client.outlook import Outlook
from agent_client.series import Magnitudes
from agent_client.stages import Problem, power_only


class Load(Device):
    """Consumes `demand`. With a `value`, it sheds any part at that cost per unit of energy."""

    kind: Literal["load"]
    demand: Magnitudes
    value: Magnitude | None = None

    def size(self) -> float:
        return float(self.demand.table.max())

    def problem(self, outlook: Outlook) -> Problem:
        served = -outlook.values(self.demand)
        high = served if self.value is None else 0.0
        return power_only(len(outlook), low=served, high=high, target=served, linear=self.value or 0)

    def model(self, outlook: Outlook) -> Model:
        import cvxpy as cp

        demand = outlook.values(self.demand)
        shed = cp.Variable(len(outlook))
        limits = [shed == 0] if self.value is None else [shed >= 0, shed <= demand]
        return Model(shed - demand, -cp.multiply(outlook.hours * (self.value or 0), shed), limits)
