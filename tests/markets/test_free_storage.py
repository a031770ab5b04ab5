"""The relaxation that balances only on long-run average."""

import tomllib

import numpy as np
import pytest
from support import EXAMPLES, FAULTS, column, in_process, quick_first, run, write
from support.random_markets import device

from gridbid.central import planner
from protocol.errors import InputError

WEATHER = {"states": ["calm", "windy"], "transition": [[0.8, 0.2], [0.2, 0.8]], "initial": "calm"}
PLANT = {"name": "plant", "kind": "generator", "min_power": -100, "cost_quadratic": 0.5}


def relaxed(agents, periods=10, **settings):
    market = {"market": {"periods": periods, "mode": "free-storage"}, "uncertainty": WEATHER}
    return in_process.scenario(market | {"agents": agents}, **settings)


def test_a_battery_on_paper():
    """It fills on the first windy hour and empties on the first calm one: a fifth of such hours."""
    load = {"name": "load", "kind": "load", "demand": {"by_state": {"calm": 20, "windy": 4}}}
    store = {
        "name": "store",
        "kind": "battery",
        "max_power": 10,
        "capacity": 10,
        "initial_energy": 10,
    }
    outcome, welfare = in_process.clear(relaxed([load, PLANT, store]))
    assert outcome.prices == pytest.approx([18, 6], rel=1e-5)
    assert welfare == pytest.approx(-(18**2 + 6**2) / 4, rel=1e-5)


@pytest.mark.parametrize("seed", quick_first(2, range(12)))
def test_agrees_with_a_central_solve_and_plays_as_it_bid(seed):
    rng, agents = np.random.default_rng(seed), [PLANT]
    public = {"periods": 1, "step_minutes": 60, "uncertainty": WEATHER}
    for kind in ("load", "renewable", "generator", "battery", "thermal_load", "grid"):
        agents.append(device(rng, public, kind, 5.0, 4.0, kind))

    def constant(value):
        if isinstance(value, dict):
            return {key: constant(item) for key, item in value.items()}
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    agents[5]["max_power"] *= 2  # So that the room can hold its temperature in every state.
    built = relaxed([constant(agent) for agent in agents], periods=20_000)
    (bid, entry), (played, ledger) = in_process.auctions(built)
    assert bid.status == "cleared"
    assert in_process.welfare(entry) == pytest.approx(
        planner.optimum(built).welfare, rel=1e-5, abs=1e-4
    )
    power, states = played.power.reshape(len(agents), -1), played.slots.state
    means = np.array([power[:, states == state].mean(axis=1) for state in (0, 1)]).T
    assert means.ravel() == pytest.approx(bid.power, abs=0.15)
    assert (
        in_process.welfare(ledger) / 20_000
        > in_process.welfare(entry) - 0.03 * np.abs(entry.utility).sum()
    )


def test_a_room_that_runs_away_is_refused():
    room = {"name": "room", "kind": "thermal_load", "heat_gain": 2, "cooling": 1, "max_power": 1}
    with pytest.raises(InputError, match="'room': found no policy"):
        in_process.clear(relaxed([PLANT, room | {"comfort": [20, 24], "initial_temperature": 22}]))


@pytest.mark.slow
def test_it_bounds_a_balanced_mode():
    market = tomllib.loads((EXAMPLES / "free-storage.toml").read_text())
    market["market"]["periods"] = 300
    bound = in_process.played(in_process.scenario(market))[0]
    balanced = in_process.played(
        in_process.scenario(market, mode="policy-lookahead", lookahead=3, tolerance=1e-4)
    )[0]
    assert balanced < bound < 0.7 * balanced


def test_a_finer_grid_gives_a_little_more():
    market = tomllib.loads((EXAMPLES / "free-storage.toml").read_text())
    found = []
    for points in (11, 41, 81):  # Each grid holds the points of the one before.
        market["agents"][2]["state_points"] = points
        found.append(in_process.clear(in_process.scenario(market))[1])
    assert found == sorted(found)
    assert found[1] == pytest.approx(found[2], rel=1e-3)


@pytest.mark.slow
def test_private_imbalance_per_agent_shrinks_with_the_crowd():
    own = {"states": ["off", "on"], "transition": [[0.5, 0.5]] * 2, "initial": "off"}
    home = {"kind": "load", "uncertainty": own, "demand": {"by_private_state": {"off": 0, "on": 2}}}
    for count in (4, 64):
        agents = [PLANT, *(home | {"name": f"home {k}"} for k in range(count))]
        market = write({"market": {"periods": 2000, "mode": "free-storage"}, "agents": agents})
        found = run(market, "--processes", 2, "--overwrite", "--check")
        assert column("prices", "price") == pytest.approx([count], rel=1e-5)
        assert found["paths"]["rms_imbalance"]["mean"] / count == pytest.approx(
            count**-0.5, rel=0.1
        )


@pytest.mark.parametrize("points", [100, pytest.param(708, marks=pytest.mark.slow)])
def test_a_fine_grid(points):
    market = tomllib.loads((FAULTS / "clearing/free-storage-slow/s.toml").read_text())
    market["agents"][2]["state_points"] = points
    built = in_process.scenario(market)
    assert any("may take" in note for note in built.notes) == (points == 708)
    assert in_process.clear(built)[0].prices == pytest.approx([0.101] * 2, rel=1e-5)
