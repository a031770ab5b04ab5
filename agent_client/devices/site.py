"""Sites: devices behind one meter, such as a home's, or a solar farm's and its battery's."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from agent_client.devices.base import Device, Identity, Magnitude, field_error
from agent_client.devices.fleet import Fleet
from agent_client.devices.limits import Limits
from agent_client.devices.offer_tables import SeriesTable
from agent_client.model.series import ZERO, OptionalSeries, Series, SeriesValues, first_flagged
from protocol.arrays import Ints
from protocol.market import NO_LIMIT

UNLIMITED = SeriesValues.constant(NO_LIMIT)


class MeterFields(Identity):
    """A site's connection and its tariff. Each applies to the net flow through its meter."""

    kind: Literal["site"]
    max_import: Limits = Field(UNLIMITED, description="Power. The most that its connection takes.")
    max_export: Limits = Field(UNLIMITED, description="Power. The most that it gives back.")
    import_charge: Series = Field(
        ZERO, description="Paid to the network for each unit of energy imported, beside the price."
    )
    export_charge: Series = Field(ZERO, description="Likewise, for each unit exported.")
    peak_charge: Magnitude = Field(
        0.0,
        description="Paid to the network for each unit of its highest import in each calendar "
        "month, or in the run if the market has no start.",
    )
    retail_price: OptionalSeries = Field(
        None,
        description="With it, the site pays its supplier this, and ignores the market's price.",
    )
    retail_export_price: OptionalSeries = Field(
        None, description="What its supplier pays for exports; retail_price if left out."
    )

    @model_validator(mode="after")
    def _imports_cost_more(self) -> Self:
        """Or it would gain by importing and exporting at once, which one meter cannot record."""
        charges = self.import_charge.table + self.export_charge.table
        if (wrong := charges < 0).any():
            name, other = "export_charge", "import_charge"
            name, other = (name, other) if self.export_charge.table.min() < 0 else (other, name)
            cause = f"and {other} add up to less than 0{{}}; raise one of the two"
            raise field_error(self, name, first_flagged(wrong, cause, related=(other,)))
        if (earned := self.retail_export_price) is None:
            return self
        if self.retail_price is None:
            raise field_error(self, "retail_price", "is missing; a retail_export_price needs it")
        paid = self.retail_price.table + charges
        if (wrong := earned.table > paid + 1e-12 * np.abs(paid)).any():
            cause = "makes exports earn more than imports cost{}; lower it"
            error = first_flagged(wrong, cause, related=("retail_price",))
            raise field_error(self, "retail_export_price", error)
        return self


class Site(MeterFields, Fleet):
    """One or more sites with the same kinds of device. Each batch has a row for every site.

    With `u` the sum of a site's devices' power, an hour costs it, beside their own costs::

        import_charge * max(-u, 0) + export_charge * max(u, 0),  -max_import <= u <= max_export
    """

    kind: Literal["site"]
    batches: list[Any] = Field(default_factory=list)
    site_names: list[str] = Field(default_factory=list)
    site_buses: list[str | None] = Field(default_factory=list)
    device_names: list[str] = Field(default_factory=list)

    @property
    def on_retail(self) -> bool:
        return self.retail_price is not None

    def far_buses(self) -> list[str]:
        return sorted({bus for bus in self.site_buses if bus is not None} - {self.bus})

    def reactive_by_bus(self) -> list[float | list[float] | None]:
        counts = Counter(self.site_buses)
        return [
            None if self.reactive is None else np.multiply(self.reactive, counts[bus]).tolist()
            for bus in (self.bus, *self.far_buses())
        ]

    def by_bus(self) -> list[Self]:
        """Its sites at each of its buses, in the order of its terminals."""
        if not (far := self.far_buses()):
            return [self]
        places: dict[str | None, list[int]] = {bus: [] for bus in (self.bus, *far)}
        for row, bus in enumerate(self.site_buses):
            places[bus].append(row)
        return [self.only(np.array(rows)) for rows in places.values()]

    def only(self, rows: Ints) -> Self:
        """Some of its sites, which share a bus."""
        fields = {name: _rows_of(value, rows) for name, value in self if "site_" not in name}
        fields["batches"] = [
            replace(b, count=len(rows), stacked=_rows_of(b.stacked, rows)) for b in self.batches
        ]
        for name in ("site_names", "site_buses"):
            fields[name] = [getattr(self, name)[row] for row in rows.tolist()]
        return self.model_construct(**fields | {"bus": fields["site_buses"][0]})

    def has_forecasts(self) -> bool:
        own = any(len(each.tables) > 1 for each in self.series().values())
        return own or super().has_forecasts()

    def foreseen(self) -> Self:
        return self._with(SeriesValues.foreseen, lambda device: device.foreseen())

    def day_ahead(self, span: int) -> Self:
        return self._with(lambda own: own.day_ahead(span), lambda device: device.day_ahead(span))

    def _with(
        self, series: Callable[[SeriesValues], SeriesValues], device: Callable[[Device], Device]
    ) -> Self:
        return self.with_series(series).with_devices(device)

    def is_memoryless(self) -> bool:
        return not np.any(self.peak_charge) and super().is_memoryless()


def _rows_of(value: Any, rows: Ints) -> Any:
    """Some devices' values of a batch, or of one of its fields."""
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, SeriesValues):
        return replace(value, times=_rows_of(value.times, rows))
    if isinstance(value, Device):
        return value.having(**{name: _rows_of(item, rows) for name, item in value})
    if isinstance(value, SeriesTable):
        return value.with_series(lambda each: _rows_of(each, rows))
    return [_rows_of(item, rows) for item in value] if isinstance(value, list) else value
