"""A true device, beside the device that bids in its place."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

from agent_client.devices import Device
from agent_client.model.stages import Problem, ReserveRoom
from protocol.arrays import Floats

D = TypeVar("D", bound=Device)


@dataclass(frozen=True)
class Offered(Generic[D]):
    """An offer replaces `problem`, and `device` too if it changes what no `Problem` holds.

    That is such as start-up costs and reserves. An offer must keep within the true limits.
    """

    true_device: D
    true_problem: Problem
    device: D
    problem: Problem
    heeds_prices: bool = True
    surcharge: Floats | float = 0.0  # By period: what a unit adds to its ask, whatever it does.
    room: ReserveRoom | None = None  # For reserves, where a commitment narrows the device's own.

    @property
    def is_truthful(self) -> bool:
        return self.problem is self.true_problem

    def restricted(self, change: Callable[[Problem], Problem]) -> Self:
        """Makes the same change to both problems, such as that of a commitment's limits."""
        true = change(self.true_problem)
        problem = true if self.is_truthful else change(self.problem)
        return replace(self, true_problem=true, problem=problem)
