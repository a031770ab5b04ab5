"""Where bid lines balance: at one bus here, and on a network in `lmp`.

At each bus the bids add up to a line, `injection = offset + slope * price`. Arrays have a row for
each bus and a column a slot.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from protocol.arrays import Floats

if TYPE_CHECKING:
    from iso_server.network.line_bids import LineBids


class BalanceSolver(Protocol):
    """The grid through one auction."""

    injection: Floats | None  # What it takes from each bus at the last prices, once it has set any.

    @property
    def lines(self) -> "LineBids | None":
        """The lines' own bids, once so many are congested that they make them."""

    def total(self, rows: Floats) -> Floats:
        """Bidders' rows, added up by bus."""

    def spread(self, prices: Floats) -> Floats:
        """Buses' rows, as each bidder sees them."""

    def level(self, prices: Floats, weight: Floats) -> float:
        """The size of the prices that bidders see."""

    def balance(self, offset: Floats, slope: Floats, mix: Floats | None = None) -> Floats:
        """The prices at which the cheapest moves along the bids leave the grid in balance.

        With `mix`, the offset is that mixture of those just estimated.
        """

    def estimate(self, offsets: Floats, slope: Floats) -> Floats:
        """The same for the last few rounds' offsets, with the congestion of the last round."""

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        """What an offset adds to the prices, with that same congestion."""


def mean_size(prices: Floats, weight: Floats) -> float:
    return float(np.abs(prices).mean(axis=0) @ weight / weight.sum())


class SingleBusBalance:
    lines = None

    def __init__(self, slots: int) -> None:
        self.injection: Floats | None = np.zeros((1, slots))

    def total(self, rows: Floats) -> Floats:
        total: Floats = np.ones((1, rows.shape[-2])) @ rows  # Faster than `sum`.
        return total

    def spread(self, prices: Floats) -> Floats:
        return prices

    def level(self, prices: Floats, weight: Floats) -> float:
        return mean_size(prices, weight)

    def balance(self, offset: Floats, slope: Floats, mix: Floats | None = None) -> Floats:
        return -offset / slope

    def estimate(self, offsets: Floats, slope: Floats) -> Floats:
        return -offsets / slope

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        return -offset / slope
