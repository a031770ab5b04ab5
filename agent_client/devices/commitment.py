"""A generator's `commitment` table: its rules, and what contradicts them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, field_validator

from agent_client.devices.base import Magnitude
from agent_client.devices.limits import SignedLimit
from agent_client.devices.schedules import STRICT
from protocol.arrays import Floats
from protocol.market import LARGEST_NUMBER, NO_LIMIT, Strict

LONG_ENOUGH = 10 * LARGEST_NUMBER  # Hours.
SOONER = 1e-9  # Hours, so that rounding never adds a period to a minimum time.
SLACK = 1e-9  # Of a unit's size: how far rounding may take it past a limit.
QUICK_HOURS = 3.0
MAX_REPAIRS = 1e6  # The run's length, in repair times.
AT_MINIMUM = "min_power"
Step = Annotated[list[Magnitude], Field(min_length=2, max_length=2)]
_LIMIT: TypeAdapter[float] = TypeAdapter(SignedLimit, config=STRICT)


def _limit_or_minimum(value: Any) -> Any:
    if not isinstance(value, str):
        return _LIMIT.validate_python(value)
    if value != AT_MINIMUM:
        raise ValueError(f'is {value!r}; give a number without quotes, or "{AT_MINIMUM}"')
    return value


_NumberOrMinimum = float | Literal["min_power"]
SwitchPower = Annotated[
    _NumberOrMinimum, PlainValidator(_limit_or_minimum, json_schema_input_type=_NumberOrMinimum)
]


class SwitchLimits(NamedTuple):
    """On a unit's power and reserves, in its first period on and in its last."""

    start_low: Any
    start_high: Any
    stop_low: Any
    stop_high: Any

    @classmethod
    def of(cls, table: Any) -> "SwitchLimits":
        return cls(*(table[name] for name in cls._fields))

    def offline_reserve(self, low: Floats, high: Floats) -> Floats:
        """The most that a unit with these limits on its power could give by starting."""
        most = np.minimum(high, self.start_high)
        reserve: Floats = np.maximum(most, 0) * (np.maximum(low, self.start_low) <= most)
        return reserve


class UnitState(NamedTuple):
    """A unit just before a period."""

    on: bool
    hours: float  # In that state.
    power: float
    may_stop: bool  # Whether its power and reserves allow that.


class Commitment(Strict):
    """Makes a generator or a converter an on/off unit. Off, it injects and costs nothing.

    On, its limits and all its costs apply. Ramps bind between two periods on. A minimum time may
    run past the last period. It is out, and so off, in any period whose `max_power` is below its
    `min_power`.
    """

    min_up_hours: Magnitude = Field(0.0, description="The least time on, once started.")
    min_down_hours: Magnitude = Field(0.0, description="The least time off, once stopped.")
    startup_cost: Magnitude | Annotated[list[Step], Field(min_length=1, max_length=100)] = Field(
        0.0,
        description="Cost per start, or rising [hours off, cost] steps. The first step also "
        "applies to shorter times.",
    )
    shutdown_cost: Magnitude = Field(0.0, description="Cost per stop.")
    startup_power: SwitchPower = Field(
        NO_LIMIT,
        description="Power. The most in its first period on, upward reserve included. Write "
        '"min_power" for whatever its minimum is in that period.',
    )
    shutdown_power: SwitchPower = Field(NO_LIMIT, description="Power. Likewise, in its last.")
    startup_min_power: SignedLimit = Field(
        -NO_LIMIT,
        description="Power. The least in its first period on, less downward reserve. With inf, it "
        "never starts.",
    )
    shutdown_min_power: SignedLimit = Field(-NO_LIMIT, description="Power. Likewise, in its last.")
    initially_on: bool | None = Field(
        None, description="Before period 0. If left out, whether initial_power is above 0."
    )
    initial_hours: Magnitude | None = Field(
        None, description="How long it has been so; long enough if left out."
    )
    must_run: bool = Field(False, description="Whether it is on whenever its outages allow.")
    quick_start: bool | None = Field(
        None,
        description="In two-settlement, whether real time may start it to avoid shedding load. If "
        f"left out, whether both its minimum times are at most {QUICK_HOURS:g} hours.",
    )
    forced_outage_rate: float = Field(
        0.0, ge=0, lt=1, description="The long-run share of time that it is out at random."
    )
    repair_hours: Magnitude | None = Field(
        None, description="The mean length of such an outage. A forced_outage_rate needs it."
    )

    @field_validator("startup_cost")
    @classmethod
    def _rising(cls, cost: float | list[list[float]]) -> float | list[list[float]]:
        for (hours, hot), (longer, cold) in pairwise(cost if isinstance(cost, list) else []):
            if longer <= hours:
                raise ValueError("must list its steps by rising hours off, with no time twice")
            if cold < hot:
                raise ValueError(
                    f"falls from {hot:g} to {cold:g} after {longer:g} hours off; a colder start "
                    "must cost no less"
                )
        return cost

    @property
    def startup_steps(self) -> list[list[float]]:
        cost = self.startup_cost
        return cost if isinstance(cost, list) else [[0.0, cost]]

    def switching_cost(self, hours: float, *, start: bool) -> float:
        """Of a start or a stop, after so many hours in the other state."""
        if not start:
            return self.shutdown_cost
        steps = self.startup_steps
        return max((cost for least, cost in steps if least <= hours), default=steps[0][1])

    @property
    def is_quick(self) -> bool:
        short = max(self.min_up_hours, self.min_down_hours) <= QUICK_HOURS
        return short if self.quick_start is None else self.quick_start

    def switch_limits(self, least: float | Floats) -> SwitchLimits:
        """Where its `min_power` is `least`."""
        start, stop = (
            least if most == AT_MINIMUM else most
            for most in (self.startup_power, self.shutdown_power)
        )
        return SwitchLimits(self.startup_min_power, start, self.shutdown_min_power, stop)

    def initial_state(self, power: float | None, least: float) -> UnitState:
        """`least` is its first `min_power`. A unit whose power is not given may stop at once."""
        on = (power or 0.0) > 0 if self.initially_on is None else self.initially_on
        hours = LONG_ENOUGH if self.initial_hours is None else self.initial_hours
        switch = self.switch_limits(least)
        may_stop = power is None or switch.stop_low <= power <= switch.stop_high
        return UnitState(on, hours, power or 0.0, may_stop)

    def contradictions(
        self, least: float, power: float | None, run_hours: float
    ) -> Iterator[tuple[str, str]]:
        """Each field at fault, and why. `least` is the lowest `min_power`."""
        state, switch = self.initial_state(power, least), self.switch_limits(least)
        stops_at_once = state.on and power is not None and state.may_stop
        for name, verb, most in (
            ("startup_power", "start", switch.start_high),
            ("shutdown_power", "stop", least if stops_at_once else switch.stop_high),
        ):
            if most < least:
                cause = f"is {most:g}, below min_power ({least:g}), so it could never {verb}"
                yield name, f"{cause}; raise it"
        if self.forced_outage_rate and self.repair_hours is None:
            yield "repair_hours", "is missing, and forced_outage_rate needs it; add it"
        elif self.forced_outage_rate and (self.repair_hours or 0) * MAX_REPAIRS < run_hours:
            shortest = f"{run_hours / MAX_REPAIRS:g}"
            yield "repair_hours", f"is {self.repair_hours:g}; give {shortest} or more for this run"
        if power and not state.on:
            yield "initially_on", f"is off, but initial_power is {power:g}; make the two agree"
        if self.must_run and not state.on and state.hours + SOONER < self.min_down_hours:
            yield (
                "must_run",
                f"needs it on in period 0, but it has been off for only {state.hours:g} of its "
                f"{self.min_down_hours:g} min_down_hours; raise initial_hours",
            )
