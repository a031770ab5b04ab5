"""The compiled sums of an offer, against the formulas in docs/protocol.md."""

import numpy as np
import pytest

from agent_client.bidding.product_bidder import ProductLines, joined
from agent_client.native import bid_rule
from protocol.native.loader import bind
from protocol.products import ALLOWANCES, Product

RNG = np.random.default_rng(0)
HEARD, QUANTITY, PRICE, SLOPE = RNG.uniform(1, 9, (4, 3, 4))
SIZE, RATE, WEIGHT = RNG.uniform(1, 9, 3), np.array([0.4, 0, 1.2]), RNG.uniform(0.1, 2, 4)
ROWS = np.array([0, 2])


def added_up(unit, column, share, offers):
    lines, dual_residual = np.ones((3, offers, max(column) + 1)), np.ones(offers)
    bids = (HEARD, QUANTITY, PRICE, SLOPE, SIZE)
    places = (ROWS, unit, WEIGHT, np.array(column), share)
    bind(bid_rule.add_up_product, *bids, *places, lines, dual_residual)()
    return (*lines, dual_residual)


def test_allowances_follow_the_protocol():
    quantity, price, slope, dual_residual = added_up(-RATE, [0, 0, 0, 0], WEIGHT, 2)
    k, u, g, s, p = (values[ROWS] for values in (RATE, QUANTITY, PRICE, SLOPE, HEARD))
    assert quantity.ravel() == pytest.approx(-k * (u @ WEIGHT))
    assert slope.ravel() == pytest.approx(k**2 * (s @ WEIGHT))
    assert price.ravel() == pytest.approx(-((s * g) @ WEIGHT) / (s @ WEIGHT) / k)
    assert dual_residual == pytest.approx(np.abs(g - p) @ WEIGHT / WEIGHT.sum() / k)


def test_a_fleets_reserve_is_the_expected_sum_of_its_devices_lines():
    share = np.array([1, 0.25, 0.75, 1])
    quantity, price, slope, dual_residual = added_up(np.ones(3), [0, 1, 1, 2], share, 1)
    for asked in (0.0, 7.0):
        held = (QUANTITY + SLOPE * (asked - PRICE))[ROWS].sum(axis=0) * share
        expected = [held[0], held[1] + held[2], held[3]]
        assert (quantity + slope * (asked - price))[0] == pytest.approx(expected)
    apart = np.abs(PRICE - HEARD)[ROWS] @ WEIGHT / WEIGHT.sum()
    assert dual_residual == pytest.approx([np.average(apart, weights=SIZE[ROWS])])


def test_groups_are_joined_in_the_hosts_order_with_their_latest_bids():
    first, second = (
        ProductLines(np.array(agents), *np.ones((3, len(agents), 1)), np.zeros(len(agents)))
        for agents in ([0, 2], [0])
    )
    products = [Product(name="emissions", kind="up"), ALLOWANCES]
    (offer,) = joined(products, [([0, 2, 3], {ALLOWANCES: first}), ([1], {ALLOWANCES: second})])
    first.quantity[:, 0], second.quantity[:] = (10, 13), 11
    sent = offer.current()
    assert (sent.product, sent.agents.tolist()) == (1, [0, 1, 3])
    assert sent.quantity.tolist() == [10, 11, 13]
