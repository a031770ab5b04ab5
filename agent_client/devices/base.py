"""What every device provides."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from agent_client.outlook import Outlook
from agent_client.stages import Problem
from protocol.market import LARGEST_NUMBER, MarkovChain, Name, Strict

Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
Magnitude = Annotated[float, Field(ge=0, le=LARGEST_NUMBER)]
Retention = Annotated[float, Field(ge=0, le=100)]


@dataclass(frozen=True)
class Model:
    """A device in cvxpy. Power and utility have one entry a node; utility is for the whole slot."""

    power: Any
    utility: Any
    constraints: list[Any]


class Device(Strict):
    """A kind of agent. Its fields are private, and it states its model twice."""

    name: Name
    kind: str
    uncertainty: MarkovChain | None = None

    @abstractmethod
    def size(self) -> float:
        """Its largest or typical power, or 0 if it has none. This sets its first bid's slope."""

    @abstractmethod
    def problem(self, outlook: Outlook) -> Problem:
        """The model for the kernel, from the device's initial state."""

    @abstractmethod
    def model(self, outlook: Outlook) -> Model:
        """The same model in cvxpy, written independently, for the central check."""

    def reading(self, state: Any) -> Any:
        """The kernel's state in the user's terms, or None if it says no more than the power."""
        return None

    def stuck(self, period: int) -> tuple[str, str]:
        """The field to blame, and the remedy, when no control keeps it within its limits."""
        return "kind", f"cannot keep within its own limits in period {period}; widen them"


def previous(variable: Any, outlook: Outlook, start: float) -> Any:
    """A cvxpy variable at each node's parent, or `start` at a root."""
    import cvxpy as cp

    return cp.hstack([variable, np.array([start])])[outlook.parent % (len(outlook) + 1)]
