"""Asks agents, after their award, what they would bid if the price changed in a window of time.

A price-taker often has many best schedules, such as a car that may charge in any of several cheap
hours. So each trial starts from the award, with slopes so soft that they only break such ties. A
few more rounds at the same prices then remove what little the slopes held back.
"""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from iso_server.clearing.auction import Auction
from iso_server.config import PriceTrials
from iso_server.records import TrialBids
from protocol.arrays import Flags, Floats
from protocol.bidding import RELAXATION, RoundParameters

# The scale of a trial's bids is at most these shares of the market's scale and of its own change.
OF_SCALE, OF_CHANGE = 1e-3, 1e-2
SETTLED = 10  # Times the tolerance: how near the announced price a bid's own price must be.
MAX_ROUNDS = 100
# The bidding rule overshoots the last bid. The second of these mixes takes that back exactly.
_MIXES = np.ones(1), np.array([RELAXATION, 1]) / (1 + RELAXATION)


def round_prices(level: float) -> list[float]:
    """Nine of 1, 2, 5, 10 and so on, from about a hundredth of `level` to five times it."""
    middle = round(3 * float(np.log10(level)))
    return [float(f"{(1, 2, 5)[k % 3]}e{k // 3}") for k in range(middle - 6, middle + 3)]


def _bids_at(
    auction: Auction, rows: list[int], change: Floats, scale: float, noise: float
) -> tuple[Floats, Flags]:
    """The power of these agents, and which of them had not settled."""
    opening, collector, price_rows = auction.opening, auction.collector, auction.price_rows
    origin = np.arange(len(opening.terms.slots))
    trial = {"basis": opening.terms.step, "origin": origin, "binds": 0, "quantities_only": False}
    prices, schedule = auction.wire_prices(), opening.schedule
    prices[: auction.context.buses] += change
    bids = collector.open(
        opening.terms.model_copy(update=trial),
        prices,
        RoundParameters(scale),
        None,
        opening.emissions_price,
        schedule and replace(schedule, supply=None),
    )
    if collector.products:
        prices[price_rows.products] *= collector.products.units
    power, moving = bids.quantity[rows], np.ones(len(rows), bool)
    for mix in islice(cycle(_MIXES), MAX_ROUNDS):
        moving &= np.abs(bids.price[rows] - prices[auction.context.bus[rows]]).max(axis=1) > noise
        if not moving.any():
            break
        bids = collector.announce(prices, RoundParameters(scale, pace=0.0, mix=mix))
        power[moving] = bids.quantity[rows][moving]
    return power, moving


def measure(auction: Auction, trials: PriceTrials) -> TrialBids:
    """The agents must have committed the auction, since each trial builds on its checkpoint."""
    slots, context = auction.opening.terms.slots, auction.context
    inside = (trials.first <= slots.period) & (slots.period < trials.end)
    window = inside.astype(float)
    heard = np.abs(auction.prices[context.bus[trials.agents]]).mean(axis=0)
    level = max(auction.scale, float(np.median(heard)))
    noise = SETTLED * context.config.settings.tolerance * level
    usual = float(np.average(heard[inside], weights=slots.weight[inside]))
    changes = trials.changes or round_prices(usual if usual > OF_SCALE * level else level)
    scale = min(OF_SCALE * level, OF_CHANGE * float(np.abs(changes).min()))
    found = [_bids_at(auction, trials.agents, window * c, scale, noise) for c in [0.0, *changes]]
    power, moving = zip(*found, strict=True)
    unsettled = np.compress(np.any(moving, axis=0), trials.agents)
    return TrialBids(changes=changes, power=np.array(power), unsettled=unsettled.tolist())
