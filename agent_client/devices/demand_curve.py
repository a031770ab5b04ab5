"""The steps of a demand curve."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field, ValidationInfo

from agent_client.devices.base import Device, DeviceModel, variable
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Magnitudes, Series, read_series
from agent_client.model.stages import Problem, power_only
from protocol.arrays import Floats
from protocol.errors import FieldError
from protocol.market import Strict
from protocol.products import Product

MAX_STEPS = 100


class Step(Strict):
    """A bid to buy. The steps add up, in any order."""

    price: Series = Field(description="The most that it pays for a unit of energy.")
    quantity: Magnitudes = Field(description="Power that it buys at that price or less.")


def read_steps(steps: Any, info: ValidationInfo) -> Any:
    """Reads their series here, where the agent's private chain is known."""
    if steps is None:
        return None
    if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise ValueError("must be a list of steps, each as { price = ..., quantity = ... }")
    found = [dict(step) for step in steps[: MAX_STEPS + 1]]
    for number, step in enumerate(found, 1):
        for key in (key for key in Step.model_fields if key in step):
            try:
                step[key] = read_series(step[key], info)
            except ValueError as error:
                raise FieldError.within(
                    f"the {key} of step {number}", error, number - 1, key
                ) from None
    return found


class DemandStep(Device):
    """Buys any power up to `quantity`, and values each unit of energy at `price`."""

    price: Series
    quantity: Magnitudes

    def is_memoryless(self) -> bool:
        return True

    def values_demand(self) -> bool:
        return True

    def size(self) -> float | Floats:
        return self.quantity.peak

    def problem(self, tree: ScenarioTree) -> Problem:
        most, price = tree.values(self.quantity), tree.values(self.price)
        return power_only(len(tree), low=-most, high=0.0, linear=price)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        bought = variable(tree, self.size(), nonneg=True)
        utility = cp.multiply(tree.hours * tree.values(self.price), bought)
        return DeviceModel(-bought, utility, [bought <= tree.values(self.quantity)])
