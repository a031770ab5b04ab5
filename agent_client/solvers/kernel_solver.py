"""Best responses of a batch of devices, in one kernel call."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from agent_client.model.stages import POWER, STATE, Problem, SoftLimits
from agent_client.native import active_set, kernel, threads, tree_passes
from protocol.arrays import Flags, Floats, Ints
from protocol.native.loader import bind


def row_slices(counts: Iterable[int]) -> list[slice]:
    """The rows of blocks of these sizes, laid one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]


def packed(tables: Sequence[Any]) -> tuple[Floats, Ints]:
    """The tables one after another, and the row at which each begins and ends."""
    ends = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    return np.concatenate(tables, dtype=float), np.column_stack([ends[:-1], ends[1:]])


def _form(problem: Problem) -> int:
    if problem.power_is_state:
        return kernel.POWER_IS_STATE
    return kernel.SIMULTANEOUS_STORE if problem.simultaneous else kernel.STORE


class KernelSolver:
    """Solves the problems of devices that plan over the same tree.

    `linear` and `quadratic` are its own, by device and node. Filling them saves a copy.
    """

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
        devices, nodes = sum(counts), len(parent)
        self.stages = np.empty((devices, nodes), problems[0].stages.dtype)
        self.start, placed = np.empty(devices), list(zip(problems, row_slices(counts), strict=True))
        plain = self.stages.view(float)  # Copying plain floats is many times faster than records.
        for problem, rows in placed:
            plain[rows], self.start[rows, None] = problem.stages.view(float), problem.start
        if start is not None:
            self.start[:] = start
        for problem, rows in placed:
            if problem.derated is not None:
                root, before = self.stages[rows, 0], self.start[rows]
                drop = root["retention"] * before + root["drift"] - root["high"]
                root["down_limit"] = np.maximum(root["down_limit"], drop * problem.derated)
        self._parent, self._weight = np.array(parent, np.int64), np.array(weight, float)
        self._order = np.zeros(nodes, np.int64)
        scratch = np.zeros((2, nodes + 1), np.int64)
        bind(tree_passes.leaves_first, self._parent, scratch, self._order)()
        # The state limits before tightening: those planned within, and those that must be kept.
        self.aims = self._limits = np.array([self.stages["low"], self.stages["high"]])
        if any(problem.limits for problem in problems):
            self._limits = self.aims.copy()
            for problem, rows in placed:
                if problem.limits:
                    self._limits[0, rows], self._limits[1, rows] = problem.limits
        self.soft = np.zeros((devices, nodes * any(problem.soft for problem in problems), 3))
        for problem, rows in placed:
            for column, values in enumerate(problem.soft or ()):
                self.soft[rows, :, column] = values
        bind(tree_passes.tighten, self.stages, self.start, self._parent)()

        self._segments, ranges = packed([problem.segments() for problem in problems])
        self.ranges = np.repeat(ranges, counts, axis=0)
        self.form = np.repeat([_form(problem) for problem in problems], counts).astype(np.int64)
        self.solution = np.zeros((devices, nodes, 4))
        self.linear, self.quadratic = np.zeros((2, devices, nodes))
        self.power, self._cost_weight = self.solution[:, :, POWER], np.ones(1)
        self.shared = (self._segments, self._parent, self._order, self._weight, self._cost_weight)
        self._room = 1
        self._calls = self._bound()

    def _bound(self) -> list[Callable[[], int]]:
        nodes = len(self._parent)
        own = (self.stages, self.soft, self.ranges, self.form, self.start)
        return [
            bind(
                kernel.solve,
                *(array[rows] for array in (*own, self.linear, self.quadratic, self.solution)),
                *self.shared,
                np.empty((512 * self._room, 2)),
                np.empty((12 * nodes * self._room, 4)),
                np.empty((kernel.MAX_CONTROL_POINTS, 3)),
                np.zeros(nodes),
                np.zeros((4, nodes + 1), np.int64),
                np.empty((nodes, active_set.NOTES)),
                np.empty(nodes, self.stages.dtype),
                np.empty((nodes, 2)),
                np.zeros((3, 3)),
            )
            for rows in threads.shares(len(self.start), nodes)
        ]

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        """The power that minimises `cost + linear * u + quadratic * u^2 / 2`. It is reused."""
        if linear is not self.linear:
            self.linear[:], self.quadratic[:] = linear, quadratic
        self._cost_weight[0] = costs
        self.solve()
        return self.power

    def solve(self) -> None:
        """Respond again, to what its own `linear` and `quadratic` hold now."""
        while not threads.run(self._calls):
            self._room *= 2
            self._calls = self._bound()

    def fixed(self) -> Flags:
        """By device and node, where the limits leave one power."""
        stages, form = self.stages, self.form[:, None]
        shut = (stages["up_limit"] == 0) & (stages["down_limit"] == 0) & (form != kernel.LEFT_OUT)
        fixed: Flags = np.where(
            form == kernel.POWER_IS_STATE, stages["low"] == stages["high"], shut
        )
        return fixed

    def states(self) -> Floats:
        """States in the last response."""
        return self.solution[:, :, STATE].copy()

    def audit(self, solution: Floats | None = None) -> tuple[Floats, Floats]:
        """The hourly costs of the last response, and how far it breaks the devices' limits."""
        costs, breaches = np.empty((2, *self.stages.shape))
        model = self.stages, self._limits, self._segments, self.ranges, self.start, self._parent
        plan = self.solution if solution is None else solution
        bind(tree_passes.audit, *model, plan, costs, breaches)()
        if self.soft.size:
            costs += SoftLimits(*np.moveaxis(self.soft, 2, 0)).hourly(plan[:, :, STATE])
        return costs, breaches
