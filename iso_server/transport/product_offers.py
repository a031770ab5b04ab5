"""Reserves and allowances between the wire and the ISO's arrays.

The arrays have a block of rows for each product, with a row for every agent, after the rows for
energy. An allowance bid is spread over the slots, and counted as the power that would use it.
"""

from itertools import pairwise

import numpy as np

from iso_server.bids import LARGEST_BID, Bids, too_flat, too_large
from protocol.arrays import Floats, Ints
from protocol.messages import ProductBid
from protocol.products import Product, ProductRows


def _rising(places: list[int]) -> bool:
    return all(before < after for before, after in pairwise(places))


def wire_prices(products: list[Product], prices: Floats) -> Floats:
    """Prices by product and slot, as the wire has them: the allowance's is sent only once."""
    rows = zip(products, prices, strict=True)
    return np.concatenate([row[: product.width(len(row))] for product, row in rows])


class ProductLayout:
    def __init__(self, products: list[Product], agents: int, weight: Floats) -> None:
        self._products, self._agents = products, agents
        self._slots, self._hours = len(weight), float(weight.sum())
        self._rows = ProductRows.of(products, agents, agents)
        self._rate: float | None = None

    @property
    def units(self) -> Floats:
        """By product, how much of it one unit in the ISO's arrays is, each hour."""
        return np.array([[1.0 if p.is_reserve else self._rate or 1.0] for p in self._products])

    def wire_prices(self, prices: Floats) -> Floats:
        return wire_prices(self._products, prices / self.units)

    def enter(self, bids: Bids, rows: Ints, offers: list[ProductBid]) -> str | None:
        """`rows` are the host's agents. Returns why its offers are refused, if they are."""
        if len({offer.product for offer in offers}) < len(offers):
            return "it has two offers for one product"
        for offer in offers:
            if reason := self._fault(offer, len(rows)):
                return f"its offer {reason}"
        for offer in offers:
            own = (1 + offer.product) * self._agents + rows[offer.agents]
            for name in ("quantity", "price", "slope"):
                getattr(bids, name)[own] = getattr(offer, name).reshape(len(own), -1)
            bids.dual_residual[own] = 0.0 if offer.dual_residual is None else offer.dual_residual
        return None

    def _fault(self, offer: ProductBid, agents: int) -> str | None:
        if offer.product >= len(self._products):
            return "is for a product that is not traded"
        count = len(offer.agents)
        if not 0 < count <= agents or not _rising([-1, *offer.agents.tolist(), agents]):
            return "must list some of its own agents, in order"
        width = self._products[offer.product].width(self._slots)
        if not len(offer.quantity) == len(offer.price) == len(offer.slope) == count * width:
            return f"must have {count} x {width} entries"
        parts = [offer.quantity, offer.price, offer.slope]
        if offer.dual_residual is not None:
            if len(offer.dual_residual) != count:
                return "must have one unrest entry for each of its agents"
            parts.append(offer.dual_residual)
        if too_large(np.concatenate(parts)):
            return f"is beyond {LARGEST_BID:g}"
        return "must have positive slopes" if too_flat(offer.slope) else None

    def convert(self, bids: Bids) -> None:
        """Once every bid of a round is in, put the allowances in the ISO's unit."""
        rows = self._rows.allowance
        if not self._rows.has_allowance or not (bidding := bids.slope[rows, 0] > 0).any():
            return
        if self._rate is None:
            # Any rate would do. One like the bidders' own keeps all products of one size.
            energy = bids.slope[self._rows.energy][bidding].mean(axis=1).sum()
            self._rate = float(np.sqrt(bids.slope[rows, 0].sum() / self._hours / energy))
        bids.quantity[rows] /= self._rate * self._hours
        bids.slope[rows] /= self._rate**2 * self._hours
        bids.price[rows][bidding] *= self._rate
        bids.dual_residual[rows] *= self._rate
