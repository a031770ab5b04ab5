"""Where many prices support one dispatch, a run gives the one that a market would, and says so."""

import pytest
from support import CASES, FAULTS, cli, column, in_process, run, summary, write

FOLDER = FAULTS / "clearing/price-above-any-offer"


def plant(name, most, cost, **more):
    return {"name": name, "kind": "generator", "max_power": most, "cost_linear": cost, **more}


def load(demand, **more):
    return {"name": "load", "kind": "load", "demand": demand, **more}


def cleared(periods, *agents, **tables):
    market = {"market": {"periods": periods}, "agents": list(agents), **tables}
    outcome, _ = in_process.clear(in_process.scenario(market))
    assert outcome.status == "cleared"
    return outcome


def test_shed_load_is_priced_at_its_value():
    said = cli("run", FOLDER / "scenario.toml", "--out", "out", "--no-report")
    assert column("prices", "price") == pytest.approx([0, 0, 500], abs=1e-3)
    # In period 0 there is neither supply nor demand, so any price is optimal.
    assert summary()["price_not_unique"] == {"count": 2, "periods": [0, 2], "nearest_zero": True}
    assert "not unique" in said


def test_a_plant_at_its_limit_is_paid_its_offer():
    run(FOLDER / "full.toml")
    assert column("prices", "price") == pytest.approx([20], rel=1e-5)
    assert column("settlement", "surplus", agent="gas") == pytest.approx([0], abs=0.02)


def test_unique_prices_are_not_flagged():
    assert "price_not_unique" not in run(CASES / "town.toml", "--processes", 1)


def test_demand_at_a_step_of_the_merit_order():
    outcome = cleared(3, load([50, 100, 150]), plant("cheap", 100, 10), plant("dear", 100, 90))
    assert outcome.prices == pytest.approx([10, 10, 90], rel=1e-5)


def test_a_rising_offer_at_its_limit():
    outcome = cleared(1, load(100), plant("gas", 100, 20, cost_quadratic=0.1))
    assert outcome.prices == pytest.approx([40], rel=1e-4)


def test_periods_that_a_store_ties_together():
    store = {"name": "store", "kind": "battery", "max_power": 50, "capacity": 50}
    store |= {"initial_energy": 0, "charge_efficiency": 0.8}
    outcome = cleared(2, load([90, 108]), plant("gas", 100, 20), store)
    assert outcome.prices == pytest.approx([20, 25], rel=1e-4)


def test_a_load_that_fills_its_line():
    line = {"name": "l", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit": 60}
    agents = [load(60, bus="b"), plant("far", 100, 10, bus="a"), plant("near", 100, 70, bus="b")]
    outcome = cleared(1, *agents, network={"buses": ["a", "b"], "lines": [line]})
    assert outcome.prices == pytest.approx([10, 10], rel=1e-4)


def test_a_rolling_run_does_not_keep_a_high_price():
    market = {"market": {"periods": 4, "mode": "greedy"}}
    market["agents"] = [load([120, 100, 50, 100], value=900), plant("gas", 100, 20)]
    run(write(market), "--processes", 1)
    assert column("prices", "price") == pytest.approx([900, 20, 20, 20], rel=1e-4)


def test_the_subgradient_method_only_says_so():
    market = {"market": {"periods": 1, "method": "subgradient", "step_size": 1}}
    market["agents"] = [load(100), plant("gas", 100, 0, cost_quadratic=0.1)]
    outcome, _ = in_process.clear(in_process.scenario(market))
    assert (outcome.prices.tolist(), outcome.not_unique, outcome.lowest) == ([100], [0], False)
