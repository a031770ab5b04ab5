"""Best responses of a custom agent, by Clarabel."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from agent_client.custom.programme import Compiler
from agent_client.outlook import Outlook
from agent_client.plans import Plan, Review
from protocol.arrays import Floats
from protocol.bidding import SlopeRange
from protocol.errors import InputError

# A bid's price is a change in power over a slope, so a tiny slope would magnify solver error.
ITERATIVE_RANGE = SlopeRange(1e-2, 1e2, 1.0)
NO_PRICE_IS_HIGHER = 1e14
TOLERANCES = (1e-12, 1e-9, 1e-7)


class CustomPlan(Plan):
    slope_range = ITERATIVE_RANGE

    def __init__(self, compiler: Compiler, outlook: Outlook, carry: Floats | None) -> None:
        self._agent, self.outlook = compiler.agent, outlook
        self._programme = compiler.programme(outlook, carry)
        data = self._programme.data
        count = len(data["c"])
        self._curvature = (
            sparse.csc_array(data["P"]) if "P" in data else sparse.csc_array((count, count))
        )
        self._solution: Any = None
        self._last: Floats = np.zeros(len(outlook))
        self._effect = sparse.csc_array(data["A"])[:, self._programme.columns]
        # Cones do not change when every variable is scaled alike, and Clarabel wants them near 1.
        bounds = np.abs(data["b"][np.isfinite(data["b"]) & (data["b"] != 0)])
        self._stretch = float(np.median(bounds)) if len(bounds) else 1.0
        size, self._bounded = self._measure()
        self.size = np.array([size])
        if (costs := np.abs(data["c"])).any():
            self.least_scale = 0.1 * float(np.median(costs[costs > 0]) / np.median(outlook.weight))

    def _measure(self) -> tuple[float, bool]:
        """Its largest power, and whether it has one, from a few prices with costs set aside."""
        ones = np.ones(len(self.outlook))
        probes = (ones, -ones, np.where(self.outlook.period % 2, ones, -ones))
        found = [self._solve(base, 0 * ones, False) for base in probes]
        bounded = all(power is not None for power in found)
        size = max((float(np.abs(power).max()) for power in found if power is not None), default=0)
        return (size if size > 1e-5 * self._stretch else self._stretch), bounded

    def _solve(self, base: Floats, rise: Floats, costs: bool) -> Floats | None:
        """None if there is no bound on what it would earn."""
        programme, weight = self._programme, self.outlook.weight
        columns = programme.columns
        linear = programme.data["c"] * float(costs)
        # Measured from the last response, the objective stays small however stiff the bid is.
        centre = self._last * (rise > 0)
        linear[columns] += weight * (base + rise * centre)
        curvature = sparse.csc_array((weight * rise, (columns, columns)), self._curvature.shape)
        if costs:
            curvature = curvature + self._curvature
        stretch = self._stretch
        unit = max(np.abs(linear).max(), 0.03 * stretch * curvature.diagonal().max()) or 1.0
        scaled = {"c": linear / unit, "P": curvature * (stretch / unit)}
        data = (
            programme.data | scaled | {"b": (programme.data["b"] - self._effect @ centre) / stretch}
        )
        for tolerance in TOLERANCES:
            options = {f"tol_{name}": tolerance for name in ("gap_abs", "gap_rel", "feas")}
            options |= {f"reduced_{name}": 1e3 * value for name, value in options.items()}
            options |= {"tol_infeas_abs": tolerance, "tol_infeas_rel": tolerance}
            solution = programme.chain.solver.solve_via_data(data, False, False, options)
            status = str(solution.status)
            if status in ("Solved", "AlmostSolved"):
                self._solution = solution
                self._last = np.asarray(centre + stretch * np.array(solution.x)[columns], float)
                return self._last
            if status == "DualInfeasible":
                return None
            if status == "PrimalInfeasible":
                raise self._error("cannot meet its own constraints", "widen them")
        raise self._error(f"could not be solved ({status})", "check its scaling and its limits")

    def _error(self, what: str, remedy: str) -> InputError:
        first, last = self.outlook.period[0], self.outlook.period.max()
        return InputError(
            f"agent {self._agent.name!r}: {self._agent.label()} {what} in periods {first} to "
            f"{last}; {remedy}"
        )

    def respond(self, base: Floats, rise: Floats, *, costs: bool = True) -> Floats:
        power = self._solve(base[0], rise[0], costs)
        if power is None and rise.any():
            # A frozen price would draw unlimited power from it, so hold that near its size.
            held = np.where(rise[0] > 0, rise[0], (np.abs(base[0]) + 1e-9) / self.size[0])
            power = self._solve(base[0], held, costs)
        if power is None:
            raise self._error("could earn without bound", "give its variables limits")
        # Where nothing is traded, solver noise would otherwise count as the whole imbalance.
        return np.where(np.abs(power) < 1e-10 * min(self.size[0], self._stretch), 0.0, power)[None]

    def ceiling(self) -> Floats:
        return np.full((1, len(self.outlook)), np.inf if self._bounded else NO_PRICE_IS_HIGHER)

    def review(self, binding: int) -> Review:
        programme = self._programme
        with warnings.catch_warnings(action="ignore"):
            fields = ("status", "obj_val", "solve_time", "iterations", "z")
            solution = SimpleNamespace(**{name: getattr(self._solution, name) for name in fields})
            solution.x = self._stretch * np.array(self._solution.x)
            programme.problem.unpack_results(solution, programme.chain, programme.inverse)
            utility = np.array(programme.statement.hourly.value, float)[None]
        states = programme.statement.states
        if not np.isfinite(utility).all():
            raise self._error("has a utility that is not finite", "keep it inside its domain")
        if unused := [name for name, variable in states.items() if variable.value is None]:
            raise self._error(f"never constrains the state {unused[0]!r}", "use m.require")
        readings = [(0, name, np.array(variable.value)) for name, variable in states.items()]
        return Review(utility, readings, np.array([values[0] for _, _, values in readings]))
