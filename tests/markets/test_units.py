"""The units that a user picks, and limits that stand for none, do not change the answer."""

import math
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, EXPECTED, FAULTS, in_process, need_module, pair, seeds
from support.random_markets import in_plain_units, in_units, loosened

import gridbid
from gridbid import importers
from gridbid.central import planner
from gridbid.scenario.building import build

FACTORS = st.integers(-30, 60).map(lambda tenths: 10 ** (tenths / 10))
HYDRO = FAULTS / "clearing/custom-agent-physical-units"


@settings(max_examples=30)
@given(st.integers(0, 10**6), FACTORS, FACTORS, FACTORS)
def test_units_only_scale_the_answer(seed, power, money, degree):
    market = in_plain_units(seed)
    money = min(money, 1e5 * power, 1e5 * degree**2, 1e9 * power**2)  # No input may pass 1e12.
    outcome, welfare = in_process.clear(in_process.scenario(market))
    scaled, entry = next(
        in_process.auctions(in_process.scenario(in_units(market, power, money, degree)))
    )
    found = in_process.welfare(entry)
    assert scaled.status == "cleared"
    assert found / money == pytest.approx(
        welfare, rel=1e-5, abs=1e-6 * in_process.turnover(outcome)
    )
    # Prices may differ where many are optimal, so they are judged by what agents would do at them.
    assert entry.regret.sum() < 1e-4 * max(in_process.turnover(scaled), abs(found))


@settings(max_examples=10)
@given(FACTORS, FACTORS, FACTORS)
def test_units_only_scale_unique_prices(power, money, degree):
    money = min(money, 1e5 * power, 1e5 * degree**2, 1e9 * power**2)
    market = in_units(tomllib.loads((CASES / "town.toml").read_text()), power, money, degree)
    prices = in_process.clear(in_process.scenario(market))[0].prices
    assert prices * power / money == pytest.approx(
        EXPECTED["scenarios"]["town"]["prices"], rel=1e-3
    )


def test_tiny_prices_are_not_taken_for_zero_after_an_overshoot():
    market = in_units(in_plain_units(47), power=1e6, money=1e-3)
    assert in_process.gap_to_planner(in_process.scenario(market))[1] <= 1e-5


@pytest.mark.parametrize("seed", seeds(quick=6, slow=30, campaign=300))
def test_huge_limits_are_no_limits(seed):
    market = in_plain_units(seed)
    expected = planner.optimum(in_process.scenario(loosened(market, 1e5, seed))).welfare
    for limit in (1e9, math.inf):
        built = in_process.scenario(loosened(market, limit, seed))
        outcome, entry = next(in_process.auctions(built))
        turnover = in_process.turnover(outcome)
        assert outcome.status == "cleared"
        for welfare in (in_process.welfare(entry), planner.optimum(built).welfare):
            assert welfare == pytest.approx(expected, rel=1e-5, abs=1e-6 * turnover)
        assert entry.regret.sum() < 1e-4 * max(turnover, abs(expected))


@pytest.mark.parametrize("limit", [1e9, 1e12, math.inf])
def test_an_unlimited_link_line_and_store(limit):
    agents = [
        {"name": "cheap", "kind": "generator", "bus": "a", "max_power": 80, "cost_linear": 10},
        {"name": "dear", "kind": "generator", "bus": "c", "max_power": limit, "cost_linear": 50},
        {"name": "load", "kind": "load", "bus": "c", "demand": [40, 90, 60, 120]},
        {"name": "store", "kind": "battery", "bus": "b", "initial_energy": 30, "final_energy": 0}
        | {"max_power": limit, "capacity": limit},
    ]
    network = {
        "buses": ["a", "b", "c"],
        "links": [{"name": "k", "from_bus": "a", "to_bus": "b", "max_power": limit}],
        "lines": [{"name": "l", "from_bus": "b", "to_bus": "c", "reactance": 1, "limit": limit}],
    }
    market = {"market": {"periods": 4}, "network": network, "agents": agents}
    assert in_process.clear(in_process.scenario(market))[1] == pytest.approx(-2800, rel=1e-5)
    assert planner.optimum(in_process.scenario(market)).welfare == pytest.approx(-2800, rel=1e-5)
    (rolled,) = in_process.played(in_process.scenario(market, mode="lookahead", lookahead=2))
    assert -4500 < rolled <= -2799.9  # With no store it would cost 4,600.


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cost"), [("link", 1000), ("store", 2800)])
def test_unlimited_parts_of_a_pypsa_network(name, cost):
    need_module("pypsa")
    built = build(importers.read(FAULTS / f"clearing/pypsa-unlimited-{name}/net", ()))
    assert in_process.clear(built)[1] == pytest.approx(-cost, rel=1e-5)


def test_unlimited_profit_is_bad_input():
    market = pair()
    market["agents"] += [
        {"name": "buys", "kind": "grid", "price": 9, "max_import": 0, "max_export": math.inf},
        {"name": "sells", "kind": "grid", "price": 5, "max_import": math.inf},
    ]
    with pytest.raises(gridbid.InputError, match="'buys', 'sells' could trade without limit"):
        in_process.clear(in_process.scenario(market))


@settings(max_examples=10)
@given(st.sampled_from([5e6, 5e7, 5e9]), FACTORS, FACTORS, FACTORS, st.sampled_from([100, 1e9]))
def test_a_custom_agent_in_physical_units(volume, state, power, money, most_flow):
    prices = [price * money / power for price in (10, 10, 50, 50)]
    grid = {"price": prices, "max_import": 100 * power, "max_export": 100 * power}
    hydro = {"volume": volume, "state_unit": state, "power_unit": power, "most_flow": most_flow}
    agents = [
        {"name": "grid", "kind": "grid", **grid},
        {"name": "hydro", "kind": f"{HYDRO}/hydro.py:Hydro", **hydro},
    ]
    built = in_process.scenario({"market": {"periods": 4}, "agents": agents})
    assert in_process.clear(built)[1] == pytest.approx(6400 * money, rel=1e-5)
    assert planner.optimum(built).welfare == pytest.approx(6400 * money, rel=1e-5)


@pytest.mark.parametrize("name", ["scenario", "large"])
def test_a_reservoir_in_cubic_metres(name):
    built = build(importers.read(HYDRO / f"{name}.toml", ()), {"tolerance": 1e-8})
    assert in_process.clear(built)[1] == pytest.approx(6400, rel=1e-6)


class Tank(gridbid.Agent):
    unit: float
    most: float = 5.0

    def model(self, m):
        import cvxpy as cp

        draw = m.variable(low=0, high=self.most)
        heat, before = m.state("heat", initial=4 * self.unit, low=0, high=10 * self.unit)
        m.require(heat == before + m.hours * self.unit * (3 * draw - 5))
        m.inject(-draw)
        m.utility(-cp.square(heat / self.unit - 6))


@pytest.mark.parametrize("most", [5, 1e12, math.inf])
def test_a_heat_tank_in_joules(most):
    grid = {"name": "grid", "kind": "grid", "price": [10, 10, 50, 50], "max_import": 100}

    def market(**tank):
        agents = [grid, {"name": "tank", "kind": Tank, **tank}]
        return in_process.scenario({"market": {"periods": 4}, "agents": agents})

    expected = planner.optimum(market(unit=1)).welfare
    assert in_process.clear(market(unit=3.6e9, most=most))[1] == pytest.approx(expected, rel=1e-5)
