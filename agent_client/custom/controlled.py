"""A user's controller as a participant, and where any agent's feedback comes from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agent_client.custom.participant import AgentClass, Custom
from agent_client.devices.base import DeviceModel
from agent_client.model.scenario_tree import ScenarioTree
from protocol.errors import of_agent
from protocol.products import Product


class Controlled(Custom):
    """Its class derives from `Controller`, so all that is known of it is what it asks for."""

    def is_memoryless(self) -> bool:
        """As the market sees it, since its schedule is fixed while an auction clears."""
        return True

    @property
    def keeps_schedule(self) -> bool:
        """It always does, but by holding that schedule, which needs no group of kept agents."""
        return False

    def is_controller(self) -> bool:
        return True

    @property
    def in_control_loop(self) -> bool:
        return True

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        raise of_agent(self.name).error("is a controller, which has no model to solve centrally")


@dataclass(frozen=True)
class FeedbackHook:
    source: AgentClass  # A class, or an instance.
    parameters: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class FeedbackFiles:
    readings: Path
    awards: Path | None = None
    wait_seconds: float = 0.0
