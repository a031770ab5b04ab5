"""Finds prices that could be nearer zero with the same dispatch, as when no one is at the margin.

A bidder *pins* a price if it would trade another amount at a slightly different one. The last two
rounds show most of those. The rest are asked, in a few probing rounds.
"""

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.auction import Auction
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Flags, Floats

STEP = 1e-2  # The share by which a probe lowers prices.
MAX_PROBES = 6  # The cleared bid must stay among those that agents remember.
PINNED_WEIGHT = 1e8
PLAIN_MOVE = 3  # Times the imbalance that is tolerated. A bidder that moves more is at the margin.


def unpinned(auction: Auction) -> Flags:
    """By bus and slot. Afterwards `auction.probes` says how many rounds this took."""
    balance_solver, prices, cleared = auction.balance_solver, auction.prices, auction.bids
    binds, volume = auction.opening.terms.binds, auction.residuals.volume
    pinned = np.zeros(prices.shape, bool)
    if auction.previous_bids:
        pinned = _at_buses(balance_solver, _seen_at_margin(auction.previous_bids, cleared))
    # A very soft bidder soon meets a limit. It would also have drifted at the same prices.
    drift = cleared.slope * np.abs(cleared.price - balance_solver.spread(prices))
    tolerated = auction.context.config.settings.tolerance * volume
    plain = PLAIN_MOVE * tolerated + 2 * drift.max(axis=1, keepdims=True)
    for _ in range(MAX_PROBES):
        move = _lowering(auction, pinned)
        if not move[:, :binds].any():
            break
        change = np.abs(auction.probe(prices + move).quantity - cleared.quantity)
        # A bidder at the margin moves by its slope times the step. Others move by rounding alone.
        least = np.minimum(1e-2 * cleared.slope * np.abs(balance_solver.spread(move)), plain)
        objects = _at_buses(balance_solver, change > least + 1e-9 * volume) & (move != 0) & ~pinned
        if not objects.any():
            break
        pinned |= objects
    else:
        move = _lowering(auction, pinned)
    free: Flags = move != 0
    return free if free[:, :binds].any() else np.zeros_like(free)


def _at_buses(balance_solver: BalanceSolver, flags: Flags) -> Flags:
    found: Flags = balance_solver.total(flags.astype(float)) > 0
    return found


def _seen_at_margin(before: Bids, after: Bids) -> Flags:
    """Bids that moved at one price, or along a rising curve. A store does neither."""
    moved, repriced = after.quantity - before.quantity, after.price - before.price
    along = (moved * repriced).sum(axis=1, keepdims=True)
    rising = along > 0.5 * (np.abs(moved * repriced).sum(axis=1, keepdims=True))
    rising = rising & (np.abs(repriced) < 1e-3 * np.abs(after.price))  # Or it may span a limit.
    flat = np.abs(repriced) <= 1e-12 * np.abs(after.price)
    rising &= moved * repriced > 1e-4 * after.slope * repriced**2
    seen: Flags = (np.abs(moved) > 1e-11 * np.abs(after.quantity)) & (flat | rising)
    return seen


def _lowering(auction: Auction, pinned: Flags) -> Floats:
    """The change in prices nearest a step toward zero that the congested lines allow."""
    balance_solver, prices = auction.balance_solver, auction.prices
    wanted = np.where(pinned | (np.abs(prices) < 1e-5 * auction.scale), 0.0, -STEP * prices)
    if len(prices) == 1 or not wanted.any():
        return wanted
    bidders = _at_buses(balance_solver, np.ones(auction.bids.quantity.shape, bool))
    weight = np.where(pinned, PINNED_WEIGHT, np.where(bidders, 1.0, 1e-4))
    weight = weight * (auction.residuals.volume or 1.0) / auction.scale
    move = balance_solver.shift(-weight * wanted, weight)
    # Pins yield a little, which at a bus whose price is near zero would look like a whole step.
    least = np.maximum(0.05 * np.abs(wanted), 1e-3 * np.abs(wanted).max(axis=0))
    move[:, ~(bidders & (np.abs(move) > least) & (wanted != 0)).any(axis=0)] = 0
    return np.where(np.abs(move) > 1e-3 * np.abs(move).max(axis=0), move, 0.0)
