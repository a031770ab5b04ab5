"""A thermal load's fields, and the checks that they do not contradict each other."""

from functools import partial
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from agent_client.devices.base import (
    STATE_POINTS,
    Device,
    Magnitude,
    Number,
    Retention,
    StatePoints,
    field_error,
    market_of,
)
from agent_client.devices.limits import Limit
from agent_client.devices.schedules import (
    NumberSchedule,
    Schedule,
    SignedLimitSchedule,
    as_series,
    number_or_series,
    table_of,
)
from agent_client.model.series import SCHEMA, ZERO, Series, within
from protocol.arrays import Flags, Floats
from protocol.market import NO_LIMIT

MAX_COP = 100
MAX_HELD = 60  # Periods. A schedule's search takes time in proportion to its minimum times.
_Cop = Annotated[
    Schedule,
    number_or_series(
        Annotated[float, Field(ge=0, le=MAX_COP)],
        partial(within, 0, MAX_COP, f"from 0 to {MAX_COP}"),
    ),
    SCHEMA,
]


class ThermalFields(Device):
    kind: Literal["thermal_load"]
    heating: NumberSchedule | None = Field(
        None, description="Degrees added per unit of energy. Give this or cooling."
    )
    cooling: NumberSchedule | None = Field(
        None, description="Degrees removed per unit of energy. Negative heats."
    )
    cop: _Cop | None = Field(
        None,
        description="The heat moved per unit of energy drawn. With it, heating or cooling is per "
        "unit of heat.",
    )
    cop_curve: list[list[Number]] | None = Field(
        None, description="In place of cop, points of [outdoor temperature, COP]."
    )
    max_power: Limit = Field(description="Power. The most it draws.")
    outdoor_temperature: Series | None = Field(
        None, description="Degrees. The room drifts toward it, at the rate that retention sets."
    )
    heat_gain: Series = Field(
        ZERO,
        description="Degrees gained in an hour from outside. Required without an "
        "outdoor_temperature, and added to its effect with one.",
    )
    retention: Retention = Field(
        1.0,
        description="The share of its temperature kept in an hour, measured from any "
        "outdoor_temperature.",
    )
    initial_temperature: Number = Field(description="Degrees before period 0.")
    comfort: list[Number] | None = Field(
        None,
        description="Degrees, as [low, high]. A run warns if the room leaves this band. Required "
        "without a setpoint.",
    )
    setpoint: NumberSchedule | None = Field(
        None, description="Degrees that it aims for; the middle of comfort if left out."
    )
    discomfort_cost: Magnitude = Field(
        1.0, description="Cost per hour and squared degree from the setpoint."
    )
    min_temperature: SignedLimitSchedule | None = Field(
        None, description="Degrees. The lowest allowed at a period's end."
    )
    max_temperature: SignedLimitSchedule | None = Field(
        None, description="Degrees. The highest allowed at a period's end."
    )
    violation_cost: Magnitude | None = Field(
        None, description="Cost per hour and degree beyond those limits. They are hard if left out."
    )
    final_temperature: Number | None = Field(
        None, description="Degrees. It ends at least this warm if it heats, or this cool if not."
    )
    on_off: bool = Field(False, description="In each period it draws max_power or nothing.")
    min_up_hours: Magnitude = Field(0.0, description="With on_off, the least time that it runs.")
    min_down_hours: Magnitude = Field(0.0, description="With on_off, the least time that it rests.")
    utility: Number = Field(0.0, description="What an hour at the setpoint is worth.")
    state_points: StatePoints = STATE_POINTS

    @field_validator("comfort")
    @classmethod
    def _a_band(cls, band: list[float] | None) -> list[float] | None:
        if band is not None and (len(band) != 2 or band[0] > band[1]):
            raise ValueError("must be two temperatures, the lower first: [low, high]")
        return band

    @field_validator("cop_curve")
    @classmethod
    def _a_curve(cls, points: list[list[float]] | None) -> list[list[float]] | None:
        if points is None:
            return None
        if len(points) < 2 or any(len(point) != 2 for point in points):
            raise ValueError(
                "must be two or more points of [outdoor temperature, COP], such as "
                "[[-7, 2.5], [7, 4]]"
            )
        if any(left[0] >= right[0] for left, right in pairwise(points)):
            raise ValueError("must list its outdoor temperatures from the coldest up, each once")
        for _, cop in points:
            if not 0 <= cop <= MAX_COP:
                raise ValueError(
                    f"has a COP of {cop:g}; give each point as [outdoor temperature, COP], with a "
                    f"COP from 0 to {MAX_COP}"
                )
        return points

    @model_validator(mode="after")
    def _complete(self) -> Self:
        outdoors = self.outdoor_temperature is not None
        for name, wrong, cause in (
            (
                "cooling",
                self.heating is None and self.cooling is None,
                "is missing; give it for a cooler, or give heating for a heater",
            ),
            (
                "heating",
                self.heating is not None and self.cooling is not None,
                "is given beside cooling; keep one of the two, and make it negative in any "
                "periods in which the device works in reverse",
            ),
            (
                "heat_gain",
                not outdoors and "heat_gain" not in self.model_fields_set,
                "is missing; give it, or give an outdoor_temperature and a retention",
            ),
            (
                "retention",
                outdoors and self.retention >= 1,
                "must be below 1 for outdoor_temperature to affect the room; give the share of "
                "the difference from outdoors that is left after an hour, such as 0.97",
            ),
            (
                "comfort",
                self.comfort is None and self.setpoint is None,
                "is missing; give it as [low, high], or give a setpoint",
            ),
            (
                "cop_curve",
                self.cop_curve and self.cop is not None,
                "is given beside cop; keep one of the two",
            ),
            ("max_power", self.on_off and self.max_power >= NO_LIMIT, "must be finite with on_off"),
            *(
                (name, getattr(self, name) and not self.on_off, "needs on_off = true; add that")
                for name in ("min_up_hours", "min_down_hours")
            ),
            ("cop_curve", self.cop_curve and not outdoors, "needs an outdoor_temperature; add one"),
            (
                "violation_cost",
                self.violation_cost is not None and not self.limit_fields(),
                "prices min_temperature and max_temperature, but neither is given; add one",
            ),
        ):
            if wrong:
                raise field_error(self, name, cause)
        return self

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        if not self.limit_fields():
            return self
        low, high = (table_of(limit) for limit in self.temperature_limits())
        cause = "is above max_temperature{}; lower it"
        self._refuse("min_temperature", low > high, cause, "max_temperature")
        if (final := self.final_temperature) is not None and self.violation_cost is None:
            if self.ends_heating() and final > high[-1].min():
                raise field_error(self, "final_temperature", "is above max_temperature; lower it")
            if not self.ends_heating() and final < low[-1].max():
                raise field_error(self, "final_temperature", "is below min_temperature; raise it")
        return self

    @field_validator("min_up_hours", "min_down_hours")
    @classmethod
    def _countable(cls, hours: float, info: ValidationInfo) -> float:
        market = market_of(info)
        if hours and market.period_minutes:
            raise ValueError("needs periods of one length; remove it, or use step_minutes")
        if hours > MAX_HELD * market.hours:
            raise ValueError(f"is more than {MAX_HELD} periods; lower it, or use longer periods")
        return hours

    def is_on_off(self) -> bool:
        return self.on_off

    def least_periods(self, hours: float) -> tuple[Floats, Floats]:
        times = self.min_up_hours, self.min_down_hours
        up, down = (np.maximum(np.ceil(np.asarray(time) / hours - 1e-9), 1) for time in times)
        return up, down

    def limit_fields(self) -> list[str]:
        return [n for n in ("min_temperature", "max_temperature") if getattr(self, n) is not None]

    def temperature_limits(self) -> tuple[Schedule, Schedule]:
        low, high = self.min_temperature, self.max_temperature
        return -NO_LIMIT if low is None else low, NO_LIMIT if high is None else high

    def effect(self) -> tuple[float, Schedule]:
        """Whichever of `heating` and `cooling` is given, after the sign that makes it heating."""
        if self.heating is not None:
            return 1.0, self.heating
        assert self.cooling is not None
        return -1.0, self.cooling

    def ends_heating(self) -> Flags:
        """By device, whether it heats in the last period in which it can do anything."""
        sign, effect = self.effect()
        series = as_series(effect)
        acts = series.table.sum(axis=(1, 2))
        return np.asarray(sign * series.times * acts[np.flatnonzero(acts)[-1:]].sum() >= 0)
