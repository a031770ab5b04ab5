"""A generator's `commitment` table: its rules, and what contradicts them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, NamedTuple

from pydantic import Field, field_validator

from agent_client.devices.base import Magnitude
from agent_client.devices.limits import SignedLimit
from protocol.market import LARGEST_NUMBER, NO_LIMIT, Strict

LONG_ENOUGH = 10 * LARGEST_NUMBER  # Hours.
SOONER = 1e-9  # Hours, so that rounding never adds a period to a minimum time.
QUICK_HOURS = 3.0
Step = Annotated[list[Magnitude], Field(min_length=2, max_length=2)]


class UnitState(NamedTuple):
    """A unit just before a period."""

    on: bool
    hours: float  # In that state.
    power: float
    may_stop: bool  # Whether its power and reserves allow that.


class Commitment(Strict):
    """Makes a generator an on/off unit. Off, it injects and costs nothing.

    On, its limits and all its costs apply. Ramps bind between two periods on. A minimum time may
    run past the last period. A `max_power` of 0, below `min_power`, keeps it off in that period.
    """

    min_up_hours: Magnitude = Field(0.0, description="The least time on, once started.")
    min_down_hours: Magnitude = Field(0.0, description="The least time off, once stopped.")
    startup_cost: Magnitude | Annotated[list[Step], Field(min_length=1, max_length=100)] = Field(
        0.0,
        description="Cost per start, or rising [hours off, cost] steps. The first step also "
        "applies to shorter times.",
    )
    shutdown_cost: Magnitude = Field(0.0, description="Cost per stop.")
    startup_power: SignedLimit = Field(
        NO_LIMIT, description="Power. The most in its first period on, upward reserve included."
    )
    shutdown_power: SignedLimit = Field(NO_LIMIT, description="Power. Likewise, in its last.")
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
    must_run: bool = Field(False, description="Whether it is on in every period.")
    quick_start: bool | None = Field(
        None,
        description="In two-settlement, whether real time may start it to avoid shedding load. If "
        f"left out, whether both its minimum times are at most {QUICK_HOURS:g} hours.",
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

    @property
    def is_quick(self) -> bool:
        short = max(self.min_up_hours, self.min_down_hours) <= QUICK_HOURS
        return short if self.quick_start is None else self.quick_start

    def initial_state(self, power: float | None) -> UnitState:
        """A unit whose power is not given may stop at once."""
        on = (power or 0.0) > 0 if self.initially_on is None else self.initially_on
        hours = LONG_ENOUGH if self.initial_hours is None else self.initial_hours
        may_stop = power is None or self.shutdown_min_power <= power <= self.shutdown_power
        return UnitState(on, hours, power or 0.0, may_stop)

    def contradictions(self, least: float, power: float | None) -> Iterator[tuple[str, str]]:
        """Each field at fault, and why. `least` is the lowest `min_power`."""
        state = self.initial_state(power)
        for name, verb in (("startup_power", "start"), ("shutdown_power", "stop")):
            if (most := getattr(self, name)) < least:
                cause = f"is {most:g}, below min_power ({least:g}), so it could never {verb}"
                yield name, f"{cause}; raise it"
        if power and not state.on:
            yield "initially_on", f"is off, but initial_power is {power:g}; make the two agree"
        if self.must_run and not state.on and state.hours + SOONER < self.min_down_hours:
            yield (
                "must_run",
                f"needs it on in period 0, but it has been off for only {state.hours:g} of its "
                f"{self.min_down_hours:g} min_down_hours; raise initial_hours",
            )
