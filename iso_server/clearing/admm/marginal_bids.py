"""What an auction's past bids show of who is at the margin, with no further round.

Every bid is a point on its bidder's supply curve. Arrays are by bidder and slot.
"""

from collections.abc import Sequence

import numpy as np

from iso_server.bids import Bids
from protocol.arrays import Flags, Floats

SAME_PRICE = 1e-11  # Of the price level. Bids at one offer differ by rounding alone.
STRAIGHT = 1e-3  # How far a rising curve may bend, as a share of its rise, and count as one line.


def moved(before: Bids, after: Bids) -> Flags:
    found: Flags = np.abs(after.quantity - before.quantity) > 1e-11 * np.abs(after.quantity)
    return found


def at_one_price(before: Bids, after: Bids, scale: float) -> Flags:
    level = np.maximum(np.abs(after.price), scale)
    found: Flags = np.abs(after.price - before.price) <= SAME_PRICE * level
    return found


def off_their_offers(before: Bids, after: Bids, heard: Floats, near: Floats, scale: float) -> Flags:
    """Bidders that are still moving along a flat offer, which is not `near` the price `heard`."""
    flat = moved(before, after) & at_one_price(before, after, scale)
    found: Flags = flat & (np.abs(after.price - heard) > near)
    return found


def with_room(past: Sequence[Bids], least: float, scale: float) -> tuple[Flags, Flags]:
    """Marginal bidders that could sell `least` less at their last bid's price, and `least` more.

    To be marginal is not enough, since a plant that demand exactly fills may end a hair from its
    limit. It must have bid further along the same line in an earlier round.
    """
    before, last = past[-2], past[-1]
    flat = at_one_price(before, last, scale)
    cells = np.nonzero(moved(before, last) & (flat | _rising(before, last)))
    offsets = np.array([bids.quantity[cells] for bids in past]) - last.quantity[cells]
    rises = np.array([bids.price[cells] for bids in past]) - last.price[cells]
    expected: Floats = np.where(flat[cells], 0.0, rises[-2] / offsets[-2]) * offsets
    allowed = STRAIGHT * np.abs(expected) + SAME_PRICE * np.maximum(abs(last.price[cells]), scale)
    on_line = np.abs(rises - expected) <= allowed
    on_line[-2] &= flat[cells]  # Any two bids lie on a line, even across a limit.
    less, more = np.zeros((2, *flat.shape), bool)
    less[cells] = (on_line & (offsets < -least)).any(axis=0)
    more[cells] = (on_line & (offsets > least)).any(axis=0)
    return less, more


def _rising(before: Bids, after: Bids) -> Flags:
    """Bids that moved along a rising curve. A store's do not."""
    change, repriced = after.quantity - before.quantity, after.price - before.price
    along = change * repriced
    rising = along.sum(axis=1, keepdims=True) > 0.5 * np.abs(along).sum(axis=1, keepdims=True)
    rising = rising & (np.abs(repriced) < 1e-3 * np.abs(after.price))  # Or it may span a limit.
    found: Flags = rising & (along > 1e-4 * after.slope * repriced**2)
    return found
