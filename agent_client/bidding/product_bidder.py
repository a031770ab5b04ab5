"""A group's bids for reserves and allowances, by the same rule as its bids for energy.

Emissions are counted as the power that would cause them, so their slopes need no scale of their
own. Each node bids for the allowances that it needs, and the agent sends only the sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent_client.bidding.bidder import CompiledBidder
from agent_client.native import bid_rule
from agent_client.solvers.subproblem import ProductColumn, Subproblem
from protocol import messages
from protocol.arrays import Floats, Ints
from protocol.native.loader import bind
from protocol.products import Product


class ProductLines(NamedTuple):
    """One product's bids, with a row for each of the group's agents that offers it."""

    agents: Ints
    quantity: Floats
    price: Floats
    slope: Floats
    dual_residual: Floats


class ProductBidder:
    def __init__(
        self,
        column: ProductColumn,
        subproblem: Subproblem,
        anchor: Floats,
        scale: float,
        *,
        pooled: bool,
    ) -> None:
        """With `pooled`, the devices belong to one agent."""
        self.column, tree, nodes = column, subproblem.tree, anchor.shape[1]
        self.prices: Floats = np.zeros(anchor.shape)
        arrays = (self.prices, column.linear, column.quadratic)
        self.bidder = bidder = CompiledBidder(
            column.size, anchor, scale, subproblem.slope_range, *arrays
        )
        self._unit, self._response = column.unit[:, None], column.quantity[:, :nodes]

        # A reserve is bid as each slot's expected amount, and allowances as the expected total.
        place, share, weight = tree.slot, tree.share, tree.weight[:nodes]
        if column is subproblem.emissions:
            place, share = np.zeros_like(place), weight
        self._place, rows = place, np.flatnonzero(column.offered)
        agents = np.zeros(1, np.int64) if pooled else rows
        lines, dual_residual = np.zeros((3, len(agents), place[-1] + 1)), np.zeros(len(agents))
        self.lines = ProductLines(agents, lines[0], lines[1], lines[2], dual_residual)
        self._add_up = bind(
            bid_rule.add_up_product,
            *(self.prices, bidder.quantity, bidder.price, bidder.slope, bidder.size),
            *map(np.ascontiguousarray, (rows, column.unit, weight, place, share)),
            *(lines, dual_residual),
        )

    def hear(self, prices: Floats) -> None:
        """`prices` are the product's own, as they come off the wire."""
        np.multiply(prices[self._place], self._unit, out=self.prices)

    def revise(self) -> None:
        """Write this round's bids into `lines`."""
        self.bidder.revise(self._response)
        self._add_up()


class JoinedLines:
    """A host's bid for one product. Who offers it, and so the order of the rows, stays fixed."""

    def __init__(self, place: int, parts: list[ProductLines]) -> None:
        self._place, self._parts = place, parts
        self._order = np.argsort(np.concatenate([part.agents for part in parts]))

    def current(self) -> messages.ProductBid:
        lines = self._parts[0]
        if len(self._parts) > 1:
            columns = zip(*self._parts, strict=True)
            lines = ProductLines(*(np.concatenate(column)[self._order] for column in columns))
        return messages.ProductBid(product=self._place, **lines._asdict())


def joined(
    products: Sequence[Product], groups: Sequence[tuple[list[int], dict[Product, ProductLines]]]
) -> list[JoinedLines]:
    """From each group's rising rows among the host's agents, and its lines by product."""
    found = []
    for place, product in enumerate(products):
        offering = [(rows, lines[product]) for rows, lines in groups if product in lines]
        if parts := [own._replace(agents=np.take(rows, own.agents)) for rows, own in offering]:
            found.append(JoinedLines(place, parts))
    return found
