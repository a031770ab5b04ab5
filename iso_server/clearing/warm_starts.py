"""How an auction opens, from what an earlier one left, and what it leaves for later ones."""

from dataclasses import replace

import numpy as np

from iso_server.bids import rounded_up
from iso_server.clearing.admm.price_update import FIRST_SCALE, LEAST_SCALE
from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext
from iso_server.records import DayAheadStart, Outcome, WarmStart
from protocol.messages import Terms

NO_TRADE = 1e-6


def opening(context: AuctionContext, terms: Terms, warm: WarmStart | None) -> Opening:
    products, rows = context.config.products, context.buses + len(terms.products or ())
    cold = Opening(
        terms,
        np.zeros((rows, len(terms.slots))),
        FIRST_SCALE,
        requirements=products.requirements(terms),
        emissions_price=products.emissions.price if products.emissions else None,
    )
    if warm and terms.origin is not None:
        return replace(
            cold,
            prices=warm.prices.reshape(rows, -1)[:, terms.origin],
            scale=warm.scale,
            tail_prices=warm.mean_prices if terms.tail else None,
            size_limit=warm.size_limit,
            peak_scale=warm.peak_scale,
            # A policy under a cap is played at the price that the cap was found to have.
            emissions_price=warm.emissions_price,
            warm=True,
        )
    if warm and (ahead := warm.day_ahead):
        prices = ahead.prices.reshape(rows, -1)
        slots = (terms.slots.period - ahead.first) // ahead.span
        # Past its end, it is the same hour of the day before.
        slots = np.where(slots < prices.shape[1], slots, (slots - slots[0]) % prices.shape[1])
        return replace(cold, prices=prices[:, slots], scale=ahead.scale, warm=True)
    return cold


def allowance_price(auction: Auction) -> float | None:
    needs = auction.requirements
    if needs is None or len(needs.quantity) == needs.reserves:
        return None
    return float(auction.prices[-1, 0] / auction.product_units[-1, 0])


def after_auction(auction: Auction) -> WarmStart:
    opened, needs = auction.opening, auction.requirements
    weight = opened.terms.slots.weight
    price_level = auction.balance_solver.level(auction.prices, weight)
    prices = auction.prices[: auction.context.buses + (needs.reserves if needs else 0)]
    allowance = allowance_price(auction)
    # Prices that are zero in window after window must not take the scale down with them.
    least = LEAST_SCALE * max(1e3 * opened.scale, opened.peak_scale)
    scale = price_level if price_level > least else opened.scale
    return WarmStart(
        prices=prices,
        mean_prices=prices @ weight / weight.sum(),
        scale=scale,
        peak_scale=max(scale, opened.peak_scale),
        size_limit=auction.restarts.next_limit,
        emissions_price=opened.emissions_price if allowance is None else allowance,
    )


def with_day_ahead(
    terms: Terms, outcome: Outcome, left: WarmStart, before: WarmStart | None
) -> WarmStart:
    """What an auction `left`, in a market with two settlements. Real time passes a day-ahead by."""
    if terms.span is None:
        return left.model_copy(update={"day_ahead": before and before.day_ahead})
    traded = np.abs(outcome.power).sum() / terms.binds / 2
    ahead = DayAheadStart(
        first=int(terms.slots.period[0]),
        span=terms.span,
        prices=left.prices,
        scale=left.scale,
        volume=rounded_up(traded if traded > NO_TRADE else 1.0),
    )
    return (before or left).model_copy(update={"day_ahead": ahead})
