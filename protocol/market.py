"""What everyone may know about a market: its clock and its public Markov chain."""

import re
from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from protocol import clock
from protocol.arrays import Floats, Ints
from protocol.errors import FieldError

MAX_PERIODS = 110_000
MAX_STATES = 64
MAX_PARTS_OF_DAY = 96
LARGEST_NUMBER = 1e12
NO_LIMIT = 1e13  # Stands in for a limit of `inf`. A market that trades this much is unbounded.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Strict(BaseModel):
    """Refuses unknown keys, NaN, and text or booleans where a number belongs."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


def _printable(name: str) -> str:
    if not name.strip():
        raise ValueError("is blank; give a name")
    if _CONTROL.search(name):
        raise ValueError("holds a control character; remove it")
    return name


def _a_zone(name: str) -> str:
    clock.zone(name)
    return name


Zone = Annotated[str, AfterValidator(_a_zone)]
Name = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
# Grids number their buses as often as they name them.
Bus = Annotated[
    Name,
    BeforeValidator(
        lambda bus: str(bus) if type(bus) is int else bus, json_schema_input_type=str | int
    ),
]


def _a_power_factor(factor: float) -> float:
    if not 0.01 <= abs(factor) <= 1:
        raise ValueError(f"is {factor:g}; give one from 0.01 to 1, or a negative one if it leads")
    return factor


PowerFactor = Annotated[float, AfterValidator(_a_power_factor)]


def _unset(value: object) -> bool:
    """Earlier releases refuse keys that they do not know, so these are written only if used."""
    return value is None


Transition = list[list[Annotated[float, Field(ge=0, le=1)]]]


def _check_stochastic(rows: Transition, count: int, which: str = "") -> None:
    if len(rows) != count or any(len(row) != count for row in rows):
        raise ValueError(
            f"{which}must be {count} rows of {count} probabilities, one for each state"
        )
    for index, row in enumerate(rows):
        if abs(sum(row) - 1) > 1e-6:
            raise ValueError(f"{which}row {index} adds up to {sum(row):.9g}; make it add up to 1")


class MarkovChain(Strict):
    """A Markov chain whose state is seen at the start of each period."""

    states: list[Name] = Field(
        min_length=1, max_length=MAX_STATES, description="The states' names."
    )
    time_of_day_transitions: list[Transition] | None = Field(
        None,
        min_length=1,
        max_length=MAX_PARTS_OF_DAY,
        exclude_if=_unset,
        description="In place of transition, one for each equal part of the day from midnight. A "
        "period moves on by that of the part in which it begins.",
    )
    transition: Transition | None = Field(
        None,
        validate_default=True,
        exclude_if=_unset,
        description="Row i gives the chance of each state in the period after state i.",
    )
    initial: str = Field(description="The state of period 0.")

    @field_validator("states")
    @classmethod
    def _distinct(cls, states: list[str]) -> list[str]:
        for state in states:
            if states.count(state) > 1:
                raise ValueError(f"lists {state!r} twice; give each state its own name")
        return states

    @field_validator("time_of_day_transitions")
    @classmethod
    def _all_stochastic(
        cls, parts: list[Transition] | None, info: ValidationInfo
    ) -> list[Transition] | None:
        for part, rows in enumerate(parts or ()):
            _check_stochastic(rows, len(info.data.get("states", rows)), f"part {part}: ")
        return parts

    @field_validator("transition")
    @classmethod
    def _stochastic(cls, rows: Transition | None, info: ValidationInfo) -> Transition | None:
        if rows is None:
            if not info.data.get("time_of_day_transitions", True):
                raise ValueError("is missing; add it")
        elif info.data.get("time_of_day_transitions"):
            raise ValueError("is given beside time_of_day_transitions; keep one of the two")
        else:
            _check_stochastic(rows, len(info.data.get("states", rows)))
        return rows

    @field_validator("initial")
    @classmethod
    def _known(cls, state: str, info: ValidationInfo) -> str:
        if state not in info.data.get("states", [state]):
            raise ValueError(f"{state!r} is not a state; choose from {info.data['states']}")
        return state

    @classmethod
    def certain(cls) -> Self:
        return cls.model_validate(
            {"states": ["certain"], "transition": [[1.0]], "initial": "certain"}
        )

    @property
    def first(self) -> int:
        return self.states.index(self.initial)

    @property
    def matrices(self) -> Floats:
        """For each part of the day."""
        rows = np.array(self.time_of_day_transitions or [self.transition or []])
        normalised: Floats = rows / rows.sum(axis=2, keepdims=True)
        return normalised

    @property
    def matrix(self) -> Floats:
        """Over the whole day."""
        mean: Floats = self.matrices.mean(axis=0)
        return mean

    def long_run(self) -> Floats | None:
        """The share of time in each state, or None unless every state can reach every other."""
        count = len(self.states)
        reach = (self.matrix > 0) | np.eye(count, dtype=bool)
        if not np.linalg.matrix_power(reach, count).all():
            return None
        balance = self.matrix.T - np.eye(count)
        balance[0] = 1
        return np.linalg.solve(balance, np.eye(count)[0]).astype(float)


class Uncertainty(MarkovChain):
    """A chain as its owner knows it. No one else is told the path before it happens."""

    realized: list[str] | None = Field(
        None, description="The state of every period, in place of random draws."
    )

    @field_validator("realized")
    @classmethod
    def _possible(cls, path: list[str] | None, info: ValidationInfo) -> list[str] | None:
        if path is None or not {"states", "initial"} <= set(info.data):
            return path
        states = info.data["states"]
        if path[:1] != [info.data["initial"]]:
            raise ValueError(f"must begin with the initial state, {info.data['initial']!r}")
        for period, state in enumerate(path):
            if state not in states:
                raise FieldError(
                    f"has {state!r} in period {period}; choose from {states}", period=period
                )
        return path

    def check_path(self, market: "Market") -> None:
        if self.realized is None:
            return
        if len(self.realized) != market.periods:
            raise FieldError(
                f"realized has {len(self.realized)} states, but the market has {market.periods} "
                "periods; give one a period"
            )
        moves = market.transitions(self, np.arange(market.periods))
        for period, (before, state) in enumerate(pairwise(self.realized)):
            if moves[period][self.states.index(before), self.states.index(state)] == 0:
                raise FieldError(
                    f"realized: goes from {before!r} to {state!r} in period {period + 1}, which "
                    "has probability 0; change the path or the transition",
                    path=("realized",),
                    period=period + 1,
                )

    def law(self) -> MarkovChain:
        return MarkovChain(**{name: getattr(self, name) for name in MarkovChain.model_fields})

    def draw(self, seed: int, path: int, market: "Market") -> Ints:
        """The state in each period of a path. It is the same in every mode."""
        if self.realized is not None:
            return np.array([self.states.index(state) for state in self.realized])
        bounds = np.cumsum(self.matrices, axis=2)
        rows = (bounds / bounds[..., -1:]).tolist()
        parts = market.parts_of_day(np.arange(market.periods - 1), len(rows)).tolist()
        chances = np.random.default_rng([seed, path]).random(market.periods - 1).tolist()
        states = [self.first]
        for part, chance in zip(parts, chances, strict=True):
            states.append(bisect_right(rows[part][states[-1]], chance))
        return np.array(states)


Minutes = Annotated[float, Field(ge=1e-3, le=1e6)]


class Market(Strict):
    """The public part of a scenario."""

    periods: int = Field(ge=1, le=MAX_PERIODS, description="How many periods the market has.")
    step_minutes: Minutes = Field(60.0, description="The length of a period.")
    endless: bool | None = Field(
        None,
        exclude_if=_unset,
        description="With true, a live market runs until it is stopped, and every series repeats "
        "after `periods` periods.",
    )
    period_minutes: list[Minutes] | None = Field(
        None,
        exclude_if=_unset,
        description="In plan mode, the length of each period, in place of step_minutes.",
    )
    weights: list[Annotated[float, Field(ge=1e-9, le=1e9)]] | None = Field(
        None,
        exclude_if=_unset,
        description="In plan mode, how many times each period's costs, payments, emissions and "
        "energy count.",
    )
    timezone: Zone | None = Field(None, description='An IANA name, such as "Europe/Berlin".')
    start: str | None = Field(
        None, description="When period 0 begins, such as 2024-03-31T00:00:00."
    )
    power_unit: Name | None = Field(
        None, description='A label, such as "MW". Nothing is converted.'
    )
    currency: Name | None = Field(None, description='A label, such as "EUR".')
    uncertainty: MarkovChain | None = None

    @field_validator("period_minutes", "weights")
    @classmethod
    def _one_a_period(cls, values: list[float] | None, info: ValidationInfo) -> list[float] | None:
        if values is None:
            return None
        if len(values) != (periods := info.data.get("periods", len(values))):
            raise ValueError(
                f"has {len(values)} values, but the market has {periods} periods; give one a period"
            )
        if info.field_name == "period_minutes" and info.data.get("step_minutes", 60) != 60:
            raise ValueError("is given beside step_minutes; keep one of the two")
        return values

    @field_validator("endless")
    @classmethod
    def _true_or_unset(cls, endless: bool | None) -> bool | None:
        return endless or None

    @field_validator("start", mode="before")
    @classmethod
    def _a_moment(cls, start: object, info: ValidationInfo) -> str | None:
        if start is None:
            return None
        even = info.data.get("periods", 1) * info.data.get("step_minutes", 60)
        span = sum(info.data.get("period_minutes") or [even])
        return clock.moment(start, info.data.get("timezone"), span).isoformat()

    def minutes_before(self, periods: Ints) -> Floats:
        """From the start to when each period begins. One past the last gives the market's end."""
        if self.period_minutes:
            return np.cumsum([0.0, *self.period_minutes])[periods]
        return np.asarray(periods * self.step_minutes, float)

    def times(self, periods: Ints) -> list[str]:
        """When each period begins. The market must have a start."""
        assert self.start
        minutes = self.minutes_before(periods).tolist()
        return [clock.later(self.start, self.timezone, each).isoformat() for each in minutes]

    def parts_of_day(self, periods: Ints, parts: int) -> Ints:
        """In which each period begins, by the local clock. Without a start, 0 is at midnight."""
        if parts == 1:
            return np.zeros(len(periods), np.int64)
        start = self.start or "2001-01-01T00:00:00"
        zone = self.timezone if self.start else None
        return clock.parts_of_day(start, zone, self.minutes_before(periods), parts)

    def transitions(self, law: MarkovChain, periods: Ints) -> list[Floats]:
        """The matrix that leads from each of these periods to the next."""
        matrices = list(law.matrices)
        return [matrices[part] for part in self.parts_of_day(periods, len(matrices)).tolist()]

    def time(self, period: int) -> str:
        return self.times(np.array([period]))[0]

    @property
    def hours(self) -> float:
        """The length of period 0. Outside plan mode, that is the length of every period."""
        return (self.period_minutes or [self.step_minutes])[0] / 60

    def hours_of(self, periods: Ints) -> Floats:
        if self.period_minutes:
            return np.asarray(np.array(self.period_minutes)[periods] / 60, float)
        return np.full(len(periods), self.hours)

    def weights_of(self, periods: Ints) -> Floats:
        return np.array(self.weights)[periods] if self.weights else np.ones(len(periods))

    @property
    def chain(self) -> MarkovChain:
        return self.uncertainty or MarkovChain.certain()
