"""An agent on several buses, such as a heat pump, an electrolyser or a CHP plant."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from agent_client.devices.base import Magnitude, Participant
from agent_client.devices.generator import Generator
from agent_client.devices.limits import SignedLimit, SignedLimits
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, Series, SeriesValues
from protocol.arrays import Floats
from protocol.market import Bus

MAX_OUTPUTS = 64


class Terminal(NamedTuple):
    """Where an agent meets one bus. The ISO has a roster entry, and a bid a row, for each."""

    name: str
    bus: str | None


class Converter(Generator):
    """Withdraws `p` at its `bus`, and injects `efficiency * p` at each bus of `outputs`.

    It has a generator's limits, ramps and costs, and all of them apply to `p`, the power that it
    takes in. It may be an on/off unit. It needs a network, and cannot hold reserves, have its own
    chain or be in a fleet.
    """

    emissions_both_ways: ClassVar = (
        "counts energy taken in, but min_power is negative; use one converter each way"
    )

    support_schemes: ClassVar = ("premium",)
    has_offer_curve: ClassVar = False

    kind: Literal["converter"]  # type: ignore[assignment]
    min_power: SignedLimits = Field(ZERO, description="Power. The least it takes in, of any sign.")
    max_power: SignedLimits | None = Field(None, description="Power. The most it takes in.")
    min_energy: SignedLimit | None = Field(
        None, description="Energy. The least it takes in over the whole run. Plan mode only."
    )
    max_energy: SignedLimit | None = Field(
        None, description="Energy. The most it takes in over the whole run. Plan mode only."
    )
    emissions: Annotated[Magnitude, Field(description="Per unit of energy taken in.")] = 0.0
    outputs: dict[Bus, Series] = Field(
        min_length=1,
        max_length=MAX_OUTPUTS,
        description="An efficiency for each bus, as { heat = 3 }. A negative one withdraws.",
    )

    @field_validator("reserves", mode="before")
    @classmethod
    def _no_reserves(cls, offers: Any) -> Any:
        if offers:
            raise ValueError(
                "a converter cannot hold them, since a call would unbalance its other buses; "
                "remove them"
            )
        return offers

    @field_validator("uncertainty", mode="before")
    @classmethod
    def _no_chain(cls, chain: Any) -> Any:
        if chain is not None:
            raise ValueError(
                "a converter cannot have its own chain; use the market's [uncertainty] and by_state"
            )
        return chain

    def series(self) -> dict[str, SeriesValues]:
        return super().series() | {f"outputs.{bus}": each for bus, each in self.outputs.items()}

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        yield from super().offer_problems()
        if self.support and self.support.lapse_at_negative_prices:
            cause = "needs one price, and a converter meets several; remove it"
            yield "support", "lapse_at_negative_prices", cause

    def injected_share(self, tree: ScenarioTree) -> Floats:
        share: Floats = np.maximum(self.gains(tree), 0).sum(axis=0)
        return share

    def pool_side(self) -> int:
        return 0

    def far_buses(self) -> list[str]:
        return sorted(bus for bus in self.outputs if bus != self.bus)

    def gains(self, tree: ScenarioTree) -> Floats:
        """By terminal and node, the power injected for each unit of `p`."""
        own = tree.values(self.outputs.get(self.bus or "", ZERO)) - 1
        return np.array([own, *(tree.values(self.outputs[bus]) for bus in self.far_buses())])


def far_terminals(name: str, buses: Iterable[str]) -> list[Terminal]:
    return [Terminal(f"{name} -> {bus}", bus) for bus in buses]


def terminals(agent: Participant) -> list[Terminal]:
    """The first has the agent's own name and bus. A converter has more, and sites may."""
    return [Terminal(agent.name, agent.bus), *far_terminals(agent.name, agent.far_buses())]


def far_names(agents: Iterable[Participant]) -> list[str]:
    """The names of the terminals that are not an agent's first."""
    return [terminal.name for agent in agents for terminal in terminals(agent)[1:]]
