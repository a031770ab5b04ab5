"""Demand that is fixed, is shed at a price, or follows a demand curve."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from agent_client.devices.base import Device, DeviceModel, Magnitude, field_error, variable
from agent_client.devices.demand_curve import MAX_STEPS, Step, read_steps
from agent_client.devices.reserves import Held, ReserveOffers
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, Context, Magnitudes, SeriesValues, first_flagged
from agent_client.model.stages import Problem, ReserveRoom, power_only
from protocol.arrays import Floats
from protocol.products import Product

ELASTICITIES = -100.0, -1e-4


class Load(Device):
    """Consumes `demand`. With a `value`, it sheds any part at that cost per unit of energy.

    With an `elasticity`, it consumes `q` at the price `p`, from 0 up to what it takes for free::

        q = demand * (1 + elasticity * (p - reference_price) / reference_price)

    With either, it can hold upward reserves, up to the power that it is served. The steps of a
    `demand_curve` come on top of any `demand`. A curve's utility is the area beneath it.
    """

    kind: Literal["load"]
    demand: Magnitudes = Field(
        ZERO, description="Power that it consumes. Required unless it has a demand_curve."
    )
    value: Magnitude | None = Field(
        None, description="Cost per unit of energy shed. If left out, it is never shed."
    )
    elasticity: float | None = Field(
        None, description="The price elasticity at the reference price, such as -0.2."
    )
    reference_price: Magnitudes | None = Field(
        None, description="The price at which an elastic load consumes `demand`."
    )
    demand_curve: Annotated[list[Step] | None, BeforeValidator(read_steps)] = Field(
        None,
        min_length=1,
        max_length=MAX_STEPS,
        description="Steps, each as `{ price = ..., quantity = ... }`.",
    )
    reserves: ReserveOffers = Field(default_factory=dict)

    @field_validator("elasticity")
    @classmethod
    def _falls_with_price(cls, elasticity: float | None) -> float | None:
        least, most = ELASTICITIES
        if elasticity is not None and not least <= elasticity <= most:
            raise ValueError(
                f"is {elasticity:g}, but demand falls as the price rises; give {least:g} to "
                f"{most:g}, or leave it out for firm demand"
            )
        return elasticity

    @field_validator("reference_price")
    @classmethod
    def _above_zero(cls, price: SeriesValues | None) -> SeriesValues | None:
        if price is not None and (free := price.table < 1e-12).any():
            raise first_flagged(free, "is 0{}; give a price above 0", value=0.0)
        return price

    @field_validator("reserves")
    @classmethod
    def _can_be_shed(cls, offers: ReserveOffers, info: ValidationInfo) -> ReserveOffers:
        if offers and info.data.get("demand_curve"):
            raise ValueError("cannot be held by a demand_curve; make that step a load with a value")
        if offers and info.data.get("value", 0) is info.data.get("elasticity", 0) is None:
            raise ValueError("needs a load that can be shed; give it a value")
        assert isinstance(info.context, Context)
        for name in offers:
            if info.context.reserve(name).kind == "down":
                raise ValueError(f"{name!r} is downward, and a load cannot draw more; remove it")
        return offers

    @model_validator(mode="after")
    def _has_one_curve(self) -> Self:
        elastic, has_demand = self.elasticity is not None, "demand" in self.model_fields_set
        if not has_demand and (self.demand_curve is None or self.value is not None):
            raise field_error(self, "demand", "is missing; add it")
        if elastic and self.reference_price is None:
            raise field_error(self, "reference_price", "is missing; an elasticity needs it")
        if not elastic and self.reference_price is not None:
            raise field_error(self, "elasticity", "is missing; a reference_price needs it")
        for other in ("value", "demand_curve"):
            if elastic and getattr(self, other) is not None:
                raise field_error(
                    self, other, "cannot be used with elasticity; keep one of the two"
                )
        return self

    def _most(self, tree: ScenarioTree) -> Floats:
        demand = tree.values(self.demand)
        return demand if self.elasticity is None else demand * (1 - self.elasticity)

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        return ReserveRoom(-self._most(tree), 0.0)

    def is_memoryless(self) -> bool:
        return True

    def pool_side(self) -> int:
        return -1

    def sheds(self) -> bool:
        return self.value is not None

    def values_demand(self) -> bool:
        return self.value is not None or self.elasticity is not None

    def uncurtailed(self) -> tuple[str, SeriesValues] | None:
        return ("demand", self.demand) if self.elasticity is None else None

    def shed(self, tree: ScenarioTree, power: Floats) -> Floats | None:
        return None if self.value is None else np.maximum(tree.values(self.demand) + power, 0)

    def size(self) -> float | Floats:
        return self.demand.peak

    def problem(self, tree: ScenarioTree) -> Problem:
        served = -self._most(tree)
        if self.elasticity is not None and self.reference_price is not None:
            # Its marginal utility falls in a straight line, from the choke price to 0.
            choke = tree.values(self.reference_price) * (1 - 1 / self.elasticity)
            quadratic = choke / (2 * np.where(served < -1e-100, -served, np.inf))
            return power_only(len(tree), low=served, high=0.0, linear=choke, quadratic=quadratic)
        high, value = (served, 0.0) if self.value is None else (0.0, self.value)
        return power_only(len(tree), low=served, high=high, target=served, linear=value)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        demand, held = tree.values(self.demand), Held(self.reserves, products, tree)
        if self.elasticity is not None and self.reference_price is not None:
            share, elasticity = cp.Variable(len(tree), nonneg=True), self.elasticity
            area = share + (cp.square(share) / 2 - share) / elasticity
            worth = cp.multiply(tree.hours * demand * tree.values(self.reference_price), area)
            served = cp.multiply(demand, share)
            limits = [share <= 1 - elasticity, held.total("up") <= served]
            return DeviceModel(-served, worth - held.cost, limits + held.limits, held.amounts)
        shed = variable(tree, self.size())
        limits = (
            [shed == 0] if self.value is None else [shed >= 0, shed + held.total("up") <= demand]
        )
        cost = cp.multiply(tree.hours * (self.value or 0), shed) + held.cost
        return DeviceModel(shed - demand, -cost, limits + held.limits, held.amounts)
