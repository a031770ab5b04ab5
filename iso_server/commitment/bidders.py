"""Sorts a round's block bids by bidder: a unit, a convex agent, or all who bid by slot, in a slot.

An agent whose blocks are cut is a bidder for each segment. Units come first, then the convex agents
whose cuts are used, then the others, and then the slots. Costs are in the constraints' money.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iso_server.commitment.constraints import Constraints
from iso_server.commitment.rounds import BlockSource
from iso_server.transport.block_collector import BlockBids
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import BY_SLOT, CONVEX, FREE, JOINED, UNIT

# Of the convex agents. Each adds rows in every round, and many whole blocks mix well enough.
MOST_CUT = 4


@dataclass(frozen=True)
class Proposals:
    """One round's candidate columns. Cells and costs are differences from the reference."""

    cells: Floats
    costs: Floats  # By bidder.
    on: Codes  # By unit.
    joints: Ints  # By unit and then convex agent whose cuts are used, and by cut.


def _largest(bids: BlockBids, among: Flags) -> Flags:
    """The few of these agents that trade the most energy."""
    traded = np.where(among, np.abs(bids.supply[:, 0]).sum(axis=1), -1.0)
    largest = np.zeros(len(among), bool)
    largest[np.argsort(-traded, kind="stable")[:MOST_CUT]] = True
    return largest & among


class Bidders:
    """The reference is each unit's `first` block. Most of its others differ in a few periods."""

    def __init__(
        self, constraints: Constraints, collector: BlockSource, first: BlockBids, *, costs: bool
    ) -> None:
        self._power, self._cost_weight = constraints.power, costs / constraints.money
        (_, layers, slots), forms = constraints.shape, collector.forms
        self.units, whole = np.flatnonzero(forms == UNIT), forms != BY_SLOT
        self.sizes = np.full(len(self.units), 1e-6 * self._power)  # The most that each has offered.
        self.periods, self.segments = first.on.shape[1], first.joints.shape[1] + 1
        cuts = _largest(first, (forms == CONVEX) & (first.joints >= 0).any(axis=1))
        self._cut = np.append(self.units, np.flatnonzero(cuts))
        self.of_units, self.of_cut = len(self.units) * self.segments, len(self._cut) * self.segments
        # By period, with the tail in the last.
        slot = np.minimum(np.arange(collector.periods), slots - 1)
        self._segment = slot // (collector.segment or slots)
        convex = self.of_cut + np.cumsum((forms == CONVEX) & ~cuts)
        self._of_ask = np.where(whole[:, None], convex[:, None] - 1, convex[-1] + np.arange(slots))
        first_segments = np.arange(0, self.of_cut, self.segments)
        self._of_ask[self._cut] = first_segments[:, None] + self._segment[:slots]
        # A further terminal is mixed with its agent's first one.
        self._first = np.maximum.accumulate(np.arange(len(forms)) * (forms != JOINED))
        self._of_ask = self._of_ask[self._first]
        self.count, self.cells = int(self._of_ask.max()) + 1, int(np.prod(constraints.shape))
        self._of_cell = np.repeat(self._of_ask[:, None], layers, axis=1).ravel()
        self._order = np.argsort(self._of_cell, kind="stable")
        self._ends = np.append(0, np.cumsum(np.bincount(self._of_cell)))
        self._marks = np.random.default_rng(0).random(self.cells + self.periods) + 0.5

        self.reference, self.reference_costs = np.zeros(self.cells), np.zeros(self.count)
        proposals, modest = self.proposals(first), np.zeros(self.count, bool)
        self.first_joints = proposals.joints
        modest[: self.of_units] = np.repeat(self.sizes <= 10 * constraints.volume, self.segments)
        cells = np.flatnonzero(modest[self._of_cell])
        self.reference[cells] = proposals.cells[cells]
        self.reference_costs[modest] = proposals.costs[modest]

    def proposals(self, bids: BlockBids) -> Proposals:
        offered = np.zeros(len(self._first))
        np.maximum.at(offered, self._first, np.abs(bids.supply[:, 0]).max(axis=1))
        np.maximum(self.sizes, offered[self.units], out=self.sizes)
        cells = -self.reference
        cells[: bids.supply.size] += bids.supply.ravel()
        asks = np.bincount(self._of_ask.ravel(), bids.asks.ravel(), self.count)
        costs = asks * self._cost_weight - self.reference_costs
        return Proposals(cells, costs, bids.on[self.units], bids.joints[self._cut])

    def totals(self, cells: Floats) -> Floats:
        return np.bincount(self._of_cell, cells[: len(self._of_cell)], self.count).astype(float)

    def by_segment(self, values: Floats) -> Floats:
        """Sums of values by unit and period."""
        firsts = np.searchsorted(self._segment, np.arange(self.segments))
        return np.add.reduceat(values, firsts, axis=1)

    def marks(self, proposals: Proposals) -> Floats:
        """A hash of each bidder's block, to tell whether it was offered before."""
        marks = self.totals(proposals.cells * self._marks[: self.cells]) / self._power
        marks += proposals.costs + np.arange(self.count)
        own = np.zeros((len(self._cut), self.segments))
        own[: len(self.units)] = self.by_segment(proposals.on * self._marks[self.cells :])
        own[:, :-1] += proposals.joints * np.pi
        own[:, 1:] += proposals.joints * np.e
        marks[: self.of_cut] += own.ravel()
        return marks

    def gaining(self, reduced_costs: Floats) -> Flags:
        """Whose blocks would improve the mix. An agent's segments do so only together."""
        whole = reduced_costs[: self.of_cut].reshape(-1, self.segments).sum(axis=1)
        return np.append(np.repeat(whole, self.segments), reduced_costs[self.of_cut :]) < -1e-7

    def on(self, proposals: Proposals, bidders: Ints) -> Codes:
        """When each of these segments of units is on, with FREE outside the segment."""
        unit, segment = np.divmod(bidders, self.segments)
        return np.where(self._segment == segment[:, None], proposals.on[unit], np.uint8(FREE))

    def columns(self, proposals: Proposals, bidders: Ints) -> sparse.csc_array:
        """The cells of these bidders' blocks."""
        lengths = np.diff(self._ends)[bidders]
        ends = np.append(0, np.cumsum(lengths))
        places = np.arange(ends[-1]) + np.repeat(self._ends[bidders] - ends[:-1], lengths)
        cells = self._order[places]
        entries = proposals.cells[cells], cells, ends
        columns = sparse.csc_array(entries, (self.cells, len(bidders)))
        columns.eliminate_zeros()
        return columns
