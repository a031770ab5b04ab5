"""The curvature of the losses in the master problem, which has only one tangent in its balance.

On a tangent alone, the master would send far too much power wherever the marginal loss happens to
be least, and would commit too little for the peak. So each island must also supply the most that
any further tangent says that it misses. Where the master uses that freedom to dispose of power, it
pays a fixed price for the missed losses instead.
"""

from typing import NamedTuple

import numpy as np

from iso_server.network.grid_model import GridModel
from protocol.arrays import Floats, Ints

# As shares of the scale of prices, for each unit of missed losses that is supplied or is not.
SUPPLY_COST, SHORTAGE_COST = 1e-4, 1e3


class Cuts(NamedTuple):
    """Each says that a balance row misses at least `target - factors @ injection`."""

    tangent: GridModel
    rows: Ints  # The balance rows, which are numbered by island and then by slot.
    slots: Ints
    factors: Floats
    target: Floats


class LossCuts:
    """Amounts are in power, and by balance row."""

    def __init__(self, grid: GridModel, prices: Floats, tolerance: float) -> None:
        """`prices` are by island and slot. `tolerance` is the share of the cost left unseen."""
        self._grid, self.prices, self.tolerance = grid, prices.ravel(), tolerance
        self.supplied = np.ones(len(self.prices), bool)  # If not, missed losses are only paid for.
        self.added: list[Cuts] = []

    def costs(self) -> Floats:
        """Of the master's columns: the missed losses that it supplies, and then the rest."""
        rest = np.where(self.supplied, SHORTAGE_COST, self.prices)
        return np.append(np.full(len(rest), SUPPLY_COST), rest)

    def missed(self, injection: Floats) -> tuple[GridModel, Floats]:
        """The tangent at these injections, and the losses that the balance rows miss there."""
        tangent, exact, *_ = self._grid.linearised(injection)
        return tangent, (self._grid.islands @ (exact - injection)).ravel()

    def seen(self, injection: Floats) -> Floats:
        """What the cuts so far say is missed."""
        most = np.zeros(len(self.prices))
        for _, rows, slots, factors, target in self.added:
            own = target - (factors * injection.T[slots]).sum(axis=1)
            most[rows] = np.maximum(most[rows], own)
        return most

    def add(self, injection: Floats, prices: Floats, least: Floats) -> Cuts | None:
        """A cut at these injections, wherever what is unseen is worth more than `least`."""
        tangent, missed = self.missed(injection)
        worth = np.maximum(self.prices, prices * self.supplied) * (missed - self.seen(injection))
        if not len(rows := np.flatnonzero(worth > least)):
            return None
        islands, slots = np.divmod(rows, injection.shape[1])
        pairs = [
            (island, tangent.balance(slot), self._grid.balance(slot))
            for island, slot in zip(islands.tolist(), slots.tolist(), strict=True)
        ]
        factors = np.array([new.factors[k] - old.factors[k] for k, new, old in pairs])
        target = np.array([new.target[k] - old.target[k] for k, new, old in pairs])
        self.added.append(Cuts(tangent, rows, slots, factors, target))
        return self.added[-1]

    def by_tangent(self, duals: list[Floats], prices: Floats) -> list[tuple[GridModel, Floats]]:
        """Splits nodal prices among the tangents whose rows give them, by each cut's dual."""
        parts, rest = [], prices.copy()
        for (tangent, rows, *_), own in zip(self.added, duals, strict=True):
            if own.any():
                part = np.zeros(prices.shape)
                for row, dual in zip(rows[own != 0].tolist(), own[own != 0], strict=True):
                    island, slot = divmod(row, prices.shape[1])
                    part[:, slot] += dual * tangent.balance(slot).factors[island]
                parts.append((tangent, part))
                rest -= part
        return [*parts, (self._grid, rest)]
