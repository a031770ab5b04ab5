"""Agents that users write in cvxpy."""

import sys
import textwrap
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from support import (
    CASES,
    EXAMPLES,
    GRIDBID,
    call,
    cli,
    column,
    in_process,
    pair,
    quick_first,
    run,
    write,
)
from support.random_markets import random_market

import gridbid
from agent_client.custom.participant import Custom
from gridbid.central import planner

BATTERY = """
import gridbid

class Battery(gridbid.Agent):
    max_power: float
    capacity: float
    initial_energy: float
    charge_efficiency: float = 1
    discharge_efficiency: float = 1
    wear_cost: float = 0

    def model(self, m):
        charge, discharge = m.variable(low=0), m.variable(low=0)
        energy, before = m.state("energy", self.initial_energy, low=0, high=self.capacity)
        stored = charge * self.charge_efficiency - discharge / self.discharge_efficiency
        refill = m.periods_left * m.hours * self.max_power * self.charge_efficiency
        m.require(energy == before + m.hours * stored, charge + discharge <= self.max_power)
        m.require(energy + refill >= self.initial_energy)
        m.inject(discharge - charge)
        m.utility(-self.wear_cost * discharge)
"""


@pytest.mark.parametrize(
    ("case", "flags"),
    quick_first(
        1,
        [
            ("town", ()),
            ("town-cheap", ()),
            ("town-wind", ()),
            ("town", ("--mode", "lookahead", "--lookahead", 8)),
        ],
    ),
)
def test_a_copy_of_the_battery_gives_the_same_welfare(case, flags):
    Path("mine.py").write_text(BATTERY)
    text = (CASES / f"{case}.toml").read_text()
    Path("copy.toml").write_text(text.replace('"battery"', '"mine.py:Battery"'))
    built_in = run(CASES / f"{case}.toml", *flags, out="built-in")
    assert run("copy.toml", "--check", *flags)["welfare"] == pytest.approx(
        built_in["welfare"], rel=1e-5
    )


@pytest.mark.parametrize("seed", quick_first(3, [31, 333, 449, 15, 32, 226]))
def test_copies_in_random_markets(seed):
    """These have prices of zero, full or zero-size stores, and large units."""
    Path("mine.py").write_text(BATTERY)
    market = random_market(seed, uncertain=seed % 4 == 0)
    for agent in market["agents"]:
        if agent["kind"] == "battery":
            for field in ("final_energy", "self_discharge", "inflow", "max_charge"):
                agent.pop(field, None)
    expected = in_process.clear(in_process.scenario(market))[1]
    for agent in market["agents"]:
        agent["kind"] = agent["kind"].replace("battery", "mine.py:Battery")
    outcome, welfare = in_process.clear(in_process.scenario(market))
    assert (outcome.status, welfare) == ("cleared", pytest.approx(expected, rel=1e-5))
    assert planner.optimum(in_process.scenario(market)).welfare == pytest.approx(expected, rel=1e-5)


def test_the_building_matches_its_central_optimum():
    found = run("example:building", "--check")
    assert found["welfare"] == pytest.approx(found["central"]["welfare"], rel=1e-5)
    assert len(column("states", "value", agent="office")) == 48


class Shopper(gridbid.Agent):
    taste: gridbid.Series

    def model(self, m):
        bought = m.variable(low=0)
        m.inject(-bought)
        m.utility(cp.multiply(np.square(self.taste), cp.log(bought)))


class Endless(gridbid.Agent):
    cost = 8

    def model(self, m):
        power = cp.Variable(m.steps, nonneg=True)
        m.inject(power)
        m.utility(-self.cost * power)


@pytest.mark.parametrize("mode", ["plan", "lookahead"])
def test_log_utility_numpy_on_series_and_no_limits(mode):
    """The shopper's marginal utility is taste^2 / power, and the endless plant caps prices at 8."""
    market = gridbid.Scenario(4, mode=mode, lookahead=2).add(
        "shopper", Shopper, taste=[2, 4, 12, 6]
    )
    market.add("plant", "generator", cost_quadratic=0.5).add("endless", Endless)
    assert gridbid.run(market, check=True).prices.price.tolist() == pytest.approx(
        [2, 4, 8, 6], rel=1e-4
    )


class Quota(gridbid.Agent):
    def model(self, m):
        draw = m.variable(0, 9)
        m.require(cp.sum(draw) == 12)
        m.inject(-draw)
        m.utility(-cp.max(draw) * np.ones(m.steps))


def test_a_total_over_steps_serves_a_plan_and_is_refused_in_a_window():
    market = gridbid.Scenario(4).add("quota", Quota).add("plant", "generator", cost_linear=2)
    assert gridbid.run(market, check=True).summary["central"]["welfare"] == pytest.approx(-36)
    with pytest.raises(gridbid.InputError, match="only one window"):
        gridbid.run(market, mode="lookahead", lookahead=2)


def test_it_is_compiled_once_for_each_shape_of_window(monkeypatch):
    market = pair(30, mode="lookahead", lookahead=3, tail=0, tolerance=1e-4)
    building = {
        "name": "b",
        "kind": f"{EXAMPLES / 'building.py'}:Building",
        "outdoor": list(range(-9, 21)),
    }
    built, calls = in_process.scenario(market | {"agents": [*market["agents"], building]}), []
    monkeypatch.setattr(Custom, "state", lambda *a, real=Custom.state: calls.append(1) or real(*a))
    assert len(in_process.played(built)) == 1
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("m.utility(cp.square(x))", "line 7: this utility is not concave"),
        ("m.require(cp.square(x) >= 1)", "line 7: this constraint is not convex"),
        ("m.inject(cp.square(x))", "line 7: power must be linear"),
        ("m.require(cp.Variable(m.steps, boolean=True) <= x)", "line 7: integer"),
        ("m.utility(-cp.sum_squares(x))", "line 7: one utility for the whole run"),
        ("m.inject(cp.sum(x))", "line 7: power must have one entry a step"),
        ("m.utility(m.period * x)", "line 7: * between two vectors"),
        ("1 / 0", "line 7: ZeroDivisionError"),
        ("x +", "line 7: SyntaxError"),
        ("m.require(x >= 2)", "cannot meet its own constraints"),
        ("m.require(x[1:] <= x[:-1])", "line 7: slices, sums and maxima"),
        ("m.utility(x - cp.max(x))", "line 7: slices, sums and maxima"),
        ("m.require(x <= cp.Variable())", "line 7: slices, sums and maxima"),
        ("m.require(x <= m.period.cumsum())", "line 7: slices, sums and maxima"),
        (
            "m.require(x <= __import__('numpy').roll(m.period + 1, 1))",
            "line 7: slices, sums and maxima",
        ),
    ],
)
def test_mistakes_name_the_agent_and_the_line(line, words):
    source = "import cvxpy as cp, gridbid\nclass Mine(gridbid.Agent):\n  def model(self, m):\n"
    Path("mine.py").write_text(f"{source}    x = m.variable(0, 1)\n    m.inject(x)\n\n    {line}\n")
    market = pair() | {
        "uncertainty": {"states": ["a", "b"], "transition": [[0.5, 0.5]] * 2, "initial": "a"}
    }
    market["agents"].append({"name": "mine", "kind": "mine.py:Mine"})
    with pytest.raises(gridbid.InputError) as refusal:
        in_process.clear(in_process.scenario(market))
    assert "agent 'mine'" in str(refusal.value)
    assert words in str(refusal.value)


def test_fields_are_checked_and_the_iso_never_loads_the_code():
    Path("mine.py").write_text(BATTERY + "import os\nprint('loaded by', os.getpid(), flush=True)\n")
    market = pair()
    market["agents"].append(
        {
            "name": "mine",
            "kind": "mine.py:Battery",
            "max_power": 1,
            "capacty": 2,
            "initial_energy": 0,
        }
    )
    assert "did you mean 'capacity'" in cli("run", write(market), code=2)
    market["agents"][2]["capacity"] = market["agents"][2].pop("capacty")
    said = cli("run", write(market), "--no-report", program=GRIDBID)
    assert said.count("loaded by") == 2  # The launcher, and its agent.
    cli("convert", "market.toml", "--out", "elsewhere/market.toml")
    assert run("elsewhere/market.toml")["status"] == "cleared"


def test_a_script_with_no_main_guard_and_a_class_of_its_own():
    script = """
    print("top")
    market = gridbid.Scenario(2).add("load", "load", demand=[4, 8])
    market.add("plant", "generator", cost_quadratic=0.5)
    market.add("store", Battery, max_power=9, capacity=9, initial_energy=0)
    print(gridbid.run(market).prices.price.round(3).tolist())
    """
    Path("script.py").write_text(BATTERY + textwrap.dedent(script))
    assert call(sys.executable, "script.py") == "top\n[6.0, 6.0]\n"
    # As in a notebook, where a class has no file.
    assert call(sys.executable, "-", input=Path("script.py").read_text()) == "top\n[6.0, 6.0]\n"
