"""Markets with controllers, against arithmetic and against the same agents as convex models."""

import json
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, seeds, summary
from support.random_markets import on_network, random_market

import gridbid
from gridbid.central import planner

CODE = Path(in_process.__file__).with_name("controllers.py")


def market(base, **settings):
    """The price is 20 plus the power that is drawn."""
    scenario = gridbid.Scenario(len(base), **settings).add("town", "load", demand=list(base))
    return scenario.add("plant", "generator", max_power=999, cost_linear=20, cost_quadratic=0.5)


def crowd(scenario, kind, tables):
    for number, fields in enumerate(tables):
        scenario.add(f"c{number}", f"{CODE}:{kind}", **fields)
    return scenario


def run(scenario, **options):
    return gridbid.run(scenario, out="out", **{"processes": 0, "overwrite": True} | options)


def drawn(count):
    return -np.array([column("dispatch", "power", agent=f"c{k}") for k in range(count)])


def diary(kind):
    entries = map(json.loads, Path("diary").read_text().splitlines())
    return [entry[1:] for entry in entries if entry[0] == kind]


@pytest.mark.parametrize("mode", ["plan", "greedy", "lookahead", "two-settlement"])
def test_a_rule_settles_and_hears_each_award_once(mode):
    run(crowd(market([2, 15, 4], mode=mode), "Threshold", [{"limit": 30, "diary": "diary"}]))
    assert drawn(1).tolist() == [[1, 0, 1]]
    assert np.array(diary("awarded")) == pytest.approx(
        np.array([[0, -1, 23], [1, 0, 35], [2, -1, 25]]), abs=1e-3
    )
    assert summary()["controllers"]["unsettled_auctions"] == 0
    assert not any("WARNING" in note for note in summary()["notes"])


def test_a_smooth_controller_reaches_the_optimum_though_plain_iteration_would_diverge():
    base = np.array([0.0, 5, 10])
    run(crowd(market(base), "Linear", [{}, {}]))
    assert summary()["controllers"]["unsettled_auctions"] == 0
    # p = 20 + base + 6 (60 - p)
    assert column("prices", "price") == pytest.approx((380 + base) / 7, abs=0.011)


def test_with_no_equilibrium_it_balances_and_says_so():
    """On, it raises the price to 32. Off, it leaves it at 28."""
    run(crowd(market([8, 1]), "Threshold", [{"limit": 30, "power": 4, "diary": "diary"}]))
    found, power = summary(), -drawn(1)[0]
    assert found["status"] == "cleared"
    assert found["max_imbalance"] < 1e-4
    assert [0, power.tolist()] in diary("asked")
    assert found["controllers"]["unsettled_agents"] == ["c0"]
    # It would gain 2 * 4 by changing its mind.
    assert 8 - 1e-3 <= found["controllers"]["regret"] <= 8.5
    assert column("settlement", "regret", agent="c0") == pytest.approx([8], abs=0.5)
    assert column("states", "value", quantity="wanted_power") == [-4 - power[0], -4]
    assert any(note.startswith("WARNING: 'c0' did not settle") for note in found["notes"])


@pytest.mark.parametrize("seed", seeds(quick=1, slow=3, campaign=40))
@pytest.mark.parametrize("alike", [False, True])
def test_a_crowd_of_rules_comes_near_the_best_choice(seed, alike):
    rng = np.random.default_rng(seed)
    base, limits = rng.uniform(0, 15, 3), np.full(12, 35.0) if alike else rng.uniform(20, 50, 12)
    result = run(crowd(market(base), "Threshold", [{"limit": each} for each in limits]))
    welfare, on = result.welfare + limits @ drawn(12).sum(axis=1), np.arange(13)[:, None]
    values = np.cumsum([0, *sorted(limits, reverse=True)])[:, None]
    best = (values - 20 * (base + on) - (base + on) ** 2 / 2).max(axis=0).sum()
    assert -1e-2 < best - welfare <= summary()["controllers"]["regret"] + 0.2
    assert best - welfare < 0.01 * -result.welfare


@pytest.mark.parametrize("seed", seeds(quick=1, slow=4, campaign=300))
def test_beside_any_agents_the_dispatch_is_optimal_for_schedules_that_were_asked_for(seed):
    document = random_market(seed)
    document = on_network(document, seed) if seed % 2 else document
    plain, _ = in_process.clear(in_process.scenario(document))
    where = {"bus": document["agents"][0]["bus"]} if seed % 2 else {}
    limits = np.quantile(plain.prices, [0.3, 0.6, 0.9]).tolist()
    power = float(np.abs(plain.power).mean()) / 4
    others, pumps = document["agents"], [{"name": f"c{k}", **where} for k in range(3)]
    rule = {"kind": f"{CODE}:Threshold", "power": power, "diary": "diary"}
    rules = [pump | rule | {"limit": limit} for pump, limit in zip(pumps, limits, strict=True)]
    found = in_process.results(in_process.scenario(document | {"agents": others + rules}))
    assert found["status"] == "cleared"
    awards = drawn(3).tolist()
    assert all([0, [-each for each in own]] in diary("asked") for own in awards)
    loads = [
        pump | {"kind": "load", "demand": own} for pump, own in zip(pumps, awards, strict=True)
    ]
    assert planner.check(in_process.scenario(document | {"agents": others + loads}), found)[
        "agrees"
    ]


def test_appliances_that_are_alike_do_not_all_run_at_once():
    base = [9, 4, 3, 3, 4, 3, 4, 9]
    run(crowd(market(base), "Appliance", [{"hours": 2}] * 12))
    for own in drawn(12):
        assert "".join(map(str, own.astype(int))).strip("0") == "11"
    assert max(column("prices", "price")) <= 30.01  # Together, they would pay 35.


def test_scarce_supply_goes_to_those_that_bid_most():
    """As they first ask, the market is infeasible. No agent but them can set a high price."""
    scenario = gridbid.Scenario(2).add("plant", "generator", max_power=[2.5, 9], cost_linear=20)
    run(crowd(scenario, "Threshold", [{"limit": limit} for limit in (50, 900, 70, 400, 60)]))
    assert drawn(5).T.tolist() == [[0, 1, 0, 1, 0], [1] * 5]
    assert summary()["controllers"]["unsettled_agents"] == ["c0", "c2", "c4"]


@pytest.mark.parametrize("mode", ["plan", "lookahead"])
def test_a_lone_buyer_settles_although_an_idle_market_has_no_price_of_its_own(mode):
    scenario = gridbid.Scenario(5, mode=mode)
    scenario.add("grid", "grid", price=[20, 40, 40, 20, 40], max_import=9)
    run(crowd(scenario, "Threshold", [{"limit": 30}]))
    assert drawn(1).tolist() == [[1, 0, 0, 1, 0]]
    assert summary()["controllers"]["unsettled_auctions"] == 0
    assert all(29.98 < price < 40.01 for price in np.take(column("prices", "price"), [1, 2, 4]))


def test_controllers_set_the_price_where_they_just_use_up_the_supply():
    scenario = gridbid.Scenario(1).add("plant", "generator", max_power=2, cost_linear=20)
    run(crowd(scenario, "Threshold", [{"limit": limit} for limit in (50, 90, 70, 40)]))
    assert drawn(4).T.tolist() == [[0, 1, 1, 0]]
    assert 49.98 < column("prices", "price")[0] < 70.02
    assert summary()["controllers"]["unsettled_auctions"] == 0


def test_a_controller_that_never_gives_way_is_infeasible():
    class Stubborn(gridbid.Controller):
        def schedule(self, prices):
            return [-5]

    scenario = gridbid.Scenario(1).add("plant", "generator", max_power=2).add("c0", Stubborn)
    with pytest.raises(gridbid.NotClearedError):
        run(scenario)
    assert summary()["status"] == "infeasible"
    assert summary()["shortfalls"][0]["short"] == pytest.approx(3)


def test_a_tie_is_not_decided_by_solver_noise():
    scenario = gridbid.Scenario(6).add("grid", "grid", price=30, max_import=99)
    run(crowd(scenario.add("town", "load", demand=[1, 7, 3, 9, 2, 5]), "Appliance", [{}]))
    assert summary()["controllers"]["reviews"] == 1


def test_results_do_not_depend_on_the_processes():
    scenario = crowd(market([8, 12], mode="lookahead"), "Threshold", [{"limit": 33.5}] * 4)
    run(scenario)
    alone, figures = drawn(4), summary()["controllers"]
    assert 0 < alone[:, 1].sum() < 4
    run(scenario, processes=3)
    assert drawn(4).tolist() == alone.tolist()
    assert summary()["controllers"]["reviews"] == figures["reviews"]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "returned None; return a list of 2 numbers"),
        ([1], "returned 1 values"),
        (3, "returned 3;"),
        (["1", "2"], "returned ['1', '2']"),
        ([True, False], "returned [True, False]"),
        ([0, float("nan")], "returned nan for step 1"),
        ([[1], [2, 3]], "returned [[1], [2, 3]]"),
    ],
)
def test_a_bad_schedule_is_refused(answer, words):
    class Wrong(gridbid.Controller):
        def schedule(self, prices):
            return answer

    with pytest.raises(gridbid.InputError) as refusal:
        run(market([1, 2]).add("c0", Wrong))
    assert f"Wrong.schedule {words}" in str(refusal.value)


def test_a_controller_that_hangs_is_stopped_at_its_line():
    class Slow(gridbid.Controller):
        def schedule(self, prices):
            while True:
                pass

    with pytest.raises(gridbid.InputError, match=r"line \d+: was still running.*timeout_seconds"):
        run(market([1]).add("c0", Slow, timeout_seconds=0.1))


def test_it_may_hold_what_cannot_be_saved():
    class Connected(gridbid.Controller):
        def __init__(self):
            self.database = sqlite3.connect(":memory:")

        def schedule(self, prices):
            return self.database.execute("SELECT -2").fetchone()

    run(market([1, 1], mode="greedy").add("c0", Connected))
    assert drawn(1).tolist() == [[2, 2]]
    assert any("'database' cannot be saved" in note for note in summary()["notes"])


def test_the_central_check_is_refused():
    with pytest.raises(gridbid.InputError, match=r"--check.*'c0' is a controller"):
        run(crowd(market([1]), "Linear", [{}]), check=True)
