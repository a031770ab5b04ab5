"""Rolling runs: stalls, limits beyond the window, and reservoirs."""

import tomllib

import numpy as np
import pytest
from support import FAULTS, cli, column, in_process, run, summary, write

import gridbid


def fault(name):
    return tomllib.loads((FAULTS / f"clearing/{name}.toml").read_text())


def dispatch(built, row):
    played = [outcome for outcome, _ in in_process.auctions(built) if outcome.path == 0]
    assert [outcome.status for outcome in played] == ["cleared"] * built.market.periods
    return [outcome.power[row] for outcome in played]


@pytest.mark.parametrize(
    "name", ["a", *(pytest.param(name, marks=pytest.mark.slow) for name in "bc")]
)
def test_an_island_does_not_stall(name):
    outcomes = [
        o for o, _ in in_process.auctions(in_process.scenario(fault(f"island-stalls/{name}")))
    ]
    assert [outcome.status for outcome in outcomes] == ["cleared"] * 49
    assert max(outcome.rounds for outcome in outcomes) < 400


@pytest.mark.parametrize("mode", ["lookahead", "policy-lookahead", "greedy"])
def test_a_plant_ramps_down_in_time_for_an_outage(mode):
    built = in_process.scenario(fault("rolling-outage-exit-2/scenario"), mode=mode)
    assert dispatch(built, 0) == pytest.approx([80, 80, 80, *range(70, -1, -10), 0], abs=1e-3)
    assert in_process.played(built) == pytest.approx([-14_000], rel=1e-5)


@pytest.mark.parametrize("fleet", [False, True])
def test_a_plant_ramps_up_in_time_for_a_minimum(fleet):
    market = fault("rolling-outage-exit-2/scenario")
    coal = {"kind": "generator", "min_power": [0] * 11 + [60], "max_power": 100, "ramp_up": 10}
    coal |= {"cost_linear": 90, "initial_power": 0}
    if fleet:
        coal |= {"count": 2, "min_power": [0] * 11 + [30], "ramp_up": {"each": [5, 5]}}
        coal = {"kind": "fleet", "devices": [coal]}
    market["agents"][0] = {"name": "coal", **coal}
    assert dispatch(in_process.scenario(market), 0) == pytest.approx(
        [0] * 6 + [10, 20, 30, 40, 50, 60], abs=1e-3
    )


def with_a_rare_event(field, usual, rare):
    market = fault("rolling-outage-exit-2/scenario")
    market["agents"][0] |= {"max_power": 100, field: {"by_state": {"usual": usual, "rare": rare}}}
    market["uncertainty"] = {"states": ["usual", "rare"], "initial": "usual"}
    market["uncertainty"] |= {"transition": [[0.99, 0.01], [0, 1]]}
    market["uncertainty"] |= {"realized": ["usual"] * 6 + ["rare"] * 6}
    return market


def test_an_outage_that_no_window_saw_overrides_the_ramp():
    power = dispatch(in_process.scenario(with_a_rare_event("max_power", 100, 0)), 0)
    assert power[5] > 50
    assert power[6:] == pytest.approx([0] * 6, abs=1e-3)


def test_a_minimum_that_no_window_saw_is_not_called_bad_input():
    market = with_a_rare_event("min_power", 0, 60)
    market["agents"][0] |= {"ramp_up": 10, "cost_linear": 90, "initial_power": 0}
    said = cli("run", write(market), "--out", "out", "--processes", 1, "--no-report", code=3)
    assert "raise --lookahead or --tail" in said
    assert (summary()["status"], summary()["committed_periods"]) == ("not_cleared", 6)


def test_a_reservoir_passes_its_inflow_in_greedy_mode():
    found = run(FAULTS / "clearing/greedy-hydro-spills/scenario.toml", "--processes", 1)
    assert found["welfare"] == pytest.approx(0, abs=1e-2)
    assert column("states", "value") == pytest.approx([100] * 4)


def test_in_greedy_mode_inflow_that_no_one_needs_is_stored():
    market = fault("greedy-hydro-spills/scenario")
    market["agents"][0]["initial_energy"] = 50
    market["agents"][2]["demand"] = [4, 30, 4, 30]
    assert dispatch(in_process.scenario(market), 0) == pytest.approx([4, 10, 4, 10], abs=1e-3)


def test_the_greedy_baseline_of_a_reservoir_is_its_inflow():
    demand = 100 + 40 * np.sin(np.arange(72) / 24 * 2 * np.pi)
    market = gridbid.Scenario(72).add("load", "load", demand=demand)
    market.add("gas", "generator", max_power=200, cost_linear=40, cost_quadratic=0.2)
    hydro = {"max_power": 80, "max_charge": 0, "capacity": 20_000, "initial_energy": 10_000}
    market.add("hydro", "battery", inflow=32, **hydro)
    table = gridbid.compare(market, ["plan", "greedy"], processes=1)
    assert table.welfare.tolist() == pytest.approx([-262_547, -273_946], abs=1)
