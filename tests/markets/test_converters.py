"""Agents on several buses, against arithmetic and the central solve."""

import math
import struct
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, column, in_process, quick_first, rows, run, seeds, write
from support.coupled_markets import coupled_market

import gridbid
from agent_client.bidding.host import Host
from gridbid.central import planner
from gridbid.runs.launcher import iso_config
from protocol import codec
from protocol.errors import InputError

COIN = {"states": ["mild", "cold"], "transition": [[0.5, 0.5], [0.5, 0.5]], "initial": "mild"}
BOILER = {"name": "boiler", "kind": "generator", "bus": "heat", "max_power": 99, "cost_linear": 50}


def sectors():
    return tomllib.loads((EXAMPLES / "sectors.toml").read_text())


def heating(periods=2, *others, **pump):
    """Power costs 30, and a boiler's heat 50. The homes need 12 of heat."""
    plant = {"name": "plant", "kind": "generator", "max_power": 99, "cost_linear": 30}
    pump = {"name": "pump", "kind": "converter", "bus": "power", "outputs": {"heat": 3}} | pump
    homes = {"name": "homes", "kind": "load", "bus": "heat", "demand": 12}
    return {
        "market": {"periods": periods},
        "network": {"buses": ["power", "heat"]},
        "agents": [pump, plant | {"bus": "power"}, BOILER, homes, *others],
    }


def cleared(market, **settings):
    """The power by terminal, the prices by bus, and the welfare, which the central solve shares."""
    built = in_process.scenario(market, **settings)
    outcome, entry = next(in_process.auctions(built))
    assert outcome.status == "cleared"
    welfare = in_process.welfare(entry) - in_process.social_cost(built, outcome, entry)
    assert welfare == pytest.approx(planner.optimum(built).welfare, rel=1e-5)
    assert entry.regret.sum() <= 1e-4 * abs(welfare)
    names = [entry.name for entry in iso_config(built).roster]
    power, prices = (a.reshape(-1, len(outcome.slots)) for a in (outcome.power, outcome.prices))
    return (
        dict(zip(names, power, strict=True)),
        dict(zip(built.network.buses, prices, strict=True)),
        welfare,
    )


def near(expected):
    return pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("pump", "taken", "heat_price"),
    [
        ({}, [4, 4], [10, 10]),
        ({"max_power": math.inf, "min_power": -math.inf}, [4, 4], [10, 10]),
        ({"max_power": [1, 9]}, [1, 4], [50, 10]),
        ({"cost_linear": 6, "cost_quadratic": [0, 1.5]}, [4, 4], [12, 16]),
        ({"outputs": {"heat": [0, 2]}, "max_power": 9}, [0, 6], [50, 15]),
        ({"outputs": {"heat": 0}, "max_power": 9}, [0, 0], [50, 50]),
        ({"outputs": {"heat": -1}, "min_power": -20, "max_power": 0}, [0, 0], [50, 50]),
        ({"outputs": {"heat": 3, "power": 0.5}}, [2, 2], [5, 5]),
        ({"outputs": {"power": 0.5}, "min_power": 2, "max_power": 9}, [1, 1], [50, 50]),
        ({"outputs": {"heat": [3, 2]}, "max_energy": 5}, [4, 1], [100 / 3, 50]),
        ({"initial_power": 0, "ramp_up": 1}, [1, 2], [50, 50]),
        ({"ramp_up": 1}, [4, 4], [10, 10]),
    ],
)
def test_a_heat_pump_on_paper(pump, taken, heat_price):
    power, prices, _ = cleared(heating(**pump))
    assert -power["pump"] == near(taken)
    assert ("pump -> heat" in power) == ("heat" in pump.get("outputs", ["heat"]))
    assert prices["heat"] == near(heat_price)


def test_it_runs_backwards_if_its_least_power_is_negative():
    market = heating(outputs={"heat": 0.5}, min_power=-8, max_power=8)
    market["agents"].append({"name": "town", "kind": "load", "bus": "power", "demand": 20})
    power, _, welfare = cleared(market)
    assert (power["pump"], power["pump -> heat"]) == (near([8, 8]), near([-4, -4]))
    assert welfare == near(-2 * (12 * 30 + 16 * 50))


def test_a_bus_with_only_a_store_and_converters():
    tank = {"name": "tank", "kind": "battery", "bus": "tank", "max_power": 99, "capacity": 99}
    outlet = {"name": "outlet", "kind": "converter", "bus": "tank", "outputs": {"heat": 0.8}}
    market = heating(
        2, tank | {"initial_energy": 0}, outlet, outputs={"tank": 3}, max_power=[20, 0]
    )
    market["network"]["buses"].append("tank")
    power, prices, _ = cleared(market)
    assert power["pump"] == near([-10, 0])
    assert (prices["tank"], prices["heat"]) == (near([10, 10]), near([12.5, 12.5]))


def test_an_output_that_no_one_takes_stops_it_at_a_negative_price():
    market = heating(outputs={"heat": 3, "ash": 0.5}, max_power=9)
    market["network"]["buses"].append("ash")
    power, prices, _ = cleared(market)
    assert power["pump"] == near([0, 0])
    assert prices["ash"] == pytest.approx([-(3 * 50 - 30) / 0.5] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("emissions", "taken", "heat_price"),
    [({"price": 60}, 8, 20), ({"price": 300}, 0, 50), ({"cap": 1.5}, 3, 50)],
)
def test_its_emissions_count_what_it_takes_in(emissions, taken, heat_price):
    market = heating(emissions=0.5, max_power=9) | {"emissions": emissions}
    market["agents"].reverse()
    power, prices, _ = cleared(market)
    assert -power["pump"].sum() == near(taken)
    assert prices["heat"].max() == near(heat_price)


def test_regret_is_what_the_whole_converter_forgoes():
    built = in_process.scenario(heating(1, max_power=9), max_rounds=2)
    outcome, entry = next(in_process.auctions(built))
    margin = 3 * outcome.prices[1] - outcome.prices[0]
    assert outcome.status == "not_cleared"
    forgone = max(9 * margin, 0) + margin * outcome.power[0]
    assert forgone > 1e-3
    assert entry.regret[:2] == pytest.approx([forgone, 0])


def test_a_shortage_behind_a_converter_is_proved():
    market = heating(max_power=[9, 3])
    market["agents"].remove(BOILER)
    outcome, _ = next(in_process.auctions(in_process.scenario(market)))
    assert outcome.status == "infeasible"
    assert outcome.surplus == near([0, 0, 0, -3])


@pytest.mark.parametrize("limit", quick_first(1, [None, 9]))
@pytest.mark.parametrize("mode", ["policy", "lookahead", "policy-lookahead", "greedy"])
def test_every_mode_follows_an_uncertain_efficiency(mode, limit):
    market = heating(4, outputs={"heat": {"by_state": {"mild": 3, "cold": 2}}}, max_power=limit)
    market["uncertainty"] = COIN | {"realized": ["mild", "cold", "cold", "mild"]}
    (welfare,) = in_process.played(in_process.scenario(market, mode=mode, lookahead=2))
    assert welfare == pytest.approx(-30 * (4 + 6 + 6 + 4), rel=1e-5)


def test_a_frozen_price_does_not_send_an_unlimited_converter_to_infinity():
    """In the tail, heat keeps the mean price of periods when the pump was worse."""
    market = heating(6, outputs={"heat": [1, 1, 2, 4, 4, 4]}, ramp_down=50)
    built = in_process.scenario(market, mode="lookahead", lookahead=2)
    assert in_process.played(built) == [pytest.approx(-30 * (12 + 12 + 6 + 9), rel=1e-5)]


def test_the_subgradient_method():
    market = heating(1, max_power=9, cost_quadratic=1.5)
    market["agents"][1] |= {"cost_linear": 0, "cost_quadratic": 3}
    _, prices, _ = cleared(market, method="subgradient", step_size=0.3)
    assert (prices["power"], prices["heat"]) == (near([24]), near([12]))


@pytest.mark.parametrize("seed", seeds(quick=4, slow=30, campaign=400))
def test_random_coupled_market(seed):
    built = in_process.scenario(coupled_market(seed))
    if planner.optimum(built).status == "infeasible":  # A store that leaks may have no supply.
        assert next(in_process.auctions(built))[0].status == "infeasible"
    else:
        assert in_process.gap_to_planner(built)[1] <= 1e-5


def test_no_message_holds_a_cost_a_limit_or_an_efficiency(monkeypatch):
    secrets = {"max_power": 87.654321, "cost_linear": 1.2345678, "ramp_up": 45.678912}
    built = in_process.scenario(heating(outputs={"heat": 2.7182818}, **secrets))
    sent, answer = [], Host.answer

    def overheard(host, call):
        reply = answer(host, call)
        sent.extend([codec.encode(call), codec.encode(reply)])
        return reply

    monkeypatch.setattr(Host, "answer", overheard)
    outcome, _ = in_process.clear(built)
    traffic, given = b"".join(sent), repr(iso_config(built))
    assert struct.pack("<d", outcome.power[0]) in traffic
    for secret in (*secrets.values(), 2.7182818):
        assert str(secret) not in given
        for form in ("<d", ">d"):
            assert struct.pack(form, secret) not in traffic
            assert struct.pack(form, -secret) not in traffic


def test_the_example_on_paper():
    found = run(EXAMPLES / "sectors.toml", "--check", "--processes", 2)
    assert (found["agents"], found["central"]["agrees"]) == (9, True)
    assert found["welfare"] == pytest.approx(-6720, rel=1e-5)
    assert found["certificate"]["regret"] < 0.1
    assert column("prices", "price", bus="heat") == near([10, 40])
    assert column("dispatch", "power", agent="chp") == near([0, -50])
    assert column("dispatch", "power", agent="chp -> power") == near([0, 20])
    settled = {row["agent"]: row for row in rows("settlement")}
    assert list(settled) == [agent["name"] for agent in sectors()["agents"]]
    chp = settled["chp"]
    assert (chp["bus"], chp["kind"]) == ("gas", "converter")
    figures = [float(chp[key]) for key in ("energy", "payment", "utility", "surplus")]
    assert figures == pytest.approx([-10, 20 * 100 + 20 * 40 - 50 * 25, -100, 1450], rel=1e-4)


def test_efficiencies_from_files_and_pandas_are_saved():
    """The buses have names that are keys elsewhere in a scenario."""
    Path("cop.csv").write_text("cop\n3\n2\n")
    market = gridbid.Scenario(2, start="2024-01-01T00:00", network={"buses": ["a", "file", 7]})
    later_first = pd.Series([0.2, 0.1], pd.to_datetime(["2024-01-01 01:00", "2024-01-01 00:00"]))
    outputs = {"file": {"file": "cop.csv", "column": "cop"}, 7: later_first}
    market.add("pump", "converter", bus="a", outputs=outputs).save("saved.toml")
    assert gridbid.load("saved.toml").agent("pump")["outputs"] == {"file": [3, 2], "7": [0.1, 0.2]}
    Path("cop.csv").write_text("cop\n3\n2e13\n")
    with pytest.raises(InputError, match=r"outputs\.file.*cop\.csv: line 3"):
        market.save("again.toml")


@pytest.mark.slow
def test_a_sweep_over_an_efficiency():
    swept = gridbid.sweep(
        gridbid.load(write(heating())), {"pump.outputs": [{"heat": 2}, {"heat": 4}]}
    )
    assert np.array(swept.welfare) == pytest.approx([-360, -180], rel=1e-5)


FLEET = {"name": "f", "kind": "fleet", "bus": "heat", "devices": [{"kind": "converter"}]}


@pytest.mark.parametrize(
    ("market", "refusal"),
    [
        (
            heating(outputs={"haet": 3}),
            "outputs: 'haet' is not in the network; did you mean 'heat'",
        ),
        (heating(outputs={}), "outputs: has 0 values"),
        (heating(outputs=3), "outputs: is 3; give a table"),
        (heating(outputs={"heat": [3]}), r"outputs\.heat: has 1 values"),
        (heating(outputs={"heat": math.nan}), r"outputs\.heat: is nan"),
        (heating(outputs={7: 1, "7": 2}), r"outputs\.7: is given twice"),
        (heating(bus=None), "bus: is missing"),
        (heating(reserves={"spin": {}}), "reserves: a converter cannot hold them"),
        (heating(uncertainty=COIN), "uncertainty: a converter cannot have its own chain"),
        (heating(emissions=1, min_power=-1), "emissions: counts energy taken in"),
        (heating(2, FLEET), "devices 1: kind: a fleet is at one bus"),
        (heating(2, BOILER | {"name": "pump -> heat"}), "is called 'pump -> heat', as is another"),
        ({"market": {"periods": 2}, "agents": heating()["agents"][:1]}, r"has no \[network\]"),
        (heating() | {"market": {"periods": 2, "mode": "free-storage"}}, "free-storage cannot"),
        (heating(max_energy=1) | {"market": {"periods": 2, "mode": "greedy"}}, "max_energy: lim"),
    ],
)
def test_refusals(market, refusal):
    with pytest.raises(InputError, match=refusal):
        in_process.scenario(market)
