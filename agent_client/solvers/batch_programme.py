"""Quadratic programmes of one shape, one for each site, which compiled code solves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agent_client.native import interior_point, threads
from agent_client.native.interior_point import COLD, FAILED, VALUE
from agent_client.native.normal_equations import DUAL_RIDGE
from agent_client.solvers.elimination import schedule
from protocol.arrays import Flags, Floats, Ints
from protocol.native.loader import bind

FAR = 1e9  # A limit beyond this counts as this. Typical values are about 1.
NARROW = 1e-11  # Limits that are nearer than this leave only 0.
CELLS_PER_COLUMN = 4  # For dividing among threads: a column's work, against a device's at a node.


class ProgrammeBuilder:
    """Columns and rows come in blocks, with one for each node. Numbers are by site and node."""

    def __init__(self, sites: int, weight: Floats) -> None:
        self.shape, self.weight = (sites, len(weight)), weight
        self.columns: list[tuple[Any, ...]] = []
        self.rhs: list[Any] = []
        self.entries: list[tuple[Ints, Ints, Floats]] = []

    def _block(self, number: int) -> Ints:
        return np.arange(number * self.shape[1], (number + 1) * self.shape[1])

    def column(self, low: Any, high: Any, cost: Any = 0.0, quadratic: Any = 0.0) -> Ints:
        """Variables whose hourly cost is `cost * x + quadratic * x^2 / 2`. 0 must be allowed."""
        self.columns.append((low, high, cost, quadratic))
        return self._block(len(self.columns) - 1)

    def row(self, rhs: Any, *terms: tuple[Ints, Any]) -> Ints:
        """Equations. Each term is some columns and their factors."""
        self.rhs.append(rhs)
        rows = self._block(len(self.rhs) - 1)
        for columns, factor in terms:
            self.add(rows, columns, factor)
        return rows

    def add(self, rows: Ints, columns: Ints, factor: Any) -> None:
        """A further term. A column of -1 stands for none."""
        factor = np.broadcast_to(factor, self.shape)
        used = (columns >= 0) & factor.any(axis=0)
        self.entries.append((rows[used], columns[used], factor[:, used]))


class BatchProgramme:
    """`linear` and `quadratic` are the further costs of each site's `flow`, by node."""

    def __init__(self, built: ProgrammeBuilder, meter: Sequence[tuple[Ints, int]]) -> None:
        """The flow is the sum of the `meter`'s columns, each with its sign."""
        (sites, nodes), self._weight = built.shape, built.weight
        columns = np.empty((sites, 4, len(built.columns) * nodes))
        for block, parts in enumerate(built.columns):
            for part, values in enumerate(parts):
                columns[:, part, block * nodes : (block + 1) * nodes] = values
        low, high = np.clip(columns[:, :2], -FAR, FAR, out=columns[:, :2]).swapaxes(0, 1)
        columns[:, :2] *= (high - low > NARROW)[:, None]
        rhs = np.hstack([np.broadcast_to(each, built.shape) for each in built.rhs])
        row, column, entries = (np.hstack(part) for part in zip(*built.entries, strict=True))

        # A column that is fixed at every site is left out, as is a row that then has none.
        free = (high > low).any(axis=0)
        self.typical_cost = np.abs(columns[:, 2:]).mean(axis=(1, 2))[:, None]
        gone = ~free[column]
        self._rows, row = np.unique(row[~gone], return_inverse=True)
        place = np.cumsum(free) - 1
        rank, pattern = schedule(len(self._rows), row, place[column[~gone]])
        self._rows = self._rows[np.argsort(rank)]
        self._unmet = np.abs(np.delete(rhs, self._rows, axis=1)).max(axis=1, initial=0) > 1e-9
        self._place, self._row_count = np.where(free, place, -1), rhs.shape[1]
        self._point = np.zeros((sites, 3, int(free.sum())))
        self._duals = np.zeros((sites, len(self._rows)))
        self._status, self._terms = np.full(sites, COLD, np.int64), np.zeros((sites, 2, nodes))
        self.linear, self.quadratic = self._terms[:, 0], self._terms[:, 1]
        self.flow, self._costs = np.zeros(built.shape), np.ones(1)

        given = columns[:, :, free], entries[:, ~gone], rhs[:, self._rows]
        own = (*map(np.ascontiguousarray, given), self._point, self._duals, self._status)
        signed = [np.column_stack([place[c], c % nodes, 0 * c + s])[free[c]] for c, s in meter]
        weights = np.resize(built.weight, len(free))[free]
        ridge = DUAL_RIDGE / built.weight[self._rows % nodes]
        self._calls = [
            bind(
                interior_point.solve,
                *(array[share] for array in (*own, self._terms, self.flow)),
                *(weights, np.concatenate(signed), self._costs, *pattern),
                np.zeros((interior_point.WORK_ROWS, len(weights))),
                np.tile(ridge, 3),
                np.zeros(len(ridge) + len(pattern.below)),
            )
            for share in threads.shares(sites, CELLS_PER_COLUMN * len(weights))
        ]

    def solve(self, *, costs: bool = True) -> Flags:
        """By site, whether it failed, as it does if its limits conflict."""
        if self._costs[0] != costs:
            self._costs[0], self._status[:] = costs, COLD
        threads.run(self._calls)
        failed: Flags = (self._status == FAILED) | self._unmet
        return failed

    def values(self, columns: Ints) -> Floats:
        """By site and node."""
        found, place = np.zeros(self.flow.shape), self._place[columns]
        found[:, place >= 0] = self._point[:, VALUE, place[place >= 0]]
        return found

    def prices(self, rows: Ints) -> Floats:
        """By site and node, the hourly cost of a unit more on the right of these rows."""
        duals = np.zeros((len(self.flow), self._row_count))
        duals[:, self._rows] = self._duals
        prices: Floats = duals[:, rows] / self._weight
        return prices
