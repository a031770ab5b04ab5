"""Series with a forecast, stores at a window's edge, and chains that follow the time of day."""

import logging

import numpy as np
import pandas as pd
import pytest
from support import column, in_process, quick_first, seeds

import gridbid
from gridbid.central import planner
from gridbid.files.python_values import plain_value
from protocol.errors import InputError

GAS = {"name": "gas", "kind": "generator", "max_power": 500, "cost_quadratic": 0.5}


def market_of(demand, *others, periods=3, **market):
    city = {"name": "city", "kind": "load", "demand": demand}
    return {"market": {"periods": periods, **market}, "agents": [city, GAS, *others]}


STORE = {"name": "store", "kind": "battery", "max_power": 50, "capacity": 50, "initial_energy": 0}
SURPRISE = {"forecast": [20, 60], "actual": [40, 40]}


@pytest.mark.parametrize(
    ("mode", "charged"), [("plan", 0), ("policy", 0), ("lookahead", 10), ("policy-lookahead", 10)]
)
def test_only_rolling_modes_plan_on_the_forecast(mode, charged):
    built = in_process.scenario(market_of(SURPRISE, STORE, periods=2), mode=mode)
    assert any("forecasts have no effect" in note for note in built.notes) == (not charged)
    in_process.results(built)
    for table in ["dispatch", *["path_dispatch"] * (mode == "policy")]:
        assert column(table, "power", agent="store") == pytest.approx([-charged, charged], abs=1e-3)
        assert column(table, "power", agent="city") == pytest.approx([-40, -40])


def test_every_form_of_series_may_be_a_side(tmp_path):
    (tmp_path / "load.csv").write_text("expected\n10\n30\n")
    forecast = {"file": str(tmp_path / "load.csv"), "column": "expected"}
    shape = {"forecast": forecast, "actual": pd.Series([20.0, 20.0])}
    homes = {"kind": "load", "count": 2, "demand": {"each": [0.5, 1.5], "of": shape}}
    market = market_of(0, STORE, {"name": "homes", "kind": "fleet", "devices": [homes]}, periods=2)
    market["agents"][1] = GAS | {"max_power": {"forecast": float("inf"), "actual": [500, 500]}}
    in_process.results(in_process.scenario(plain_value(market), mode="lookahead"))
    assert column("dispatch", "power", agent="store") == pytest.approx([-10, 10], abs=1e-3)


def test_forecasts_nest_with_states_either_way():
    chain = {"states": ["a", "b"], "transition": [[0, 1], [0, 1]], "initial": "a"}
    inner = {"by_state": {"a": 40, "b": {"forecast": 60, "actual": 40}}}
    outer = {"forecast": {"by_state": {"a": 0, "b": 60}}, "actual": 40}
    for out, demand in (("inner", inner), ("outer", outer)):
        market = market_of(demand, STORE, periods=2) | {"uncertainty": chain}
        in_process.results(in_process.scenario(market, mode="lookahead"), out)
        assert column("dispatch", "power", out, agent="store") == pytest.approx([-10, 10], abs=1e-3)


class Shifter(gridbid.Agent):
    need: gridbid.Series

    def model(self, m):
        held, before = m.state("held", 0, low=0, high=50)
        m.inject(before - held - self.need)


@pytest.mark.parametrize("mode", ["lookahead", "two-settlement"])
def test_a_custom_agent_plans_on_its_forecast(mode):
    market = market_of(0, {"name": "own", "kind": Shifter, "need": SURPRISE}, periods=2)
    in_process.results(in_process.scenario(market, mode=mode))
    assert column("dispatch", "power", agent="own") == pytest.approx([-50, -30], abs=1e-2)


WIND = {"name": "wind", "kind": "renewable", "available": {"forecast": 5, "actual": 9}}


@pytest.mark.parametrize(
    ("market", "words"),
    [
        (market_of({"forecast": 5}), "demand: has no actual"),
        (market_of({"forecast": [1, 2], "actual": 3}), "demand: its forecast has 2 values"),
        (market_of({"forecast": [1, -2, 1], "actual": 3}), r"-2 in period 1.*\(in the forecast\)"),
        (market_of({"forecast": SURPRISE, "actual": 3}, periods=2), "nests a forecast"),
        (market_of(5, WIND | {"must_take": 7}), r"exceeds available.*\(in the forecast\)"),
        (
            market_of(5)
            | {"reserves": [{"name": "r", "requirement": {"forecast": -1, "actual": 1}}]},
            r"requirement.*\(in the forecast\)",
        ),
    ],
)
def test_a_forecast_keeps_the_rules_of_its_actual(market, words):
    with pytest.raises(InputError, match=words):
        in_process.scenario(market)


HYDRO = {"name": "hydro", "kind": "battery", "max_power": 80, "max_charge": 0}
HYDRO |= {"capacity": 20_000, "initial_energy": 10_000}


def with_reservoir(demand, **fields):
    market = market_of(list(demand), HYDRO | {"inflow": 32} | fields, periods=len(demand))
    market["agents"][1] = GAS | {"cost_linear": 40, "cost_quadratic": 0.2}
    return plain_value(market)


DAILY = 100 + 40 * np.sin(np.arange(72) / 24 * 2 * np.pi)


@pytest.mark.parametrize(("window", "share"), quick_first(1, [(4, 0.1), (8, 0.4), (24, 0.9)]))
def test_a_reservoir_gains_on_passing_its_inflow_through(window, share):
    (welfare,) = in_process.played(
        in_process.scenario(with_reservoir(DAILY), mode="lookahead", lookahead=window)
    )
    flat, best = 273_946, 262_547
    assert best - 1 < -welfare < flat - share * (flat - best)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=15, campaign=300))
def test_a_reservoir_never_does_worse_than_its_inflow(seed):
    rng = np.random.default_rng([seed, 151])
    demand = np.clip(120 + np.cumsum(rng.normal(rng.normal(0, 2), 12, 30)), 65, 400)
    inflow, capacity = rng.uniform(0, 60, 30), 10 ** rng.uniform(1, 5)
    levels = {"capacity": capacity, "initial_energy": capacity * rng.random()}
    market = with_reservoir(demand, inflow=inflow, **levels)
    if seed % 2:
        market["agents"][1] = GAS | {"cost_curve": [[0, 0], [70, 0], [120, 2500], [500, 60_000]]}
        market["agents"][1] |= {"cost_quadratic": 0}
    settings = {"lookahead": int(rng.integers(1, 12)), "tail": int(rng.integers(0, 12))}
    (welfare,) = in_process.played(in_process.scenario(market, mode="lookahead", **settings))
    market["agents"][2] = {"name": "river", "kind": "renewable", "available": inflow.tolist()}
    flat = planner.optimum(in_process.scenario(market)).welfare
    assert welfare >= flat - 1e-5 * abs(flat) - 1e-2


def test_a_huge_battery_does_not_sell_itself_empty():
    market = with_reservoir(DAILY, inflow=0, max_charge=80)
    in_process.results(in_process.scenario(market, mode="lookahead", lookahead=4))
    assert min(column("states", "value")) > 10_000 - 4 * 80 - 4 * 80 - 1


@pytest.mark.parametrize("settings", [{"lookahead": 4}, {"lookahead": 1, "tail": 0}])
def test_a_water_value_sets_the_price_and_is_not_welfare(settings):
    market = with_reservoir(DAILY[:24], water_value=68, final_energy=0)
    found = in_process.results(in_process.scenario(market, mode="lookahead", **settings))
    before_the_end = slice(24 - settings["lookahead"])
    expected = np.clip(DAILY[:24] - 70, 0, 80)[before_the_end]
    assert column("dispatch", "power", agent="hydro")[before_the_end] == pytest.approx(
        expected, abs=0.01
    )
    gas = np.array(column("dispatch", "power", agent="gas"))
    assert found["welfare"] == pytest.approx(-(40 * gas + 0.2 * gas**2).sum())


def test_a_reservoir_is_drawn_down_where_a_window_could_not_balance_otherwise():
    market = with_reservoir([100] * 2 + [560] * 8 + [100] * 20)
    in_process.results(in_process.scenario(market, mode="lookahead", lookahead=2))
    assert min(column("dispatch", "power", agent="hydro")[2:10]) >= 60 - 1e-3


def test_a_dry_spell_that_was_not_forecast_is_a_warning(caplog):
    market = with_reservoir([200, 100, 50], inflow={"forecast": 32, "actual": [32, 0, 0]})
    with caplog.at_level(logging.WARNING, "gridbid"):
        assert (
            in_process.results(in_process.scenario(market, mode="lookahead"))["status"] == "cleared"
        )
    assert "'hydro': final_energy: is missed by 48," in caplog.text


STAY, SWAP, EVEN = [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0.5, 0.5]] * 2


def by_time_of_day(parts, periods, **market):
    chain = {"states": ["low", "high"], "initial": "low", "time_of_day_transitions": parts}
    demand = {"by_state": {"low": 20, "high": 60}}
    return market_of(demand, STORE, periods=periods, **market) | {"uncertainty": chain}


@pytest.mark.parametrize(
    ("clock", "high"),
    [
        ({}, [0, 0, 1, 1, 1, 1, 0, 0]),
        ({"start": "2024-01-01T06:00:00"}, [0, 1, 1, 1, 1, 0, 0, 0]),
        # The clocks go forward, so period 1 begins at 06:00, and not at 05:00.
        ({"start": "2024-03-30T23:00:00", "timezone": "Europe/Berlin"}, [0, 0, 1, 1, 1, 1, 0, 0]),
    ],
)
def test_a_chain_moves_by_the_local_time_of_day(clock, high):
    market = by_time_of_day([STAY, SWAP, STAY, STAY], 8, step_minutes=360, **clock)
    for mode in ("policy", "lookahead", "two-settlement"):
        in_process.results(in_process.scenario(market, mode=mode), mode)
        assert column("dispatch", "power", mode, agent="city") == [-20 - 40 * k for k in high]
    ahead = column("day_ahead_dispatch", "power", "two-settlement", agent="city")
    assert ahead == [-20 - 40 * k for k in high]


def test_a_policy_hedges_by_the_time_of_day():
    """Demand may rise only out of the second period, so the store fills over the first two."""
    market = by_time_of_day([STAY, EVEN, STAY], 3, step_minutes=480)
    market["agents"][2] = STORE | {"capacity": 1000}
    _, welfare = in_process.clear(in_process.scenario(market))
    charge = 20 / 3  # From 20 + c = (20 - 2c) / 2 + (60 - 2c) / 2.
    hourly = (20 + charge) ** 2 + ((20 - 2 * charge) ** 2 + (60 - 2 * charge) ** 2) / 4
    assert welfare == pytest.approx(-8 * hourly, rel=1e-5)


def test_a_private_chain_follows_the_time_of_day_too():
    market = by_time_of_day([STAY, SWAP, STAY], 3, step_minutes=480)
    city, market["agents"][2] = market["agents"][0], STORE | {"capacity": 1000}
    city |= {"uncertainty": market.pop("uncertainty")}
    city["demand"] = {"by_private_state": city["demand"]["by_state"]}
    for mode in ("lookahead", "policy-lookahead"):
        (welfare,) = in_process.played(in_process.scenario(market, mode=mode))
        assert welfare == pytest.approx(-24 * (100 / 3) ** 2 / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "mode", "words"),
    [
        ({"transition": STAY}, None, "transition: is given beside time_of_day_transitions"),
        ({"time_of_day_transitions": [STAY, [[1, 1], [0, 1]]]}, None, "part 1: row 0 adds up to 2"),
        ({"time_of_day_transitions": None}, None, "transition: is missing"),
        ({"realized": ["low", "high"]}, None, "in period 1, which has probability 0"),
        ({}, "free-storage", "free-storage knows no time of day"),
    ],
)
def test_a_faulty_daily_chain_is_named(change, mode, words):
    market = by_time_of_day([STAY, EVEN], 2)
    market["uncertainty"] |= change
    with pytest.raises(InputError, match=words):
        in_process.scenario(market, mode=mode)
