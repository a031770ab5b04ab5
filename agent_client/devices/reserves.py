"""A device's offers of reserve, as a scenario states them and as the central check models them."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationInfo

from agent_client.devices.base import Magnitude, variable
from agent_client.devices.limits import Limit
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import Context
from protocol.market import NO_LIMIT, Name, Strict
from protocol.products import Product


class ReserveOffer(Strict):
    """One reserve that an agent offers."""

    max: Limit = Field(NO_LIMIT, description="Power. The most it holds; no limit if left out.")
    cost: Magnitude = Field(0.0, description="Cost per unit of power held and hour.")


def _known(offers: dict[str, ReserveOffer], info: ValidationInfo) -> dict[str, ReserveOffer]:
    assert isinstance(info.context, Context)
    for name in offers:
        info.context.reserve(name)
    return offers


ReserveOffers = Annotated[
    dict[Name, ReserveOffer],
    AfterValidator(_known),
    Field(description="The reserves that it offers, as `{ spin = { max = 10, cost = 2 } }`."),
]


class Held:
    """The reserves that a device holds, in cvxpy. Their `cost` is for each whole slot."""

    def __init__(
        self, offers: dict[str, ReserveOffer], products: Sequence[Product], tree: ScenarioTree
    ) -> None:
        import cvxpy as cp

        self._products = [each for each in products if each.is_reserve and each.name in offers]
        self.amounts = {each.name: variable(tree, 1.0, nonneg=True) for each in self._products}
        held = [(offers[name], amount) for name, amount in self.amounts.items()]
        self.cost = sum(cp.multiply(tree.hours * offer.cost, amount) for offer, amount in held)
        self.limits = [amount <= offer.max for offer, amount in held if offer.max < NO_LIMIT]

    def total(self, direction: str, *, energy: bool = False, spinning: bool | None = None) -> Any:
        """The power held one way, or the energy that keeping it up would take. 0 if none is.

        With `spinning`, it counts only the reserves that are so, or only those that are not.
        """
        return sum(
            self.amounts[each.name] * ((each.hours or 0.0) if energy else 1.0)
            for each in self._products
            if each.kind == direction and spinning in (None, each.is_spinning)
        )
