"""Aggregators that bid for many devices at once."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, in_process, pair

import gridbid
from agent_client.native import threads
from gridbid.central import planner


def small(**market):
    document = tomllib.loads((EXAMPLES / "fleet.toml").read_text())
    document["market"] |= market
    document["agents"][0]["devices"] += [
        {
            "kind": "deferrable_load",
            "max_power": {"uniform": [2, 3]},
            "start": {"integers": [0, 5]},
            "end": 12,
            "energy": 5,
        },
        {
            "kind": "generator",
            "max_power": {"uniform": [1, 3]},
            "cost_linear": {"normal": [0.15, 0.02]},
            "ramp_up": 0.5,
        },
        {
            "kind": "load",
            "demand": {"uniform": [0, 1], "of": list(range(24))},
            "value": {"choice": [0.1, 2]},
        },
        {"kind": "renewable", "available": 2},
        {"kind": "grid", "price": {"uniform": [0.1, 0.2]}, "max_import": 3},
    ]
    for batch in document["agents"][0]["devices"]:
        batch["count"] = 4
    return document


def test_a_fleet_matches_the_planner(monkeypatch):
    monkeypatch.setattr(threads, "CELLS_PER_THREAD", 100)
    built = in_process.scenario(small())
    outcome, welfare = in_process.clear(built)
    assert outcome.power.shape == (4 * 24,)
    assert welfare == pytest.approx(planner.optimum(built).welfare, rel=1e-5)


@pytest.mark.parametrize("mode", ["lookahead", "greedy"])
def test_a_fleet_plays_as_its_devices_would_apart(mode):
    together = in_process.scenario(small(mode=mode, lookahead=6, tolerance=1e-8))
    devices = [device for batch in together.agents[0].batches for device in batch]
    agents = [*devices, *together.agents[1:]]
    apart = replace(together, agents=agents, document={"agents": [{}] * len(agents)})
    assert in_process.played(together) == pytest.approx(in_process.played(apart), rel=1e-5)


def test_members_that_cancel_out_are_still_settled():
    """A seller and a buyer whose first bids add up to nothing, at one price."""
    devices = [
        {"kind": "generator", "count": 1, "max_power": 10, "cost_linear": 1},
        {"kind": "generator", "count": 1, "min_power": -10, "max_power": 0, "cost_linear": 3},
    ]
    market = {
        "market": {"periods": 1},
        "agents": [{"name": "f", "kind": "fleet", "devices": devices}],
    }
    assert in_process.clear(in_process.scenario(market))[1] == pytest.approx(20, rel=1e-5)


def test_a_table_of_devices():
    Path("plants.csv").write_text(
        "Model;Max power;cost_linear\n;MW;EUR\nold;4,5;3\nnew;4,5;1\nspare;9;7\nTotal;18;0\n"
    )
    market = gridbid.Scenario(1).add("load", "load", demand=10)
    market.add("plants", "fleet", devices=[{"kind": "generator", "table": "plants.csv"}])
    market.save("saved.toml")
    Path("plants.csv").unlink()
    assert gridbid.run("saved.toml").welfare == pytest.approx(-(4.5 + 13.5 + 7), rel=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_one_bad_device_among_many_is_found(seed):
    rng = np.random.default_rng(seed)
    capacity, row = rng.uniform(5, 10, 500), int(rng.integers(500))
    initial = capacity * rng.uniform(0, 1, 500)
    initial[row] = capacity[row] * 1.0001
    batch = {"kind": "battery", "count": 500, "max_power": {"uniform": [1, 2]}}
    batch |= {"capacity": {"each": capacity.tolist()}, "initial_energy": {"each": initial.tolist()}}
    market = pair()
    market["agents"].append({"name": "f", "kind": "fleet", "devices": [batch]})
    with pytest.raises(gridbid.InputError, match=f"devices 1, device {row + 1}: initial_energy"):
        in_process.scenario(market)


def test_fleets_past_their_limit_are_refused():
    market = pair(24)
    batch = {"kind": "battery", "count": 550_000, "max_power": 1, "capacity": 2}
    batch["initial_energy"] = 1
    market["agents"] += [{"name": name, "kind": "fleet", "devices": [batch]} for name in "ab"]
    with pytest.raises(gridbid.InputError, match=r"26,400,000 nodes .* limit of 25,000,000"):
        in_process.scenario(market)
