"""A connection to a larger market."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from agent_client.devices.base import Device, DeviceModel, EmissionRate, variable
from agent_client.devices.limits import Limits
from agent_client.devices.offer_tables import is_negative
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, OptionalSeries, Series, SeriesValues
from agent_client.model.stages import Problem, stages
from protocol.arrays import Floats
from protocol.products import Product


class GridConnection(Device):
    """Injects `import - export`. It buys outside at `price`, and sells there at `export_price`."""

    offer_fields: ClassVar = ("cost_factor", "markup", "withhold")
    has_offer_curve: ClassVar = True
    limit_name: ClassVar = "max_import"

    kind: Literal["grid"]
    price: Series = Field(description="Cost per unit of energy imported.")
    export_price: OptionalSeries = Field(
        None, description="Earned per unit of energy exported; price if left out."
    )
    max_import: Limits = Field(description="Power. The most it brings in.")
    max_export: Limits = Field(ZERO, description="Power. The most it takes out.")
    emissions: EmissionRate = 0.0

    @field_validator("emissions")
    @classmethod
    def _only_imports(cls, rate: float, info: ValidationInfo) -> float:
        if rate and info.data.get("max_export", ZERO).table.any():
            raise ValueError(
                "counts energy imported, but it also exports; "
                "give the exports a grid agent of their own"
            )
        return rate

    @model_validator(mode="after")
    def _no_arbitrage(self) -> Self:
        """The two prices only have to be in order where power can flow both ways."""
        if self.export_price is not None:
            both_ways = (self.max_import.table > 0) & (self.max_export.table > 0)
            over = (self.export_price.table > self.price.table) & both_ways
            cause = "is above price{}, which is not convex; lower it"
            self._refuse("export_price", over, cause, "price")
        return self

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        yield from super().offer_problems()
        if is_negative(self.stated_offer.markup) and self.max_export.bound:
            yield (
                "offer",
                "markup",
                "is negative, so it would import only to export; give 0 or more",
            )

    def power_limits(self) -> tuple[SeriesValues, SeriesValues]:
        return ZERO, self.max_import

    def is_memoryless(self) -> bool:
        return True

    def size(self) -> Floats:
        return np.maximum(self.max_import.peak, self.max_export.peak, dtype=float)

    def problem(self, tree: ScenarioTree) -> Problem:
        exports, imports = tree.values(self.max_export), tree.values(self.max_import)
        paid, earned = tree.values(self.price), tree.values(self.export_price or self.price)
        table = stages(
            len(tree),
            up_limit=exports,
            # A mean over states can open both ways at once, where no single state does.
            up_cost=-np.where(imports > 0, np.minimum(earned, paid), earned),
            down_limit=imports,
            down_cost=paid,
        )
        return Problem(table, False)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        bought, sold = (variable(tree, self.size(), nonneg=True) for _ in range(2))
        limits = [bought <= tree.values(self.max_import), sold <= tree.values(self.max_export)]
        hourly = cp.multiply(tree.values(self.export_price or self.price), sold)
        hourly -= cp.multiply(tree.values(self.price), bought)
        utility, emitted = cp.multiply(tree.hours, hourly), self.emissions * bought
        return DeviceModel(bought - sold, utility, limits, {}, emitted, injected=bought)
