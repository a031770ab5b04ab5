"""Owners who game a zonal design: by a strategy, as learners, and in the search for mark-ups."""

import pytest
from support import column, in_process, rows, write
from support.strategies import FILE
from support.zonal_markets import corridor, plant

import gridbid


def gamed(periods=1, **market):
    """Coal at 60 lies behind the full line, where the nodal price is 10 and the zonal one 50."""
    document = corridor(periods=periods, **market)
    document["agents"].append(plant("coal", "n", 60, 10) | {"owner": "firm"})
    return document


def test_a_strategy_is_paid_no_more_at_cost_than_its_zonal_offer_says():
    document = corridor(periods=3, mode="greedy")
    document["agents"][2]["owner"] = "firm"
    document["owners"] = [{"name": "firm", "strategy": f"{FILE}:Restless"}]
    in_process.results(in_process.scenario(document))
    assert rows("offers") == rows("zonal_offers")
    (gas,) = (row for row in rows("settlement") if row["agent"] == "gas")
    # It sets the zonal price, and is moved up by 20.
    expected = 20 * sum(column("zonal_prices", "price"))
    assert float(gas["redispatch_payment"]) == pytest.approx(expected, rel=1e-4)


def test_a_learners_step_covers_the_zonal_auction_and_its_redispatch():
    market = write(gamed(2, mode="greedy", redispatch="market"))
    env = gridbid.env(market, owner="firm", offers={"markup": (-45, 0)})
    env.reset(seed=0)
    (_, gaming, *first, _), (_, truthful, *last, _) = env.step([-1]), env.step([1])
    assert (gaming, truthful) == pytest.approx((400, 0), abs=0.1)
    assert (any(first), any(last)) == (False, True)


def test_the_search_finds_the_gain_from_selling_and_buying_back():
    """With an offer from 10 to 50 it gains 400 an hour. Any lower, it must run at a loss."""
    table = gridbid.market_power(write(gamed(2, redispatch="market")))
    assert table.gain[0] == pytest.approx(800, rel=1e-4)


@pytest.mark.parametrize("rule", ["cost", "market"])
def test_the_search_finds_a_plant_that_only_the_grid_needs(rule):
    """The wind sets the zonal price. Redispatch needs 20 of gas, whose rival asks 90."""
    document = corridor([70, 80], 2, redispatch=rule)
    document["agents"][1]["max_power"] = 100
    document["agents"][2]["owner"] = "firm"
    document["agents"].append(plant("oil", "s", 90))
    table = gridbid.market_power(write(document))
    assert table.gain[0] == pytest.approx((10 + 20) * 40, rel=2e-3)
