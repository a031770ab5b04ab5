"""Where a range of prices supports the dispatch, moves to its end nearest zero.

That is the marginal offer, or the value of lost load. The ISO supplies a little power for free, so
that someone must give way, and then withdraws it slowly enough that they stay at the margin.
"""

from typing import Any

import numpy as np

from iso_server.clearing import iso_bidders, price_range
from iso_server.clearing.auction import Auction
from protocol.arrays import Flags
from protocol.bidding import RoundParameters

FREE_SHARE = 1e-4  # Of the traded power.
# What is left of it after each round. A slow start lets the marginal bidder's slope soften.
WITHDRAWAL = (0.85,) * 14 + (0.4,) * 5


def choose_prices(auction: Auction) -> tuple[Auction, dict[str, Any]]:
    """From a cleared auction, the one to award, and what its outcome says of these prices."""
    settings, terms, first = auction.context.config.settings, auction.opening.terms, auction.prices
    tolerance, most = settings.tolerance, len(auction.trace) + settings.max_rounds
    # Where the lines bid, moving a few buses' prices would take as long as the auction did.
    free, lowest = price_range.unpinned(auction), not (terms.bare or auction.balance_solver.lines)
    if not auction.probes:
        return auction, {}
    if terms.bare:
        auction.context.collector.announce(first, RoundParameters(1.0))
        cleared = True
    elif not (lowest and free.any()):
        auction.repeat()
        cleared = auction.iterate(tolerance, most)
    elif cleared := _lower(auction, free, tolerance, most):
        level = np.maximum(np.abs(first), np.abs(first).mean(axis=0))
        free &= np.abs(auction.prices - first) > 100 * tolerance * level
    if not cleared:  # The same auction ends the same way, so this gives the first result back.
        auction, lowest = Auction(auction.context, auction.opening), False
        auction.run(tolerance, settings.max_rounds)
    slots = np.flatnonzero(free[:, : terms.binds].any(axis=0)).tolist()
    return auction, {"not_unique": slots, "lowest": lowest} if slots else {}


def _lower(auction: Auction, free: Flags, tolerance: float, most: int) -> bool:
    buses = np.flatnonzero(free.any(axis=1))
    supply = free[buses] * max(FREE_SHARE, 10 * tolerance) * auction.residuals.volume / len(buses)
    auction.admit(iso_bidders.free_power(buses, supply, auction.scale))
    cleared = auction.iterate(tolerance, most) and auction.step(restart=True)
    for share in WITHDRAWAL:
        supply *= share
        auction.price_update.forget()  # Bids for another supply would mislead the mixing.
        cleared = cleared and auction.step()
    supply[:] = 0
    return cleared and auction.step(restart=True) and auction.iterate(tolerance, most)
