"""Sorts a round's block bids by bidder: a unit, a convex agent, or all who bid by slot, in a slot.

Units come first, then convex agents, and then the slots. Costs are in the constraints' money.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from iso_server.commitment.constraints import Constraints
from iso_server.transport.block_collector import BlockBids
from protocol.arrays import Codes, Floats, Ints
from protocol.blocks import BY_SLOT, JOINED, UNIT


@dataclass(frozen=True)
class Offers:
    """One round. Cells and costs are differences from the reference."""

    cells: Floats
    costs: Floats  # By bidder.
    on: Codes  # By unit.


class Bidders:
    """The reference is each unit's `first` block. Most of its others differ in a few periods."""

    def __init__(
        self, constraints: Constraints, forms: Codes, first: BlockBids, *, costs: bool
    ) -> None:
        self._power, self._cost_weight = constraints.power, costs / constraints.money
        _, layers, slots = constraints.shape
        self.units, whole = np.flatnonzero(forms == UNIT), forms != BY_SLOT
        self.sizes = np.full(len(self.units), 1e-6 * self._power)  # The most that each has offered.
        convex = len(self.units) + np.cumsum(whole & (forms != UNIT) & (forms != JOINED))
        bidder = np.where(forms == UNIT, np.cumsum(forms == UNIT), convex) - 1
        self._of_ask = np.where(whole[:, None], bidder[:, None], convex[-1] + np.arange(slots))
        self.count, self.cells = int(self._of_ask.max()) + 1, int(np.prod(constraints.shape))
        self._of_cell = np.repeat(self._of_ask[:, None], layers, axis=1).ravel()
        self._order = np.argsort(self._of_cell, kind="stable")
        self._ends = np.append(0, np.cumsum(np.bincount(self._of_cell)))
        self._marks = np.random.default_rng(0).random(self.cells + first.on.shape[1]) + 0.5

        self.reference, self.reference_costs = np.zeros(self.cells), np.zeros(self.count)
        offers, units = self.offers(first), np.flatnonzero(self._of_cell < len(self.units))
        self.reference[units] = offers.cells[units]
        self.reference_costs[: len(self.units)] = offers.costs[: len(self.units)]

    def offers(self, bids: BlockBids) -> Offers:
        np.maximum(self.sizes, np.abs(bids.supply[self.units, 0]).max(axis=1), out=self.sizes)
        cells = -self.reference
        cells[: bids.supply.size] += bids.supply.ravel()
        asks = np.bincount(self._of_ask.ravel(), bids.asks.ravel(), self.count)
        return Offers(cells, asks * self._cost_weight - self.reference_costs, bids.on[self.units])

    def costless(self, offers: Offers) -> Offers:
        return Offers(offers.cells, -self.reference_costs, offers.on)

    def totals(self, cells: Floats) -> Floats:
        return np.bincount(self._of_cell, cells[: len(self._of_cell)], self.count).astype(float)

    def marks(self, offers: Offers) -> Floats:
        """A number for each bidder's block, which is the same if it is offered again."""
        marks = self.totals(offers.cells * self._marks[: self.cells]) / self._power
        marks += offers.costs + np.arange(self.count)
        marks[: len(self.units)] += (offers.on * self._marks[self.cells :]).sum(axis=1)
        return marks

    def columns(self, offers: Offers, bidders: Ints) -> sparse.csc_array:
        """The cells of these bidders' blocks."""
        lengths = np.diff(self._ends)[bidders]
        ends = np.append(0, np.cumsum(lengths))
        cells = self._order[
            np.arange(ends[-1]) + np.repeat(self._ends[bidders] - ends[:-1], lengths)
        ]
        columns = sparse.csc_array((offers.cells[cells], cells, ends), (self.cells, len(bidders)))
        columns.eliminate_zeros()
        return columns
