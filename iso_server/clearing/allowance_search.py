"""Finds the allowance price by bisection, in an auction that keeps stalling under a cap.

Where plants with almost equal emission rates share the margin, emissions hardly answer the price,
and the usual update swings round it without end. At a fixed price the rest of the market clears.
So the search finds a dispatch on each side of the cap, mixes the two to meet it, and then looks for
the price at which that mixture stays put. The auction goes on from there to the usual test.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from iso_server.clearing.admm.product_balance import ProductBalance
from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext
from iso_server.transport.bid_collector import Schedule
from protocol.arrays import Floats

# The search takes a thousand rounds or two, so restarts get their chance first.
STALLS, FIRST_ROUND = 2, 800
NARROW = 0.1  # Of the price.
FIRST_RISE = 0.03  # Of the price scale, from a price near zero.
MAX_TRIALS = 12
HALVINGS = 7
SETTLING_ROUNDS = 140
DRIFT_ROUNDS = 30
STEADY_ROUNDS = 300


class Trial(NamedTuple):
    """The market as it cleared at a fixed allowance price."""

    price: float
    prices: Floats
    quantity: Floats
    excess: float  # Emissions above the cap.


def auction_with_search(context: AuctionContext, opening: Opening) -> Auction:
    auction = Auction(context, opening)
    if auction.price_rows.has_allowance:
        auction.on_stall = partial(_search, auction)
    elif context.grid.has_losses:
        from iso_server.clearing import level_search  # It needs SciPy.

        auction.on_stall = partial(level_search.search, auction)
    return auction


def _search(auction: Auction, tolerance: float, most: int) -> bool:
    """Search, if the auction has stalled for long enough. False if the prices diverge."""
    if auction.restarts.stalls < STALLS or len(auction.trace) < FIRST_ROUND:
        return True
    auction.on_stall, auction.counted_from = None, len(auction.trace)
    most += auction.counted_from
    ends = _bracket(auction, tolerance, most)
    if not ends or len(auction.trace) + HALVINGS * (2 * DRIFT_ROUNDS + 1) >= most:
        _fix(auction, None)
        auction.step(restart=True)
    else:
        low, high = 0.0, 1.0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if _drift(auction, *ends, middle) > 0 else (middle, high)
        # Adapting slopes settle the other prices, but lose the mixture. Steady ones keep it.
        _reopen(auction, *ends, _between(*ends, (low + high) / 2), 0)
        _fix(auction, _price(auction))
        if auction.step():
            auction.iterate(tolerance, min(most, len(auction.trace) + SETTLING_ROUNDS))
        _reopen(auction, *ends, auction.prices, STEADY_ROUNDS)
    return auction.step()  # Its residuals count the cap again.


def _bracket(auction: Auction, tolerance: float, most: int) -> tuple[Trial, Trial] | None:
    """Trials at two prices that are close, with emissions above the cap and then below it."""
    price, first_rise = _price(auction), FIRST_RISE * auction.scale
    weight = auction.opening.terms.slots.weight
    over: Trial | None = None
    under: Trial | None = None
    for _ in range(MAX_TRIALS):
        _fix(auction, price)
        if len(auction.trace) >= most or not (auction.step() and auction.iterate(tolerance, most)):
            return None
        needs, totals = auction.requirements, auction.balance_solver.total(auction.bids.quantity)
        assert needs
        (above,) = needs.quantity[needs.rows.allowance] - totals[auction.price_rows.allowance]
        excess = float(above @ weight)
        trial = Trial(price, auction.prices, auction.bids.quantity, excess)
        over, under = (trial, under) if excess > 0 else (over, trial)
        if over and under and under.price - over.price <= NARROW * max(price, first_rise):
            return over, under
        low, high = over.price if over else 0.0, under.price if under else np.inf
        price = min((low + high) / 2, max(2 * low, first_rise))
    return None


def _drift(auction: Auction, over: Trial, under: Trial, way: float) -> float:
    """Positive if the mixture drifts toward `under`, at prices that share of the `way` to it."""
    _reopen(auction, over, under, _between(over, under, way), STEADY_ROUNDS)
    _fix(auction, _price(auction))
    positions = []
    for _ in range(2):  # The first rounds only settle the other prices.
        for _ in range(DRIFT_ROUNDS):
            auction.step()
        bids = auction.bids
        along = np.divide(bids.quantity, bids.slope, out=0 * bids.slope, where=bids.slope > 0)
        along *= under.quantity - over.quantity
        positions.append(float(along.sum(axis=0) @ auction.opening.terms.slots.weight))
    return positions[1] - positions[0]


def _price(auction: Auction) -> float:
    return float(auction.prices[auction.price_rows.allowance, 0].item())


def _fix(auction: Auction, price: float | None) -> None:
    assert isinstance(auction.balance_solver, ProductBalance)
    auction.balance_solver.fix_allowance_price(price)
    auction.begin_afresh(full_pace=price is not None)


def _between(over: Trial, under: Trial, way: float) -> Floats:
    return over.prices + way * (under.prices - over.prices)


def _reopen(auction: Auction, over: Trial, under: Trial, prices: Floats, steady: int) -> None:
    """Anchor all bidders at the mixture that meets the cap."""
    opening, agents = auction.opening, len(auction.context.bus)
    share = over.excess / (over.excess - under.excess)
    quantity = over.quantity + share * (under.quantity - over.quantity)
    own = quantity[auction.bid_rows.energy_and_reserves]
    supply = own.reshape(-1, agents, own.shape[1]).transpose(1, 0, 2)
    no_units = Schedule(np.zeros(agents, bool), np.zeros((agents, 0), np.uint8), None)
    prices = prices.copy()
    prices[auction.price_rows.products] /= auction.product_units
    schedule = replace(opening.schedule or no_units, supply=supply)
    opening = replace(opening, prices=prices, schedule=schedule, scale=auction.scale)
    opening = replace(opening, size_limit=auction.restarts.size_limit)
    link_ends = quantity[auction.bid_rows.count :][: len(auction.context.grid.link_ends)]
    auction.reopen(opening, link_ends, steady)
