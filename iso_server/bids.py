"""One round's bids, as arrays."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from protocol.messages import Bid

LARGEST_BID = 1e30  # Squares of this still fit in a float.


@dataclass(frozen=True)
class Bids:
    """By bidder and slot. A bid of a quantity alone has the announced price, and a slope of 0."""

    quantity: Floats
    price: Floats
    slope: Floats
    dual_residual: Floats

    @classmethod
    def stacked(cls, parts: "list[Bids]") -> "Bids":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Unseen(NamedTuple):
    """What a round's summed bids say that they hide. The stopping test takes it in."""

    volume: float = 0.0  # The power that is traded within them.
    least_price: float = 0.0  # Beside the prices within them, a smaller one is as good as zero.
    mismatch: float = 0.0  # The power by which they are out of balance within, at most.

    def adding(self, bid: Bid) -> "Unseen":
        return Unseen(
            self.volume + (bid.volume or 0.0),
            max(self.least_price, bid.least_price or 0.0),
            self.mismatch + (bid.mismatch or 0.0),
        )


def too_large(values: Floats) -> bool:
    """Also true if any is NaN."""
    # Looking at single entries is several times faster than a reduction on a small array.
    return not max(values.item(values.argmax()), -values.item(values.argmin())) <= LARGEST_BID


def too_flat(slopes: Floats) -> bool:
    return slopes.item(slopes.argmin()) < LARGEST_BID**-2


def rounded_up(volume: float) -> float:
    """A power of ten, which tells agents no more of the others' trade than they need."""
    return float(10.0 ** math.ceil(math.log10(volume)))
