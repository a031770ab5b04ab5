"""The master problem: a linear programme that mixes each bidder's blocks to meet the constraints.

It has a row for each bidder, whose weights add up to 1, and one for each constraint, with two slack
columns whose costs keep its dual within a box. Where blocks are cut, each joint has a row too: the
weight that reaches it from one segment must leave it in the next. The first joint at each cut needs
none, since the others imply it.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import highspy
import numpy as np
from scipy import sparse

from iso_server.commitment.bidders import Bidders, Proposals
from iso_server.commitment.constraints import PARTS, Columns, Constraints
from iso_server.commitment.rounds import SearchEndedError
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import FREE, OFF, ON

log = logging.getLogger("gridbid")

WHOLE = 1e-7  # A unit's fraction on counts as integer if it is this near to 0 or 1.
LEAST_SLACK = 1e-6
IDLE_SOLVES = 8
SPARE_COLUMNS = 3  # For each constraint.
_DUAL, _PRIMAL = 1, 4  # HiGHS's simplex strategies.
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
}
_NO_BIDDER = -1
# `share` is how much of its block a column is, and `used` the last solve that had it in the mix.
_COLUMN = np.dtype(
    [
        *(("bidder", np.int64), ("share", float), ("mark", float)),
        *(("used", np.int64), ("allowed", bool), ("cells", np.int64)),
    ]
)


@dataclass(frozen=True)
class Mix:
    """A solution of the master problem: a convex combination of each bidder's blocks."""

    value: float  # With the slack.
    duals: Floats
    bidder_duals: Floats
    boxed: Flags  # By constraint: whether it uses slack, since the box holds its dual back.
    shortage: Floats  # By constraint: the slack that adds to it.
    on: Floats  # By unit and period.
    fractional: Flags

    @property
    def is_feasible(self) -> bool:
        return not self.boxed.any()


class Master:
    """Costs are in the constraints' unit of money."""

    def __init__(self, constraints: Constraints, bidders: Bidders, own: Columns) -> None:
        self._constraints, self.bidders, self._own = constraints, bidders, own
        self._constant = float(bidders.reference_costs.sum())
        self._lp = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._lp.setOptionValue(name, value)
        self._add_rows(np.ones(bidders.count), sparse.csr_array((bidders.count, 0)))
        self._strategy, self._solves = _DUAL, 0
        self._columns, self._on = np.zeros(0, _COLUMN), np.zeros((0, bidders.periods), np.uint8)
        self._entries: list[tuple[Ints, Floats]] = []  # Each column's cells, and their values.
        self._slacks = np.zeros((2, 0), np.int64)  # The columns that add to, and take from, a row.
        self._target, self._matrix = np.zeros(0), sparse.csc_array((0, bidders.cells))
        self._weights, self._rows = np.zeros(0), np.zeros(0, np.int64)  # The constraints' rows.
        self._joint_rows: dict[tuple[int, int], int] = {}
        self._add_columns(own, np.full(len(own.cost), _NO_BIDDER))
        self.add_constraints()

    def net_costs(self, proposals: Proposals, duals: Floats) -> tuple[Floats, float]:
        """Each bidder's cost less its revenue, and the bound, if these are its best responses."""
        values, own = self._constraints.cell_values(duals), self._own
        net = proposals.costs - self.bidders.totals(values * proposals.cells)
        if (worth := self._constraints.on_values(duals, proposals.on.shape)) is not None:
            net[: self.bidders.of_units] -= self.bidders.by_segment(worth * proposals.on).ravel()
        bound = float(net.sum() + (duals * self._target).sum()) + self._constant
        if len(own.cost):
            margin = own.cost - values @ own.cells
            margin[np.abs(margin) < 1e-9] = 0
            bound += float(np.minimum(margin * own.low, margin * own.high).sum())
        return net, bound

    def add(self, proposals: Proposals, wanted: Flags) -> int:
        """Add those of the wanted bidders' blocks that are new, and return how many."""
        marks, first = self.bidders.marks(proposals), len(self._columns)
        new = np.flatnonzero(wanted & ~np.isin(marks, self._columns["mark"]))
        if len(new):
            cells, none = self.bidders.columns(proposals, new), np.zeros(len(new))
            units = new[new < self.bidders.of_units]
            on = self.bidders.on(proposals, units)
            column, row, sign = self._count_entries(units, on, 0)
            counted = zip(column, self._rows[row], sign, strict=True)
            further = [*self._joints(proposals, new[new < self.bidders.of_cut]), *counted]
            columns = Columns(cells, proposals.costs[new], none, none + np.inf)
            self._add_columns(columns, new, further)
            self._on[first : first + len(units)] = on
            self._columns["mark"][first:] = marks[new]
        return len(new)

    def _joints(self, proposals: Proposals, bidders: Ints) -> list[tuple[int, int, int]]:
        """The entries of these segments in the joints' rows, as column, row and sign."""
        segments, known, entries = self.bidders.segments, self._joint_rows, []
        base, before = self._lp.getNumRow() - len(known), len(known)
        labels, implied = proposals.joints.tolist(), self.bidders.first_joints.tolist()
        for column, bidder in enumerate(bidders.tolist() if segments > 1 else ()):
            agent, segment = divmod(bidder, segments)
            for cut, sign in ((segment - 1, -1), (segment, 1)):
                if 0 <= cut < segments - 1 and labels[agent][cut] != implied[agent][cut]:
                    key = agent * segments + cut, labels[agent][cut]
                    entries.append((column, known.setdefault(key, base + len(known)), sign))
        if count := len(known) - before:
            self._add_rows(np.zeros(count), sparse.csr_array((count, 0)))
        return entries

    def _count_entries(self, bidders: Ints, on: Codes, first_row: int) -> tuple[Ints, Ints, Ints]:
        """These blocks' entries in the count rows from `first_row` on, as block, row and sign."""
        rows, periods, signs = self._counts
        later = np.flatnonzero(rows >= first_row)
        members = self._members[bidders // self.bidders.segments][:, later]
        block, count = np.nonzero(members & (on[:, periods[later]] == ON))
        return block, rows[later[count]], signs[later[count]]

    def _note_counts(self) -> None:
        counts = self._constraints.counts
        facts = [(row, count.period, count.sign) for count, row in counts.items()]
        self._counts = np.array(facts, np.int64).reshape(-1, 3).T
        self._members = np.zeros((len(self.bidders.units), len(counts)), bool)
        for place, count in enumerate(counts):
            self._members[count.units, place] = True

    def _add_columns(
        self, columns: Columns, bidder: Ints, further: Sequence[tuple[int, int, int]] = ()
    ) -> None:
        cells, cost, low, high = columns
        block, count, owned = self._matrix @ cells, len(cost), bidder != _NO_BIDDER
        lengths, at = np.diff(block.indptr), block.indptr[:-1]
        # A block from an agent with no limit may be huge, and then acts as a direction.
        largest = np.full(count, 10.0 * PARTS)
        np.maximum.at(largest, np.repeat(np.arange(count), lengths), np.abs(block.data))
        share = np.where(owned, 10 * PARTS / largest, 1.0)
        own = np.column_stack([np.arange(count), bidder, np.ones(count, np.int64)])[owned]
        column, row, sign = np.vstack([own, np.array(further, np.int64).reshape(-1, 3)]).T
        order = np.argsort(column, kind="stable")
        column, row, sign = column[order], row[order], sign[order]
        rows = np.insert(self._rows[block.indices], at[column], row)
        values = np.insert(block.data * np.repeat(share, lengths), at[column], share[column] * sign)
        starts = at + np.searchsorted(column, np.arange(count))
        self._lp.addCols(count, cost * share, low, high, len(values), starts, rows, values)
        data = cells.data * np.repeat(share, np.diff(cells.indptr))
        entries = [(cells.indices[a:b], data[a:b]) for a, b in pairwise(cells.indptr.tolist())]
        self._note_columns(bidder, share, entries)

    def _note_columns(
        self, bidder: Ints | int, share: Floats | float, entries: list[tuple[Ints, Floats]]
    ) -> None:
        new = np.full(len(entries), np.array((0, 1.0, np.nan, self._solves, True, 0), _COLUMN))
        new["bidder"], new["share"] = bidder, share
        new["cells"] = [len(cells) for cells, _ in entries]
        self._columns = np.append(self._columns, new)
        self._on = np.vstack([self._on, np.zeros((len(new), self._on.shape[1]), np.uint8)])
        self._entries += entries

    def _add_rows(self, target: Floats, rows: sparse.csr_array) -> None:
        starts = rows.indptr[:-1]
        self._lp.addRows(len(target), target, target, rows.nnz, starts, rows.indices, rows.data)

    def _cells(self, columns: Ints) -> tuple[Floats, Ints, Ints]:
        """These columns' values and cells, end to end, and how many each column has."""
        none = np.zeros(0, np.int64), np.zeros(0)
        cells, values = zip(none, *map(self._entries.__getitem__, columns.tolist()), strict=True)
        return np.concatenate(values), np.concatenate(cells), self._columns["cells"][columns]

    def _coefficients(self, matrix: sparse.csr_array, first_row: int) -> sparse.csr_array:
        """Every column's entries in the constraints from `first_row` on, given by cell."""
        columns = self._columns
        self._note_counts()
        units = np.flatnonzero(self._of_units())
        block, row, sign = self._count_entries(columns["bidder"][units], self._on[units], first_row)
        entries = sign * columns["share"][units[block]], (row - first_row, units[block])
        rows = sparse.csr_array(entries, (matrix.shape[0], len(columns)))
        if self._constraints.loss_cuts:
            values, row, column = self._constraints.own_entries(first_row)
            rows += sparse.csr_array((values, (row - first_row, column)), rows.shape)
        if matrix.nnz:
            values, cells, lengths = self._cells(np.arange(len(columns)))
            ends, shape = np.append(0, np.cumsum(lengths)), (self.bidders.cells, len(columns))
            rows += matrix @ sparse.csc_array((values, cells, ends), shape)
        return sparse.csr_array(rows)

    def add_constraints(self) -> None:
        """Add any constraints that are not yet in the programme."""
        if len(self._target) == len(self._constraints.target):
            return
        known, first, self._matrix = len(self._target), len(self._columns), self._constraints.matrix
        matrix = sparse.csr_array(self._matrix)[known:]
        target = self._constraints.target[known:] - matrix @ self.bidders.reference
        self._rows = np.append(self._rows, self._lp.getNumRow() + np.arange(len(target)))
        self._add_rows(target, self._coefficients(matrix, known))
        self._target, count = np.append(self._target, target), 2 * len(target)
        rows = np.tile(self._rows[known:], 2)
        signs, none = np.repeat([1.0, -1.0], len(target)), np.zeros(count)
        self._lp.addCols(count, none, none, none + np.inf, count, np.arange(count), rows, signs)
        self._note_columns(_NO_BIDDER, 1.0, [(np.zeros(0, np.int64), np.zeros(0))] * count)
        self._slacks = np.hstack([self._slacks, first + np.arange(count).reshape(2, -1)])

    def change_own(self, own: Columns) -> None:
        """Give the ISO's own columns these costs and bounds."""
        self._own, self._strategy, columns = own, _DUAL, np.arange(len(own.cost))
        self._lp.changeColsCost(len(columns), columns, own.cost)
        self._lp.changeColsBounds(len(columns), columns, own.low, own.high)

    def _of_units(self) -> Flags:
        bidder = self._columns["bidder"]
        found: Flags = (bidder >= 0) & (bidder < self.bidders.of_units)
        return found

    def instruct(self, instructions: Codes) -> None:
        """Allow only the blocks that follow these instructions, which are by unit and period."""
        columns = np.flatnonzero(self._of_units())
        told = instructions[self._columns["bidder"][columns] // self.bidders.segments]
        allowed = (told + self._on[columns] != OFF + ON).all(axis=1)
        changed = allowed != self._columns["allowed"][columns]
        columns, allowed = columns[changed], allowed[changed]
        if len(columns):
            self._columns["allowed"][columns] = allowed
            high = np.where(allowed, np.inf, 0.0)
            self._lp.changeColsBounds(len(columns), columns, np.zeros(len(columns)), high)
            # Unless this bars part of the last mix, that mix is still a feasible start.
            barred = columns[~allowed & (columns < len(self._weights))]
            if self._weights[barred].any():
                self._strategy = _DUAL

    def _run(self) -> None:
        """Solve from the last basis, and if that fails, afresh with HiGHS's own scaling."""
        lp = self._lp
        for strategy in (self._strategy, _DUAL, _PRIMAL):
            lp.setOptionValue("simplex_strategy", strategy)
            lp.run()
            lp.setOptionValue("simplex_scale_strategy", 0)
            if (status := lp.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
                self._strategy, self._solves = _PRIMAL, self._solves + 1
                return
            lp.clearSolver()
            lp.setOptionValue("simplex_scale_strategy", 2)
        # The programme always has an optimum, so this is a fault of rounding.
        cause = lp.modelStatusToString(status)
        log.warning("the commitment search ended early, since HiGHS reported: %s", cause)
        raise SearchEndedError

    def solve(self, low: Floats, high: Floats) -> Mix:
        """Solve with each dual held between its `low` and its `high`."""
        slacks, limits, columns = self._slacks.ravel(), self._constraints, self._columns
        self._lp.changeColsCost(len(slacks), slacks, np.append(high, -low))
        self._run()
        solution, count = self._lp.getSolution(), self.bidders.count
        self._weights, duals = np.array(solution.col_value), np.array(solution.row_dual)
        # A joint that no weight passes through holds a store's segment in the basis, to no use.
        bidder = columns["bidder"]
        of_stores = (bidder >= self.bidders.of_units) & (bidder < self.bidders.of_cut)
        tied = (np.abs(solution.col_dual) < 1e-7) & ~of_stores
        columns["used"][(self._weights > 0) | tied] = self._solves
        added, taken = self._weights[self._slacks]
        boxed = np.abs(added * (high < limits.high) - taken * (low > limits.low)) > LEAST_SLACK

        mixed = np.flatnonzero((self._weights > 0) & self._of_units())
        shares = self._weights[mixed] * columns["share"][mixed]
        units, periods = len(self.bidders.units), self._on.shape[1]
        unit = columns["bidder"][mixed, None] // self.bidders.segments
        cells = ((unit * periods + np.arange(periods)) * (FREE + 1) + self._on[mixed]).ravel()
        by_state = np.bincount(cells, np.repeat(shares, periods), units * periods * (FREE + 1))
        by_state = by_state.reshape(units, periods, FREE + 1)
        on, off = by_state[..., ON].astype(float), by_state[..., OFF]
        # A unit far larger than the market could serve it with a tiny share.
        least = WHOLE * np.minimum(limits.volume / self.bidders.sizes, 1.0)[:, None]
        return Mix(
            self._lp.getObjectiveValue() + self._constant,
            np.clip(duals[self._rows], low, high),
            duals[:count],
            boxed,
            added,
            on,
            np.minimum(on, off) > least,
        )

    def own_levels(self) -> Floats:
        """The levels of the ISO's own columns in the last solution."""
        return self._weights[: len(self._own.cost)]

    def supply(self) -> Floats:
        """The supply in the last solution, by cell."""
        columns = np.flatnonzero(self._weights)
        values, cells, lengths = self._cells(columns)
        values *= np.repeat(self._weights[columns], lengths)
        mixed: Floats = np.bincount(cells, values, self.bidders.cells) + self.bidders.reference
        return mixed

    def drop_idle(self) -> None:
        """Keep the programme small, by forgetting the blocks that have been out of it longest."""
        used = self._columns["used"]
        idle = np.flatnonzero((self._columns["bidder"] >= 0) & (used < self._solves - IDLE_SOLVES))
        spare = SPARE_COLUMNS * (len(self._target) - len(self._constraints.counts)) + 200
        if len(idle) <= spare:
            return
        dropped = np.sort(idle[np.argsort(-used[idle], kind="stable")[spare // 2 :]])
        self._lp.deleteCols(len(dropped), dropped)
        kept = np.delete(np.arange(len(used)), dropped)
        self._slacks = np.searchsorted(kept, self._slacks)
        self._entries = [self._entries[column] for column in kept.tolist()]
        self._columns, self._on = self._columns[kept], self._on[kept]
        self._weights = self._weights[kept[kept < len(self._weights)]]
        self._drop_empty_joints()

    def _drop_empty_joints(self) -> None:
        """A store passes through new states in most rounds, so their rows would pile up."""
        if not (joints := self._joint_rows):
            return
        entries = np.bincount(self._lp.getLp().a_matrix_.index_, minlength=self._lp.getNumRow())
        empty = np.array([row for row in joints.values() if not entries[row]], np.int64)
        self._lp.deleteRows(len(empty), empty)
        moved = np.arange(len(entries)) - np.searchsorted(empty, np.arange(len(entries)))
        self._rows = moved[self._rows]
        self._joint_rows = {key: int(moved[row]) for key, row in joints.items() if entries[row]}
