"""The optimality (KKT) conditions of a DC OPF that has only equalities, as one sparse system.

Buses and lines each follow a straight bid line, and the unknowns are angles and prices:

    injection(angles) - bus slope * prices = a bus's shortfall
    stiffness(angles) + injection^T(prices) = a bus's unbalanced shadow prices

Both `injection` blocks are the susceptance matrix. With it on the diagonal, elimination needs no
pivoting and no regularisation, however small or large the slopes, and has a power flow's pattern.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from iso_server.network.power_flow import PowerFlow
from protocol.arrays import Floats, Ints

LARGEST_ERROR = 1e-10


def _elimination_order(pattern: sparse.sparray) -> Ints:
    """SciPy gives a minimum-degree order only with a factorisation, so factorise a safe matrix."""
    ones = sparse.csc_array(pattern != 0, dtype=float)
    dominant = sparse.csc_array(ones + sparse.diags_array(1 + ones.sum(axis=0)))
    factors = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)


class KktSystem:
    """Its unknowns are those of the power flow, then a price for each row of `balance`."""

    def __init__(self, flow: PowerFlow, lines: Ints) -> None:
        """Only `lines` bid. The others carry any flow at no cost."""
        buses, free, unknowns = len(flow.island), flow.free, flow.to_flow.shape[1]
        # By bus, its injection. Then by coupler, the angle across it.
        self.balance = sparse.csr_array(
            sparse.vstack([flow.incidence.T @ flow.to_flow, flow.equations[len(free) :]])
        )
        self.to_flow = to_flow = sparse.csr_array(flow.to_flow[lines])
        duals = self.balance.shape[0]
        order = _elimination_order(abs(flow.equations) + abs(to_flow).T @ abs(to_flow))
        partner = np.concatenate([free, np.arange(buses, duals)])[order]
        self._unknowns = unknowns
        self._rows = np.append(np.column_stack([partner, duals + order]), flow.references)
        columns = np.append(
            np.column_stack([order, unknowns + partner]), unknowns + flow.references
        )
        self._place = np.argsort(columns)

        # Each entry is a sum of terms: a constant, a bus's slope, or one over a line's slope.
        fixed, ends, each = self.balance.tocoo(), to_flow.tocoo(), np.arange(buses)
        of_line = sparse.csr_array((np.ones(ends.nnz), (np.arange(ends.nnz), ends.row)))
        near, far = (of_line @ of_line.T).nonzero()
        row = np.concatenate([fixed.row, duals + fixed.col, each, duals + ends.col[near]])
        column = np.concatenate([fixed.col, unknowns + fixed.row, unknowns + each, ends.col[far]])
        term = np.concatenate([np.zeros(2 * fixed.nnz, int), 1 + each, 1 + buses + ends.row[near]])
        factor = [fixed.data, fixed.data, -np.ones(buses), ends.data[near] * ends.data[far]]
        size = len(columns)
        cells = self._place[column] * size + np.argsort(self._rows)[row]
        cells, entry = np.unique(cells, return_inverse=True)
        self._entries = sparse.csr_array(
            (np.concatenate(factor), (entry, term)), (len(cells), 1 + buses + len(lines))
        )
        starts = np.searchsorted(cells // size, np.arange(size + 1))
        pattern = np.zeros(len(cells)), (cells % size).astype(np.int32), starts.astype(np.int32)
        self._matrix, self._sizes = (sparse.csc_array(pattern, (size, size)) for _ in range(2))
        self._in_power = self._rows < duals

    def solve(self, slope: Floats, line_slope: Floats, known: Floats) -> tuple[Floats, Floats]:
        """Angles and prices in one slot, with a column for each of `known`.

        `known` has a row for each of `balance`, and then one for each angle.
        """
        matrix, known = self._matrix, known.take(self._rows, axis=0)
        matrix.data = self._entries @ np.concatenate([[1.0], slope, 1 / line_slope])
        # Supernodes only slow a matrix this sparse.
        options = {"Equil": False, "SymmetricMode": True}
        found = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=1, options=options).solve(known)
        if not self._fits(found[:, -1], known[:, -1]):
            found = splu(matrix).solve(known)  # A negative reactance can cancel a pivot.
        found = found.T.take(self._place, axis=1).T.copy()
        return found[: self._unknowns], found[self._unknowns :]

    def _fits(self, found: Floats, known: Floats) -> bool:
        """Rows of power and rows of prices are judged apart, since their units differ."""
        self._sizes.data = np.abs(self._matrix.data)
        error = np.abs(self._matrix @ found - known)
        spare = LARGEST_ERROR * (self._sizes @ np.abs(found) + np.abs(known)) - error
        return bool(spare @ self._in_power >= 0 and spare @ ~self._in_power >= 0)
