"""Trips, derates and planned outages, against arithmetic, a central MILP and an audit."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import FAULTS, column, in_process, rows, seeds
from support.outage_markets import outage_market
from support.unit_audit import audit_units

from agent_client.devices.outages import ForcedOutages
from gridbid import importers
from gridbid.central import planner
from gridbid.report.commitment import who_is_on
from gridbid.report.data import ResultTables
from gridbid.results.figures import figures
from gridbid.scenario.building import build
from protocol.errors import InputError, ShortSightError
from protocol.market import Market

MODES = ["plan", "lookahead", "greedy", "two-settlement"]


def fault(name):
    (path,) = (FAULTS / "units" / name).glob("*.toml")
    return tomllib.loads(path.read_text())


def run(market, out="out", *, check=False, **settings):
    built = in_process.scenario(market, **settings)
    found = in_process.results(built, out)
    assert found["status"] == "cleared"
    audit_units(market, out)
    assert not check or planner.check(built, found)["agrees"]
    return found


def town(most, mode="plan", rules=None, **coal):
    """Coal costs 20 and gas 80. The town needs 80."""
    periods = len(most["actual"] if isinstance(most, dict) else most)
    fields = {"min_power": 40, "max_power": most, "cost_linear": 20, "initial_power": 80}
    agents = [
        {"name": "town", "kind": "load", "demand": 80, "value": 1000},
        {"name": "coal", "kind": "generator", "commitment": rules or {}} | fields | coal,
        {"name": "gas", "kind": "generator", "max_power": 100, "cost_linear": 80},
    ]
    window = {"lookahead": 1} if mode in ("lookahead", "two-settlement") else {}
    return {"market": {"periods": periods, "mode": mode, "gap": 1e-5} | window, "agents": agents}


def coal():
    return pytest.approx(column("dispatch", "power", agent="coal"), abs=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_a_trip_overrides_the_minimum_time_and_the_shutdown_limit(mode):
    found = run(fault("forced-outage"), mode=mode, check=True)
    assert found["welfare"] == pytest.approx(-(160 * 20 + 160 * 80), rel=1e-5)
    assert [(row["period"], row["kind"]) for row in rows("outages")] == [
        ("2", "forced"),
        ("3", "forced"),
    ]
    assert found["commitment"]["outage_hours"] == {"planned": 0, "forced": 2, "derated": 0}
    assert ("Outage hours", "2 forced") in figures(found)
    _, listed = who_is_on(ResultTables(Path("out")), found)
    assert list(zip(*listed.columns.values(), strict=True)) == [("coal", "forced", 2, 3)]


@pytest.mark.parametrize(
    ("fixed", "covered", "uplift"), [(0, None, 0), (0, True, 9600), (2000, None, 800)]
)
def test_uplift_covers_a_buy_back_during_an_outage_only_if_asked(fixed, covered, uplift):
    """Coal sold 320 at 20 a day ahead, made 160, and buys back the rest at 80."""
    market = fault("forced-outage")
    market["agents"][1]["cost_fixed"] = fixed
    run(market, outage_uplift=covered)
    (own,) = (row for row in rows("settlement") if row["agent"] == "coal")
    assert float(own["real_time_payment"]) == pytest.approx(-12_800, rel=1e-5)
    assert float(own["uplift"]) == pytest.approx(uplift, abs=0.1)
    assert float(own.get("outage_buy_back", 0)) == pytest.approx(12_800 * (not covered), abs=0.1)
    assert float(own["surplus"]) == pytest.approx(-9600 - 2 * fixed + uplift, abs=0.1)


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("is_unit", [True, False])
def test_a_derate_overrides_the_ramp_only_as_far_as_it_must(mode, is_unit):
    most = {"forecast": 100, "actual": [100, 50, 100, 100]}
    market = town(most, mode, {"must_run": True}, ramp_up=10, ramp_down=10)
    if not is_unit:
        del market["agents"][1]["commitment"]
    run(market, check=True)
    assert coal() == [80, 50, 60, 70]
    if is_unit and mode == "two-settlement":
        assert column("settlement", "outage_buy_back", agent="coal") == pytest.approx([30 * 80])


def test_a_derated_unit_bears_the_buy_back_of_energy_and_reserve_above_its_limit():
    """It sold 80 of energy and 20 of reserve. At 70, it keeps the reserve and buys back 30."""
    most = {"forecast": 100, "actual": [100, 70]}
    market = town(most, "two-settlement", reserves={"spin": {"max": 20}})
    market["reserves"] = [{"name": "spin", "requirement": 20, "shortage_cost": 500}]
    run(market)
    assert column("settlement", "outage_buy_back", agent="coal") == pytest.approx([30 * 80], 1e-4)
    market["reserves"][0]["shortage_cost"] = 50  # Now it gives up the reserve, and 10 of energy.
    run(market, "cheap")
    bought = column("settlement", "outage_buy_back", "cheap", agent="coal")
    assert bought == pytest.approx([10 * 80 + 20 * 50], rel=1e-4)


def test_a_planned_derate_inside_a_day_ahead_step_earns_no_uplift():
    market = town([100, 0, 100, 0], "two-settlement", min_power=0)
    market["market"]["day_ahead_step_minutes"] = 120
    market["agents"][0]["demand"] = 40
    run(market)
    assert column("settlement", "outage_buy_back", agent="coal") == pytest.approx([80 * 80], 1e-4)
    assert column("settlement", "uplift", agent="coal") == pytest.approx([0], abs=0.1)


@pytest.mark.parametrize("mode", MODES)
def test_a_derate_below_the_minimum_is_an_outage(mode):
    run(town([100, 30, 100], mode), check=True)
    assert coal() == [80, 0, 80]
    assert [row["kind"] for row in rows("outages")] == ["planned"]


@pytest.mark.parametrize("mode", MODES)
def test_a_must_run_unit_is_on_whenever_its_outages_and_its_rules_allow(mode):
    """It waits out its minimum down time, and does not start for two hours between outages."""
    rules = {"must_run": True, "min_down_hours": 2, "min_up_hours": 3, "shutdown_power": 50}
    most = [100, 100, 0, 100, 100, 100, 0, 100, 100, 100]
    run(town(most, mode, rules, cost_linear=90), check=True)
    assert column("commitment", "on") == [1, 1, 0, 0, 0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("mode", MODES[1:])
def test_a_unit_ramps_down_for_an_outage_past_its_window(mode):
    market = fault("unit-ramps-too-late-for-outage")
    assert run(market, mode=mode)["welfare"] == pytest.approx(-64_600, rel=1e-5)
    assert coal() == [100, 100, 100, 100, 90, 80, 70, 60, 50, 40, 0, 0, 0, 0]


def test_a_unit_that_is_too_late_to_ramp_for_a_derate_stops_before_it():
    most = [120, 120, 120, 120, 40, 40]
    fields = {"ramp_down": 10, "ramp_up": 10, "initial_power": 100}
    market = town(most, "greedy", {"shutdown_power": 60, "min_down_hours": 9}, **fields)
    market["agents"][0]["demand"] = 120
    run(market)
    assert coal() == [90, 80, 70, 60, 0, 0]


def test_a_unit_does_not_start_into_an_outage_past_the_day_ahead():
    found = run(fault("unit-starts-into-planned-outage"))
    assert found["welfare"] == pytest.approx(-195_200, rel=1e-5)


def test_a_unit_gets_no_day_ahead_step_in_part_of_which_it_is_out():
    found = run(fault("outage-inside-day-ahead-hour"))
    assert found["two_settlement"]["shed"] == pytest.approx(0, abs=1e-3)
    assert found["welfare"] == pytest.approx(-14_000, rel=1e-5)


def test_a_stop_inside_a_day_ahead_step_is_ramped_for_in_real_time():
    """By whole hours it could not come down in time. By quarters it can."""
    fields = {"ramp_down": 40, "initial_power": 100}
    market = town([100] * 6 + [0, 0], "two-settlement", {"shutdown_power": 40}, **fields)
    market["market"]["step_minutes"], market["agents"][0]["demand"] = 15, 100
    run(market)
    assert coal() == [90, 80, 70, 60, 50, 40, 0, 0]


def test_a_plan_prepares_for_an_outage_that_was_not_forecast_if_it_can():
    most = {"forecast": 100, "actual": [100, 100, 0]}
    run(market := town(most, "plan", {"shutdown_power": 40}), check=True)
    assert "may reach a higher welfare" in in_process.scenario(market).notes[0]
    assert coal() == [80, 40, 0]


def test_an_outage_by_a_markov_chain_is_a_trip():
    chain = {"states": ["up", "down"], "transition": [[0.5, 0.5]] * 2, "initial": "up"}
    market = town([100] * 4, "lookahead", {"min_up_hours": 9, "initial_hours": 1}, ramp_down=5)
    market["agents"][1] |= {
        "uncertainty": chain | {"realized": ["up", "up", "down", "up"]},
        "max_power": {"by_private_state": {"up": 100, "down": 0}},
    }
    built = in_process.scenario(market, lookahead=2)
    assert planner.check(built, in_process.results(built))["agrees"]
    assert coal() == [80, 80, 0, 80]


def test_a_wrong_forecast_that_puts_a_planned_outage_out_of_reach_is_told(caplog):
    least = {"forecast": 40, "actual": [40, 70, 40]}
    market = town(
        [100, 100, 0], "greedy", {"shutdown_power": 40, "must_run": True}, min_power=least
    )
    assert in_process.results(in_process.scenario(market))["status"] == "cleared"
    assert column("commitment", "on") == [1, 1, 0]
    assert "'coal': after a wrong forecast" in caplog.text


@pytest.mark.parametrize("mode", MODES)
def test_a_planned_outage_that_the_initial_state_cannot_meet_is_refused(mode):
    market = town([100, 100, 100, 0], mode, {"min_up_hours": 8, "initial_hours": 1})
    with pytest.raises(InputError, match=r"'coal': commitment: .* A planned outage") as error:
        in_process.results(in_process.scenario(market))
    assert not isinstance(error.value, ShortSightError)


@pytest.mark.parametrize("mode", MODES)
def test_a_unit_may_be_out_from_the_start_or_throughout(mode):
    rules = {"must_run": True, "min_up_hours": 8, "initial_hours": 1, "shutdown_power": 40}
    for most, power, note in (([0, 100], [0, 80], "trips at once"), ([0, 0], [0, 0], "stays off")):
        run(market := town(most, mode, rules), out=note, check=True)
        assert column("dispatch", "power", note, agent="coal") == pytest.approx(power, abs=1e-3)
        assert note in " ".join(in_process.scenario(market).notes)


def test_an_rts_unit_that_is_out_for_the_whole_run_stays_off():
    built = build(importers.read(FAULTS / "units/unit-out-for-whole-run/rts"))
    assert in_process.results(built)["welfare"] == pytest.approx(-264_000, rel=1e-5)


def test_an_initial_power_that_forces_a_stop_is_noted():
    market = fault("bad-initial-power-forces-stop")
    (note,) = in_process.scenario(market).notes
    assert note.startswith("agent 'coal': initial_power is 15")
    market["agents"][1]["initial_power"] = 30  # It can ramp to its minimum from there.
    assert not in_process.scenario(market).notes


@pytest.mark.parametrize("tail", [0, 2])
def test_lookahead_pays_convex_hull_prices(tail):
    found = run(fault("lookahead-convex-hull-crash"), tail=tail)
    assert found["welfare"] == pytest.approx(-7300, rel=1e-5)
    assert column("prices", "price") == column("rule_prices", "convex_hull")


def drawn(seed=0, path=0, periods=100_000, step=60.0):
    market = Market.model_validate({"periods": periods, "step_minutes": step})
    return ForcedOutages(0.2, 25.0, seed, path, market).all()


def test_random_outages_have_their_rate_and_their_repair_time():
    out = drawn()
    assert out.mean() == pytest.approx(0.2, rel=0.1)
    assert out.sum() / (np.diff(1 * out) > 0).sum() == pytest.approx(25, rel=0.1)
    assert np.mean([drawn(seed, periods=1)[0] for seed in range(500)]) == pytest.approx(0.2, 0.3)


def test_random_outages_follow_from_the_seed_and_the_path_but_not_the_step():
    assert (drawn(periods=8000, step=15)[::4] == drawn()[:2000]).all()
    assert (drawn(seed=1) != drawn()).any()
    assert (drawn(path=1) != drawn()).any()


def test_every_mode_meets_the_same_random_outages_and_the_day_ahead_knows_those_under_way():
    rules, out = {"forced_outage_rate": 0.4, "repair_hours": 30}, {}
    for mode in MODES:
        market = town([100] * 24, mode, rules)
        market["market"] |= {"step_minutes": 360, "seed": 2}
        run(market, mode, check=mode == "plan")
        out[mode] = [int(row["period"]) for row in rows("outages", mode)]
        assert out[mode] == out["plan"]
    down, awarded = set(out[mode]), column("day_ahead_commitment", "on", mode)
    not_awarded = [t for t, on in enumerate(awarded) if not on]
    assert 0 < len(not_awarded) < len(down)
    for t in not_awarded:  # Its outage began before that day did, and has lasted ever since.
        assert set(range(max(t // 4 * 4 - 1, 0), t + 1)) <= down


@pytest.mark.parametrize("seed", seeds(quick=3, slow=18, campaign=300))
def test_random_markets_clear_and_only_a_trip_breaks_a_rule(seed):
    run(outage_market(seed), check=True)


def test_a_blackout_clears():
    market = town({"forecast": 100, "actual": [100, 0, 0]}, "two-settlement")
    market["reserves"] = [{"name": "spin", "requirement": 3.2105, "shortage_cost": 14.0033}]
    market["agents"][1]["reserves"] = {"spin": {}}
    del market["agents"][2]
    assert run(market)["two_settlement"]["shed"] == pytest.approx(160)
