"""Heat pumps: schedules, temperature limits, a COP that follows the weather, and an end."""

import tomllib

import numpy as np
import pytest
from support import FAULTS, column, in_process, run, seeds, write
from support.heat_pumps import market_of_homes

from protocol.errors import InputError

GRID = {"name": "grid", "kind": "grid", "price": 0.2, "max_import": 50, "max_export": 0}
HOME = {"name": "home", "kind": "thermal_load", "max_power": 3, "initial_temperature": 20}
HOME |= {"heating": 1, "heat_gain": -1, "setpoint": 20, "discomfort_cost": 0}
MODES = ["plan", "greedy", "lookahead", "policy", "policy-lookahead", "two-settlement"]


def market(periods=4, price=0.2, **fields):
    home = {key: value for key, value in (HOME | fields).items() if value is not None}
    return {"market": {"periods": periods}, "agents": [GRID | {"price": price}, home]}


def cleared(document, **settings):
    """The summary, and the home's draw and temperature."""
    found = in_process.results(in_process.scenario(document, **settings))
    assert found["status"] == "cleared"
    draw = -np.array(column("dispatch", "power", agent="home"))
    return found, draw, np.array(column("states", "value", agent="home"))


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("seed", seeds(quick=1, slow=8, campaign=200))
def test_markets_of_heat_pumps_match_the_central_solve(seed, uncertain):
    document = market_of_homes(seed, uncertain=uncertain)
    built = in_process.scenario(document, mode="policy" if uncertain else "plan")
    assert in_process.gap_to_planner(built)[1] < 1e-5


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("seed", seeds(quick=0, slow=1, campaign=20))
def test_no_mode_breaks_a_hard_limit_or_beats_the_plan(seed, mode):
    document = market_of_homes(seed)
    best = in_process.clear(in_process.scenario(document))[1]
    window = {"lookahead": 2} if "lookahead" in mode else {}
    if mode == "two-settlement":
        window["day_ahead_step_minutes"] = document["market"]["step_minutes"]
    found = in_process.results(in_process.scenario(document, mode=mode, **window))
    assert found["status"] == "cleared"
    assert found["welfare"] <= best + 1e-5 * abs(best)
    for home in document["agents"][3:]:
        room = np.array(column("states", "value", agent=home["name"]))
        if "violation_cost" not in home:
            assert (room >= np.array(home["min_temperature"]) - 1e-6).all()
            assert (room <= np.array(home.get("max_temperature", np.inf)) + 1e-6).all()


def test_it_draws_its_heat_loss_over_the_cop_at_that_outdoor_temperature():
    outdoor = np.array([-15.0, -7, 0, 7, 12])
    weather = {"outdoor_temperature": outdoor.tolist(), "cop_curve": [[-7, 2], [7, 4]]}
    held = {"min_temperature": 20, "max_temperature": 20, "retention": 0.95, "heat_gain": 0.1}
    _, draw, _ = cleared(market(5, heating=0.5, **weather, **held))
    heat = (0.05 * (20 - outdoor) - 0.1) / 0.5
    assert draw == pytest.approx(heat / [2, 2, 3, 4, 4], abs=1e-6)


def test_heating_is_negative_cooling():
    fields = {"discomfort_cost": 0.1, "price": [0.1, 0.4, 0.2, 0.3]}
    _, heats, _ = cleared(market(heating=[0.5, 0.6, 0.7, 0.8], **fields))
    _, cools, _ = cleared(market(heating=None, cooling=[-0.5, -0.6, -0.7, -0.8], **fields))
    assert heats.max() > 1
    assert heats.tolist() == cools.tolist()


def test_a_reversible_heat_pump_pays_for_both_heating_and_cooling():
    held = {"min_temperature": 20, "max_temperature": 20, "heat_gain": [-1, -2, 1, 3]}
    found, draw, _ = cleared(market(heating=[1, 1, -2, -2], **held))
    assert draw == pytest.approx([1, 2, 0.5, 1.5], abs=1e-6)
    assert found["welfare"] == pytest.approx(-0.2 * 5)


@pytest.mark.parametrize(("cost", "expected"), [(0.5, [19, 19, 19, 19]), (0.08, [19, 19, 18, 17])])
def test_a_soft_limit_is_kept_while_that_is_cheaper(cost, expected):
    """A degree costs about 0.2, and saves `cost` in every hour that is left."""
    price = [0.21, 0.2, 0.19, 0.18]
    found, draw, room = cleared(market(price=price, min_temperature=19, violation_cost=cost))
    assert room == pytest.approx(expected, abs=1e-5)
    assert -found["welfare"] == pytest.approx(draw @ price + cost * (19 - room).sum())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("side", [1, -1])
def test_it_prepares_for_limits_beyond_its_window(mode, side):
    """It gains at most half a degree an hour, so it must begin four hours ahead."""
    limit = (20 + side * np.array([-5, -5, -5, -5, 1, -5, -5, -5])).tolist()
    fields = {"min_temperature" if side > 0 else "max_temperature": limit}
    fields |= {"heating": side * 0.5, "heat_gain": -side, "final_temperature": 20 + side * 1.5}
    window = {"lookahead": 1} if "lookahead" in mode else {}
    _, _, room = cleared(market(8, **fields), mode=mode, **window)
    assert side * (room[4] - 20) >= 1 - 1e-6
    assert room[-1] == pytest.approx(20 + side * 1.5, abs=1e-5)


def test_a_wrong_forecast_that_spoils_the_final_temperature_is_a_warning():
    gain = {"forecast": -1, "actual": [-1, -1, -1, -4]}
    found, _, room = cleared(market(heat_gain=gain, final_temperature=22), mode="greedy")
    assert room[-1] == pytest.approx(19)
    assert any("final_temperature: is missed by 3 degrees" in note for note in found["notes"])


@pytest.mark.parametrize("soft", [{}, {"violation_cost": 1}])
def test_the_long_run_holds_the_lowest_temperature_allowed(soft):
    fields = {"retention": 0.9, "outdoor_temperature": 5, "heat_gain": None, "cop": 2}
    document = market(min_temperature=19, final_temperature=21, **fields, **soft)
    found = in_process.results(in_process.scenario(document, mode="free-storage"))
    assert column("dispatch", "power", agent="home")[0] == pytest.approx(-0.1 * 14 / 2, rel=1e-4)
    assert found["comfort"]["lowest"] == pytest.approx(19)


def test_a_room_that_leaves_its_band_is_a_warning_that_the_iso_never_hears(monkeypatch):
    document = tomllib.loads((FAULTS / "features/comfort-band-ignored/s.toml").read_text())
    found = run(write(document))
    miss = 20.5 - np.array(column("states", "value", agent="home"))
    assert miss[-1] == pytest.approx(3.1, abs=0.1)
    assert found["comfort"]["hours_outside"] == (miss > 0).sum()
    assert found["comfort"]["degree_hours"] == pytest.approx(miss[miss > 0].sum())
    assert found["comfort"]["lowest"] == pytest.approx(20.5 - miss.max())
    assert "WARNING: the room of 'home' left its comfort band" in found["notes"][-1]
    warned = in_process.traffic(document, monkeypatch)
    document["agents"][1]["comfort"] = [11, 31]  # The same middle, and so the same bids.
    assert in_process.traffic(document, monkeypatch) == warned


def test_limits_keep_the_band_and_end_the_warning():
    found, _, _ = cleared(market(comfort=[19, 21], min_temperature=19))
    assert (found["comfort"]["rooms"], found["comfort"]["rooms_outside"]) == (1, 0)
    assert not any("comfort" in note for note in found["notes"])


@pytest.mark.parametrize("mode", MODES)
def test_each_room_of_a_fleet_counts_once_in_every_mode(mode):
    """With no heating they end at 18, 16 and 20, after falling evenly from 20."""
    rooms = HOME | {"count": 3, "max_power": 0, "heat_gain": {"each": [-0.5, -1, 0]}}
    del rooms["name"]
    fleet = {"name": "street", "kind": "fleet", "devices": [rooms | {"comfort": [18.5, 22]}] * 2}
    document = market(min_temperature=19)
    document["agents"].append(fleet)
    paths = {} if mode == "plan" else {"paths": 2}
    found, _, _ = cleared(document, mode=mode, **paths)
    totals = {"rooms": 7, "rooms_outside": 4, "hours_outside": 2 * (1 + 3), "lowest": 16}
    totals |= {"degree_hours": 2 * (0.5 + 0.5 + 1.5 + 2.5), "agents": ["street"]}
    assert {key: found["comfort"][key] for key in totals} == totals
    assert "4 of 7 rooms, in 'street', left the comfort band, for 2 h and 2.5" in found["notes"][-1]


def test_a_list_of_efficiencies_runs():
    document = tomllib.loads((FAULTS / "messages/list-called-quoted/s.toml").read_text())
    assert in_process.gap_to_planner(in_process.scenario(document))[1] < 1e-5


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"heating": None}, "cooling: is missing; give it for a cooler, or give heating"),
        ({"cooling": 1}, "heating: is given beside cooling"),
        ({"heat_gain": None}, "heat_gain: is missing"),
        ({"setpoint": None}, "comfort: is missing"),
        ({"outdoor_temperature": 3}, "retention: must be below 1"),
        ({"cop_curve": [[0, 2], [7, 3]]}, "cop_curve: needs an outdoor_temperature"),
        ({"cop_curve": [[7, 3], [0, 2]]}, "cop_curve: must list its outdoor temperatures"),
        ({"cop_curve": [[2, -7], [3, 7]]}, "cop_curve: has a COP of -7"),
        ({"cop": [3, 3, -1, 3]}, "cop: is -1 in period 2"),
        ({"violation_cost": 1}, "violation_cost: prices min_temperature"),
        ({"min_temperature": [1, 1, 9, 1], "max_temperature": 5}, "max_temperature in period 2"),
        ({"max_temperature": 21, "final_temperature": 22}, "final_temperature: is above"),
        ({"min_temperature": [0, 25, 0, 0]}, "min_temperature: cannot be met in period 1"),
        ({"final_temperature": 30}, "final_temperature: cannot be met in period 3"),
    ],
)
def test_a_mistake_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        in_process.clear(in_process.scenario(market(**fields)))


def test_the_warning_and_sites_csv_agree():
    room = HOME | {"max_power": 0, "heat_gain": {"each": [-0.5, -1, 0]}, "comfort": [18.5, 22]}
    document = market(min_temperature=19)
    document["agents"].append({"name": "street", "kind": "site", "count": 3, "devices": [room]})
    found, _, _ = cleared(document)
    assert column("sites", "degree_hours") == pytest.approx([0.5, 4.5, 0])
    assert found["comfort"]["degree_hours"] == pytest.approx(5)
    assert (found["comfort"]["rooms_outside"], found["comfort"]["agents"]) == (2, ["street"])
