"""Where a range of prices supports the dispatch, moves to its end nearest zero.

That is the marginal offer, or the value of lost load. Bids at trial prices usually reveal it. If
not, the ISO supplies a little power for free, so that someone must give way, and then withdraws it
slowly enough that they stay at the margin.
"""

from typing import Any

import numpy as np

from iso_server.clearing.admm import iso_bidders
from iso_server.clearing.allowance_search import auction_with_search
from iso_server.clearing.auction import Auction
from iso_server.clearing.pricing import marginal_offers
from iso_server.clearing.pricing.price_range import PriceRange
from protocol.arrays import Flags
from protocol.bidding import RoundParameters

APPROACHES = 5  # To the marginal offers, before free power is tried.
FREE_SHARE = 1e-4  # Of the traded power.
# What is left of it after each round. A slow start lets the marginal bidder's slope soften.
WITHDRAWAL = (0.85,) * 14 + (0.4,) * 5


def choose_prices(auction: Auction) -> tuple[Auction, dict[str, Any]]:
    """Given a cleared auction, returns the auction to award and its outcome's notes on ties."""
    settings, terms, first = auction.context.config.settings, auction.opening.terms, auction.prices
    tolerance, most = settings.tolerance, len(auction.trace) + settings.max_rounds
    prices, cleared, to_zero = PriceRange(auction), True, auction.opening.preferred is None
    inward, fell = prices.toward_goal(), np.zeros(first.shape, bool)
    # Where the lines bid, moving a few buses' prices would take as long as the auction did.
    searching, approaches = not (terms.quantities_only or auction.balance_solver.lines), 0
    while searching and (free := inward.free).any():
        before = auction.prices
        if searching := approaches < APPROACHES:
            move, together = prices.moves.extended(inward.move), approaches == 1
            cleared = marginal_offers.approach(auction, move, prices.resolution, together=together)
            cleared = cleared and auction.iterate(tolerance, most)
        elif to_zero:
            cleared = _lower(auction, free, tolerance, most)
        if not cleared or auction.balance_solver.lines:
            break
        level = np.maximum(np.abs(before), np.abs(before).mean(axis=0))
        change = free * np.abs(auction.prices - before)
        fell |= change > 10 * tolerance * level
        stuck = approaches > 1 and not (change > prices.resolution * level).any()
        # Only congestion calls for a third approach.
        stuck |= approaches == 1 and not auction.context.grid.has_limits
        prices, approaches = PriceRange(auction), APPROACHES if stuck else approaches + 1
        inward = prices.toward_goal()
    loose = fell | inward.proved
    lowest = to_zero and not inward.free.any()
    if cleared and not auction.balance_solver.lines:
        loose |= prices.away_from_zero()
    if not (cleared and _resume(auction, tolerance, most)):
        # The same auction ends the same way, so this gives the first result back.
        auction, lowest = auction_with_search(auction.context, auction.opening), False
        auction.run(tolerance, settings.max_rounds)
    auction.has_ties = bool(loose.any())
    if not (loose := loose[:, : terms.binds]).any():
        return auction, {}
    slots, rows = (np.flatnonzero(loose.any(axis=axis)).tolist() for axis in (0, 1))
    return auction, {"not_unique": slots, "not_unique_rows": rows, "lowest": lowest}


def _resume(auction: Auction, tolerance: float, most: int) -> bool:
    """After any probes, return to the prices that cleared. False if they no longer do."""
    if not auction.probes:
        return True
    if auction.opening.terms.quantities_only:
        auction.context.collector.announce(auction.prices, RoundParameters(1.0))
        return True
    auction.repeat()
    return auction.iterate(tolerance, most)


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
