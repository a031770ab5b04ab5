"""Converters that are on/off units, against arithmetic and a central MILP."""

import pytest
from support import column, in_process, rows, seeds
from support.unit_audit import audit_units
from support.unit_markets import converter_market, matches_a_milp


def boiler_house(**pump):
    """Heat costs 50 from the boiler, and 10 from the heat pump, which gives at least 15."""
    fields = {"bus": "power", "outputs": {"heat": 3}, "min_power": 5, "max_power": 20}
    agents = [
        {"name": "pump", "kind": "converter", "commitment": {"startup_cost": 300}} | fields | pump,
        {"name": "grid", "kind": "generator", "bus": "power", "cost_linear": 30},
        {"name": "boiler", "kind": "generator", "bus": "heat", "cost_linear": 50},
        {"name": "rooms", "kind": "load", "bus": "heat", "demand": [9, 30, 30]},
        {"name": "lights", "kind": "load", "bus": "power", "demand": 1},
    ]
    market = {"periods": 3, "gap": 1e-5}
    return {"market": market, "network": {"buses": ["power", "heat"]}, "agents": agents}


@pytest.mark.parametrize("mode", ["plan", "lookahead", "greedy", "two-settlement"])
def test_a_heat_pump_is_off_below_its_minimum_and_is_made_whole_as_one_agent(mode):
    found = in_process.results(in_process.scenario(boiler_house(), mode=mode))
    assert found["welfare"] == pytest.approx(-(9 * 50 + 23 * 30 + 300), rel=1e-5)
    assert [(row["agent"], row["on"]) for row in rows("commitment")] == [
        ("pump", on) for on in "011"
    ]
    assert column("dispatch", "power", agent="pump -> heat") == pytest.approx([0, 30, 30], abs=1e-3)
    assert column("settlement", "uplift", agent="pump") == pytest.approx([300], rel=1e-4)
    if mode == "plan":  # It would run in full in the first hour, at a margin of 3 * 50 - 30.
        assert column("settlement", "regret", agent="pump") == pytest.approx([2400], rel=1e-4)


def test_a_converter_that_trips_buys_back_its_output_and_sells_back_its_intake():
    market = boiler_house(max_power={"forecast": 20, "actual": [20, 20, 0]})
    in_process.results(in_process.scenario(market, mode="two-settlement"))
    assert [(row["agent"], row["kind"]) for row in rows("outages")] == [("pump", "forced")]
    bought = column("settlement", "outage_buy_back", agent="pump")
    assert bought == pytest.approx([30 * 50 - 10 * 30], rel=1e-4)
    audit_units(market)


def test_a_derate_above_what_a_converter_took_a_day_ahead_costs_it_no_uplift():
    worse = {"heat": {"forecast": 3, "actual": [3, 3, 2]}}
    market = boiler_house(max_power={"forecast": 20, "actual": [20, 20, 12]}, outputs=worse)
    in_process.results(in_process.scenario(market, mode="two-settlement"))
    assert "outage_buy_back" not in rows("settlement")[0]


@pytest.mark.parametrize("seed", seeds(quick=1, slow=9, campaign=150))
def test_a_small_market_matches_a_milp(seed):
    matches_a_milp(converter_market(seed))
