"""The subproblem of a controller, which holds one schedule throughout an auction."""

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.subproblem import Review, Subproblem
from protocol.arrays import Flags, Floats


class HeldSubproblem(Subproblem):
    def __init__(self, tree: ScenarioTree, schedule: Floats) -> None:
        """The `schedule` has a power for each slot, and none for the tail."""
        self.tree, self.size = tree, np.abs(schedule).max(keepdims=True)
        self._power = np.zeros((1, len(tree)))
        self._power[0, : len(schedule)] = schedule

    def fixed(self) -> Flags:
        return np.ones(self._power.shape, bool)

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        return self._power.copy()

    def ceiling(self) -> Floats:
        return np.full(self._power.shape, np.inf)

    def review(self, binding: int) -> Review:
        """A controller states no utility, and keeps its own state."""
        nothing = np.zeros(self._power.shape)
        return Review(nothing, nothing, [], np.zeros(1))
