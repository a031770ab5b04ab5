"""The compiled round of a small auction gives what the general one gives."""

import numpy as np
import pytest

from iso_server.bids import Bids
from iso_server.clearing.admm import single_bus
from iso_server.clearing.admm.mixing import PastBids
from iso_server.clearing.admm.residuals import residuals
from iso_server.network.balance import SingleBusBalance
from protocol.bidding import MEMORY


@pytest.mark.parametrize("seed", range(8))
def test_both_give_the_same_prices_and_residuals(seed):
    rng = np.random.default_rng(seed)
    shape = bidders, slots = rng.integers(1, 7, 2)
    weight, solver = rng.uniform(0.1, 2, slots), SingleBusBalance(slots)
    sizes = 10.0 ** rng.integers(-8, 3, (bidders, 1)) * (seed > 0)  # With seed 0, nothing trades.
    opening, prices, keep = sizes[1:, 0].copy(), np.full((1, slots), 30.0), 0
    mixers, longest = [], 0
    for number in range(30):
        noise = 0.8**number * rng.normal(size=(2, *shape))
        slope, residual = rng.uniform(1, 2, shape), rng.uniform(0, 0.1, bidders)
        bids = Bids(sizes * noise[0], prices + noise[1], slope, residual)
        expected = residuals(solver, weight, opening, bids, prices, 1e-3, 0.0)
        found = single_bus.CompiledResiduals(weight, bids, opening)(bids, prices, 1e-3, 0.0)
        for name, value in vars(expected).items():
            assert getattr(found, name) == pytest.approx(value, rel=1e-10, abs=1e-14), name
        mixers = mixers or [
            PastBids(solver, weight, bids, prices),
            single_bus.CompiledPastBids(weight, bids),
        ]
        keep = min(keep + 1, MEMORY) if number != 20 else 1
        for mixer in mixers:
            mixer.add(bids, prices, keep)
        (prices, mix), compiled = (mixer.balance(slope) for mixer in mixers)
        assert compiled[0] == pytest.approx(prices, rel=1e-9)
        assert compiled[1] == pytest.approx(mix, rel=1e-6, abs=1e-9)
        keep, longest = len(mix), max(longest, len(mix))
    assert longest > 3
