"""`gridbid flexibility`, against arithmetic and against each agent's own problem in cvxpy."""

from datetime import datetime, time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import cli, column, in_process, rows, seeds, summary, write
from support.heat_pumps import market_of_homes

import gridbid
from agent_client.model.scenario_tree import ScenarioTree
from gridbid.studies.flexibility.window import periods_of
from protocol import slots
from protocol.errors import InputError
from protocol.market import Market

PRICES = [0.1, 0.3, 0.2, 0.2, 0.5, 0.25]
GRID = {"name": "grid", "kind": "grid", "price": PRICES, "max_import": 500, "max_export": 500}
JOB = {"kind": "deferrable_load", "max_power": 1, "start": 0, "end": 6, "energy": 3}
FIGURES = ["reduction", "firm_reduction", "rebound_before", "rebound_after", "rebound_peak"]


def market(*agents, **public):
    return {"market": {"periods": 6, **public}, "agents": [GRID, *agents]}


def study(document, window="2-4", **options):
    return gridbid.flexibility(write(document), window, processes=0, **options)


def of(table, by="all", name=None):
    own = table[(table.by == by) & ((table.name == name) if name else True)]
    return own[FIGURES].to_numpy()


@pytest.mark.parametrize("kind", ["single", "fleet", "site"])
def test_a_job_leaves_the_window_one_price_step_at_a_time(kind):
    """It runs at 0.1, 0.2 and 0.2. The next cheapest hours cost 0.25 after, and 0.3 before."""
    agent, count = JOB, 1
    if kind != "single":
        count = 7
        own = {"devices": [JOB | {"count": count}]} if kind == "fleet" else {"count": count}
        agent = {"kind": kind, "devices": [JOB]} | own
    table = study(market(agent | {"name": "jobs"}), prices=[0.04, 0.07, 0.2])
    expected = [[0, 0, 0, 0, 0], [0.5, 0.5, 0, 1, 1], [1, 1, 1, 1, 1]]
    assert of(table) == pytest.approx(count * np.array(expected), abs=2e-3 * count)
    assert table.baseline.tolist() == pytest.approx([count] * 6, abs=1e-3)
    assert table.attrs["notes"] == []


def test_ties_between_schedules_do_not_pass_for_a_response():
    """At one price for all hours, the jobs' 3 hours are spread evenly over 6, and then over 4."""
    supplier = {"name": "grid", "kind": "generator", "cost_quadratic": 0.01}
    jobs = {"name": "jobs", "kind": "fleet", "devices": [JOB | {"count": 10}]}
    document = {"market": {"periods": 6}, "agents": [supplier, jobs]}
    assert of(study(document, prices=[0.01]))[0] == pytest.approx([5, 5, 5, 5, 2.5], abs=0.02)


def test_a_lower_price_buys_more_load():
    table = study(market(JOB | {"name": "job"}), "4-6", prices=[-0.1, -0.35])
    expected = [[-1, -1, -2, 0, -1], [-0.5, 0, -1, 0, -0.5]]
    assert of(table) == pytest.approx(np.array(expected), abs=2e-3)
    assert (table.du_dprice > 0).all()


def test_a_room_gives_the_papers_du_dprice():
    """With no memory, it holds its temperature where `2 * cost * miss * heating` is the price."""
    room = {"name": "room", "kind": "thermal_load", "retention": 0, "heat_gain": 10, "heating": 2}
    room |= {"max_power": 9, "setpoint": 20, "discomfort_cost": 0.5, "initial_temperature": 20}
    table = study(market(room), prices=[0.01, 1])
    assert table.du_dprice.tolist() == pytest.approx([1 / (2 * 0.5 * 2**2)] * 4, rel=1e-3)
    assert of(table)[:, 2:] == pytest.approx(0, abs=1e-5)


def best_load(agent, tree, prices):
    model = agent.model(tree)
    profit = tree.probability @ model.utility + (tree.weight * prices) @ model.power
    cp.Problem(cp.Maximize(profit), model.constraints).solve(cp.CLARABEL, tol_gap_rel=1e-11)
    return np.bincount(tree.period, -tree.probability * model.power.value)


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("seed", seeds(quick=1, slow=2, campaign=40))
def test_heat_pumps_move_as_their_own_optimum_does(seed, uncertain):
    document = market_of_homes(seed, uncertain=uncertain)
    for room in (*document["agents"][2]["devices"], *document["agents"][3:]):
        room["discomfort_cost"] = room["discomfort_cost"] or 0.05  # So that the optimum is unique.
    document["market"]["tolerance"] = 1e-8  # Where it is nearly flat, the default leaves 0.2%.
    built, periods = in_process.scenario(document), document["market"]["periods"]
    first, end = periods // 3, periods // 2 + 1
    study(document, (first, end), prices=[-0.1, 0.02, 0.4], out="out")
    tree = ScenarioTree.of(slots.tree(built.market, 0, periods, 0), built.market)
    cleared = np.array(column("prices", "price", "out/runs/run-1"))
    for price in (0.0, -0.1, 0.02, 0.4):
        changed = cleared + price * ((first <= tree.period) & (tree.period < end))
        expected = sum(best_load(agent, tree, changed) for agent in built.agents[1:])
        found = column("flexibility_periods", "load", price=str(price))
        assert found == pytest.approx(expected, abs=2e-4 * np.abs(expected).max())


def test_sites_are_measured_at_each_bus_and_those_on_retail_are_named():
    """A site's connection lets it run only half of its job in an hour."""
    homes = {"name": "homes", "kind": "site", "count": 3, "bus": ["b", "c"], "max_import": 0.5}
    homes["devices"] = [JOB | {"energy": 1.5}]
    flat = homes | {"name": "flat", "bus": "c", "retail_price": PRICES}
    document = market(homes, flat)
    document["agents"][0] = GRID | {"bus": "a"}
    lines = [{"name": to, "from_bus": "a", "to_bus": to, "reactance": 0.1} for to in "bc"]
    document["network"] = {"buses": ["a", "b", "c"], "lines": lines}
    table, one = study(document, prices=[0.2], out="out"), np.full((1, 5), 0.5)
    for by, name, sites in (("bus", "b", 2), ("bus", "c", 1), ("agent", "homes", 3)):
        assert of(table, by, name) == pytest.approx(sites * one, abs=2e-3)
    assert not of(table, "agent", "flat").any()
    assert "'flat' pay a retail_price and ignore the market's price" in table.attrs["notes"][0]
    change = column("flexibility_buses", "change", bus="b", price="0.2")
    assert change == pytest.approx([0, 1, -1, -1, 0, 1], abs=2e-3)


def test_each_bus_starts_from_its_own_price():
    """Behind the full line the price is 0.9, so only there does 0.2 more pass the value."""
    load = {"kind": "load", "demand": 10, "value": 1}
    local = {"name": "diesel", "kind": "generator", "cost_linear": 0.9, "bus": "b"}
    document = market(
        load | {"name": "near", "bus": "a"}, load | {"name": "far", "bus": "b"}, local
    )
    document["agents"][0] = GRID | {"bus": "a"}
    line = {"name": "ab", "from_bus": "a", "to_bus": "b", "reactance": 0.1, "limit": 4}
    document["network"] = {"buses": ["a", "b"], "lines": [line]}
    table = study(document, prices=[0.2])
    assert table[table.by == "bus"].reduction.tolist() == pytest.approx([0, 10], abs=1e-6)


def test_the_command_runs_across_processes_and_leaves_the_market_as_it_was():
    document = market(JOB | {"name": "=job"}, start="2025-01-15T15:00", power_unit="kW")
    flags = "--window", "17:00-19:00", "--out", "out"
    said = cli("flexibility", write(document), *flags)
    assert "from 17:00 on 2025-01-15 to 19:00 (periods 2 to 3)" in " ".join(said.split())
    assert [row["name"] for row in rows("flexibility")][-1] == "'=job"
    curve = summary()["flexibility"]["curve"]
    assert [row["price"] for row in curve] == [0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1]
    assert curve[-1]["energy"] == pytest.approx(2, abs=2e-3)
    assert "Load moved at each price (kW)" in Path("out/report.html").read_text()
    plain = in_process.results(in_process.scenario(document), "plain")
    assert summary("out/runs/run-1")["welfare"] == pytest.approx(plain["welfare"], rel=1e-6)


def test_a_market_that_does_not_clear_has_no_curve():
    with pytest.raises(gridbid.NotClearedError, match="cannot balance"):
        study(market({"name": "smelter", "kind": "load", "demand": 900}))


@pytest.mark.parametrize(
    ("window", "periods"),
    [
        ("4-8", (4, 8)),
        ((4, 8), (4, 8)),
        ("17:00 - 20:00", (10, 16)),
        ("17:00\u201320:00", (10, 16)),
        ("23:00 to 1:30", (22, 27)),
        ("22:00-24:00", (20, 24)),
        ("1:00-4:00", (26, 30)),  # The clocks go forward.
        ((time(17), time(20)), (10, 16)),
        ("2025-03-30T17:00,2025-03-30 20:00", (56, 62)),
        ("2025-03-29T16:00Z/2025-03-29T17:00Z", (10, 12)),
        ((datetime(2025, 3, 29, 12), 96), (0, 96)),
    ],
)
def test_a_window_is_read_as_people_write_it(window, periods):
    clock = {"start": "2025-03-29T12:00", "timezone": "Europe/Berlin", "step_minutes": 30}
    assert periods_of(window, Market(periods=96, **clock)) == periods


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "3"}, "give its beginning and its end"),
        ({"window": "4-2"}, "must hold at least one of the periods 0 to 5"),
        ({"window": "2-7"}, "must hold at least one"),
        ({"window": "2:30-4:00"}, "no period begins at 2:30"),
        ({"window": "2:00-9:00"}, "no period ends at 9:00"),
        ({"window": "5pm-8pm"}, "'5pm' is no period or time"),
        ({"window": "2025-01-01T01:00,3"}, "the market has no start"),
        ({"prices": [0]}, "numbers other than 0"),
        ({"prices": [float("nan")]}, "prices has nan"),
        ({"prices": range(1, 99)}, "give at most 50"),
        ({"agents": "jb"}, "there is no agent 'jb'"),
        ({"mode": "lookahead"}, "which lookahead mode does not have"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(options, message):
    with pytest.raises(InputError, match=message):
        study(market(JOB | {"name": "job"}), out="out", **options)
    assert not Path("out").exists()
