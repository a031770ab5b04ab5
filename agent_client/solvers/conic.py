"""Best responses from a conic programme, each as a step from the last and in scaled units."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from agent_client.solvers.conic_data import IGNORED, ConicData, Solution
from agent_client.solvers.scaling import equilibrate
from protocol.arrays import Floats, Ints

TOLERANCES = (1e-12, 1e-9, 1e-7)
CAUTIOUS: list[dict[str, float]] = [{"max_step_fraction": 0.8}, {"equilibrate_enable": False}]
FAR = 1e6  # Steps of this many units. A limit beyond is left out unless it turns out to bind.


class ConicSolver:
    """Variables are held in their natural units, which are comparable to the power's."""

    def __init__(self, data: ConicData, columns: Ints, powers: int | None = None) -> None:
        """`columns` are the variables that have prices. The first so many are `powers`, or all."""
        rows, self.units, self.typical = equilibrate(data, columns[:powers])
        self._data, self._columns = data.scaled(rows, self.units), columns
        self._is_limit = data.is_inequality
        self.costs = self._data.costs
        self.centre = np.zeros(len(self.costs))

    def solve(self, linear: Floats, quadratic: Floats, step: float, *, costs: bool) -> Solution:
        """Minimise the costs plus `linear * u + quadratic * u^2 / 2`. `step` is the likely move."""
        # With no limit on its power, a device may still move little, and so be lost in the step.
        if step > FAR * (modest := max(self.typical, np.abs(self.centre).max())):
            found = self._solve(linear, quadratic, modest, costs=costs)
            if found.solved and np.abs(found.x).max() < np.sqrt(FAR) * modest:
                return found
        found = self._solve(linear, quadratic, step, costs=costs)
        if found.solved or found.status in ("infeasible", "unbounded") or step >= modest:
            return found
        # In units of a tiny step, its limits can be too far away for the solver.
        return self._solve(linear, quadratic, np.sqrt(step * modest), costs=costs)

    def _solve(self, linear: Floats, quadratic: Floats, step: float, *, costs: bool) -> Solution:
        data, columns, centre = self._data, self._columns, self.centre
        linear, quadratic = linear * self.units[columns], quadratic * self.units[columns] ** 2
        curvature = sparse.csc_array((quadratic, (columns, columns)), data.curvature.shape)
        gradient = np.zeros(len(centre))
        gradient[columns] = linear
        if costs:
            curvature, gradient = curvature + data.curvature, gradient + data.costs
        gradient += curvature @ centre
        room = data.bounds - data.matrix @ centre
        # The step must also be long enough to reach the constraints, and to outrun rounding.
        broken = np.where(self._is_limit, -room, np.abs(room))
        step = max(step, 1e-3 * broken.max(), 1e-4 * np.abs(centre).max())
        far = self._is_limit & (room > FAR * step)
        while True:
            unit = max(np.abs(gradient).max(), 0.03 * step * curvature.diagonal().max()) or 1.0
            objective = {"costs": gradient / unit, "curvature": curvature * (step / unit)}
            found = _attempt(replace(data, bounds=np.where(far, IGNORED, room / step), **objective))
            passed = far & (data.matrix @ found.x * step > room) & found.solved
            if found.status == "unbounded":
                passed = far & (room < IGNORED)
            if not passed.any():
                return replace(found, x=centre + step * found.x)
            step = float(room[passed].min())
            far &= room > FAR * step


def least_scale(costs: Floats, weight: Floats) -> float:
    """The price scale below which prices would be lost beside these costs."""
    sizes = np.abs(costs[costs != 0])
    return 0.1 * float(np.median(sizes) / np.median(weight)) if len(sizes) else 0.0


def likely_step(linear: Floats, quadratic: Floats, size: float, scale: float) -> float:
    """However large its limits are, a device moves no further than its bid's slope takes it.

    0 if it has no slope.
    """
    if not (near := quadratic > 0).any():
        return 0.0
    stiffest = quadratic[near].min()
    return float(min(size, np.abs(linear[near]).max() / stiffest + scale / stiffest) or size)


def _attempt(data: ConicData) -> Solution:
    for tolerance in TOLERANCES:
        options = {f"tol_{name}": tolerance for name in ("gap_abs", "gap_rel", "feas")}
        options |= {f"reduced_{name}": 1e3 * value for name, value in options.items()}
        found = data.solve(tol_infeas_abs=tolerance, tol_infeas_rel=tolerance, **options)
        # At the tightest tolerance, Clarabel has called feasible programmes infeasible.
        if found.solved or found.status == "unbounded":
            return found
    # A ray that costs nothing, such as a cyclic store's level with no capacity, can stall it.
    for options in CAUTIOUS * (found.status != "infeasible"):
        if (found := data.solve(**options)).solved:
            break
    return found
