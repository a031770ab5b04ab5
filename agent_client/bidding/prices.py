"""One round's prices, by product."""

from typing import NamedTuple, Self

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.messages import Terms
from protocol.products import Product


class MarketPrices(NamedTuple):
    energy: Floats  # By bus or agent, and slot.
    products: dict[Product, Floats]

    @classmethod
    def from_wire(cls, terms: Terms, energy: Floats, others: Floats | None) -> Self:
        """With a row for each bus. The products' prices come one after another."""
        products, slots, first = {}, len(terms.slots), 0
        if others is not None:
            for product in terms.products or ():
                products[product] = others[first : first + product.width(slots)]
                first += product.width(slots)
        return cls(energy.reshape(-1, slots), products)

    def at(self, rows: Ints | list[int]) -> "MarketPrices":
        return MarketPrices(self.energy.take(rows, axis=0), self.products)

    @property
    def reserves(self) -> Floats:
        """By reserve and slot."""
        rows = [prices for product, prices in self.products.items() if product.is_reserve]
        return np.reshape(rows, (len(rows), self.energy.shape[1]))

    @property
    def allowance(self) -> float | None:
        """None if emissions have no cap."""
        return next((float(p[0]) for each, p in self.products.items() if not each.is_reserve), None)
