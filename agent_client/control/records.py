"""What a host's journal keeps of measurements, awards to deliver, and users' objects."""

from typing import ClassVar

from pydantic import Field

from protocol.arrays import WireFloats, WireInts
from protocol.journal import Record
from protocol.market import Strict


class Measurement(Strict):
    states: dict[str, WireFloats] = Field(default={})  # A number for each device.
    forecasts: dict[str, WireFloats] = Field(
        default={}
    )  # All that were revised, from this period on.
    # If the states are those at the start of the period before: what it planned from then. That
    # is empty if it was its initial state.
    earlier_start: WireFloats | None = None
    start: WireFloats | None = None  # The state that it plans from, as its solver has it.


class Measurements(Record):
    """What an auction's agents were given. The auction gets the same if it is held again."""

    kind: ClassVar = "Measurements"
    path: int | None = None
    period: int
    by_agent: dict[str, Measurement]


class Delivery(Record):
    """An award, until its agents have heard it. Tables are by agent and binding slot."""

    kind: ClassVar = "Delivery"
    path: int
    periods: WireInts
    hours: WireFloats
    power: WireFloats
    prices: WireFloats


class AgentState(Strict):
    controller: bytes | None = None  # Its attributes, pickled.
    source: bytes | None = None  # Likewise of its hook, or what its file last held.
    unmetered: list[int] = Field(default=[])  # Periods.


class LoopState(Record):
    """As an auction opens, or as the run ends."""

    kind: ClassVar = "LoopState"
    heard: int  # The step of the last award that the agents were told.
    recorded: int  # The last step whose meter readings the ISO is known to have.
    by_agent: dict[str, AgentState]
