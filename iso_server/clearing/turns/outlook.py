"""The ISO's picture of how the rest of the market would answer a change in on/off devices' load.

It is built from auctions alone. Arrays are by bus with such devices, and by slot.
"""

import numpy as np

from protocol.arrays import Floats

# A change as large as the on/off agents' whole load is first taken to move prices by this multiple.
FIRST_IMPACT = 3.0
CONGESTED = 0.02  # Of the price level: a spread of prices that counts.
MOST_IMPACT = 1e3  # Times the first.
FIRST_PENALTY, MOST_PENALTY, PENALTY_STEP = 20.0, 1e7, 3.0  # The first two, of the price level.
LEAST_SHARE = 1e-3  # A bus with less than this share of a limit's largest factor is free of it.


class PriceImpact:
    """Prices are linear in the change of load since the last auction, along a few directions."""

    def __init__(self, prices: Floats, cheapest: Floats, level: float, size: float) -> None:
        """`cheapest` is the lowest price at any bus, and `size` the agents' whole load."""
        spread = prices - cheapest
        behind = spread / np.maximum(spread.max(axis=0), CONGESTED * level)
        self._first = FIRST_IMPACT * level / size
        self._assumed = np.sqrt(self._first) * np.array([np.ones(prices.shape), behind])
        self._learned = np.zeros((0, *prices.shape))
        self._prices, self._change = prices, np.zeros(prices.shape)
        self.assume(1.0)

    def assume(self, share: float) -> None:
        """Keep this share of the impact that was assumed at first, beside what has been learned."""
        self._directions = np.concatenate([np.sqrt(share) * self._assumed, self._learned])
        self._along = (self._directions * self._change).sum(axis=1)

    def move(self, bus: int, load: Floats) -> None:
        self._change[bus] += load
        self._along += self._directions[:, bus] * load

    def at(self, bus: int) -> tuple[Floats, Floats]:
        """The price there, and how much it rises for each further unit of load."""
        own = self._directions[:, bus]
        return self._prices[bus] + (own * self._along).sum(axis=0), (own * own).sum(axis=0)

    def learn(self, prices: Floats, weight: Floats) -> float:
        """Take a new auction's prices. Returns about what the change cost the rest of the market.

        Any rise in prices that was not foreseen gives a new direction, by the symmetric rank-one
        update of quasi-Newton methods.
        """
        change, learned = self._change, self._learned
        foreseen = (learned * (learned * change).sum(axis=1, keepdims=True)).sum(axis=0)
        surprise = prices - self._prices - foreseen
        agreement = (surprise * change).sum(axis=0)
        least = (surprise**2).max(axis=0) / (MOST_IMPACT * self._first)
        root = np.sqrt(np.maximum(agreement, least), out=np.ones(len(weight)), where=agreement > 0)
        self._learned = np.concatenate([learned, [surprise * (agreement > 0) / root]])
        cost = float(((prices + self._prices) * change).sum(axis=0) @ weight / 2)
        self._prices, self._change = prices, np.zeros(prices.shape)
        return cost


class LoadLimits:
    """Limits on weighted sums of load in single slots, each from a proof of infeasibility."""

    def __init__(self, shape: tuple[int, int], level: float, size: float) -> None:
        self._level, self._noise = level, 1e-9 * size
        self._factors = np.zeros((0, *shape))
        self._room, self._penalty = np.zeros((2, 0, shape[1]))

    def add(self, factors: Floats, excess: Floats) -> None:
        """In each slot, the load times `factors` must fall by `excess`."""
        largest = np.abs(factors).max(axis=0)
        unit = np.divide(1, largest, out=np.zeros(len(largest)), where=largest > LEAST_SHARE)
        factors = factors * unit * (np.abs(factors * unit) > LEAST_SHARE)
        self._factors = np.concatenate([self._factors, [factors]])
        self._room = np.vstack([self._room, -excess * unit])
        self._penalty = np.vstack([self._penalty, np.full(len(unit), FIRST_PENALTY * self._level)])

    def move(self, bus: int, load: Floats) -> None:
        self._room -= self._factors[:, bus] * load

    def at(self, bus: int, way: int) -> tuple[Floats, Floats]:
        """How far its load may rise, or with a `way` of -1 fall, and the penalty beyond that."""
        factors = way * self._factors[:, bus]
        if not len(factors):
            return np.zeros(factors.shape[1]), np.zeros(factors.shape[1])
        room = np.divide(self._room, factors, out=np.full(factors.shape, np.inf), where=factors > 0)
        tightest = room.argmin(axis=0), np.arange(room.shape[1])
        penalty = (self._penalty * np.maximum(factors, 0))[tightest]
        return np.where(penalty > 0, room[tightest], 0.0), penalty

    @property
    def are_broken(self) -> bool:
        return bool((self._room < -self._noise).any())

    def press(self) -> None:
        """Raise the penalty of each limit that is broken.

        A device then leaves that slot even for another that is full, where others may give way.
        """
        broken = self._room < -self._noise
        raised = np.minimum(PENALTY_STEP * self._penalty, MOST_PENALTY * self._level)
        self._penalty = np.where(broken, raised, self._penalty)
