"""Demand that is fixed, or shed at a price."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import Device, Magnitude, Model, variable
from agent_client.devices.reserves import Held, ReserveOffers
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context, Levels, Magnitudes
from agent_client.model.stages import Problem, ReserveRoom, power_only
from protocol.arrays import Floats
from protocol.products import Product


class Load(Device):
    """Consumes `demand`. With a `value`, it sheds any part at that cost per unit of energy.

    It can then hold upward reserves, up to the power that it is served.
    """

    kind: Literal["load"]
    demand: Magnitudes = Field(description="Power that it consumes.")
    value: Magnitude | None = Field(
        None, description="Cost per unit of energy shed. If left out, it is never shed."
    )
    reserves: ReserveOffers = Field(default_factory=dict)

    @field_validator("reserves")
    @classmethod
    def _can_be_shed(cls, offers: ReserveOffers, info: ValidationInfo) -> ReserveOffers:
        if offers and info.data.get("value", 0) is None:
            raise ValueError("needs a load that can be shed; give it a value")
        assert isinstance(info.context, Context)
        for name in offers:
            if info.context.reserve(name).kind == "down":
                raise ValueError(f"{name!r} is downward, and a load cannot draw more; remove it")
        return offers

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        return ReserveRoom(-tree.values(self.demand), 0.0)

    def is_memoryless(self) -> bool:
        return True

    def uncurtailed(self) -> tuple[str, Levels]:
        return "demand", self.demand

    def size(self) -> float | Floats:
        return self.demand.peak

    def problem(self, tree: ScenarioTree) -> Problem:
        served = -tree.values(self.demand)
        high, value = (served, 0.0) if self.value is None else (0.0, self.value)
        return power_only(len(tree), low=served, high=high, target=served, linear=value)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> Model:
        import cvxpy as cp

        demand = tree.values(self.demand)
        shed = variable(tree, self.size())
        held = Held.of(self.reserves, products, tree)
        limits = (
            [shed == 0] if self.value is None else [shed >= 0, shed + held.total("up") <= demand]
        )
        cost = cp.multiply(tree.hours * (self.value or 0), shed) + held.cost
        return Model(shed - demand, -cost, limits + held.limits, held.amounts)
