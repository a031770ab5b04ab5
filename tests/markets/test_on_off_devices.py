"""Heat pumps that are on or off, and jobs that run without a break."""

from itertools import product

import numpy as np
import pytest
from support import FAULTS, campaign_size, column, in_process, run, seeds, write
from support.on_off_markets import (
    audit_pump,
    feeder,
    heat_pumps,
    keeps_minimum_times,
    one_of,
    schedules,
    street,
    temperatures,
)

from protocol import codec
from protocol.errors import InputError
from protocol.messages import TurnBid

GRID = {"name": "grid", "kind": "grid", "max_import": 99}
JOB = {"kind": "deferrable_load", "max_power": 2, "interruptible": False}
HEATER = FAULTS / "features/onoff-heater-no-commitment"


def cleared(market, **settings):
    found = in_process.results(in_process.scenario(market, **settings))
    assert found["status"] == "cleared"
    return found


def priced(prices, *agents, **market):
    return {
        "market": {"periods": len(prices), **market},
        "agents": [GRID | {"price": prices}, *agents],
    }


def audited_cost(market):
    """Of a street's schedules, from its own data. Every pump must keep its rules."""
    supplier, homes, fleet = market["agents"]
    loads, hours = [*schedules().values()], market["market"]["step_minutes"] / 60
    assert len(loads) == fleet["devices"][0]["count"]
    pumps = (one_of(fleet["devices"][0], place) for place in range(len(loads)))
    discomfort = sum(audit_pump(pump, load, hours) for pump, load in zip(pumps, loads, strict=True))
    total = np.sum(loads, axis=0) + homes["demand"]
    hourly = supplier["cost_linear"] * total + supplier["cost_quadratic"] * total**2
    return discomfort + hours * hourly.sum()


def assert_within_its_bound(found, best):
    """Turns may miss the optimum of a few devices, but never by over 1% in silence."""
    assert found["welfare"] - 1e-4 <= best <= found["on_off"]["bound"] + 1e-4
    if found["welfare"] < 1.01 * best:
        assert any("below the optimum" in note for note in found["notes"])


def all_schedules(pump, periods, hours):
    """Those that keep its rules, and the discomfort of each."""
    ways = [
        on for on in product((False, True), repeat=periods) if keeps_minimum_times(pump, on, hours)
    ]
    room = temperatures(pump, loads := pump["max_power"] * np.array(ways), hours)
    fits = (room >= pump["min_temperature"]) & (room <= pump["max_temperature"])
    fits = fits.all(axis=1) & (room[:, -1] >= pump["final_temperature"])
    return loads[fits], hours * pump["discomfort_cost"] * ((room[fits] - 21) ** 2).sum(axis=1)


@pytest.mark.parametrize("mode", ["plan", "lookahead"])
def test_a_job_takes_the_cheapest_hours_in_a_row(mode):
    """With breaks, it would take the hours priced 1, 2 and 3."""
    job = JOB | {"name": "washer", "start": 0, "end": 6, "energy": 5}
    found = cleared(priced([1, 9, 4, 2, 3, 9], job, mode=mode))
    assert column("dispatch", "power", agent="washer") == pytest.approx([0, 0, -2, -2, -1, 0])
    assert found["welfare"] == pytest.approx(-15, abs=1e-3)


def test_two_jobs_share_a_connection_that_takes_only_one():
    jobs = [JOB | {"start": 0, "end": 5, "energy": 4}] * 2
    site = {"name": "home", "kind": "site", "max_import": 3, "devices": jobs}
    found = cleared(priced([9, 2, 1, 1, 3], site))
    loads = [*schedules().values()]
    assert [[*np.trim_zeros(load)] for load in loads] == [[2, 2]] * 2
    assert max(sum(loads)) == 2
    assert found["welfare"] == pytest.approx(-sum(loads) @ [9, 2, 1, 1, 3], abs=1e-3)
    assert_within_its_bound(found, best=-14)


def test_no_real_schedule_is_said_loudly():
    """At half its power for both hours, the job would fit."""
    market = priced([1, 2], JOB | {"name": "washer", "start": 0, "end": 2, "energy": 2})
    market["agents"][0]["max_import"] = 1.5
    found = run(write(market), "--processes", 0, code=3)
    assert found["status"] == "not_cleared"
    assert "could run at part load" in found["reason"]


@pytest.mark.parametrize(
    "seed", [*seeds(quick=1, slow=6, campaign=100), pytest.param(47, id="idle")]
)
def test_one_heat_pump_finds_the_best_of_all_its_schedules(seed):
    pump = one_of(heat_pumps(1, 12, seed, min_up_hours=1, min_down_hours=1.5), 0)
    prices = np.random.default_rng(seed).uniform(0.05, 0.4, 12)
    loads, discomfort = all_schedules(pump, 12, 0.5)
    found = cleared(priced(prices.tolist(), pump | {"name": "pump"}, step_minutes=30))
    (load,) = schedules().values()
    cost = audit_pump(pump, load, 0.5) + load @ prices / 2
    assert -found["welfare"] == pytest.approx(cost, rel=1e-5)
    assert cost == pytest.approx((discomfort + loads @ prices / 2).min(), rel=1e-3)
    assert found["on_off"]["gap"] < 0.01


@pytest.mark.parametrize("seed", seeds(quick=1, slow=3, campaign=40))
def test_the_bound_is_above_the_best_pair_of_schedules(seed):
    market = street(2, 10, seed, minutes=30)
    found, (supplier, homes, fleet) = cleared(market), market["agents"]
    (a, own_a), (b, own_b) = (
        all_schedules(one_of(fleet["devices"][0], k), 10, 0.5) for k in (0, 1)
    )
    total = a[:, None] + b + homes["demand"]
    supply = (supplier["cost_linear"] * total + supplier["cost_quadratic"] * total**2).sum(axis=2)
    best = -(supply / 2 + own_a[:, None] + own_b).min()
    assert found["welfare"] == pytest.approx(-audited_cost(market), rel=1e-5)
    assert_within_its_bound(found, best)


@pytest.mark.slow
def test_many_heat_pumps_keep_their_rules_near_the_bound():
    market = street(campaign_size(slow=100, campaign=1000))
    found = run(write(market), "--processes", 2)
    assert found["welfare"] == pytest.approx(-audited_cost(market), rel=1e-5)
    assert 0 <= found["on_off"]["bound"] - found["welfare"] <= 0.01 * -found["welfare"]
    assert found["on_off"]["bound"] <= found["on_off"]["relaxed_bound"]


def test_minimum_times_hold_from_one_window_to_the_next():
    market = street(3, 16, violation_cost=5, min_up_hours=0.75)
    del market["agents"][2]["devices"][0]["final_temperature"]
    found = cleared(market, mode="lookahead", lookahead=4)
    assert found["welfare"] == pytest.approx(-audited_cost(market), rel=1e-5)
    assert "bound" not in found["on_off"]


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"limit": 3.2}, {"voltage": 0.92}], ids=["rating", "voltage"])
def test_a_feeders_limits_hold_for_the_real_schedules(limits):
    market = feeder(5, 2, 32, **limits)
    cleared(market)
    loads = schedules()
    for agent in (agent for agent in market["agents"] if agent["kind"] == "fleet"):
        for place in range(5):
            load = loads[agent["name"], f"thermal_load {place + 1}"]
            audit_pump(one_of(agent["devices"][0], place), load)
    if "limit" in limits:
        total = sum(loads.values()) + 2 * np.array(market["agents"][2]["demand"])
        assert 0.85 * 32 < total.max() <= 32 + 1e-4
    else:
        assert 0.92 - 1e-5 <= min(column("voltages", "voltage")) < 0.93


def thermostat_cost():
    """In the heater's market: on for half an hour whenever the room is below 20.5."""
    room, left, cost, kept = 21.0, 0, 0.0, 0.97**0.25
    for _ in range(96):
        left = left or 2 * (room < 20.5)
        power, left = 4 * (left > 0), max(left - 1, 0)
        room = kept * room + (1 - kept) / 0.03 * (0.35 * power - 0.1)
        cost += 0.25 * (0.15 * power + 0.03 * (room - 21) ** 2)
    return cost


@pytest.mark.slow
def test_a_heater_that_is_a_unit_does_as_well_as_its_thermostat():
    found = run(HEATER / "s.toml", "--processes", 0)
    assert found["welfare"] >= -thermostat_cost()
    assert found["commitment"]["gap"] <= 0.01


@pytest.mark.slow
def test_a_heater_behind_a_converter_gets_a_schedule():
    run(HEATER / "with-converter.toml", "--processes", 0)
    on = np.array(column("dispatch", "power", agent="sw0")) > 1
    assert on.any()
    assert keeps_minimum_times({"min_up_hours": 0.5, "min_down_hours": 0.5}, on, 0.25)


@pytest.mark.parametrize(
    ("fields", "settings", "words"),
    [
        ({"on_off": False}, {}, "min_up_hours: needs on_off = true"),
        ({"max_power": float("inf")}, {}, "max_power: must be finite"),
        ({"min_up_hours": 20}, {}, "more than 60 periods"),
        ({}, {"mode": "two-settlement"}, "cannot be scheduled in two-settlement mode"),
        ({}, {"method": "subgradient"}, "the subgradient method"),
    ],
)
def test_what_cannot_be_scheduled_is_refused(fields, settings, words):
    with pytest.raises(InputError, match=words):
        in_process.scenario(street(2, 8, **fields), **settings)


def test_a_turn_tells_the_iso_one_change_for_a_whole_fleet(monkeypatch):
    sent = [codec.decode(data) for data in in_process.traffic(street(5, 12), monkeypatch)]
    turns = [message for message in sent if isinstance(message, TurnBid)]
    assert {message.change.shape for message in turns} == {(12,)}
