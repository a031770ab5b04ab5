"""The iteration in the code is the one that docs/formulation.md derives."""

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.admm.price_update import Admm
from iso_server.network.balance import SingleBusBalance
from protocol.bidding import Bidder, RoundParameters

ALPHA = 1.6


def test_with_fixed_slopes_and_no_mixing_it_is_relaxed_douglas_rachford():
    cost, most = np.array([[10.0], [40.0], [0.0]]), np.array([[90.0], [200.0], [-150.0]])
    least = np.minimum(most, 0)

    def respond(linear, quadratic):
        return np.clip(-(cost + linear) / quadratic, least, most)

    scale, prices = 30.0, np.zeros((1, 1))
    bidder = Bidder(np.abs(most[:, 0]), np.zeros((3, 1)), scale)
    update = Admm(SingleBusBalance(1), np.ones(1), scale, learn=False)
    slope, y, mix = bidder.slope.copy(), np.zeros((3, 1)), np.zeros(0)
    for _ in range(200):
        bidder.bid(respond, prices, RoundParameters(scale, pace=0.0, mix=mix))
        u = np.clip(y - slope * cost, least, most)
        np.testing.assert_allclose(bidder.quantity, u, atol=1e-9)

        update.forget()
        bids = Bids(bidder.quantity, bidder.price, bidder.slope, np.zeros(3))
        prices, parameters = update.update(bids, prices)
        mix, reflected = parameters.mix, 2 * u - y
        v = reflected - slope * reflected.sum() / slope.sum()
        y += ALPHA * (v - u)
    np.testing.assert_allclose(prices, 40)
