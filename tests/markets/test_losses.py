"""Marginal losses, on a line that loses 2 of a flow of 100."""

import pytest
from support import column, in_process
from support.grid_audit import assert_physical
from support.secure_markets import line, secure_market, two_buses

from gridbid.central import planner
from iso_server.clearing import level_search
from iso_server.clearing.admm import restarts
from iso_server.commitment.unit_commitment import UnitCommitment

FACTOR = 1.02 / 0.98  # What must be sent for one more unit to arrive.


def lossy(demand=99, **more):
    return two_buses(line("ab", resistance=0.02), demand=demand, losses=True, **more)


def checked(market, **settings):
    found = in_process.results(built := in_process.scenario(market, **settings))
    assert found["status"] == "cleared"
    assert_physical(market)
    central = planner.check(built, found)
    assert central["agrees"]
    return found, central


@pytest.mark.parametrize("slack", ["a", "b"])
def test_one_line_on_paper(slack):
    found, _ = checked(lossy(slack=slack))
    assert column("dispatch", "power") == pytest.approx([101, 0, -99], abs=1e-3)
    prices = column("prices", "price")
    assert prices == pytest.approx([10, 10 * FACTOR], rel=1e-5)
    energy = prices["ab".index(slack)]
    assert column("prices", "loss") == pytest.approx([price - energy for price in prices], 1e-4)
    assert column("prices", "congestion") == pytest.approx([0, 0], abs=1e-5)
    assert found["losses"] == pytest.approx({"energy": 2, "surplus": 990 * FACTOR - 1010}, 1e-4)


def test_a_negative_price_burns_no_power():
    (market := lossy())["agents"][0]["cost_linear"] = -20
    found, central = checked(market)
    assert any("only a local optimum" in note for note in found["notes"])
    assert column("dispatch", "power") == pytest.approx([101, 0, -99], abs=1e-3)
    assert column("prices", "price") == pytest.approx([-20, -20 * FACTOR], rel=1e-5)
    assert (central["meaning"], central["burns_power"]) == ("upper bound", True)


@pytest.mark.parametrize("power", [1e-3, 1e4])
@pytest.mark.parametrize("money", [1e-3, 1e5])
def test_any_units_of_power_and_money(power, money):
    market = lossy(99 * power, base_power=100 * power, contingencies="all")
    for plant in market["agents"][:2]:
        plant.update(max_power=300 * power, cost_linear=plant["cost_linear"] * money)
    found = in_process.results(in_process.scenario(market))
    assert found["welfare"] == pytest.approx(-1010 * power * money, rel=1e-5)


def test_a_unit_starts_only_to_cover_the_losses():
    coal, gas, _ = (market := lossy())["agents"]
    coal["max_power"] = 100.9998
    gas |= {"min_power": 10, "commitment": {"startup_cost": 100, "initially_on": False}}
    market["agents"][2]["demand"] = 99.05
    found, _ = checked(market, gap=1e-4)
    assert column("dispatch", "power", agent="gas") == pytest.approx([10], rel=1e-5)
    assert found["commitment"]["gap"] <= 1e-4
    assert "local_bound" not in found["commitment"]


def test_one_search_leaves_room_for_the_losses_that_its_tangent_misses(monkeypatch):
    """The tangent is at the relaxation's flow, which a share of the local unit keeps small."""
    searches, run = [], UnitCommitment.run
    monkeypatch.setattr(UnitCommitment, "run", lambda *a, **k: searches.append(1) or run(*a, **k))
    market = two_buses(line("ab", resistance=0.2), demand=99, losses=True)
    coal, gas, town = market["agents"]
    coal["max_power"], town["value"] = 110, 1e4  # Only 90 arrives.
    gas |= {"min_power": 10, "commitment": {"startup_cost": 100, "initially_on": False}}
    market["agents"].append(gas | {"name": "nuclear", "cost_linear": 0, "max_power": 500})
    market["agents"][-1] |= {"min_power": 500, "commitment": {"initially_on": False}}
    checked(market)
    assert column("dispatch", "power", agent="gas") == pytest.approx([10], rel=1e-5)
    assert len(searches) == 1


def test_a_unit_that_is_too_large_is_not_kept_on_by_burning_power():
    (market := lossy())["agents"][0] |= {"min_power": 120, "commitment": {}}
    found, _ = checked(market)
    assert found["welfare"] == pytest.approx(-99 * 50, rel=1e-5)


def test_a_gap_says_what_it_leaves_out_at_a_negative_price():
    coal, gas, _ = (market := lossy())["agents"]
    coal["cost_linear"], gas["commitment"] = -20, {}
    found, _ = checked(market)
    assert found["commitment"]["local_bound"]
    assert any("the gap leaves out" in note for note in found["notes"])


@pytest.mark.slow
def test_the_search_for_the_price_level_ends_at_the_optimum(monkeypatch):
    searches, search = [], level_search.search
    monkeypatch.setattr(restarts, "STALL_ROUNDS", 3)
    monkeypatch.setattr(level_search, "search", lambda *given: searches.append(1) or search(*given))
    _, central = checked(secure_market(2))
    assert searches
    assert abs(central["gap"]) <= 1e-5
