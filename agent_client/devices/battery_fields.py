"""A battery's fields, and the checks that they do not contradict each other."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from agent_client.devices.base import (
    STATE_POINTS,
    Device,
    Number,
    StatePoints,
    field_error,
    market_of,
)
from agent_client.devices.limits import Limit, SignedLimit
from agent_client.devices.reserves import ReserveOffers
from agent_client.devices.schedules import (
    EfficiencySchedule,
    LimitSchedule,
    MagnitudeSchedule,
    NumberSchedule,
    Schedule,
    SignedLimitSchedule,
    number_or_series,
    table_of,
)
from agent_client.model.series import SCHEMA, ZERO, Context, Series, within
from protocol.market import NO_LIMIT

_Leak = Annotated[
    Schedule,
    number_or_series(
        Annotated[float, Field(ge=0, lt=1)],
        partial(within, 0, np.nextafter(1, 0), "0 or more, and below 1"),
    ),
    SCHEMA,
]
_UNSTATED = {"max_energy": NO_LIMIT, "min_injection": -NO_LIMIT, "max_injection": NO_LIMIT}


class BatteryFields(Device):
    kind: Literal["battery"]
    max_power: LimitSchedule = Field(description="Power. The most it discharges.")
    max_charge: LimitSchedule | None = Field(
        None, description="Power. The most it charges; max_power if left out."
    )
    simultaneous: bool = Field(
        False, description="It may charge and discharge at once, each up to its own limit."
    )
    min_injection: SignedLimitSchedule | None = Field(
        None, description="Power. The least it injects, net of charging."
    )
    max_injection: SignedLimitSchedule | None = Field(
        None, description="Power. The most it injects, net of charging."
    )
    capacity: Limit = Field(description="Energy. The most it holds.")
    min_energy: SignedLimitSchedule = Field(
        0.0, description="Energy. The least it holds at a period's end, of any sign."
    )
    max_energy: SignedLimitSchedule | None = Field(
        None, description="Energy. The most it holds at a period's end, if less than capacity."
    )
    cyclic: bool = Field(False, description="It ends as it began, at a level of its choosing.")
    initial_energy: Number | None = Field(
        None, description="Energy held before period 0. Required unless it is cyclic."
    )
    final_energy: SignedLimit | None = Field(
        None, description="Energy. The least it ends with; initial_energy if left out."
    )
    final_value: Number = Field(0.0, description="What a unit of energy left at the end is worth.")
    water_value: NumberSchedule | None = Field(
        None,
        description="In rolling modes, what a unit of energy left at a window's edge is worth. It "
        "steers the dispatch, and does not count in welfare.",
    )
    charge_efficiency: EfficiencySchedule = Field(
        1.0, description="The share of charge that is stored."
    )
    discharge_efficiency: EfficiencySchedule = Field(
        1.0, description="The share of drawn energy that reaches the grid."
    )
    self_discharge: _Leak = Field(0.0, description="The share of its energy lost in an hour.")
    inflow: Series = Field(
        ZERO, description="Power that fills it for free, or is spilled. If negative, it drains it."
    )
    wear_cost: NumberSchedule = Field(
        0.0, description="Cost per unit of energy discharged. Negative only if simultaneous."
    )
    wear_quadratic: MagnitudeSchedule = Field(
        0.0, description="Cost per hour and squared unit of discharge."
    )
    cost_linear: NumberSchedule = Field(
        0.0, description="Cost per unit of energy injected, earned back on charging."
    )
    cost_quadratic: MagnitudeSchedule = Field(
        0.0, description="Cost per hour and squared unit of net power."
    )
    holding_cost: NumberSchedule = Field(
        0.0, description="Cost per hour and unit of energy held at the period's end."
    )
    spill_cost: NumberSchedule = Field(0.0, description="Cost per unit of energy spilled.")
    emissions: Number = Field(
        0.0, description="Emissions per unit by which its energy ends below where it began."
    )
    reserves: ReserveOffers = Field(default_factory=dict)
    state_points: StatePoints = STATE_POINTS

    def stated(self, name: str) -> Any:
        """A field, or what stands for it if it was left out."""
        if (value := getattr(self, name)) is not None:
            return value
        return self.max_power if name == "max_charge" else _UNSTATED[name]

    @property
    def _final(self) -> float:
        return self._initial if self.final_energy is None else self.final_energy

    @property
    def _initial(self) -> float:
        return 0.0 if self.initial_energy is None else self.initial_energy

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        def table(name: str) -> Any:
            return table_of(self.stated(name))

        for low, high in (
            ("min_energy", "capacity"),
            ("min_energy", "max_energy"),
            ("min_injection", "max_power"),
            ("min_injection", "max_injection"),
        ):
            self._refuse(low, table(low) > table(high), f"is above {high}{{}}; lower it", high)
        beyond = table("max_injection") < -table("max_charge")
        cause = "makes it charge more than max_charge{}; raise it"
        self._refuse("max_injection", beyond, cause, "max_charge")
        for name, sign in (("min", 1), ("max", -1)):
            for field in (f"{name}_energy", f"{name}_injection"):
                endless = sign * table(field) >= NO_LIMIT
                self._refuse(field, endless, "is infinite{}, which cannot be met; change its sign")
        if not self.simultaneous:
            cause = "is negative{}; it must be 0 or more, unless simultaneous = true"
            self._refuse("wear_cost", table("wear_cost") < 0, cause)
        return self

    @model_validator(mode="after")
    def _reserves_are_bounded(self, info: ValidationInfo) -> Self:
        def none(name: str, sign: int = 1) -> Any:
            return sign * table_of(self.stated(name)) >= NO_LIMIT

        assert isinstance(info.context, Context)
        for name, offer in self.reserves.items():
            if info.context.reserve(name).kind == "up":
                endless = none("max_power") & none("max_injection") & none("min_energy", -1)
            else:
                endless = none("max_charge") & none("min_injection", -1) & none("max_energy")
                endless = endless & none("capacity")
            if offer.max >= NO_LIMIT and endless.any():
                cause = f"{name!r} is limited by neither power nor energy; give it a max"
                raise field_error(self, "reserves", cause)
        return self

    @model_validator(mode="after")
    def _ends_within_limits(self, info: ValidationInfo) -> Self:
        """With a final_energy, it may start above capacity by what period 0 loses."""
        for name in ("initial_energy", "final_energy"):
            if (energy := getattr(self, name)) is not None and self.cyclic:
                raise field_error(
                    self, name, "is given, but a cyclic battery chooses it; remove it"
                )
            if energy is not None and energy < 0 <= table_of(self.min_energy).min():
                cause = f"is {energy:g}; it must be 0 or more, unless min_energy is negative"
                raise field_error(self, name, cause)
        if self.initial_energy is None:
            if self.cyclic:
                return self
            raise field_error(self, "initial_energy", "is missing; add it, or set cyclic = true")
        kept = (1 - table_of(self.self_discharge)[0].min()) ** market_of(info).hours
        shares = {
            "final_energy": 1,
            "initial_energy": 1 if self.final_energy is None else kept - 1e-12,
        }
        for name, share in shares.items():
            if (energy := getattr(self, name)) is not None and energy * share > self.capacity:
                cause = f"is {energy:g}, above capacity ({self.capacity:g}); lower it"
                raise field_error(self, name, cause)
        if self._final > (most := table_of(self.stated("max_energy"))[-1].min()):
            given = "is" if self.final_energy is not None else "is left out, and so is"
            cause = (
                f"{given} {self._final:g}, above the last max_energy ({most:g}); give a lower one"
            )
            raise field_error(self, "final_energy", cause)
        return self
