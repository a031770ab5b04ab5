"""Measures how consumers respond to prices, for `--probe`."""

from typing import Any

import numpy as np

from iso_server.clearing.auction import Auction
from protocol.arrays import Flags, Ints
from protocol.bidding import RoundParameters

ROUNDING = 1e-7  # Of an agent's largest power.


def consumers(auction: Auction) -> Ints:
    """The agents that buy and never sell, since the ISO is not told any agent's kind."""
    buys, sells = _sides(auction)
    return np.flatnonzero(buys & ~sells)


def _sides(auction: Auction) -> tuple[Flags, Flags]:
    """By agent, whether it buys in any slot, and whether it sells, beyond a solver's rounding."""
    quantity = auction.bids.quantity[auction.bid_rows.energy]
    rounding = ROUNDING * np.abs(quantity).max(axis=1)
    return quantity.min(axis=1) < -rounding, quantity.max(axis=1) > rounding


def measure(auction: Auction, step: float) -> dict[str, Any]:
    """Consumers' du/dprice, from quantities bid as one slot's price moves up and down."""
    terms, prices, collector = auction.opening.terms, auction.prices, auction.context.collector
    (buys, sells), slots, plain = _sides(auction), len(terms.slots), RoundParameters(1.0)
    rows, left_out = np.flatnonzero(buys & ~sells), buys & sells
    terms = terms.model_copy(update={"quantities_only": True})
    collector.open(terms, prices, plain, None, auction.opening.emissions_price)
    own, cross = np.zeros((len(auction.context.bus), slots)), np.zeros((slots, slots))
    least = ROUNDING * auction.residuals.volume
    for slot in range(slots):
        nudge = step * (np.arange(slots) == slot)
        above, below = (collector.announce(prices + way * nudge, plain) for way in (1, -1))
        change = (above.quantity[rows] - below.quantity[rows]) / (2 * step)
        own[rows, slot], cross[slot] = change[:, slot], change.sum(axis=0)
        # A load that the price has driven out buys only at the lower one.
        left_out |= ~(buys | sells) & (below.quantity[: len(own), slot] < -least)
    return {
        "response": own.ravel(),
        "cross_response": cross.ravel(),
        "consumers": rows.tolist(),
        "unmeasured": np.flatnonzero(left_out).tolist(),
    }
