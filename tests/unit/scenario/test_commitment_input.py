"""Units that contradict themselves, and what cannot be used beside units."""

import json
from pathlib import Path

import pytest
from support import EXAMPLES, in_process

from gridbid import importers
from protocol.errors import InputError

CHAIN = {"states": ["a", "b"], "transition": [[0.5, 0.5]] * 2, "initial": "a"}


def market(rules=None, **fields):
    coal = {"name": "coal", "kind": "generator", "min_power": 40, "max_power": 100}
    town = {"name": "town", "kind": "load", "demand": 50}
    return {"market": {"periods": 3}, "agents": [coal | {"commitment": rules or {}} | fields, town]}


@pytest.mark.parametrize(
    ("rules", "fields", "words"),
    [
        (
            {"startup_power": 30},
            {},
            "startup_power: is 30, below min_power .40., so it could never",
        ),
        ({"shutdown_power": 30}, {}, "shutdown_power: is 30, below min_power"),
        ({"initially_on": False}, {"initial_power": 60}, "initially_on: is off, but initial_power"),
        ({"must_run": True, "min_down_hours": 3, "initial_hours": 1}, {}, "must_run: needs it on"),
        ({"startup_cost": [[4, 9], [2, 10]]}, {}, "startup_cost: must list its steps by rising"),
        ({"startup_cost": [[2, 9], [4, 8]]}, {}, "startup_cost: falls from 9 to 8"),
        ({"startup_cost": [4, 9]}, {}, r"startup_cost\[0\]"),
        ({"startup_cost": -1}, {}, "startup_cost: is -1"),
        ({"min_up_hours": -1}, {}, "min_up_hours: is -1"),
        ({"min_up_time": 1}, {}, "did you mean 'min_up_hours'"),
        ({"must_run": 1}, {}, "must_run: is 1; give true or false"),
        ({}, {"commitment": True}, "commitment: is true; give a table"),
        ({"startup_power": "min"}, {}, "startup_power: is 'min'; give a number without quotes, or"),
        ({"shutdown_power": [50] * 3}, {}, "shutdown_power: cannot vary in time"),
        ({"forced_outage_rate": 0.1}, {}, "repair_hours: is missing"),
        ({"forced_outage_rate": 0.1, "repair_hours": 0}, {}, "repair_hours: is 0; give 3e-06"),
        ({"forced_outage_rate": 5, "repair_hours": 9}, {}, "forced_outage_rate: is 5"),
        ({}, {"commitment": None, "max_power": [100, 30, 0]}, "is below min_power in period 1"),
        ({}, {"max_power": None}, "max_power: must be finite"),
        ({}, {"max_power": float("inf")}, "max_power: must be finite"),
        ({}, {"ramp_cost": 1}, "ramp_cost: cannot be used with commitment"),
        ({}, {"retention": 0.9}, "retention: cannot be used with commitment"),
        ({}, {"disturbance": 1}, "disturbance: cannot be used with commitment"),
        ({}, {"max_energy": 90}, "max_energy: cannot be used with commitment"),
        # These show only once the unit looks for a schedule.
        ({"must_run": True, "startup_min_power": 200}, {}, "no schedule for periods 0 to 2"),
        ({"shutdown_power": 50}, {"initial_power": 150, "ramp_down": 10}, "no schedule for"),
    ],
)
def test_a_contradiction_is_named(rules, fields, words):
    with pytest.raises(InputError, match=f"agent 'coal': .*{words}"):
        in_process.clear(in_process.scenario(market(rules, **fields)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mode": "policy"}, "policy mode cannot commit"),
        ({"mode": "policy-lookahead"}, "policy-lookahead mode cannot commit"),
        ({"mode": "free-storage"}, "free-storage mode cannot commit"),
        ({"method": "subgradient"}, "subgradient method cannot be used beside on/off units"),
        ({"probe": 1.0}, "probe cannot be used beside on/off units"),
        ({"commitment": False}, "the market has commitment = false"),
        ({"gap": -0.1}, "gap: is -0.1"),
        ({"pricing": "hull"}, "'convex-hull' or 'pay-as-bid'"),
    ],
)
def test_a_setting_that_cannot_serve_units_is_named(settings, words):
    with pytest.raises(InputError, match=words):
        in_process.scenario(market(), **settings)


def test_a_tree_a_fleet_and_too_long_an_auction_are_refused():
    with pytest.raises(InputError, match="with uncertainty, lookahead or greedy"):
        in_process.scenario(market() | {"uncertainty": CHAIN})
    with pytest.raises(InputError, match=r"8,760 periods.*--mode lookahead"):
        in_process.scenario(market() | {"market": {"periods": 8760}})
    batch = {"kind": "generator", "count": 2, "max_power": 1, "commitment": {}}
    fleet = {"name": "many", "kind": "fleet", "devices": [batch]}
    with pytest.raises(InputError, match="devices 1: commitment: a fleet sends one summed bid"):
        in_process.scenario(market() | {"agents": [fleet]})
    with pytest.raises(InputError, match="--commitment cannot read a MATPOWER case"):
        importers.read(EXAMPLES / "three-bus.m", commitment=True)


def test_settings_for_units_are_noted_where_there_are_none():
    built = in_process.scenario(
        market(commitment=None), gap=0.1, pricing="marginal", commitment=True
    )
    assert not built.settings.commitment
    assert [note.split()[-4] for note in built.notes] == ["commitment", "gap", "pricing"]


def day(**fields):
    unit = {
        "must_run": 0,
        "power_output_minimum": 10,
        "power_output_maximum": 50,
        "ramp_up_limit": 5,
        "ramp_down_limit": 5,
        "power_output_t0": 0,
        "unit_on_t0": 0,
        "ramp_startup_limit": 40,
        "ramp_shutdown_limit": 10,
        "time_up_t0": 0,
        "time_up_minimum": 1,
        "time_down_minimum": 1,
        "time_down_t0": 3,
        "startup": [{"lag": 1, "cost": 7}, {"lag": 3, "cost": 9}],
        "piecewise_production": [{"mw": 10, "cost": 100}, {"mw": 50, "cost": 180}],
    }
    units = {"thermal_generators": {"g": unit | fields}}
    text = json.dumps({"time_periods": 2, "demand": [14, 18], "reserves": [1, 1], **units})
    Path("day.json").write_text(text)
    return importers.read("day.json", commitment=True)


def test_a_day_starts_cold_within_its_ramp_above_the_minimum():
    draft = day()
    assert draft.document["agents"][1]["commitment"]["startup_power"] == 15
    assert in_process.clear(in_process.scenario(draft.document))[1] == pytest.approx(
        -(9 + 108 + 116)
    )
    assert not draft.notes


def test_where_a_day_cannot_be_read_exactly_it_says_so():
    assert "Just before a stop, 'g' must keep reserve" in day(ramp_shutdown_limit=40).notes[0]
    with pytest.raises(InputError, match=r"g\.startup: its first lag is above time_down_minimum"):
        day(startup=[{"lag": 2, "cost": 7}, {"lag": 3, "cost": 9}])
    with pytest.raises(InputError, match=r"g\.time_up_minimum: is 1\.5"):
        day(time_up_minimum=1.5)
