"""The AC power flow: on paper, on Baran and Wu's feeder, and on random feeders."""

import tomllib

import pytest
from support import CASES, column, in_process, rows, seeds
from support.feature_markets import market_with
from support.feeders import assert_physical, random_feeder, two_ends

from gridbid.central import planner
from gridbid.report import wording
from gridbid.results.summary import Summary
from protocol.errors import InputError

ENGINE = {"name": "engine", "kind": "generator", "bus": "b", "max_power": 1, "cost_linear": 80}


def cleared(market, **settings):
    found = in_process.results(built := in_process.scenario(market, **settings))
    assert found["status"] == "cleared"
    return built, found


def checked(market, **settings):
    built, found = cleared(market, **settings)
    assert_physical(market, prices=not built.settings.commitment)
    central = planner.check(built, found)
    assert central["agrees"]
    return found, central


def infeasible(market):
    found = in_process.results(in_process.scenario(market))
    assert found["status"] == "infeasible"
    return found["shortfalls"], wording.outcome(Summary(**found))


def baran_wu():
    return tomllib.loads((CASES / "feeder.toml").read_text(encoding="utf-8"))


def test_one_line_on_paper():
    found, _ = checked(two_ends())
    assert column("voltages", "voltage") == pytest.approx([1, 0.95])
    assert column("dispatch", "power") == pytest.approx([0.5, -0.475], rel=1e-5)
    assert column("prices", "price") == pytest.approx([50, 50 / 0.9], rel=1e-5)
    assert column("prices", "loss") == pytest.approx([0, 50 / 9], abs=1e-4)
    surplus = 0.475 * 50 / 0.9 - 25
    assert found["losses"] == pytest.approx({"energy": 0.025, "surplus": surplus}, 1e-4)


@pytest.mark.parametrize("part", ["voltage", "congestion"])
def test_a_limit_calls_on_the_engine(part):
    market = two_ends(0.6, voltage=[0.95 if part == "voltage" else 0.9, 1.05])
    market["network"]["lines"][0]["limit"] = 0.5 if part == "congestion" else 0.9
    market["agents"].append(ENGINE)
    found, _ = checked(market)
    assert column("dispatch", "power") == pytest.approx([0.5, -0.6, 0.125], rel=1e-5)
    assert column("prices", part, bus="b") == pytest.approx([80 - 50 / 0.9], rel=1e-5)
    assert found["congestion_rent"] == pytest.approx(0.475 * (80 - 50 / 0.9), rel=1e-5)
    assert column("flows", "congested") == [part == "congestion"]


def test_a_high_voltage_curtails_the_sun_and_burns_no_power():
    market = two_ends(0, voltage=[0.95, 1.05])
    market["agents"][0]["max_export"] = 10
    market["agents"].append({"name": "sun", "kind": "renewable", "bus": "b", "available": 2})
    found, _ = checked(market)
    assert column("dispatch", "power") == pytest.approx([-0.5, 0, 0.525], abs=1e-5)
    assert column("prices", "price") == pytest.approx([50, 0], abs=1e-4)
    assert found["voltage"]["highest"]["value"] == pytest.approx(1.05)


def test_baran_and_wus_feeder():
    found, central = checked(baran_wu())
    assert found["welfare"] == pytest.approx(-824.58057, rel=1e-5)
    assert central["meaning"] == "optimum"
    lowest = [min(column("voltages", "voltage", period=str(t))) for t in range(6)]
    assert lowest == pytest.approx([0.95826, 0.96258, 0.96856, 0.95, 0.95, 0.96642], abs=1e-5)
    expected = [121.971, 100.01, 78.144, 74.075, 74.656, 73.165]
    assert column("prices", "price", bus="18") == pytest.approx(expected, abs=2e-3)


def test_agents_at_one_bus_pay_for_their_own_power_factors():
    market = two_ends(0.2, voltage=[0.95, 1.05])
    market["network"]["lines"][0]["reactance"] = 0.2
    motor = {"name": "motor", "kind": "load", "bus": "b", "demand": 1, "value": 90}
    market["agents"].append(motor | {"power_factor": 0.8})
    found, central = checked(market)
    assert central["meaning"] == "optimum"
    (price,), (reactive,) = (column("prices", key, bus="b") for key in ("price", "reactive_price"))
    assert price + 0.75 * reactive == pytest.approx(90, rel=1e-5)
    payments, power = column("settlement", "payment"), column("dispatch", "power")
    assert payments[1:] == pytest.approx([-0.2 * price, 90 * power[2]], rel=1e-5)
    kept = found["congestion_rent"] + found["losses"]["surplus"]
    assert kept == pytest.approx(-sum(payments), rel=1e-9)


def test_first_bids_with_no_power_flow_do_not_end_the_auction():
    """The line can deliver 2.5 at most, and the load first bids for 40."""
    market = two_ends(40)
    market["agents"][1]["value"] = 100
    checked(market)
    assert column("voltages", "voltage") == pytest.approx([1, 0.75], abs=1e-5)


def test_a_low_voltage_that_no_dispatch_mends_is_named():
    shortfalls, said = infeasible(two_ends([0.3, 0.5, 0.5, 0.1], voltage=[0.95, 1.05]))
    assert "the voltage at bus b is too low in periods 1 to 2" in said
    assert shortfalls[0]["short"] == pytest.approx(0.95 - (0.5 + 0.2**0.5), rel=0.05)


def test_a_high_voltage_that_no_dispatch_mends_is_named():
    market = two_ends([0, 0], voltage=[0.95, 1.05])
    market["agents"][0]["max_export"] = 10
    sun = {"name": "sun", "kind": "renewable", "bus": "b", "available": 1, "must_take": [0, 1]}
    market["agents"].append(sun)
    assert "the voltage at bus b is too high in period 1," in infeasible(market)[1]


@pytest.mark.parametrize("drawn", [{"demand": [0.1, 0.4]}, {"reactive": [0, 0.4]}])
def test_an_overload_that_no_dispatch_mends_is_named(drawn):
    market = two_ends([0.1, 0.1])
    market["network"]["lines"][0]["limit"] = 0.3
    market["agents"][1] |= drawn
    assert "the branch 'ab' is overloaded in period 1," in infeasible(market)[1]


def test_a_load_beyond_the_collapse_is_infeasible_even_without_limits():
    shortfalls, _ = infeasible(two_ends([1, 3], enforce_limits=False))
    assert {(each["period"], each["bus"]) for each in shortfalls} == {(1, "b")}
    assert shortfalls[-1]["short"] == pytest.approx(3 - 2.5, rel=1e-3)


def test_the_baseline_reports_what_it_breaks():
    market = two_ends([0.1, 0.9], voltage=[0.95, 1.05], enforce_limits=False)
    market["network"]["lines"][0]["limit"] = 0.5
    market["agents"].append(ENGINE)
    found, _ = checked(market)
    broken = [(row["period"], row["kind"], row["name"]) for row in rows("violations")]
    assert broken == [("1", "low_voltage", "b"), ("1", "overload", "ab")]
    assert column("violations", "value") == pytest.approx([0.9, 1], rel=1e-5)
    assert column("violations", "limit") == [0.95, 0.5]
    assert sum("ignored the grid's limits" in note for note in found["notes"]) == 2


def test_the_baseline_on_a_dc_grid():
    market = two_ends([0.1, 0.9], power_flow="dc", enforce_limits=False)
    market["network"]["lines"][0] |= {"limit": 0.5, "reactance": 0.1}
    _, found = cleared(market)
    worst = {"value": pytest.approx(0.9, 1e-5), "name": "ab", "period": 1, "limit": 0.5}
    assert found["violations"] == [
        {"kind": "overload", "periods": 1, "elements": 1, "worst": worst}
    ]


def test_a_unit_starts_to_hold_the_voltage():
    market = two_ends([0.4, 0.48], voltage=[0.95, 1.05])
    rules = {"startup_cost": 1, "initially_on": False}
    market["agents"].append(ENGINE | {"min_power": 0.1, "commitment": rules})
    checked(market)
    assert column("dispatch", "power", agent="engine") == pytest.approx([0, 0.1], abs=1e-5)


def test_units_beside_a_high_voltage_that_only_just_holds():
    """The tangent at no load would put the voltage at 1.052."""
    market = two_ends(0, voltage=[0.95, 1.05])
    market["agents"][0]["max_export"] = 10
    sun = {"name": "sun", "kind": "renewable", "bus": "b", "available": 0.52, "must_take": 0.52}
    market["agents"] += [sun, ENGINE | {"min_power": 0.1, "commitment": {}}]
    checked(market)
    assert column("voltages", "voltage")[1] == pytest.approx(0.5 + 0.302**0.5)


def test_a_dc_link_relieves_the_line_beside_an_idle_island():
    link = {"name": "dc", "from_bus": "a", "to_bus": "b", "max_power": 0.3, "efficiency": 0.8}
    market = two_ends(0.6, voltage=[0.95, 1.05], buses=["a", "b", "idle"], links=[link])
    _, found = cleared(market)
    assert found["welfare"] == pytest.approx(-50 * (0.5 + 0.125 / 0.8), rel=1e-5)
    kept = found["congestion_rent"] + found["losses"]["surplus"]
    assert kept == pytest.approx(-sum(column("settlement", "payment")), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["policy", "lookahead", "two-settlement"])
def test_the_grid_holds_in_every_auction(mode):
    _, found = cleared(market := market_with(mode, "ac", "public chain", "storage"))
    assert_physical(market)
    assert found["voltage"]["lowest"]["value"] == pytest.approx(0.95, abs=1e-5)
    if mode == "two-settlement":
        assert_physical(market, prefix="day_ahead_")
        kept = found["congestion_rent"] + found["losses"]["surplus"]
        assert kept == pytest.approx(-sum(column("settlement", "payment")), rel=1e-6)


@pytest.mark.parametrize("seed", seeds(quick=3, slow=15, campaign=600))
def test_random_feeders(seed):
    market = random_feeder(seed)
    found, _ = checked(market)
    assert found["certificate"]["regret"] <= 1e-4 * found["turnover"]


@pytest.mark.parametrize(
    ("network", "line", "town", "words"),
    [
        ({"contingencies": "all"}, {}, {}, "ac cannot be used with contingencies"),
        ({"losses": False}, {}, {}, "ac always has losses"),
        ({"voltage": [1.05, 0.95]}, {}, {}, "the lowest and then the highest"),
        ({"voltage": [207, 253]}, {}, {}, "per unit"),
        ({"slack_voltage": [1, 1, 1]}, {}, {}, "has 3 values"),
        ({"shunts": {"c": [0, 1]}}, {}, {}, "has shunts for the bus 'c'"),
        ({}, {"resistance": 0}, {}, "'ab' must have an impedance"),
        ({}, {"limit": 1, "reverse_limit": 0.5}, {}, "remove reverse_limit"),
        ({}, {"in_service": [1, 0]}, {}, "in period 1, 'ab' out of service would cut buses off"),
        ({}, {}, {"power_factor": 95}, "from 0.01 to 1"),
        ({}, {}, {"reactive": {"forecast": 1, "actual": 2}}, "not by state or from its forecast"),
    ],
)
def test_what_is_refused(network, line, town, words):
    market = two_ends([0.1, 0.1], **network)
    market["network"]["lines"][0] |= line
    market["agents"][1] |= town
    with pytest.raises(InputError, match=words):
        in_process.scenario(market)


def test_a_fleet_has_one_connection():
    market = two_ends(0.1)
    market["network"]["lines"][0]["reactance"] = 0.1
    homes = {"kind": "load", "count": 2, "demand": 0.1}
    fleet = {"name": "homes", "kind": "fleet", "bus": "b", "devices": [homes]}
    market["agents"].append(fleet | {"reactive": [0.05], "power_factor": 0.9})
    checked(market)
    homes["power_factor"] = 0.8
    with pytest.raises(InputError, match="belongs to the whole fleet"):
        in_process.scenario(market)


def test_a_cable_that_is_full_at_both_ends_leaves_no_price_free():
    """Its two ends' limits differ only by its charging, and the engine is at the margin."""
    market = two_ends(0.6, ratings="current")
    market["network"]["lines"][0] |= {"limit": 0.5, "reactance": 0.05, "charging": 2e-6}
    market["agents"][1]["reactive"] = 0.2
    market["agents"].append(ENGINE | {"cost_quadratic": 10, "power_factor": 0.9})
    _, found = cleared(market)
    assert column("flows", "loading") == pytest.approx([1])
    assert "price_not_unique" not in found
