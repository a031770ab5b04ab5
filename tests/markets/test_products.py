"""Reserves and emissions against reference optima, arithmetic and the central solve."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import CASES, cli, column, in_process, quick_first, rows, run, summary, write
from support.product_cases import example, hard_reserve, uncertain, with_both

from gridbid.central import planner

EXPECTED = json.loads((CASES / "expected-products.json").read_text())
TURBINE = """
import gridbid

class Turbine(gridbid.Agent):
    def model(self, m):
        power, held = m.variable(0, 20), m.variable(0, 20)
        m.require(power + held <= 20)
        m.inject(power)
        m.offer_reserve("spin", held)
        m.emit(0.4 * power)
        m.utility(-6 * power - 0.5 * power**2)
"""


def near(values):
    return pytest.approx(values, rel=1e-4, abs=1e-2)


def cleared(market, **settings):
    """The first auction's outcome, which must agree with the central solve."""
    outcome, gap = in_process.gap_to_planner(in_process.scenario(market, **settings))
    assert gap < 1e-5
    return outcome


@pytest.mark.parametrize("name", quick_first(0, ["capped", "priced", "reserves", "cyclic"]))
def test_reference_case(name):
    expected, found = EXPECTED[name], run(CASES / f"{name}.toml", "--processes", 2)
    assert found["welfare"] == pytest.approx(expected["welfare"], rel=1e-5)
    assert column("prices", "price") == pytest.approx(expected["prices"], rel=1e-3)
    for reserve, prices in expected.get("reserve_prices", {}).items():
        assert column("reserve_prices", "price", reserve=reserve) == pytest.approx(prices, rel=1e-3)
    for key, value in expected.get("emissions", {}).items():
        assert found["emissions"][key] == pytest.approx(value, rel=1e-3)
    assert found["certificate"]["regret"] < 1e-5 * found["turnover"]


def test_reserve_is_settled_as_on_paper():
    found = run("example:reserves")
    assert found["welfare"] == near(-(230 * 20 + 80 * 50 + 50 * 5 + 30 * 2 + 10 * 200))
    assert found["reserves"] == [{"name": "spin", "mean_price": near(80), "shortage": near(10)}]
    assert column("reserves", "amount", agent="coal") == near([20, 20, 10])
    assert column("settlement", "reserve_payment") == near([0, 2800, 2400])
    assert column("settlement", "payment") == near([-36_800, 24_550, 12_250])
    assert column("settlement", "surplus") == near([-36_800, 22_500, 10_590])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("emissions", "welfare", "emitted", "price"),
    [
        ({"cap": 152}, -6400, [0, 120, 32], 50),  # Payments for allowances are transfers.
        ({"price": 60}, -9400 - 60 * 92, [0, 20, 72], 60),
        (None, -4600, [0, 180, 8], 0),
    ],
)
def test_emissions_are_settled_as_on_paper(emissions, welfare, emitted, price):
    found = run(write(example("emissions") | {"emissions": emissions}))
    assert found["welfare"] == near(welfare)
    assert (found["emissions"]["total"], found["emissions"]["price"]) == near((sum(emitted), price))
    assert column("settlement", "emissions") == near(emitted)
    assert column("settlement", "emissions_payment") == near([-price * each for each in emitted])
    assert sum(column("emissions", "emissions")) == near(sum(emitted))
    parts = [column("settlement", key) for key in ("payment", "emissions_payment", "utility")]
    assert column("settlement", "surplus") == near(np.sum(parts, axis=0).tolist())


@pytest.mark.parametrize(
    ("market", "shortfall", "words"),
    [
        (hard_reserve(), ("spin", 2, 10), "period 2 is 10 MW short of the reserve 'spin'"),
        pytest.param(
            example("emissions") | {"emissions": {"cap": 80}},
            ("emissions", None, 12),  # Gas can serve all but 20 MWh, so at least 92 is emitted.
            "emissions over periods 0 to 1 are at least 12 above the cap",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["reserve", "cap"],
)
def test_what_cannot_be_met_is_named(market, shortfall, words):
    assert words in cli("run", write(market), "--out", "out", "--no-report", code=3)
    (entry,) = summary()["shortfalls"]
    assert (entry["product"], entry["period"], entry["short"]) == shortfall
    assert (summary()["status"], summary()["welfare"], rows("prices")) == ("infeasible", None, [])


def test_a_lack_of_energy_is_not_blamed_on_a_reserve():
    market = hard_reserve()
    market["agents"][0]["demand"] = [60, 170, 60]
    outcome, _ = next(in_process.auctions(in_process.scenario(market)))
    assert outcome.status == "infeasible"
    assert outcome.surplus == near([0, -10, 0])
    assert not outcome.products.shortage.any()


def test_a_hard_reserve_that_no_one_offers_is_short_in_full():
    market = example("reserves")
    market["reserves"].append({"name": "unsold", "requirement": [0, 3, 0]})
    built = in_process.scenario(market)
    assert any("No agent lists the reserve 'unsold'" in note for note in built.notes)
    outcome, _ = next(in_process.auctions(built))
    assert outcome.status == "infeasible"
    assert outcome.products.shortage == near([0, 0, 0, 0, 3, 0])


def test_on_a_tree_the_requirement_follows_the_state_and_the_cap_holds_in_expectation():
    outcome = cleared(uncertain(with_both()) | {"emissions": {"cap": 70}})
    slots, products = outcome.slots, outcome.products
    assert products.allowance_price > 1
    assert [0, 1, 0.4] @ outcome.power.reshape(3, -1) @ slots.weight == near(70)
    spin = products.held.reshape(3, -1)[:2].sum(axis=0) + products.shortage[: len(slots)]
    assert (spin >= np.array([5, 9])[slots.state] - 1e-3).all()


def test_a_regional_reserve_is_held_behind_its_line():
    market = with_both(1)
    line = {"name": "tie", "from_bus": "north", "to_bus": "south", "reactance": 0.1, "limit": 5}
    market["network"] = {"buses": ["north", "south"], "lines": [line]}
    for agent, bus in zip(market["agents"], ("south", "north", "south"), strict=True):
        agent["bus"] = bus
    market["reserves"].append({"name": "south", "requirement": 4})
    market["agents"][2]["reserves"]["south"] = {"cost": 2}
    outcome = cleared(market)
    # Gas makes 15 and holds 4 for the south, so it has only 1 of the 3 that spin needs of it.
    assert outcome.power == near([-20, 5, 15])
    assert outcome.products.shortage == near([2, 0, 0])
    assert outcome.products.prices == near([50, 0.5, 52])
    assert outcome.prices == near([5 + 3, 6 + 15 + 1.2 + 50])


@pytest.mark.parametrize("mode", ["lookahead", "policy-lookahead"])
def test_a_full_window_reaches_the_plan(mode):
    market = with_both()
    best = planner.optimum(in_process.scenario(market)).welfare
    rolled = in_process.played(in_process.scenario(market, mode=mode, lookahead=4))
    assert rolled == pytest.approx([best], rel=1e-5)


@pytest.mark.parametrize("mode", quick_first(0, ["greedy", "policy-lookahead"]))
def test_a_rolling_run_holds_each_periods_own_requirement(mode):
    found = run(
        write(uncertain(with_both(6, lookahead=2))), "--mode", mode, "--paths", 2, "--check"
    )
    assert found["central"]["agrees"]
    for row in rows("reserve_prices"):
        place = {key: row[key] for key in ("path", "period", "reserve")}
        held = sum(column("reserves", "amount", **place)) + float(row["shortage"])
        required = {"low": 5, "high": 9}[row["state"]] if row["reserve"] == "spin" else 2
        assert held == near(required) or (held > required and float(row["price"]) < 1e-3)
    assert found["welfare"] == pytest.approx(np.mean(column("paths", "welfare")))
    assert found["emissions"]["total"] == pytest.approx(sum(column("emissions", "emissions")) / 2)


@pytest.mark.parametrize("emissions", [{"price": 3}, {"cap": 75}])
def test_a_fleet_bids_as_its_devices_would(emissions):
    market = with_both() | {"emissions": emissions}
    load, coal, gas = market["agents"]
    sizes, rates, costs = [8, 12], [0.2, 0.6], [0.5, 2]
    singles = [
        gas
        | {"name": f"gas {n}", "max_power": n, "emissions": k, "reserves": {"spin": {"cost": c}}}
        for n, k, c in zip(sizes, rates, costs, strict=True)
    ]
    batch = {key: gas[key] for key in gas if key != "name"} | {
        "count": 2,
        "max_power": {"each": sizes},
        "emissions": {"each": rates},
        "reserves": {"spin": {"cost": {"each": costs}}},
    }
    apart = cleared(market | {"agents": [load, coal, *singles]})
    fleet = {"name": "gas", "kind": "fleet", "devices": [batch]}
    together = cleared(market | {"agents": [load, coal, fleet]})
    assert together.prices == near(apart.prices)
    assert together.products.prices == near(apart.products.prices)


@pytest.mark.parametrize(
    ("emissions", "mode"), quick_first(1, [({"cap": 75}, "plan"), ({"price": 3}, "lookahead")])
)
def test_a_custom_agent_equals_the_built_in_one(emissions, mode):
    market = with_both(mode=mode) | {"emissions": emissions}
    Path("turbine.py").write_text(TURBINE)
    custom = [*market["agents"][:2], {"name": "gas", "kind": "turbine.py:Turbine"}]
    built_in, own = (
        list(in_process.auctions(in_process.scenario(market | {"agents": agents})))
        for agents in (market["agents"], custom)
    )
    for (one, _), (other, entry) in zip(built_in, own, strict=True):
        assert other.status == "cleared"
        assert other.prices == pytest.approx(one.prices, rel=1e-3)
        assert other.products.prices == pytest.approx(one.products.prices, rel=1e-3, abs=1e-2)
        assert entry.regret.sum() < 0.05


@pytest.mark.parametrize(
    ("agent", "direction", "held"),
    [
        ({"kind": "load", "demand": 4, "value": 100}, "up", 4),
        ({"kind": "renewable", "available": 9, "must_take": 2}, "up", 7),
        ({"kind": "renewable", "available": 9, "must_take": 2}, "down", 7),
        ({"kind": "generator", "max_power": 9, "min_power": 1}, "down", 8),
        ({"kind": "generator", "max_power": 30, "ramp_up": 6, "initial_power": 2}, "up", 8),
        # Two hours of 3 take all that it has, at this efficiency; and of 5 fill it.
        ({"kind": "battery", "max_charge": 0, "discharge_efficiency": 0.6}, "up", 3),
        ({"kind": "battery", "charge_efficiency": 0.5, "max_power": 0}, "down", 5),
    ],
)
def test_each_kind_holds_what_its_limits_allow(agent, direction, held):
    if agent["kind"] == "battery":
        agent = {"max_power": 20, "max_charge": 20, "capacity": 15, "initial_energy": 10} | agent
    reserve = {"direction": direction, "requirement": 50, "duration_minutes": 120}
    market = {
        "market": {"periods": 1},
        "reserves": [reserve | {"name": "r", "shortage_cost": 30}],
        "agents": [
            agent | {"name": "holder", "reserves": {"r": {}}},
            {"name": "grid", "kind": "grid", "price": 5, "max_import": 50, "max_export": 50},
            {"name": "town", "kind": "load", "demand": 20},
        ],
    }
    assert cleared(market).products.held == near([held])


def test_the_certificate_counts_what_reserve_could_earn():
    """Stopped early, an agent's regret is what it forgoes at both prices, by arithmetic."""
    outcome, entry = next(
        in_process.auctions(in_process.scenario(example("reserves"), tolerance=0.05))
    )
    energy, reserve = outcome.prices - 20, outcome.products.prices - 5
    power, held = outcome.power.reshape(3, -1)[1], outcome.products.held.reshape(2, -1)[0]
    best = 100 * np.maximum(np.maximum(energy, reserve), 0)
    forgone = (best - energy * power - reserve * held).sum()
    assert forgone > 1
    assert entry.regret[1] == pytest.approx(forgone, rel=1e-6)


@pytest.mark.parametrize("mode", ["plan", "lookahead", "greedy"])
def test_a_cyclic_battery_ends_where_it_began(mode):
    market = with_both(mode=mode)
    store = {"name": "store", "kind": "battery", "max_power": 4, "capacity": 6, "cyclic": True}
    market["agents"][0]["demand"].reverse()  # So that it gains by starting full.
    market["agents"].append(store | {"reserves": {"spin": {"max": 1}}})
    outcomes = [outcome for outcome, _ in in_process.auctions(in_process.scenario(market))]
    assert {outcome.status for outcome in outcomes} == {"cleared"}
    power = np.concatenate([o.power.reshape(4, -1)[3] for o in outcomes if o.slots])
    assert power.sum() == near(0)
    assert (power[0] > 1) == (mode != "greedy")
