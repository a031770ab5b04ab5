"""A conic programme as plain arrays, and one call of Clarabel on it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import clarabel
import numpy as np
from scipy import sparse

from protocol.arrays import Floats, Ints

IGNORED = 1e30  # Clarabel drops a row whose bound is this large.
_STATUSES = {
    "Solved": "optimal",
    "AlmostSolved": "optimal_inaccurate",
    "DualInfeasible": "unbounded",
    "PrimalInfeasible": "infeasible",
}


@dataclass(frozen=True)
class Solution:
    status: str  # One of the four above, or else Clarabel's own word.
    x: Floats
    duals: Floats

    @property
    def solved(self) -> bool:
        return self.status.startswith("optimal")


@dataclass(frozen=True)
class ConicData:
    """Minimise `costs @ x + x @ curvature @ x / 2`, with `bounds - matrix @ x` in the cones.

    The rows are equalities, then inequalities, then those of each curved cone.
    """

    matrix: sparse.csc_array
    bounds: Floats
    costs: Floats
    curvature: sparse.csc_array
    equalities: int
    inequalities: int
    curved: list[tuple[int, Any]] = field(default_factory=list)  # Each one's rows, and its cone.

    @classmethod
    def from_cvxpy(cls, data: dict[str, Any]) -> Self:
        """From what `get_problem_data` gives for Clarabel."""
        dims, count = data["dims"], len(data["c"])
        curved = [(size, clarabel.SecondOrderConeT(size)) for size in dims.soc]
        curved += [(n * (n + 1) // 2, clarabel.PSDTriangleConeT(n)) for n in dims.psd]
        curved += [(3, clarabel.ExponentialConeT()) for _ in range(dims.exp)]
        curved += [(3, clarabel.PowerConeT(power)) for power in dims.p3d]
        curved += [(len(a) + 1, clarabel.GenPowerConeT(a, 1)) for a in getattr(dims, "pnd", ())]
        matrix, curvature = map(sparse.csc_array, (data["A"], data.get("P", (count, count))))
        return cls(matrix, data["b"], data["c"], curvature, dims.zero, dims.nonneg, curved)

    @property
    def is_inequality(self) -> Any:
        row = np.arange(len(self.bounds)) - self.equalities
        return (row >= 0) & (row < self.inequalities)

    @property
    def row_groups(self) -> Ints:
        """Rows of one curved cone share a number. Linear rows each have their own."""
        sizes = [1] * (self.equalities + self.inequalities) + [size for size, _ in self.curved]
        return np.repeat(np.arange(len(sizes)), sizes)

    def scaled(self, rows: Floats, units: Floats) -> "ConicData":
        """With each row multiplied by its factor, and each variable counted in its unit."""
        stretch = sparse.diags_array(units)
        return replace(
            self,
            matrix=sparse.csc_array(sparse.diags_array(rows) @ self.matrix @ stretch),
            bounds=np.minimum(rows * self.bounds, IGNORED**2),
            costs=units * self.costs,
            curvature=sparse.csc_array(stretch @ self.curvature @ stretch),
        )

    def solve(self, **options: float) -> Solution:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        for name, value in options.items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(self.equalities), clarabel.NonnegativeConeT(self.inequalities)]
        cones += [cone for _, cone in self.curved]
        upper = sparse.triu(self.curvature, format="csc")
        problem = (upper, self.costs, self.matrix, self.bounds, cones)
        found = clarabel.DefaultSolver(*problem, settings).solve()
        status = _STATUSES.get(str(found.status), str(found.status))
        return Solution(status, np.array(found.x), np.array(found.z))
