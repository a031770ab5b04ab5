"""Sites, against arithmetic, the reference case and the central solve."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import CASES, column, in_process, rows, seeds, summary, write
from support.feature_markets import market_with
from support.site_markets import home, market_of_sites

import gridbid
from gridbid.central import planner
from gridbid.results.sites import ITEMS, retail_power
from gridbid.results.summary import Summary
from protocol import codec
from protocol.errors import InputError


def cleared(document, **settings):
    """Its summary, once the central solve has agreed."""
    found = in_process.results(built := in_process.scenario(document, **settings))
    assert found["status"] == "cleared"
    taken = retail_power(Path("out"), built, Summary(**found))
    assert planner.check(built, found, taken=taken)["agrees"]
    return found


def imports():
    return [-power for power in column("dispatch", "power", agent="home")]


def bill():
    (row,) = rows("sites")
    return {key: float(row[key]) for key in (*ITEMS, "other_charges", "bill", "peak")}


def near(expected):
    return pytest.approx(expected, abs=2e-5)


def test_the_reference_homes():
    found = cleared(tomllib.loads((CASES / "homes.toml").read_text()))
    assert found["welfare"] == pytest.approx(-10.68484, rel=1e-5)
    assert -sum(column("settlement", "network_charge")) == pytest.approx(11.236, rel=1e-4)
    prices = [0.21628] * 4 + [0.07895] + [0.07811] * 3 + [0.09884] + [0.15817] * 3
    assert column("prices", "price") == near(prices)


def test_a_connection_limit_spreads_a_job():
    found = cleared(home())
    assert imports() == near([6, 4, 2])
    assert (bill()["energy_cost"], bill()["import_charge"], bill()["bill"]) == near((2, 0.6, 2.6))
    assert found["welfare"] == near(-2)
    assert found["surplus"] == near({"agents": -2.6, "iso": 0, "state": 0, "network": 0.6})
    (paid,) = (row for row in rows("transfers") if row["kind"] == "network_charge")
    assert (paid["payer"], paid["payee_type"], float(paid["amount"])) == (
        "home",
        "network",
        near(0.6),
    )


def test_a_peak_charge_levels_the_cheap_periods():
    cleared(home(peak_charge=0.2))
    assert imports() == near([5, 5, 2])
    assert (bill()["peak"], bill()["peak_charge"], bill()["bill"]) == near((5, 1, 3.7))


def test_weights_repeat_energy_but_not_a_peak():
    cleared(home(peak_charge=0.4, market={"weights": [2.0, 2.0, 2.0]}))
    assert (bill()["peak_charge"], bill()["bill"]) == near((2, 7.4))


@pytest.mark.parametrize("mode", ["plan", "lookahead", "greedy", "two-settlement"])
@pytest.mark.parametrize(
    ("clock", "peaks"),
    [
        ({}, 5),
        ({"start": "2025-01-31T21:00:00"}, 5 + 4),
        ({"start": "2025-01-31T21:00:00Z", "timezone": "Europe/Athens"}, 3 + 5),
    ],
)
def test_each_calendar_month_pays_for_its_own_peak(mode, clock, peaks):
    load = {"kind": "load", "demand": [3, 5, 1, 2, 4, 3]}
    document = home(devices=[load], peak_charge=10, market={"periods": 6, **clock})
    document["agents"][0]["price"] = 0.1
    cleared(document, mode=mode, lookahead=2)
    assert bill()["peak_charge"] == near(10 * peaks)


def test_a_later_window_uses_the_peak_that_is_already_paid_for():
    job = {"kind": "deferrable_load", "max_power": 9, "start": 1, "end": 3, "energy": 6}
    document = home(devices=[{"kind": "load", "demand": [5, 0, 0]}, job], peak_charge=1)
    cleared(document, mode="lookahead", lookahead=2)
    assert imports() == near([5, 5, 1])


@pytest.mark.parametrize("mode", ["plan", "two-settlement"])
def test_a_supplier_takes_the_difference(mode):
    found = cleared(home(retail_price=[0.3, 0.3, 0.2]), mode=mode)
    assert imports() == near([4, 2, 6])  # Of two periods at one price, it takes the earlier.
    assert column("settlement", "payment", agent="home") == near([-2.6])
    assert column("settlement", "supplier_payment", agent="home") == near([2.6 - 3])
    assert (bill()["energy_cost"], bill()["bill"], bill()["other_charges"]) == near((3, 3.6, 0))
    assert found["surplus"]["suppliers"] == near(0.4)


def test_the_check_notices_a_tariff_that_was_not_followed():
    found = in_process.results(built := in_process.scenario(home(retail_price=[0.3, 0.3, 0.2])))
    taken = retail_power(Path("out"), built, Summary(**found))
    found["offered_welfare"] -= 0.1  # As if a unit had been bought at the dearer rate.
    assert not planner.check(built, found, taken=taken)["agrees"]


def test_a_battery_stores_what_a_solar_farm_may_not_export():
    sun = {"kind": "renewable", "available": [10, 0, 0]}
    store = {"kind": "battery", "max_power": 9, "capacity": 5, "initial_energy": 0}
    cleared(home(devices=[sun, store], max_export=4))
    assert imports() == near([-4, -1, -4])
    assert column("states", "value", quantity="renewable.power") == near([9, 0, 0])
    assert column("states", "value", quantity="battery.energy") == near([5, 4, 0])


def test_each_site_has_its_own_comfort():
    room = {"kind": "thermal_load", "heating": 1, "heat_gain": -2, "comfort": [19, 21]}
    room |= {"max_power": 9, "initial_temperature": 20, "discomfort_cost": 1000}
    found = cleared(home(devices=[room], count=2, max_import={"each": [9, 1]}))
    assert column("sites", "degree_hours") == near([0, 0 + 1 + 2])
    assert column("sites", "hours_outside") == [0, 2]
    assert column("sites", "lowest_temperature") == pytest.approx([20, 17], abs=1e-3)
    assert (found["comfort"]["rooms_outside"], found["comfort"]["agents"]) == (1, ["home"])


def test_a_site_that_cannot_keep_its_limit_is_named():
    document = home(names=["Oak", "Elm", "Ash"], max_import={"each": [6, 3.5, 6]})
    with pytest.raises(InputError, match=r"agent 'home': site 'Elm': max_import: .* in period 1"):
        cleared(document)
    sun = {"kind": "renewable", "available": 5, "must_take": [0, 0, 5]}
    with pytest.raises(InputError, match=r"agent 'home': max_export: .* by 2 in period 2"):
        cleared(home(devices=[sun], max_export=3))


@pytest.mark.parametrize("room", [-1e-9, 0, 1e-8, 1e-7, 1e-6])
def test_a_limit_that_leaves_almost_no_room_is_kept(room):
    cleared(home(max_import=4 + room))
    assert imports() == near([4, 4, 4])


def test_a_window_too_short_for_a_sites_limit_stops_the_run():
    document = home(max_import=4.5)
    document["agents"][0]["price"] = [0.3, 0.2, 0.1]
    found = in_process.results(in_process.scenario(document, mode="lookahead", lookahead=1, tail=0))
    assert found["status"] == "not_cleared"
    assert "max_import" in found["reason"]
    assert "raise --lookahead" in found["reason"]


@pytest.mark.parametrize("features", [("network", "sites", "retail"), ("zonal", "sites")])
def test_bills_add_up_to_each_agents_statement(features):
    found = cleared(market_with("two-settlement", *features))
    for row in (row for row in rows("settlement") if row["kind"] == "site"):
        bills, utility = (sum(column("sites", k, agent=row["agent"])) for k in ("bill", "utility"))
        assert (utility, utility - bills) == near((float(row["utility"]), float(row["surplus"])))
    assert sum(found["surplus"].values()) == pytest.approx(found["welfare"])


def on_feeder(**site):
    document = home(count=3, bus=["b", "c"], **site)
    document["agents"][0]["bus"] = "a"
    line = {"resistance": 0.02, "reactance": 0.02}
    lines = [{"name": a + b, "from_bus": a, "to_bus": b} | line for a, b in ("ab", "bc")]
    grid = {"buses": [*"abc"], "lines": lines, "base_power": 10, "power_flow": "ac"}
    return document | {"network": grid}


def test_many_sites_on_a_feeder_equal_as_many_agents():
    together = on_feeder(reactive=0.5, power_factor=0.9)
    cleared(together)
    voltages, bills = column("voltages", "voltage"), column("sites", "bill")
    assert [(row["site"], row["bus"]) for row in rows("sites")] == [*zip("132", "bbc", strict=True)]
    site = {key: value for key, value in together["agents"].pop().items() if key != "count"}
    together["agents"] += [site | {"name": f"{k}", "bus": bus} for k, bus in enumerate("bbc")]
    cleared(together)
    assert column("voltages", "voltage") == near(voltages)
    assert column("sites", "bill") == near(bills)


def test_a_sweep_compares_tariffs_with_the_market():
    document = on_feeder(retail_export_price=0, retail_price=0.3)
    document["network"]["lines"][0]["limit"] = 15
    document["profiles"] = {"night": [0.3, 0.1, 0.3]}
    tariffs = {"home.retail_price": "night", "network.enforce_limits": False}
    cases = [tariffs, {"home.retail_price": None, "home.deferrable_load.energy": "100%"}]
    gridbid.sweep(write(document), cases, out="out", processes=0)
    tariff, market = summary()["comparison"]
    assert (tariff["status"], market["status"]) == ("cleared", "cleared")
    assert tariff["mean_bill"] == near(4 * 0.3 + 6 * 0.1 + 2 * 0.3 + 0.6)
    assert (tariff["overload_periods"], market["overload_periods"]) == (1, 0)


def test_the_iso_gets_a_bid_for_each_bus_and_nothing_of_the_sites(monkeypatch):
    def sent(**site):
        document = on_feeder()
        document["agents"][1] |= site
        return in_process.traffic(document, monkeypatch)

    plain, devices = sent(), home()["agents"][1]["devices"]
    named = [device | {"name": f"private {k}"} for k, device in enumerate(devices)]
    assert sent(names=["Oak", "Elm", "Ash"], devices=named) == plain
    store = {"kind": "battery", "max_power": 1, "capacity": 2, "initial_energy": 1}
    other = sent(count=7, devices=[*devices, store], peak_charge=0.1)
    assert len(other[0]) == len(plain[0])
    assert len(codec.decode(other[0]).quantity) == 3 * 3  # The grid and two buses, by period.


@pytest.mark.parametrize("seed", seeds(quick=3, slow=25, campaign=220))
def test_seeded_markets_of_sites_match_the_central_solve(seed):
    document = market_of_sites(seed)
    if planner.optimum(in_process.scenario(document)).status == "infeasible":
        with pytest.raises(InputError, match=r"max_..port: its devices cannot keep within it"):
            cleared(document)
    else:
        found = cleared(document)
        assert found["certificate"]["regret"] <= 1e-4 * np.maximum(found["turnover"], 1e-9)
