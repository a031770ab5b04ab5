"""What everyone may know about a market: its clock and its public Markov chain."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from protocol.arrays import Floats

MOST_PERIODS = 110_000
MOST_STATES = 64
LARGEST_NUMBER = 1e12


class Strict(BaseModel):
    """Refuses unknown keys, NaN, and text or booleans where a number belongs."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


def _printable(name: str) -> str:
    if not name.strip():
        raise ValueError("is blank; give a name")
    if any(ord(letter) < 32 or 127 <= ord(letter) < 160 for letter in name):
        raise ValueError("holds a control character; remove it")
    return name


Name = Annotated[str, Field(max_length=200), AfterValidator(_printable)]


class MarkovChain(Strict):
    """A Markov chain whose state is seen at the start of each period."""

    states: list[Name] = Field(min_length=1, max_length=MOST_STATES)
    transition: list[list[Annotated[float, Field(ge=0, le=1)]]]
    initial: str

    @field_validator("states")
    @classmethod
    def _distinct(cls, states: list[str]) -> list[str]:
        for state in states:
            if states.count(state) > 1:
                raise ValueError(f"lists {state!r} twice; give each state its own name")
        return states

    @field_validator("transition")
    @classmethod
    def _stochastic(cls, rows: list[list[float]], info: ValidationInfo) -> list[list[float]]:
        count = len(info.data.get("states", rows))
        if len(rows) != count or any(len(row) != count for row in rows):
            raise ValueError(f"must be {count} rows of {count} probabilities, one for each state")
        for index, row in enumerate(rows):
            if abs(sum(row) - 1) > 1e-6:
                raise ValueError(f"row {index} adds up to {sum(row):.9g}; make it add up to 1")
        return rows

    @field_validator("initial")
    @classmethod
    def _known(cls, state: str, info: ValidationInfo) -> str:
        if state not in info.data.get("states", [state]):
            raise ValueError(f"{state!r} is not a state; choose from {info.data['states']}")
        return state

    @classmethod
    def certain(cls) -> Self:
        return cls(states=["certain"], transition=[[1.0]], initial="certain")

    @property
    def first(self) -> int:
        return self.states.index(self.initial)

    @property
    def matrix(self) -> Floats:
        rows = np.array(self.transition)
        normalised: Floats = rows / rows.sum(axis=1, keepdims=True)
        return normalised


class Market(Strict):
    """The public part of a scenario."""

    periods: int = Field(ge=1, le=MOST_PERIODS)
    step_minutes: float = Field(60.0, gt=0)
    uncertainty: MarkovChain | None = None

    @property
    def hours(self) -> float:
        return self.step_minutes / 60

    @property
    def chain(self) -> MarkovChain:
        return self.uncertainty or MarkovChain.certain()
