"""An agent's `[agents.offer]` and `[agents.support]` tables, as a scenario states them."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from agent_client.model.series import Magnitudes, Series, SeriesValues, read_series, within
from protocol.errors import FieldError
from protocol.market import Strict

NEEDLESS_CYCLING = "is negative, which would pay it to charge and discharge at once; give 0 or more"
Shares = Annotated[Series, AfterValidator(partial(within, 0, 1, "from 0 to 1"))]


class SeriesTable(Strict):
    """A table inside an agent's own, whose fields are series."""

    def series(self) -> dict[str, SeriesValues]:
        return {name: value for name, value in self if isinstance(value, SeriesValues)}

    def with_series(self, change: Callable[[SeriesValues], SeriesValues]) -> Self:
        return self.model_copy(update={name: change(each) for name, each in self.series().items()})


class OfferTable(SeriesTable):
    """How an agent's bids depart from its true costs and limits. The ISO never sees it."""

    cost_factor: Magnitudes | None = Field(
        None,
        description="It offers as if its costs, without carbon, were so many times the true ones.",
    )
    markup: Series | None = Field(
        None, description="Then added to each unit of energy injected. It may be negative."
    )
    withhold: Shares | None = Field(
        None, description="The share of its available power that it does not offer."
    )


class SupportTable(SeriesTable):
    """What a plant is paid outside the market. Give one of premium, tariff and strike."""

    premium: Series | None = Field(
        None,
        description="Paid for each unit of energy injected, on top of the price. It lowers the "
        "offer by as much.",
    )
    tariff: Series | None = Field(
        None,
        description="Paid for each unit of energy injected, in place of the price. The plant "
        "offers at price_floor.",
    )
    strike: Series | None = Field(
        None,
        description="The price of a two-way contract for difference on the power that was "
        "available. The offer is unchanged.",
    )
    lapse_at_negative_prices: bool = Field(
        False, description="Whether the premium goes unpaid while the price is below zero."
    )

    @model_validator(mode="after")
    def _one_scheme(self) -> Self:
        if len(given := list(self.series())) != 1:
            found = " and ".join(given) or "no scheme"
            raise ValueError(f"has {found}; give one of premium, tariff and strike")
        if self.lapse_at_negative_prices and self.premium is None:
            raise ValueError(
                f"has lapse_at_negative_prices beside a {given[0]}; only a premium can lapse"
            )
        return self


def _with_series_read(model: type[SeriesTable], table: Any, info: ValidationInfo) -> Any:
    """The series are read here, where the agent's private chain is known."""
    if not isinstance(table, dict):
        return table
    read = dict(table)
    for key, value in table.items():
        if key in model.model_fields and model.model_fields[key].annotation is not bool:
            try:
                read[key] = None if value is None else read_series(value, info)
            except ValueError as error:
                raise FieldError.within(f"{key}:", error, key) from None
    return read


OfferField = Annotated[
    OfferTable | None,
    BeforeValidator(lambda table, info: _with_series_read(OfferTable, table, info)),
    Field(description="How its bids depart from its true costs. Written as [agents.offer]."),
]
SupportField = Annotated[
    SupportTable | None,
    BeforeValidator(lambda table, info: _with_series_read(SupportTable, table, info)),
    Field(description="A premium, a tariff or a strike price. Written as [agents.support]."),
]
NO_OFFER = OfferTable.model_construct()


def is_negative(series: SeriesValues | None) -> bool:
    """In any period or state, for any device."""
    return series is not None and any(np.any(t.min() * series.times < 0) for t in series.tables)


def withheld(most: SeriesValues, share: SeriesValues, least: SeriesValues) -> SeriesValues:
    """What is offered of the limit `most`. The power up to `least` cannot be withheld."""

    def offered(most: Any, share: Any, least: Any) -> Any:
        return np.maximum(most * (1 - share), np.minimum(least, most))

    parts = most, share, least
    if not any(isinstance(each.times, np.ndarray) for each in parts):
        return SeriesValues.combined(offered, *parts)
    # A fleet keeps each series as one shape, times a number for each device.
    if all(each.is_steady for each in parts):
        column = offered(*(each.table.item() * each.times for each in parts))
        return SeriesValues(np.ones((1, 1, 1)), column)
    if not least.bound and share.is_steady:
        return most.scaled(1 - share.table.item() * share.times)
    if not least.bound and not isinstance(share.times, np.ndarray):
        return SeriesValues.combined(offered, most.shape, share, least.shape).scaled(most.times)
    raise ValueError(
        "varies both by device and in time, or lies beside a minimum that does; "
        "split the batch, or make its devices agents of their own"
    )
