"""All that an aggregator is given: the public market, its own limits, and its members' keys."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field, field_validator

from agent_client.model.series import Magnitudes
from iso_server.config import Admission
from protocol.errors import Place
from protocol.keys import KeyPair
from protocol.market import Market, Name, Strict

LIMITS = ("max_import", "max_export")


class Aggregator(Strict):
    """A party that bids for its members as one agent. The ISO learns only its name and its bus.

    With U its members' total power, it keeps to this in every period::

        -max_import <= U <= max_export
    """

    name: Name = Field(description="What the ISO knows it by. No agent may have the same name.")
    max_import: Magnitudes | None = Field(
        None, description="The most power that its members may take together, net of their output."
    )
    max_export: Magnitudes | None = Field(
        None, description="The most power that they may inject together, net of their demand."
    )

    @field_validator(*LIMITS, mode="before")
    @classmethod
    def _no_limit_or_public(cls, value: object) -> object:
        if isinstance(value, dict) and "by_private_state" in value:
            raise ValueError("uses by_private_state, but an aggregator has no chain; use by_state")
        return None if isinstance(value, float) and value == float("inf") else value

    @property
    def limits(self) -> list[str]:
        """The names of those that it has."""
        return [name for name in LIMITS if getattr(self, name) is not None]


def of_aggregator(name: str) -> Place:
    return Place(f"aggregator {name!r}", path=("aggregators", name))


@dataclass(frozen=True)
class AggregatorConfig:
    market: Market
    aggregator: Aggregator
    roster: list[Admission]
    fingerprint: str  # Of its limits.
    keys: KeyPair
    reserves: int = 0  # How many the market trades, which bounds the size of a member's bid.
    on_lost: Literal["stop", "continue"] = "stop"

    @property
    def members(self) -> list[str]:
        return [member.name for member in self.roster]
