"""One round's prices, by product."""

from typing import NamedTuple, Self

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.messages import Terms
from protocol.products import Product


class MarketPrices(NamedTuple):
    energy: Floats  # By agent and slot.
    products: dict[Product, Floats]

    @classmethod
    def from_wire(cls, terms: Terms, rows: Ints, energy: Floats, others: Floats | None) -> Self:
        """`rows` gives each agent's bus. The products' prices come one after another."""
        products, slots, first = {}, len(terms.slots), 0
        if others is not None:
            for product in terms.products or ():
                products[product] = others[first : first + product.width(slots)]
                first += product.width(slots)
        return cls(energy.reshape(-1, slots)[rows], products)

    def of_agents(self, rows: list[int]) -> "MarketPrices":
        everyone = len(rows) == len(self.energy)
        return self if everyone else MarketPrices(self.energy[rows], self.products)

    @property
    def reserves(self) -> Floats:
        """By reserve and slot."""
        rows = [prices for product, prices in self.products.items() if product.is_reserve]
        return np.reshape(rows, (len(rows), self.energy.shape[1]))

    @property
    def allowance(self) -> float | None:
        """None if emissions have no cap."""
        return next((float(p[0]) for each, p in self.products.items() if not each.is_reserve), None)
