"""Batteries and generators with series, energy limits and set points, in whole markets."""

import tomllib

import numpy as np
import pytest
from support import FAULTS, in_process, seeds
from support.varying_devices import INF, varying_market

from gridbid import InputError
from gridbid.central import planner

ROLLING = ["greedy", "lookahead", "policy-lookahead"]
BATTERY = {"kind": "battery", "max_power": 10, "capacity": 40, "initial_energy": 0}
PLANT = {"kind": "generator", "max_power": 10, "cost_linear": 20}


def beside_a_grid(fields, price, demand=7, **market):
    grid = {"name": "grid", "kind": "grid", "price": price, "max_import": 1e3, "max_export": 1e3}
    town = {"name": "town", "kind": "load", "demand": demand}
    agents = [{"name": "own", **fields}, grid, town]
    return {"market": {"periods": len(price), **market}, "agents": agents}


def powers(document, **settings):
    """Those of the first agent, as cleared, after a check of the welfare."""
    built = in_process.scenario(document, **settings)
    found = list(in_process.auctions(built))
    assert {outcome.status for outcome, _ in found} == {"cleared"}
    if not built.mode.rolling:
        assert in_process.gap_to_planner(built)[1] <= 1e-5
    rows = [entry.power.reshape(len(built.agents), -1)[0] for _, entry in found if entry.slots]
    return pytest.approx(np.concatenate(rows).tolist(), abs=1e-3)


@pytest.mark.parametrize("seed", seeds(quick=2, slow=12, campaign=400))
def test_random_market(seed):
    assert in_process.gap_to_planner(in_process.scenario(varying_market(seed)))[1] <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [24, 58, 71])
def test_markets_whose_stores_are_hard_for_clarabel(seed):
    """The first two have unlimited power. It calls a programme of the last infeasible at first."""
    assert in_process.gap_to_planner(in_process.scenario(varying_market(seed)))[1] <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lossy-link-in-a-loop", "almost-equal-emission-rates"])
def test_markets_that_restarts_do_not_cure(name):
    market = tomllib.loads((FAULTS / "clearing" / name / "scenario.toml").read_text())
    assert in_process.gap_to_planner(in_process.scenario(market))[1] <= 1e-5


@pytest.mark.parametrize("seed", seeds(quick=1, slow=6, campaign=150))
def test_short_windows_keep_every_limit_and_do_not_beat_foresight(seed):
    window = {"lookahead": 2, "tail": seed % 2} if seed % 3 else {}
    built = in_process.scenario(
        varying_market(seed, rolling=True), mode=ROLLING[seed % 3], **window
    )
    best = planner.optimum(built).welfare
    assert np.mean(in_process.played(built)) <= best + 1e-5 * abs(best)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"max_energy": 15}, [0, 10, 5]),
        ({"min_energy": 24}, [4, 10, 10]),
        ({"min_energy": 3, "max_energy": 3}, [0, 3, 0]),
        ({"max_energy": 15, "max_power": None}, [0, 15, 0]),
        ({"max_energy": 12, "cost_quadratic": [1, 1, 0.5]}, [0, 22 / 3, 14 / 3]),
        ({"ramp_up": [INF, 4, INF], "ramp_down": 0, "initial_power": 0}, [6, 10, 10]),
    ],
)
def test_a_generator_spends_its_energy_where_it_earns_most(fields, expected):
    assert powers(beside_a_grid(PLANT | fields, [10, 50, 40])) == expected


def test_an_energy_limit_counts_weights_and_leaves_no_regret():
    document = beside_a_grid(PLANT | {"max_energy": 35}, [10, 50, 40], weights=[1, 3, 2])
    assert powers(document) == [0, 10, 2.5]
    _, entry = next(in_process.auctions(in_process.scenario(document)))
    assert entry.regret[0] <= 1e-2


@pytest.mark.parametrize(("simultaneous", "taken"), [(False, 10 / 3), (True, 5)])
def test_a_full_store_burns_more_if_simultaneous(simultaneous, taken):
    fields = BATTERY | {"capacity": 0, "charge_efficiency": 0.5, "simultaneous": simultaneous}
    assert powers(beside_a_grid(fields, [-10])) == [-taken]


def test_final_value_and_stored_emissions_count_once():
    fields = BATTERY | {"initial_energy": 10, "final_energy": 0, "final_value": 20, "emissions": 2}
    for price, sold in ((9, 0), (11, 10)):  # Selling earns 4 * price, and forgoes 20 + 2 * 10.
        document = beside_a_grid(fields | {"max_charge": 0}, [price], weights=[4])
        assert powers(document | {"emissions": {"price": 10}}) == [sold]


@pytest.mark.parametrize("mode", ROLLING)
@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"min_energy": [0, 0, 0, 25]}, [0, -5, -10, -10]),
        ({"inflow": [0, 0, 0, -25]}, [0, -5, -10, -10]),
        ({"final_energy": 15, "max_charge": [10, 10, 0, 0]}, [-5, -10, 0, 0]),
        ({"min_injection": [-INF, -INF, 8, 8]}, [-6, -10, 8, 8]),
    ],
)
def test_a_window_prepares_for_a_limit_beyond_it(mode, fields, expected):
    document = beside_a_grid(BATTERY | fields, [40, 30, 20, 10], lookahead=1, tail=0)
    assert powers(document, mode=mode) == expected


@pytest.mark.parametrize("mode", ROLLING)
def test_a_window_makes_room_for_a_limit_beyond_it(mode):
    fields = {"initial_energy": 30, "final_energy": 0, "max_energy": [INF, INF, INF, 5]}
    document = beside_a_grid(BATTERY | fields | {"max_charge": 0}, [-4, -3, -2, -1], lookahead=1)
    assert powers(document, mode=mode, tail=0) == [0, 5, 10, 10]


def test_a_window_prepares_for_the_worst_state():
    fields = BATTERY | {"inflow": {"by_state": {"wet": 0, "dry": [0, 0, -18]}}}
    chain = {"states": ["wet", "dry"], "transition": [[0.9, 0.1]] * 2, "initial": "wet"}
    document = beside_a_grid(fields, [30, 20, 10])
    document["uncertainty"] = chain | {"realized": ["wet", "wet", "dry"]}
    assert powers(document, mode="lookahead") == [0, -8, -10]


@pytest.mark.parametrize("mode", ["plan", *ROLLING])
def test_a_fleet_clears_as_its_devices_would(mode):
    shape, sizes, price = [1, 0.5, 0.2, 1], [4.0, 9.0, 6.0], [40, 30, 60, 10]
    store = BATTERY | {"min_energy": [0, 0, 2, 0], "initial_energy": 3, "simultaneous": True}
    batches = [
        (store, "max_power", shape),
        (store | {"max_injection": 3, "emissions": 0.5}, "wear_quadratic", 1),
        (BATTERY | {"cyclic": True, "initial_energy": None}, "max_energy", shape),
        (PLANT, "max_energy" if mode == "plan" else "cost_quadratic", 1),
    ]
    devices, singly = [], []
    for fields, name, of in batches:
        devices.append(fields | {"count": 3, name: {"each": sizes, "of": of}})
        singly += [fields | {name: (size * np.array(of)).tolist()} for size in sizes]
    fleet = beside_a_grid({"kind": "fleet", "devices": devices}, price)
    named = [fields | {"name": f"{k}"} for k, fields in enumerate(singly)]
    welfare = []
    for agents in (fleet["agents"], [*named, *fleet["agents"][1:]]):
        built = in_process.scenario(
            fleet | {"agents": agents, "emissions": {"price": 5}}, mode=mode
        )
        welfare += in_process.played(built) or [in_process.clear(built)[1]]
    assert welfare[0] == pytest.approx(welfare[1], rel=1e-5)


def test_the_long_run_follows_limits_by_state():
    def by_state(low, high):
        return {"by_state": {"low": low, "high": high}}

    fields = {"max_power": by_state(10, 3), "min_energy": -5, "capacity": 5, "holding_cost": 0.1}
    document = beside_a_grid(BATTERY | fields | {"simultaneous": True}, [0, 0], demand=0)
    document["agents"][1]["price"] = by_state(10, 50)
    chain = {"states": ["low", "high"], "transition": [[0, 1], [1, 0]], "initial": "low"}
    outcome, welfare = in_process.clear(
        in_process.scenario(document | {"uncertainty": chain}, mode="free-storage")
    )
    # It moves between -5 and -2, and so earns 0.1 * 3.5 an hour for holding less than nothing.
    assert outcome.status == "cleared"
    assert welfare == pytest.approx(3 * (50 - 10) / 2 + 0.35, rel=1e-5)


@pytest.mark.parametrize(
    ("fields", "mode", "said"),
    [
        (PLANT | {"min_energy": 5, "max_energy": 4}, "plan", "max_energy: is 4, below min_energy"),
        (PLANT | {"min_energy": 31}, "plan", "min_energy: is 31, .* at most 30"),
        (PLANT | {"min_power": 2, "max_energy": 5}, "plan", "max_energy: is 5, .* at least 6"),
        (PLANT | {"max_energy": 5}, "lookahead", "max_energy: limits the whole run.*--mode plan"),
        (PLANT | {"max_energy": 5}, "free-storage", "max_energy: .*free-storage"),
        (PLANT | {"ramp_up": [1, -1, 1]}, "plan", "ramp_up: is -1 in period 1"),
        (PLANT | {"cost_quadratic": -1}, "plan", "cost_quadratic: is -1; it must be 0 or more"),
        (BATTERY | {"charge_efficiency": [1, 2, 1]}, "plan", "efficiency: is 2 in period 1"),
        (BATTERY | {"self_discharge": [0, 0, 1]}, "plan", "self_discharge: is 1 in period 2"),
        (BATTERY | {"max_power": "9"}, "plan", "max_power: is '9'; give a number"),
        (BATTERY | {"holding_cost": INF}, "plan", "holding_cost: is inf; give a finite"),
        (BATTERY | {"min_energy": [0, 41, 0]}, "plan", "min_energy: is above capacity in period 1"),
        (BATTERY | {"min_energy": 5, "max_energy": 4}, "plan", "min_energy: is above max_energy"),
        (BATTERY | {"min_injection": 11}, "plan", "min_injection: is above max_power"),
        (BATTERY | {"max_injection": -11}, "plan", "max_injection: makes it charge more"),
        (BATTERY | {"initial_energy": -1}, "plan", "initial_energy: is -1; .* min_energy"),
        (BATTERY | {"initial_energy": 9, "max_energy": 5}, "plan", "final_energy: is left out"),
        (BATTERY | {"wear_cost": -1}, "plan", "wear_cost: is negative; .* simultaneous"),
        (BATTERY | {"min_energy": [0, 21, 0]}, "plan", "min_energy and final_energy: .* period 1"),
        (
            BATTERY | {"min_energy": [0, 21, 0]},
            "greedy",
            "min_energy and final_energy: .* period 1",
        ),
        (BATTERY | {"min_injection": 1}, "plan", "min_injection and final_energy: .* period 0"),
        (BATTERY | {"inflow": -11}, "plan", "inflow and final_energy: .* period 0"),
        (BATTERY | {"inflow": -11, "cyclic": True, "initial_energy": None}, "plan", "and cyclic:"),
        (BATTERY | {"spill_cost": 1}, "free-storage", "spill_cost: free-storage has no"),
    ],
)
def test_refusals_name_the_field(fields, mode, said):
    document = beside_a_grid(fields, [10, 10, 10])
    with pytest.raises(InputError, match=said):
        list(in_process.auctions(in_process.scenario(document, mode=mode)))


UNLIMITED = BATTERY | {"max_power": INF, "capacity": INF}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"cost_quadratic": 1}, [-10, 10]),
        ({"capacity": 30, "emissions": 1}, [-30, 30]),
        ({"min_energy": -INF, "final_energy": -INF, "cost_quadratic": 1}, [5, 25]),
        ({"cyclic": True, "initial_energy": None, "max_injection": [INF, 4]}, [-4, 4]),
    ],
)
def test_a_store_with_unlimited_power(fields, expected):
    assert powers(beside_a_grid(UNLIMITED | fields, [10, 50])) == expected


def test_an_unlimited_store_must_limit_its_reserve():
    document = beside_a_grid(UNLIMITED | {"reserves": {"back": {}}}, [10, 50])
    document["reserves"] = [{"name": "back", "direction": "down", "requirement": 5}]
    with pytest.raises(InputError, match="reserves: 'back' is limited by neither"):
        in_process.scenario(document)


def test_a_store_with_reserves_names_the_limit_that_it_cannot_reach():
    fields = BATTERY | {"min_energy": [0, 21], "reserves": {"spin": {}}}
    document = beside_a_grid(fields, [10, 50]) | {"reserves": [{"name": "spin", "requirement": 0}]}
    with pytest.raises(InputError, match=r"min_energy and final_energy: .* period 1"):
        in_process.clear(in_process.scenario(document))


def test_a_fleet_cannot_draw_within_a_list_of_periods():
    batch = BATTERY | {"count": 2, "max_power": [{"uniform": [1, 2]}, 3]}
    with pytest.raises(InputError, match="max_power: varies by device within a list"):
        in_process.scenario(beside_a_grid({"kind": "fleet", "devices": [batch]}, [1, 2]))


@pytest.mark.parametrize("limit", [60, 1e9, INF])
@pytest.mark.parametrize("forced", [{"min_injection": [1, -INF]}, {"max_injection": [-50, INF]}])
def test_a_huge_limit_on_power_hides_no_broken_limit_on_energy(limit, forced):
    fields = BATTERY | {"max_power": limit, "final_energy": 0} | forced
    with pytest.raises(InputError, match=r"injection and final_energy: .* period 0"):
        in_process.clear(in_process.scenario(beside_a_grid(fields, [10, 50])))
