"""The one-pass mixing, beside its definition."""

import numpy as np
import pytest

from iso_server.bids import Bids
from iso_server.clearing.admm.mixing import PastBids, anderson
from iso_server.network.balance import SingleBusBalance


@pytest.mark.parametrize("bidders", [3, 2000])
@pytest.mark.parametrize("spread", [1, 1e-9])
def test_it_mixes_as_defined_however_close_the_prices(bidders, spread):
    rng, weight, past, seen = np.random.default_rng(0), np.array([1, 0.01, 4]), None, []
    for keep in [1, *range(1, 11), 10, 10, 10, 3, 3, 4, 1, 2]:
        slope = 10 ** rng.uniform(-3, 3, (bidders, 3))
        prices = 50 + spread * rng.normal(size=(1, 3))
        quantity, apart = spread * rng.normal(size=(2, bidders, 3))
        seen.append(bids := Bids(quantity, prices + apart, slope, np.zeros(bidders)))
        past = past or PastBids(SingleBusBalance(3), weight, bids, prices)
        past.add(bids, prices, keep)
        found, mix = past.balance(slope)

        lines = [(each.quantity, each.price - 50) for each in seen[-keep:]]
        balanced = np.array([(slope * p - q).sum(axis=0) / slope.sum(axis=0) for q, p in lines])
        errors = np.array([p for _, p in lines]) - balanced[:, None]
        gram = np.einsum("kbn,lbn,bn->kl", errors, errors, slope * weight)
        assert mix == pytest.approx(anderson(gram) if keep > 1 else [1], abs=1e-4)
        assert found[0] - 50 == pytest.approx(mix @ balanced[-len(mix) :], abs=1e-4 * spread)
