"""Maps a true device to the one that bids.

Bids, block asks and regret come from the offered device. Utility comes from the true one.

Every solver of built-in devices gets its problems from `Offer.apply`: for single devices, fleets,
converters and on/off units, in every mode. So a change to `Offered.problem` there holds for all
of them. A custom agent has no `Problem`, and its offer is made in `custom/subproblem.py`.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import Problem, ReserveRoom
from protocol.arrays import Floats

D = TypeVar("D", bound=Device)


@dataclass(frozen=True)
class Offered(Generic[D]):
    """A true device beside the one that bids, which must keep within the true limits."""

    true_device: D
    true_problem: Problem
    device: D  # For what no `Problem` holds, such as start-up costs and reserves.
    problem: Problem
    rule: Problem | None = None  # In greedy mode, this picks its schedule and `problem` prices it.
    surcharge: Floats | float = 0.0  # By period: what a unit adds to its ask, on or off.
    room: ReserveRoom | None = None  # For reserves, where a commitment narrows the device's own.


@dataclass(frozen=True)
class Offer:
    """How the agents of one auction depart from their true costs when they bid."""

    carbon_price: float = 0.0  # If it is fixed. It counts in bids and asks, but not in utility.
    greedy: bool = False

    def apply(self, device: D, tree: ScenarioTree, start: Floats | None = None) -> Offered[D]:
        """`start` is the device's state, if that is no longer the initial one."""
        problem = device.problem(tree)
        state = problem.start if start is None else start
        rule = device.greedy_problem(problem, tree, state) if self.greedy else None
        return Offered(device, problem, device, problem, rule)


TRUTHFUL = Offer()
