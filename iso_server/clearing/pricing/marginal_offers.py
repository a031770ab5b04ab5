"""Where prices are free to move toward zero, takes them straight to the first offer they meet.

At trial prices beyond its offer, a plant backs down, and its bid's price is that offer. This only
chooses where the auction goes on from. It still ends by the usual test.
"""

import numpy as np

from iso_server.clearing.auction import Auction
from protocol.arrays import Floats
from protocol.bidding import RELAXATION

SHORT = 1e-9  # Of the way to the offer.
MAX_TRIALS = 5  # A flat offer takes two, and a rising one three.


def approach(auction: Auction, move: Floats, resolution: float, *, together: bool) -> bool:
    """Hold a round at the furthest point of `move` that no bid objects to. False on divergence.

    Each island moves by its own share of `move` in each slot. With `together`, all move by one
    share, as they must if a store or a link ties them. `resolution` is relative to the prices.
    """
    if auction.probes:
        auction.repeat()
    # A restart gives every bidder a slope that is neither too stiff to see nor too soft to read.
    if not auction.step(restart=True):
        return False
    solver, start, prices = auction.balance_solver, auction.bids, auction.prices
    island = auction.context.price_islands(len(prices))
    heard, whole = np.broadcast_arrays(solver.spread(prices), solver.spread(move), start.price)[:2]
    numbers = solver.spread(island[:, None].astype(np.float64))
    own = np.broadcast_to(numbers, heard.shape)[:, 0].astype(int)  # Each bid's island.
    least = resolution * start.slope * np.maximum(np.abs(heard), np.abs(whole))
    share = np.ones((island.max() + 1, prices.shape[1]))
    first = island[np.abs(move).argmax(axis=0)]
    several = ((move != 0) & (island[:, None] != first)).any(axis=0)  # Islands move, by slot.
    last_tried, last_change = np.zeros((2, *whole.shape))
    for _ in range(MAX_TRIALS):
        answer, tried = auction.probe(_announced(prices, share[island] * move)), share[own]
        change = (answer.quantity - start.quantity) * np.sign(whole)
        if (share == 1).all() and ((change < -least) & (whole != 0) & several).any():
            # A converter trades one island's price against another's, which this cannot weigh.
            auction.repeat()
            return True
        cells = rows, slots = np.nonzero(change > least)
        reached = (answer.price - heard)[cells] / whole[cells]
        # The price of a curve, a store or a converter is still beyond where it began to move.
        rate = (last_change - change)[cells] / np.maximum((last_tried - tried)[cells], 1e-12)
        began = tried[cells] - change[cells] / np.maximum(rate, 1e-200)
        reached = np.where(began > 0, np.minimum(began, reached), reached)
        np.minimum.at(share, (own[rows], slots), np.maximum(reached, 0))
        if together:
            share[:] = share.min()
        if (share[own] == tried).all():
            break
        last_tried, last_change = tried, change
    # Where nothing is traded, even rounding past the offer would be an imbalance of 100%.
    share[share < 1] *= 1 - SHORT
    auction.hold_at(_announced(prices, share[island] * move))
    auction.hold_at(prices + share[island] * move)  # One with no choice bids the price it hears.
    return auction.step()


def _announced(prices: Floats, move: Floats) -> Floats:
    """A bidder at a limit over-relaxes, so these prices bring its bid's to `prices + move`."""
    return prices + move / (1 + RELAXATION)
