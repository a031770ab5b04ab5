"""Markets against independent answers: reference optima, a central solve and arithmetic."""

import numpy as np
import pytest
from support import (
    CASES,
    EXPECTED,
    cli,
    column,
    in_process,
    pair,
    quick_first,
    rows,
    run,
    summary,
    write,
)
from support.random_markets import random_market

from agent_client.bidding.bidder import CompiledBidder
from gridbid.central import planner
from gridbid.report.advice import advice
from gridbid.results.summary import Summary
from protocol import bidding
from protocol.errors import InputError


@pytest.mark.parametrize("name", quick_first(3, EXPECTED["scenarios"]))
def test_reference_case(name):
    expected, found = EXPECTED["scenarios"][name], run(CASES / f"{name}.toml", "--check")
    assert found["status"] == "cleared"
    assert found["welfare"] == pytest.approx(expected["welfare"], rel=1e-5)
    assert found["central"]["welfare"] == pytest.approx(expected["welfare"], rel=1e-6)
    assert sum(column("settlement", "payment")) == pytest.approx(0, abs=1e-5 * found["turnover"])
    if name == "paper":
        assert column("prices", "price") == pytest.approx(expected["prices"], abs=1e-3)


@pytest.mark.parametrize("flags", [(), ("--step-rule", "diminishing", "--step-size", 0.3)])
def test_subgradient_clears_the_paper_case(flags):
    found = run(CASES / "paper.toml", "--method", "subgradient", *flags)
    assert found["welfare"] == pytest.approx(EXPECTED["scenarios"]["paper"]["welfare"], rel=1e-5)


def test_the_paper_case_takes_at_most_twenty_rounds_at_its_tolerance():
    assert run(CASES / "paper.toml", "--tolerance", 1e-3)["rounds"] <= 20


def test_prices_and_payments_on_paper():
    run(write(pair(step_minutes=30, start="2024-03-31T01:30:00", timezone="Europe/Berlin")))
    assert column("prices", "price") == pytest.approx([10, 11, 12], rel=1e-5)
    assert column("settlement", "energy") == pytest.approx([-16.5, 16.5], rel=1e-5)
    assert column("settlement", "payment") == pytest.approx([-182.5, 182.5], rel=1e-5)
    assert summary()["welfare"] == pytest.approx(-182.5 / 2, rel=1e-5)
    assert [row["time"][11:] for row in rows("prices")] == [
        "01:30:00+01:00",
        "03:00:00+02:00",
        "03:30:00+02:00",
    ]


@pytest.mark.parametrize("method", quick_first(1, ["adaptive", "subgradient"]))
def test_a_shortage_is_named(method):
    said = cli("run", CASES / "shortage.toml", "--out", "out", "--method", method, code=3)
    assert "period 2 is 20 short" in said
    assert (summary()["status"], summary()["welfare"], rows("prices")) == ("infeasible", None, [])


def test_a_surplus_is_named():
    market = pair()
    market["agents"][1]["min_power"] = 11
    assert "period 0 is 1 in surplus" in cli("run", write(market), code=3)


def test_a_very_dear_backstop_is_no_shortage():
    market = pair()
    market["agents"][1] = {"name": "cheap", "kind": "generator", "max_power": 11, "cost_linear": 1}
    market["agents"].append({"name": "dear", "kind": "generator", "cost_linear": 1e7})
    outcome, welfare = in_process.clear(in_process.scenario(market))
    assert outcome.status == "cleared"
    assert welfare == pytest.approx(-1e7 - 32, rel=1e-5)


@pytest.mark.parametrize("demand", [0, 5])
def test_markets_where_every_price_or_trade_is_zero(demand):
    load = {"name": "load", "kind": "load", "demand": demand}
    sun = {"name": "sun", "kind": "renewable", "available": 9}
    outcome, welfare = in_process.clear(
        in_process.scenario({"market": {"periods": 2}, "agents": [load, sun]})
    )
    assert (outcome.status, welfare) == ("cleared", 0)
    assert outcome.power == pytest.approx([-demand] * 2 + [demand] * 2, abs=1e-5)


@pytest.mark.parametrize("limit", [1e6, 1e9, 1e12])
def test_a_huge_idle_limit_does_not_spoil_the_answer(limit):
    market = pair()
    market["agents"].append(
        {"name": "idle", "kind": "generator", "max_power": limit, "cost_linear": 500}
    )
    outcome, welfare = in_process.clear(in_process.scenario(market))
    assert outcome.status == "cleared"
    assert welfare == pytest.approx(-182.5, rel=1e-5)


def test_an_early_stop_is_not_called_cleared_and_shows_in_the_certificate():
    stopped = run(CASES / "town.toml", "--max-rounds", 12, code=3)
    loose = run(CASES / "town.toml", "--tolerance", 0.05, out="loose")
    exact = run(CASES / "town.toml", out="exact")
    assert (stopped["status"], stopped["welfare"]) == ("not_cleared", None)
    assert exact["certificate"]["regret"] < 1e-6 * abs(exact["welfare"])
    for early in (stopped, loose):
        assert early["certificate"]["regret"] > 1000 * exact["certificate"]["regret"]


def test_a_large_regret_is_said_aloud():
    found = run(write(pair()))
    assert not list(advice(Summary(**found)))
    found["certificate"]["regret"] = 0.01 * found["turnover"]
    assert next(advice(Summary(**found))).startswith("WARNING")


def test_regret_is_what_the_agent_could_still_earn():
    run(write(pair()), "--tolerance", 0.1)
    prices, power = (
        np.array(column("prices", "price")),
        np.array(column("dispatch", "power", agent="plant")),
    )
    assert column("settlement", "regret") == pytest.approx([0, ((prices - power) ** 2).sum() / 2])


@pytest.mark.parametrize("seed", range(1000, 1030))
def test_infeasibility_agrees_with_the_planner(seed):
    built = in_process.scenario(random_market(seed, backstop=False))
    feasible = planner.optimum(built).welfare is not None
    assert next(in_process.auctions(built))[0].status == ("cleared" if feasible else "infeasible")


def test_packing_agents_changes_nothing():
    run(CASES / "town.toml", out="apart")
    assert run(CASES / "town.toml", "--processes", 3)["processes"] == 3
    assert rows("dispatch") == rows("dispatch", "apart")


def test_a_crowd_is_packed_by_default():
    market = pair()
    market["agents"] += [{"name": f"home {k}", "kind": "load", "demand": 0.1} for k in range(300)]
    assert "so they are packed" in cli("run", write(market), "--out", "out", "--no-report")
    assert column("prices", "price") == pytest.approx([40, 41, 42], rel=1e-5)


def test_the_compiled_bidding_rule_is_the_public_one():
    rng = np.random.default_rng(0)
    size, anchor, cost = rng.uniform(1, 5, 4), rng.normal(size=(4, 6)), rng.uniform(0, 20, (4, 6))
    prices, base, rise = np.zeros((3, 4, 6))

    def respond(base, rise):
        return np.clip(-(base + cost) / rise, -1, 6)

    plain = bidding.Bidder(size, anchor, 2.0)
    compiled = CompiledBidder(size, anchor, 2.0, bidding.EXACT_RANGE, prices, base, rise)
    for number in range(25):
        mix = rng.dirichlet(np.ones(min(number, rng.integers(1, 11)))) if number else np.zeros(0)
        parameters = bidding.RoundParameters(
            2.0 + number // 4, 1 / (1 + number / 9), mix, {0: 3.0, 14: 2.0}.get(number)
        )
        prices[:] = rng.uniform(0, 20, 6)
        plain.bid(respond, prices.copy(), parameters)
        compiled.propose(parameters)
        compiled.revise(respond(base, rise))
        for line in ("quantity", "price", "slope"):
            assert getattr(compiled, line) == pytest.approx(
                getattr(plain, line), rel=1e-6, abs=1e-6
            )


def test_an_export_price_above_the_price_is_fine_where_nothing_can_be_exported():
    market = pair(2)
    grid = {"name": "grid", "kind": "grid", "price": [10, -5], "export_price": 8, "max_import": 50}
    market["agents"] = [{"name": "load", "kind": "load", "demand": 5}, grid]
    assert in_process.clear(in_process.scenario(market))[1] == pytest.approx(-25, rel=1e-5)
    grid["max_export"] = [0, 1]
    with pytest.raises(InputError, match="export_price: is above price in period 1"):
        in_process.scenario(market)
