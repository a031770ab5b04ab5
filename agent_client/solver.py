"""Best responses of a batch of devices, in one kernel call."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from agent_client import kernel, passes
from agent_client.stages import Problem, power_only
from protocol.arrays import Floats, Ints

CELLS_PER_THREAD = 50_000  # Less work than this does not repay waking a thread.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())


class Solver:
    """Solves the problems of devices that plan over the same tree."""

    def __init__(
        self,
        problems: Sequence[Problem],
        parent: Ints,
        weight: Floats,
        start: Floats | None = None,
        counts: Sequence[int] | None = None,
    ) -> None:
        """`start` holds each device's state, if that is no longer the initial one.

        `counts` says how many devices each problem stands for, if more than one.
        """
        counts = counts or [1] * len(problems)
        if start is None:
            start = np.concatenate(
                [np.resize(p.start, count) for p, count in zip(problems, counts, strict=True)]
            )
        self._start = np.array(start, float)
        self._parent = np.array(parent, np.int64)
        self._weight = np.array(weight, float)
        self._order = np.argsort(-passes.depth_first(self._parent)).astype(np.int64)
        # Joining plain floats is many times faster than joining records.
        tables = [problem.stages.view(float) for problem in problems]
        rows = np.concatenate(
            [t if len(t) == n else t.repeat(n, axis=0) for t, n in zip(tables, counts, strict=True)]
        )
        self._stages = rows.view(problems[0].stages.dtype)
        self._limits = np.stack([self._stages["low"], self._stages["high"]])
        passes.tighten(self._stages, self._start, self._parent)

        segments = [problem.segments() for problem in problems]
        self._segments = np.concatenate(segments)
        ends = np.cumsum([0, *map(len, segments)], dtype=np.int64)
        self._ranges = np.repeat(np.column_stack([ends[:-1], ends[1:]]), counts, axis=0)
        self._on_state = np.repeat([p.power_is_state for p in problems], counts).astype(np.int64)
        self.solution = np.zeros((*self._stages.shape, 4))

        parts = max(1, min(cores(), len(self._stages), self._stages.size // CELLS_PER_THREAD))
        bounds = np.linspace(0, len(self._stages), parts + 1).astype(int)
        self._parts = [slice(*pair) for pair in pairwise(bounds)]
        self._scratch = [(np.empty((256, 2)), np.empty((8 * len(parent), 4))) for _ in self._parts]

    def respond(self, base: Floats, rise: Floats, *, costs: bool = True) -> Floats:
        """The power, by device and node, that minimises `cost + base * u + rise * u^2 / 2`."""
        if len(self._parts) == 1:
            self._solve(0, base, rise, costs)
        else:
            parts = range(len(self._parts))
            list(_threads().map(lambda part: self._solve(part, base, rise, costs), parts))
        return self.solution[:, :, kernel.POWER].copy()

    def _solve(self, part: int, base: Floats, rise: Floats, costs: bool) -> None:
        rows = self._parts[part]
        while not kernel.solve(
            self._stages[rows],
            self._segments,
            self._ranges[rows],
            self._on_state[rows],
            self._start[rows],
            self._parent,
            self._order,
            self._weight,
            base[rows],
            rise[rows],
            float(costs),
            *self._scratch[part],
            self.solution[rows],
        ):
            work, policy = self._scratch[part]
            self._scratch[part] = np.empty((2 * len(work), 2)), np.empty((2 * len(policy), 4))

    def states(self) -> Floats:
        """States in the last response."""
        return self.solution[:, :, kernel.STATE].copy()

    def audit(self, solution: Floats | None = None) -> tuple[Floats, Floats]:
        """The hourly costs of the last response, and how far it breaks the devices' limits."""
        return passes.audit(
            self._stages,
            self._limits,
            self._segments,
            self._ranges,
            self._start,
            self._parent,
            self.solution if solution is None else solution,
        )


def warm_up() -> None:
    """Load the kernel, compiling it if need be, so that forked processes share it."""
    solver = Solver([power_only(1, low=0.0, high=0.0)], np.array([-1]), np.ones(1))
    solver.respond(np.zeros((1, 1)), np.ones((1, 1)))
    solver.audit()
