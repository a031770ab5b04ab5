"""Best responses of a batch of devices, in one kernel call."""

from collections.abc import Sequence

import numpy as np

from agent_client import kernel
from agent_client.stages import Problem, power_only
from protocol.arrays import Floats, Ints


class Solver:
    """Solves the problems of devices that plan over the same tree."""

    def __init__(self, problems: Sequence[Problem], parent: Ints, weight: Floats) -> None:
        self._problems = problems
        parent = np.array(parent, np.int64)
        stages = np.stack([problem.stages for problem in problems])
        start = np.array([problem.start for problem in problems], float)
        kernel.tighten(stages, start, parent)
        segments = [problem.segments() for problem in problems]
        self._fixed = (
            stages,
            np.concatenate(segments),
            np.cumsum([0, *map(len, segments)], dtype=np.int64),
            np.array([problem.power_is_state for problem in problems], np.int64),
            start,
            parent,
            np.argsort(-kernel.depth_first(parent)).astype(np.int64),
            np.array(weight, float),
        )
        self._work = np.empty((256, 2))
        self._policy = np.empty((8 * len(parent), 4))
        self._solution = np.zeros((*stages.shape, 4))

    def respond(self, base: Floats, rise: Floats, *, costs: bool = True) -> Floats:
        """The power, by device and slot, that minimises `cost + base * u + rise * u^2 / 2`."""
        while not kernel.solve(
            *self._fixed, base, rise, float(costs), self._work, self._policy, self._solution
        ):
            self._work = np.empty((2 * len(self._work), 2))
            self._policy = np.empty((2 * len(self._policy), 4))
        return self._solution[:, :, kernel.POWER].copy()

    def states(self) -> Floats:
        """States in the last response."""
        return self._solution[:, :, kernel.STATE].copy()

    def hourly_costs(self) -> Floats:
        """Costs of the last response."""
        return np.stack(
            [
                problem.hourly_cost(*plan[:, [kernel.STATE, kernel.UP, kernel.DOWN]].T)
                for problem, plan in zip(self._problems, self._solution, strict=True)
            ]
        )


def warm_up() -> None:
    """Load the kernel, compiling it if need be, so that forked processes share it."""
    solver = Solver([power_only(1, low=0.0, high=0.0)], np.array([-1]), np.ones(1))
    solver.respond(np.zeros((1, 1)), np.ones((1, 1)))
