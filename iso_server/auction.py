"""The paper's loop: announce prices, collect bids, move the prices, repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from iso_server.floor import Floor
from iso_server.grids import Grid
from iso_server.house import House
from iso_server.pricing import Bids, Distance, Pricing, distance
from protocol.arrays import Floats
from protocol.bidding import Quote
from protocol.messages import Terms

DIVERGED = 1e14  # No input is above 1e12.
TRACED_PRICES = 4
STALL_ROUNDS = 50
LEAST_STALL = 1e-4  # A smaller imbalance often stands still while prices drift to their goal.


@dataclass(frozen=True)
class Opening:
    terms: Terms
    prices: Floats
    scale: float
    tail_prices: Floats | None = None


@dataclass
class Auction:
    """One auction, and afterwards its last round."""

    opening: Opening
    floor: Floor
    grid: Grid
    pricing: Pricing
    houses: Sequence[House]
    on_round: Callable[[int, Distance], None]
    prices: Floats = field(init=False)
    bids: Bids = field(init=False)
    distance: Distance = field(init=False)
    # For each round: the imbalance, the gap and the first few prices, and each agent's squared bid.
    trace: list[list[float]] = field(default_factory=list)
    squares: list[Floats] = field(default_factory=list)
    stalled: bool = False
    _noise: float = 0.0

    def rounds(self, tolerance: float, most: int, *, patient: bool = True) -> bool:
        """Whether the market clears. Unless `patient`, give up when the imbalance stands still."""
        opening = self.opening
        prices, quote = opening.prices, Quote(opening.scale)
        bids = self.floor.open(opening.terms, prices, opening.scale, opening.tail_prices)
        while True:
            self._take(bids, prices, quote)
            if max(self.distance.imbalance, self.distance.gap) <= tolerance:
                return True
            self.stalled = not patient and self._stands_still(tolerance)
            if self.stalled or len(self.trace) >= most:
                return False
            prices, quote = self.pricing.update(self.bids, prices)
            if not np.abs(prices).max() < DIVERGED:
                return False
            bids = self.floor.announce(prices, quote)

    def _take(self, bids: Bids, prices: Floats, quote: Quote) -> None:
        terms = self.opening.terms
        self.squares.append(np.square(bids.quantity) @ terms.slots.probability)
        if self.houses:
            parts = [bids, *(house.bid(prices, quote, bare=terms.bare) for house in self.houses)]
            columns = zip(*(vars(part).values() for part in parts), strict=True)
            bids = Bids(*map(np.concatenate, columns))
        self.bids, self.prices = bids, prices
        self.distance = distance(
            bids, prices, quote.scale, self.grid, terms.slots.weight, self._noise
        )
        self._noise = max(self._noise, 1e-9 * self.distance.volume)
        first = (prices[0, :TRACED_PRICES].tolist() + [0.0] * TRACED_PRICES)[:TRACED_PRICES]
        self.trace.append([self.distance.imbalance, self.distance.gap, *first])
        self.on_round(len(self.trace), self.distance)

    def _stands_still(self, tolerance: float) -> bool:
        recent = [row[0] for row in self.trace[-STALL_ROUNDS:]]
        least = min(recent)
        large, flat = least > max(tolerance, LEAST_STALL), least > 0.99 * max(recent)
        return len(recent) == STALL_ROUNDS and large and flat
