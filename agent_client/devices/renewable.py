"""Wind or sun that can be curtailed."""

from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import Device, DeviceModel, EmissionRate, variable
from agent_client.devices.limits import Limits
from agent_client.devices.reserves import Held, ReserveOffers
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, Magnitudes, Series, SeriesValues, first_flagged
from agent_client.model.stages import Problem, ReserveRoom, power_only
from protocol.arrays import Floats
from protocol.market import NO_LIMIT
from protocol.products import Product


class Renewable(Device):
    """Injects `must_take <= p <= available`, at `cost_linear` per unit of energy.

    Upward reserves `U` and downward ones `D` need `p + U <= available` and `p - D >= must_take`.
    """

    offer_fields: ClassVar = ("cost_factor", "markup", "withhold")
    support_schemes: ClassVar = ("premium", "tariff", "strike")
    has_offer_curve: ClassVar = True
    limit_name: ClassVar = "available"

    kind: Literal["renewable"]
    available: Limits = Field(
        description="Power. The most it can inject. Or give max_power and availability."
    )
    must_take: Magnitudes = Field(ZERO, description="Power that cannot be curtailed.")
    cost_linear: Series = Field(
        ZERO, description="Cost per unit of energy. A subsidy goes in support."
    )
    reserves: ReserveOffers = Field(default_factory=dict)
    emissions: EmissionRate = 0.0

    @field_validator("must_take")
    @classmethod
    def _is_available(cls, must_take: SeriesValues, info: ValidationInfo) -> SeriesValues:
        if "available" in info.data:
            over = must_take.table > info.data["available"].table
            if over.any():
                cause = "exceeds available{}; lower it or raise available"
                raise first_flagged(over, cause, related=("available",))
        return must_take

    def is_memoryless(self) -> bool:
        return True

    def pool_side(self) -> int:
        return int(self.available.bound < NO_LIMIT)

    def uncurtailed(self) -> tuple[str, SeriesValues]:
        return "available", self.available

    def power_limits(self) -> tuple[SeriesValues, SeriesValues]:
        return self.must_take, self.available

    def size(self) -> float | Floats:
        return self.available.peak

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        return ReserveRoom(tree.values(self.must_take), tree.values(self.available))

    def problem(self, tree: ScenarioTree) -> Problem:
        low, high = tree.values(self.must_take), tree.values(self.available)
        return power_only(len(tree), low=low, high=high, linear=tree.values(self.cost_linear))

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        power = variable(tree, self.size())
        held = Held(self.reserves, products, tree)
        limits = [
            *held.limits,
            power - held.total("down") >= tree.values(self.must_take),
            power + held.total("up") <= tree.values(self.available),
        ]
        cost = cp.multiply(tree.hours * tree.values(self.cost_linear), power) + held.cost
        return DeviceModel(power, -cost, limits, held.amounts, self.emissions * power)
