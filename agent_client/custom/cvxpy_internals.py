"""The two places where gridbid reaches past cvxpy's public interface, for speed and for scaling.

A later cvxpy may change either. Callers then fall back on `Problem.solve`.
"""

import warnings
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.solvers.conic_data import ConicData
from protocol.arrays import Floats, Ints


class InternalsChangedError(Exception):
    """cvxpy no longer works as this module assumes."""


class Compiled:
    """A cvxpy problem as conic data, and the way back from a solution to its variables."""

    def __init__(self, problem: Any) -> None:
        """Raises cvxpy's own error if the problem cannot be compiled."""
        self._problem = problem
        self._raw, self._chain, self._inverse = problem.get_problem_data(
            cp.CLARABEL, solver_opts={}
        )
        try:
            self.data = ConicData.from_cvxpy(self._raw)
            # Each variable must come back from the columns that it is said to have.
            marks = np.arange(1, len(self.data.costs) + 1).astype(float)
            self.unpack(marks, np.zeros(len(self.data.bounds)))
            self.offset = float(problem.solution.opt_val)  # The objective's constant.
        except Exception as error:
            raise InternalsChangedError(repr(error)) from error

    def columns(self, variable: Any) -> Ints:
        """Where a plain vector variable lies in a solution. Call it before any other `unpack`."""
        marks = np.ravel(variable.value)
        if (marks < 1).any() or (marks != marks[0] + np.arange(len(marks))).any():
            raise InternalsChangedError("a variable is not in consecutive columns")
        return marks.astype(np.int64) - 1

    def unpack(self, x: Floats, duals: Floats) -> None:
        """Give the problem's variables and constraints these values."""
        solution = SimpleNamespace(
            status="Solved", x=x, z=duals, obj_val=0.0, solve_time=0.0, iterations=0
        )
        with warnings.catch_warnings(action="ignore"):
            self._problem.unpack_results(solution, self._chain, self._inverse)
