"""What the ISO buys beside energy: reserve requirements, and a cap or a price on emissions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from protocol.arrays import Floats
from protocol.market import LARGEST_NUMBER, Market, Name, Strict
from protocol.messages import Terms
from protocol.products import ALLOWANCES, Direction, Product, ProductRows
from protocol.slots import averaged, beliefs, by_period

Magnitude = Annotated[float, Field(ge=0, le=LARGEST_NUMBER)]
# A list is told from a number at once, so that a fault is reported for just one of the two.
_AS: dict[bool, TypeAdapter[Any]] = {
    listed: TypeAdapter(kind, config=ConfigDict(strict=True, allow_inf_nan=False, defer_build=True))
    for listed, kind in ((False, Magnitude), (True, list[Magnitude]))
}
Price = Annotated[
    float | list[float],
    BeforeValidator(lambda price: _AS[isinstance(price, list)].validate_python(price)),
    WithJsonSchema({"type": ["number", "array", "object"], "format": "series"}),
]


class ReserveRules(Strict):
    """What agents are told of a reserve."""

    name: Name = Field(description="Any text, different for each reserve.")
    direction: Direction = Field("up", description="Whether it is room to inject more, or less.")
    duration_minutes: float | None = Field(
        None, ge=0, le=1e6, description="How long storage must keep it up; the step if left out."
    )
    spinning: bool | None = Field(
        None,
        description="With false, an on/off unit may also hold it while it is off and free to "
        "start, up to its startup_power.",
    )

    @field_validator("spinning")
    @classmethod
    def _upward(cls, spinning: bool | None, info: ValidationInfo) -> bool | None:
        if spinning is False and info.data.get("direction") == "down":
            raise ValueError(
                "is false, but a unit that is off cannot inject less; remove it from this "
                "downward reserve"
            )
        return spinning

    def product(self, market: Market) -> Product:
        minutes = market.step_minutes if self.duration_minutes is None else self.duration_minutes
        return Product(
            name=self.name, kind=self.direction, hours=minutes / 60, spinning=self.spinning
        )


class Reserve(ReserveRules):
    requirement: list[list[float]]  # By period and public state. An axis of length 1 is constant.
    forecast: list[list[float]] | None = None  # Of the requirement.
    shortage_cost: Magnitude | None = None
    day_ahead_only: bool | None = None


class Emissions(Strict):
    """A cap or a price on what agents emit, in any unit."""

    cap: Magnitude | None = Field(
        None, description="The most that may be emitted over the run; in expectation on a tree."
    )
    price: Price | None = Field(
        None, description="Paid for each unit emitted. It may be a series in time."
    )

    @property
    def fixed_price(self) -> float | None:
        return None if isinstance(self.price, list) else self.price

    @property
    def varying_prices(self) -> list[float] | None:
        return self.price if isinstance(self.price, list) else None

    @model_validator(mode="after")
    def _one_of_the_two(self) -> Self:
        if self.cap is not None and self.price is not None:
            raise ValueError(
                "has both a cap and a price; keep one, since a cap finds its own price"
            )
        if self.cap is None and self.price is None:
            raise ValueError("has neither a cap nor a price; give one")
        return self


@dataclass(frozen=True)
class Requirements:
    """The ISO's demand in one auction, by product and slot.

    It buys at least `quantity`, and any more at a price of 0. At the `ceiling` it accepts less.
    It sells allowances, so their quantity is minus the cap, spread evenly over the auction's hours.
    """

    products: list[Product]
    quantity: Floats
    ceiling: Floats

    @cached_property
    def rows(self) -> ProductRows:
        return ProductRows.of(self.products)


class Products:
    def __init__(
        self, market: Market, reserves: list[Reserve], emissions: Emissions | None
    ) -> None:
        self.reserves, self.emissions, self._market = reserves, emissions, market
        self.cap = emissions.cap if emissions else None
        self._tables = [np.array(reserve.requirement) for reserve in reserves]
        self._forecasts = [np.array(each.forecast or each.requirement) for each in reserves]
        self._traded = [reserve.product(market) for reserve in reserves]

    def traded(self, *, capped: bool) -> list[Product] | None:
        """The products for an auction's terms. Only an auction of the whole run is `capped`."""
        return [*self._traded, *[ALLOWANCES] * (capped and self.cap is not None)] or None

    def without_day_ahead_only(self) -> "Products":
        """The same, with no requirement for the reserves that are bought only a day ahead."""
        none = {"requirement": [[0.0]], "forecast": None}
        kept = [r.model_copy(update=none) if r.day_ahead_only else r for r in self.reserves]
        return Products(self._market, kept, self.emissions)

    def without_duration(self) -> list[str]:
        """The reserves that would last one step, in a market whose steps differ."""
        unequal = self._market.period_minutes
        return [each.name for each in self.reserves if unequal and each.duration_minutes is None]

    def _required(self, terms: Terms) -> list[Floats]:
        """The requirements, by reserve and slot."""
        market, span = self._market, terms.span
        slots = by_period(market, terms.slots, span) if span else terms.slots
        belief = beliefs(market, market.chain, slots.parent, slots.period, slots.state)
        known = (slots.parent < 0) & (not span) if terms.forecasts else np.ones(len(slots), bool)

        def expected(table: Floats) -> Floats:
            values: Floats = (table[slots.period % len(table)] * belief).sum(axis=1)
            return values

        return [
            averaged(np.where(known, expected(actual), expected(forecast)), span or 1)
            for actual, forecast in zip(self._tables, self._forecasts, strict=True)
        ]

    def requirements(self, terms: Terms) -> Requirements | None:
        if not (traded := terms.products):
            return None
        slots, rows = terms.slots, self._required(terms)
        costs = [np.inf if r.shortage_cost is None else r.shortage_cost for r in self.reserves]
        if ALLOWANCES in traded:
            rows.append(np.full(len(slots), -(self.cap or 0.0) / slots.weight.sum()))
            costs.append(np.inf)
        return Requirements(traded, np.array(rows), np.array(costs)[:, None])
