"""Loads with a demand curve, against arithmetic and the central solve."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import column, in_process, pair, run, seeds, write
from support.parties import Apart
from support.random_markets import random_market, series

import gridbid
from gridbid.central import planner

STEPS = {"demand": 5, "demand_curve": [{"price": 30, "quantity": 10}, {"price": 18, "quantity": 9}]}
ELASTIC = {"demand": 20, "elasticity": -0.5, "reference_price": 10}
# The plant's marginal cost is its power. The line is q = 30 - p, whose area up to 15 is 337.5.
CLEARED = [(STEPS, 18, 300 + 3 * 18 - 162), (ELASTIC, 15, 337.5 - 112.5)]


def market(fields, periods=3, **settings):
    document = pair(periods, **settings)
    document["agents"][0] = {"name": "load", "kind": "load", **fields}
    return document


MODES = [{"mode": mode} for mode in ("plan", "free-storage", "policy", "lookahead", "greedy")]
MODES += [{"mode": "policy-lookahead"}, {"mode": "two-settlement"}]
MODES += [{"step_minutes": 30}, {"period_minutes": [30, 60, 90]}, {"commitment": True}]


@pytest.mark.parametrize("settings", MODES, ids=str)
@pytest.mark.parametrize(("fields", "price", "hourly"), CLEARED, ids=["steps", "elastic"])
def test_on_paper_in_every_mode(fields, price, hourly, settings):
    document = market(fields, **settings)
    if "commitment" in settings:
        document["agents"][1]["commitment"] = {"initially_on": True}
    found = in_process.results(built := in_process.scenario(document))
    hours = (
        1 if settings.get("mode") == "free-storage" else 1.5 if "step_minutes" in settings else 3
    )
    assert found["welfare"] == pytest.approx(hours * hourly, rel=1e-5)
    assert column("prices", "price")[0] == pytest.approx(price, rel=1e-4)
    assert column("dispatch", "power", agent="load")[0] == pytest.approx(-price, rel=1e-4)
    assert planner.check(built, found)["agrees"]


@pytest.mark.parametrize("settings", MODES, ids=str)
@pytest.mark.parametrize("fields", [STEPS | {"demand": 0}, ELASTIC], ids=["steps", "elastic"])
@pytest.mark.parametrize("curvature", [0, 0.5])
def test_the_check_agrees_when_nothing_is_worth_buying(fields, settings, curvature):
    document = market(fields, **settings)
    document["agents"][1] |= {"cost_linear": 40, "cost_quadratic": curvature}
    if "commitment" in settings:
        document["agents"][1]["commitment"] = {"initially_on": True}
    found = in_process.results(built := in_process.scenario(document))
    assert found["welfare"] == pytest.approx(0, abs=1e-9)
    assert planner.check(built, found)["agrees"]


def test_the_check_refuses_no_trade_when_a_little_is_worth_buying():
    document = market(ELASTIC)
    document["agents"][1]["cost_linear"] = 29.99  # It buys nothing from 30 up.
    assert not planner.check(in_process.scenario(document), {"welfare": 0, "turnover": 0})["agrees"]


@pytest.mark.parametrize("seed", seeds(quick=4, slow=30, campaign=300))
def test_random_curves_match_the_central_solve(seed):
    document, rng = random_market(seed, uncertain=seed % 3 == 0), np.random.default_rng([seed, 17])
    clock = document["market"] | {k: document[k] for k in ["uncertainty"] if k in document}
    sink = document["agents"][-1]
    size, price = -sink["min_power"] / 20, abs(sink["cost_linear"])
    steps = [
        {"price": series(rng, clock, 0, price), "quantity": series(rng, clock, 0, size)}
        for _ in range(rng.integers(1, 5))
    ]
    elastic = {"demand": series(rng, clock, 0, size), "elasticity": -(10 ** rng.uniform(-2, 0.3))}
    elastic["reference_price"] = series(rng, clock, 0.2 * price, price)
    document["agents"] += [
        {"name": "steps", "kind": "load", "demand_curve": steps},
        {"name": "elastic", "kind": "load", **elastic},
    ]
    assert in_process.gap_to_planner(in_process.scenario(document))[1] <= 1e-5


def test_an_elastic_load_holds_reserve_and_a_fleet_of_them_adds_up():
    document = market(ELASTIC | {"reserves": {"spin": {}}})
    document["reserves"] = [{"name": "spin", "requirement": 17}]
    outcome, gap = in_process.gap_to_planner(in_process.scenario(document))
    assert (outcome.power[0], gap) == (pytest.approx(-17, rel=1e-4), pytest.approx(0, abs=1e-5))
    batch = ELASTIC | {
        "kind": "load",
        "count": 2,
        "demand": 10,
        "elasticity": {"each": [-0.2, -0.8]},
    }
    document = market({})
    document["agents"][0] = {"name": "homes", "kind": "fleet", "devices": [batch]}
    outcome, gap = in_process.gap_to_planner(in_process.scenario(document))
    assert (outcome.prices[0], gap) == (pytest.approx(15, rel=1e-4), pytest.approx(0, abs=1e-5))


@pytest.mark.parametrize("mode", ["policy-lookahead", "free-storage"])
def test_steps_follow_a_private_chain(mode):
    chain = {"states": ["a", "b"], "transition": [[0, 1], [1, 0]], "initial": "a"}
    step = {"price": 100, "quantity": {"by_private_state": {"a": 4, "b": 8}}}
    document = market({"demand_curve": [step], "uncertainty": chain}, 2, mode=mode)
    expected = 600 - 18 if mode == "free-storage" else 1200 - 8 - 32
    assert in_process.results(in_process.scenario(document))["welfare"] == pytest.approx(
        expected, rel=1e-5
    )


def test_a_step_is_a_series_of_any_form():
    Path("steps.csv").write_text("mw\n2\n4\n6\n")
    forms = [{"file": "steps.csv", "column": "mw"}, pd.Series([2, 4, 6])]
    forms.append({"forecast": 9, "actual": [2, 4, 6]})
    scenario = gridbid.Scenario(3).add("plant", "generator", max_power=99, cost_linear=1)
    scenario.add("load", "load", demand_curve=[{"price": 5, "quantity": form} for form in forms])
    scenario.save("saved.toml")
    Path("steps.csv").unlink()
    assert run("saved.toml", "--mode", "lookahead")["welfare"] == pytest.approx(4 * 36, rel=1e-5)
    assert [row.kind for row in gridbid.Result("out").settlement.itertuples()][1] == "load"


@pytest.mark.slow
def test_on_separate_machines(start, port):
    found = Apart(start, port, write(market(STEPS))).start().merged()
    assert found["welfare"] == pytest.approx(3 * CLEARED[0][2], rel=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "demand: is missing"),
        (ELASTIC | {"elasticity": 0.3}, "elasticity: is 0.3, but demand falls"),
        (ELASTIC | {"reference_price": [1, 0, 1]}, "reference_price: is 0 in period 1"),
        (ELASTIC | {"reference_price": None}, "reference_price: is missing"),
        (ELASTIC | {"elasticity": None}, "elasticity: is missing"),
        (ELASTIC | {"value": 9}, "value: cannot be used with elasticity"),
        (ELASTIC | STEPS, "demand_curve: cannot be used with elasticity"),
        ({"demand_curve": [[30, 10]]}, "demand_curve: must be a list of steps"),
        ({"demand_curve": []}, "demand_curve"),
        ({"demand_curve": [{"price": 3}]}, "quantity: is missing"),
        ({"demand_curve": [{"price": 3, "quantity": -1}]}, "quantity: is -1"),
        ({"demand_curve": [{"price": [3], "quantity": 1}]}, "the price of step 1 has 1 values"),
        (STEPS | {"reserves": {"spin": {}}}, "reserves: cannot be held by a demand_curve"),
        ({"kind": "fleet", "devices": [STEPS | {"kind": "load", "count": 2}]}, "cannot have steps"),
    ],
)
def test_bad_input_is_named(fields, message):
    document = market(fields) | {"reserves": [{"name": "spin", "requirement": 0}]}
    with pytest.raises(gridbid.InputError, match=message):
        in_process.scenario(document)


@pytest.mark.parametrize("mode", ["plan", "lookahead", "two-settlement", "free-storage"])
def test_shed_energy_is_settled(mode):
    document = market({"demand": 30, "value": 22, "demand_curve": STEPS["demand_curve"]}, mode=mode)
    in_process.results(in_process.scenario(document))
    shed = 18 if mode == "free-storage" else 3 * 18
    assert column("settlement", "shed") == pytest.approx([shed, 0], rel=1e-4)
