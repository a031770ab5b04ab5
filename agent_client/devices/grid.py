"""A connection to a larger market."""

from typing import Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from agent_client.devices.base import Device, Model, variable
from agent_client.outlook import Outlook
from agent_client.series import ZERO, Levels, Magnitudes, OptionalSeries, Series, place
from agent_client.stages import Problem, stages
from protocol.arrays import Floats


class GridConnection(Device):
    """Injects `import - export`. It buys outside at `price`, and sells there at `export_price`."""

    kind: Literal["grid"]
    price: Series = Field(description="Cost per unit of energy imported.")
    export_price: OptionalSeries = Field(
        None, description="Earned per unit of energy exported; price if left out."
    )
    max_import: Magnitudes = Field(description="Power. The most it brings in.")
    max_export: Magnitudes = Field(ZERO, description="Power. The most it takes out.")

    @field_validator("export_price")
    @classmethod
    def _no_arbitrage(cls, earned: Levels | None, info: ValidationInfo) -> Levels | None:
        if earned is not None and "price" in info.data:
            over = earned.table > info.data["price"].table
            if over.any():
                raise ValueError(f"is above price{place(over)}, which is not convex; lower it")
        return earned

    def size(self) -> Floats:
        return np.maximum(self.max_import.peak, self.max_export.peak, dtype=float)

    def problem(self, outlook: Outlook) -> Problem:
        table = stages(
            len(outlook),
            up_limit=outlook.values(self.max_export),
            up_cost=-outlook.values(self.export_price or self.price),
            down_limit=outlook.values(self.max_import),
            down_cost=outlook.values(self.price),
        )
        return Problem(table, False)

    def model(self, outlook: Outlook) -> Model:
        import cvxpy as cp

        bought, sold = (variable(outlook, self.size(), nonneg=True) for _ in range(2))
        limits = [
            bought <= outlook.values(self.max_import),
            sold <= outlook.values(self.max_export),
        ]
        hourly = cp.multiply(outlook.values(self.export_price or self.price), sold)
        hourly -= cp.multiply(outlook.values(self.price), bought)
        return Model(bought - sold, cp.multiply(outlook.hours, hourly), limits)
