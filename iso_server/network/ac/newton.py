"""Newton's equations for the voltages and prices of all slots, as one sparse matrix.

With `J` the power flow's Jacobian, `S` the bids' slopes and `H` the curvature of the grid's costs:

    J dV - S price = missing power
    H dV + J' price = force of the limits

A price is complex: that of real power, plus `j` times that of reactive power. A slack bus has a
fixed voltage and free reactive power. The slots are blocks on the diagonal, so one call factorises
them all, in a time that grows only with the buses times the slots.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from iso_server.network.ac.circuit import Circuit
from iso_server.network.assembly import elimination_order
from protocol.arrays import Complexes, Floats, Ints

PIVOT = 0.02  # A diagonal pivot stands, unless it is below this share of its column.
# The real form of multiplying by a complex number, and of multiplying the conjugate by it:
# a row, a column, 0 for the number's real part or 1 for its imaginary one, and a sign.
_TIMES = ((0, 0, 0, 1), (0, 1, 1, -1), (1, 0, 1, 1), (1, 1, 0, 1))
_TIMES_CONJUGATE = ((0, 0, 0, 1), (0, 1, 1, 1), (1, 0, 1, 1), (1, 1, 0, -1))


class Pattern:
    """Where one slot's terms go. Each bus has four rows and four columns, in the order above."""

    def __init__(self, circuit: Circuit) -> None:
        buses, near, far, free = circuit.buses, circuit.near, circuit.far, circuit.free
        graph = sparse.coo_array((np.ones(len(near)), (near, far)), (buses, buses))
        order = elimination_order(graph)
        self.order = order[np.argsort(~free[order], kind="stable")]  # The slack buses are last.
        self.place, each = np.argsort(self.order), np.arange(buses)
        pairs, at = (np.r_[each, near, near], np.r_[each, near, far]), 4 * self.place
        parts: list[tuple[Ints, Ints, Ints, Floats]] = []
        first = 0

        def add(row: Ints, column: Ints, term: Ints, sign: float) -> None:
            parts.append((row, column, first + term, np.full(len(row), sign)))

        for (i, j), form in ((pairs, _TIMES_CONJUGATE), ((each, each), _TIMES)):
            for row, column, part, sign in form:
                own = np.flatnonzero(free[j] & (free[i] | (row == 0)))
                power, voltage = at[i[own]] + row, at[j[own]] + column
                add(power, voltage, 2 * own + part, sign)
                add(voltage + 2, power + 2, 2 * own + part, sign)
            first += 2 * len(i)
        own = np.flatnonzero(free[pairs[0]] & free[pairs[1]])
        for row, column, part, sign in _TIMES:
            add(at[pairs[0][own]] + 2 + row, at[pairs[1][own]] + column, 2 * own + part, sign)
        first += 2 * len(pairs[0])
        for row, column in np.ndindex(2, 2):
            own = np.flatnonzero(free | (row + column == 0))
            add(at[own] + row, at[own] + 2 + column, (row + column) * buses + own, -1)
        first += 3 * buses
        for row, column in ((1, 3), (2, 0), (3, 1)):
            add(at[~free] + row, at[~free] + column, 0 * at[~free], 1)

        rows, columns, term, factor = map(np.concatenate, zip(*parts, strict=True))
        self._size = size = 4 * buses
        self._cells, entry = np.unique(columns * size + rows, return_inverse=True)
        self._entries = sparse.csr_array((factor, (entry, term)))
        self._tiled = lru_cache(4)(self._indices)

    def _indices(self, slots: int) -> tuple[Ints, Ints]:
        (column, row), slot = np.divmod(self._cells, self._size), np.arange(slots)[:, None]
        starts = np.searchsorted(column, np.arange(self._size)) + slot * len(row)
        rows = (row + slot * self._size).ravel()
        return rows.astype(np.int32), np.append(starts, len(rows)).astype(np.int32)

    def matrix(self, terms: Floats) -> sparse.csc_array:
        """From terms by slot."""
        entries, size = (self._entries @ terms.T).T.ravel(), len(terms) * self._size
        return sparse.csc_array((entries, *self._tiled(len(terms))), (size, size))


class Newton:
    """The equations at some voltages, factorised."""

    def __init__(
        self,
        circuit: Circuit,
        pattern: Pattern,
        voltage: Complexes,
        slope: Floats,
        curvature: Floats | None = None,
        unit: float = 1.0,
    ) -> None:
        """`slope` is by node. Each line's cost grows by its `curvature` times its squared current.

        `unit` is a typical price, which keeps the unit of money from deciding the pivots.
        """
        self._pattern, self._unit, self._free = pattern, unit, circuit.free
        near, through = voltage[:, circuit.near], circuit.through
        weight = np.zeros(near.shape) if curvature is None else np.tile(2 * curvature / unit, 2)
        jacobian_and_curvature = [
            voltage * circuit.shunt.conj(),
            near * circuit.own.conj(),
            near * circuit.mutual.conj(),
            circuit.currents(voltage).conj(),
            np.zeros(voltage.shape),
            weight * np.abs(through) ** 2,
            weight * through.conj() * np.roll(through, circuit.lines),
        ]
        slopes = [circuit.at_buses(slope * unit * circuit.per_power.imag**k) for k in range(3)]
        complex_terms = np.ascontiguousarray(np.hstack(jacobian_and_curvature)).view(float)
        self._matrix = pattern.matrix(np.hstack([complex_terms, *slopes, np.ones((len(slope), 1))]))
        self._factors = splu(self._matrix, "NATURAL", PIVOT, 1, 1, {"Equil": False})

    def _packed(self, first: Complexes | float, second: Complexes | float) -> Floats:
        both = np.stack(np.broadcast_arrays(first, second + 0j), -1)
        ordered = both.take(self._pattern.order, axis=-2)
        return ordered.view(float).reshape(-1, self._matrix.shape[0]).T

    def solve(
        self, power: Complexes | float, force: Complexes | float, near: Complexes | None = None
    ) -> tuple[Complexes, Complexes]:
        """The changes in the voltages, and the prices. All may have a first axis of cases.

        Prices that are `near` the answer make it more exact.
        """
        power = np.where(self._free, power, np.asarray(power).real)
        shape = np.broadcast_shapes(power.shape, np.shape(force))
        known = self._packed(power, force * self._free / self._unit)
        if near is not None:
            known = known - self._matrix @ self._packed(0.0, near / self._unit)
        found = np.ascontiguousarray(self._factors.solve(known).T).view(complex)
        found = found.reshape(*shape, 2).take(self._pattern.place, axis=-2)
        return found[..., 0], found[..., 1] * self._unit + (0.0 if near is None else near)
