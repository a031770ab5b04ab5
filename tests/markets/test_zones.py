"""Zonal and flow-based auctions, and the redispatch that follows them."""

import tomllib

import numpy as np
import pytest
from support import CASES, column, in_process, random_markets, rows, seeds
from support.random_markets import on_network
from support.secure_markets import secure_market
from support.zonal_markets import PERIODS, Planner, corridor, plant, random_market

from gridbid.central import planner
from gridbid.report.advice import advice
from gridbid.results.summary import Summary
from gridbid.runs import runner
from gridbid.runs.in_process import InProcessTransport
from iso_server.transport.peers import LostError
from protocol.messages import Open


def run(market, **settings):
    return in_process.results(in_process.scenario(market, **settings))


def by_period(table, key, periods=PERIODS):
    return np.reshape(column(table, key), (periods, -1)).T


def settled(key):
    return {row["agent"]: float(row[key]) for row in rows("settlement")}


def near(expected, share=1e-4):
    values = list(expected.values()) if isinstance(expected, dict) else expected
    return pytest.approx(expected, abs=share * max(np.abs(values).max(), 1))


def test_the_reference_case():
    found = run(tomllib.loads((CASES / "zonal.toml").read_text()))
    assert found["welfare"] == pytest.approx(-20933.04403, rel=1e-5)
    assert found["redispatch"]["cost"] == pytest.approx(84.46427, rel=1e-4)
    expected = np.array([[21.7463, 21.7463], [26.2112, 48.4993], [26.5763, 52.5949]])
    assert near(expected) == by_period("zonal_prices", "price").T
    assert [row["zone"] for row in rows("zonal_prices")[:2]] == ["north", "south"]
    assert column("borders", "flow") == near([245.035, 290, 290])
    assert sum(column("borders", "rent")) == pytest.approx(found["congestion_rent"], rel=1e-5)


@pytest.mark.parametrize("seed", seeds(quick=2, slow=8, campaign=300))
def test_both_auctions_match_central_solves(seed):
    central = Planner(market := random_market(seed))
    found, (zonal, zonal_prices) = run(market), central.zonal()
    final, nodal_prices = central.nodal(kept=zonal)
    moved, before, after = found["redispatch"], *map(central.costs, (zonal, final))
    assert moved["zonal_welfare"] == pytest.approx(-sum(before), rel=1e-5)
    assert found["welfare"] == pytest.approx(-sum(central.costs(final, offered=False)), rel=1e-5)
    assert by_period("zonal_dispatch", "power") == near(zonal)
    assert by_period("dispatch", "power") == near(final)
    assert moved["energy"] == pytest.approx(np.maximum(final - zonal, 0).sum(), abs=2e-2)
    if ties := found.get("price_not_unique"):  # Any prices will do at which no one has regrets.
        assert found["certificate"]["regret"] < 1e-6 * found["turnover"]
        own = np.array(
            [column("zonal_prices", "price", zone=k) for k in market["network"]["zones"]]
        )
        zonal_prices[:, ties["periods"]] = (central.members.T @ own)[:, ties["periods"]]
    paid = {"payment": (central.at.T @ zonal_prices * zonal).sum(axis=1)}
    paid["redispatch_payment"] = np.subtract(after, before)
    if market["market"]["redispatch"] == "market":
        paid["redispatch_payment"] = (central.at.T @ nodal_prices * (final - zonal)).sum(axis=1)
    least = 1e-4 * np.abs(paid["payment"]).max()
    for key, amounts in paid.items():
        assert column("settlement", key) == pytest.approx(amounts, abs=least)
    assert moved["cost"] == pytest.approx(sum(column("settlement", "redispatch_payment")))
    assert found["surplus"]["iso"] == pytest.approx(found["congestion_rent"] - moved["cost"])
    assert sum(found["surplus"].values()) == pytest.approx(found["welfare"])


def test_at_cost_a_moved_plant_keeps_its_zonal_surplus_with_its_premium_and_carbon():
    market = corridor() | {"emissions": {"price": 20}}
    market["agents"][1]["support"] = {"premium": 30}
    market["agents"][2]["emissions"] = 0.5
    assert run(market)["redispatch"]["cost"] == pytest.approx(20 * (60 + 20), rel=1e-4)
    assert settled("surplus") == near({"town": -6000, "wind": 80 * (60 - 10 + 30), "gas": 0})


def test_a_strike_refers_to_the_zonal_price():
    market = corridor(redispatch="market")
    market["agents"][1]["support"] = {"strike": 70}
    run(market)
    assert settled("support_payment")["wind"] == pytest.approx(80 * (70 - 50), rel=1e-4)


def test_a_load_that_redispatch_cuts_is_paid_the_cap():
    market = corridor(80, price_cap=300)
    market["agents"][1:] = [plant("wind", "n", 10)]
    run(market)
    assert settled("redispatch_payment") == near({"town": 20 * 300, "wind": -200})
    assert settled("surplus") == near({"town": -800, "wind": 0})


def test_a_store_that_is_moved_in_a_window_is_paid_for_the_energy_that_it_loses():
    """It would sell its 10 at 90 in the second hour, but the grid needs them in the first."""
    market = corridor([70, 130], 2, mode="lookahead", lookahead=2)
    store = {"name": "store", "kind": "battery", "bus": "s", "max_power": 10, "capacity": 10}
    store |= {"initial_energy": 10, "final_energy": 0}
    market["agents"][2:] = [plant("gas", "s", 90, [0, 200]), store]
    run(market)
    assert column("zonal_dispatch", "power", agent="store") == near([0, 0], 1e-3)
    assert column("dispatch", "power", agent="store") == near([10, 0])
    assert settled("redispatch_payment")["store"] == pytest.approx(900, rel=1e-4)


@pytest.mark.parametrize("mode", ["lookahead", "two-settlement"])
def test_no_one_is_moved_where_the_grid_has_room(mode):
    market = corridor([40, 90, 60, 120], 4, mode=mode, lookahead=2)
    market["network"]["lines"][0]["limit"] = 500
    store = {"name": "store", "kind": "battery", "bus": "s", "max_power": 10, "capacity": 20}
    market["agents"] += [store | {"initial_energy": 5}, plant("twin", "n", 50, 30)]
    moved = run(market)["redispatch"]
    assert (moved["energy"], moved["cost"]) == pytest.approx((0, 0), abs=0.05)


def test_redispatch_starts_a_unit_and_pays_for_the_start_unless_it_keeps_its_schedule():
    market = corridor(80)
    rules = {"startup_cost": 300, "initially_on": False}
    market["agents"][1:] = [plant("wind", "n", 10), plant("oil", "s", 200)]
    market["agents"].append(unit := plant("gas", "s", 50, min_power=30, commitment=rules))
    assert run(market)["redispatch"]["cost"] == pytest.approx(300 + 30 * (50 - 10), rel=1e-4)
    assert (column("zonal_commitment", "on"), column("commitment", "on")) == ([0], [1])
    assert settled("uplift")["gas"] == pytest.approx(0, abs=0.1)
    unit["redispatch"] = False
    assert run(market)["redispatch"]["cost"] == pytest.approx(20 * (200 - 10), rel=1e-4)


def test_two_settlements_are_zonal_and_only_what_happens_is_redispatched():
    market = corridor({"forecast": 70, "actual": 100}, mode="two-settlement")
    found = run(market)
    assert settled("day_ahead_payment") == near({"town": -700, "wind": 700, "gas": 0})
    assert settled("real_time_payment") == near({"town": -1500, "wind": 500, "gas": 1000})
    assert settled("redispatch_payment") == near({"town": 0, "wind": -200, "gas": 1000})
    assert found["two_settlement"]["demand"] == 100
    assert len(rows("forecasts")) == len(rows("days")) == 1


def test_a_heat_bus_is_no_part_of_the_one_zone():
    market = corridor()
    market["network"]["buses"].append("heat")
    pump = {"name": "pump", "kind": "converter", "bus": "s", "outputs": {"heat": 2}}
    homes = {"name": "homes", "kind": "load", "bus": "heat", "demand": 10}
    market["agents"] += [pump | {"max_power": 50}, homes]
    run(market)
    prices = {row["zone"]: float(row["price"]) for row in rows("zonal_prices")}
    assert prices == near({"all": 50, "all/heat": 25})


@pytest.mark.parametrize(
    ("links", "limit", "imported"),
    [
        ([], None, 80),
        ([{"max_power": 5}], 60, 65),
        ([{"max_power": 10, "efficiency": 0.5}], 60, 70),
    ],
)
def test_a_border_is_by_default_the_sum_of_its_branches(links, limit, imported):
    market = corridor()
    market["network"] |= {"zones": {"south": ["s"], "north": ["n"]}}
    market["network"]["links"] = [{"name": "dc", "from_bus": "n", "to_bus": "s"} | k for k in links]
    market["network"]["lines"][0]["limit"] = limit
    found = run(market)
    assert column("zonal_dispatch", "power", agent="wind") == near([imported])
    assert planner.check(in_process.scenario(market), found)["agrees"]


def test_the_central_check_notices_a_wrong_zonal_auction():
    built = in_process.scenario(corridor())
    found = in_process.results(built)
    assert planner.check(built, found)["zonal_welfare"] == pytest.approx(-1800)
    found["redispatch"]["zonal_welfare"] -= 1
    assert not planner.check(built, found)["agrees"]


def test_a_failure_names_its_stage():
    market = corridor()
    market["agents"][1]["redispatch"] = False
    found = run(market)
    assert found["status"] == "infeasible"
    assert sum(abs(each["short"]) for each in found["shortfalls"]) == pytest.approx(20, rel=1e-3)
    assert any("redispatch = false" in line for line in advice(Summary(**found)))
    assert settled("payment") == {"town": 0, "wind": 0, "gas": 0}
    market = corridor(130)
    market["network"]["zones"] = {"north": ["n"], "south": ["s"]}
    market["network"]["borders"] = [{"from_zone": "north", "to_zone": "south", "limit": 10}]
    assert run(market)["failed_auction"]["stage"] == "zonal"


@pytest.mark.slow
@pytest.mark.parametrize("design", ["zonal", "flow-based"])
def test_redispatch_clears_the_secure_grid_and_buys_its_losses(design):
    market = tomllib.loads((CASES / "secure.toml").read_text())
    nodal = run(market)
    market["network"]["zones"] = {"north": ["a", "b", "c"], "south": ["d", "e", "f"]}
    found = run(market, design=design)
    moved = found["redispatch"]
    assert found["welfare"] == pytest.approx(nodal["welfare"], rel=1e-5)
    assert moved["zonal_welfare"] - moved["cost"] == pytest.approx(nodal["welfare"], rel=1e-5)
    assert sum(column("zonal_dispatch", "power")) == pytest.approx(0, abs=1e-2)
    assert found["losses"] == {
        "energy": pytest.approx(nodal["losses"]["energy"], 1e-4),
        "surplus": 0,
    }
    assert found["binding_outages"] == nodal["binding_outages"]
    assert found["surplus"]["iso"] == pytest.approx(found["congestion_rent"] - moved["cost"])
    assert planner.check(in_process.scenario(market, design=design), found)["agrees"]


@pytest.mark.parametrize("design", ["zonal", "flow-based"])
def test_the_limits_between_zones_follow_ratings_and_outages(design):
    market = corridor(periods=3, design=design)
    line = market["network"]["lines"][0] | {"limit": [30, 20, 30]}
    second = line | {"name": "second", "limit": 30, "in_service": [1, 1, 0]}
    market["network"] |= {"lines": [line, second], "zones": {"north": ["n"], "south": ["s"]}}
    found = run(market)
    # Equal lines carry equal flows, which only flow-based coupling knows.
    expected = {"zonal": [60, 50, 30], "flow-based": [60, 40, 30]}[design]
    assert column("zonal_dispatch", "power", agent="wind") == near(expected)
    assert planner.check(in_process.scenario(market), found)["agrees"]


@pytest.mark.parametrize("seed", seeds(quick=1, slow=4, campaign=200))
def test_any_devices_on_any_grid_in_zones(seed):
    """Costs may be linear here, and grids may have links, shifters, losses and contingencies."""
    market = on_network(random_markets.random_market(seed), seed)
    market = secure_market(seed, units=seed % 8 == 7) if seed % 4 == 3 else market
    rng, buses = np.random.default_rng(seed), market["network"]["buses"]
    zone = rng.integers(3, size=len(buses))
    market["network"]["zones"] = {f"z{k}": np.compress(zone == k, buses).tolist() for k in {*zone}}
    kept = [agent["name"] for agent in market["agents"] if seed % 3 == 1 and rng.random() < 0.3]
    for agent in market["agents"]:
        agent["redispatch"] = agent["name"] not in kept
    mode = "lookahead" if seed % 5 == 4 or "uncertainty" in market else "plan"
    settings = {"design": rng.choice(["zonal", "flow-based"]).item(), "mode": mode, "lookahead": 3}
    found = in_process.results(built := in_process.scenario(market, **settings))
    if found["status"] == "infeasible":
        assert kept or run(market, mode=mode, lookahead=3)["status"] == "infeasible"
        return
    assert found["status"] == "cleared"
    assert planner.check(built, found)["agrees"]
    least = 1e-5 * max(np.abs(column("dispatch", "power")))
    for name in kept:
        zonal = column("zonal_dispatch", "power", agent=name)
        assert column("dispatch", "power", agent=name) == pytest.approx(zonal, abs=least)
    if mode == "plan":
        moved, scale = found["redispatch"], max(found["turnover"], abs(found["welfare"]))
        left = moved["zonal_welfare"] - moved["cost"]
        for reserve in market.get("reserves", ()):  # A shortage costs welfare, and no one is paid.
            before, after = (
                sum(column(f"{stage}reserve_prices", "shortage", reserve=reserve["name"]))
                for stage in ("zonal_", "")
            )
            left -= reserve["shortage_cost"] * (after - before)
        assert left == pytest.approx(found["welfare"], abs=1e-6 * scale)


def test_an_agent_that_is_lost_between_the_two_auctions_gives_its_payment_back(monkeypatch):
    ask = InProcessTransport.call

    def ask_until_redispatch(transport, compose, *more, **named):
        call = compose("", 0, [])
        for host in transport.hosts:
            lost = host.agents == ["wind"] and transport.presence(host) == "connected"
            if lost and isinstance(call, Open) and call.terms.redispatch:
                raise LostError("it went silent", [host])
        ask(transport, compose, *more, **named)

    monkeypatch.setattr(InProcessTransport, "call", ask_until_redispatch)
    monkeypatch.setattr(runner, "pack", lambda built, _: [[0], [1], [2]])
    assert run(corridor(on_lost="continue"))["lost_agents"] == [{"agent": "wind", "period": 0}]
    assert settled("payment") == near({"town": -5000, "wind": 4000, "gas": 1000})
    assert settled("redispatch_payment") == near({"town": 0, "wind": -4000, "gas": 4000})


def test_a_market_in_which_everyone_keeps_a_schedule_that_the_grid_can_carry():
    market = corridor(50, redispatch="market")
    for agent in market["agents"]:
        agent["redispatch"] = False
    found = run(market)
    assert (found["redispatch"]["cost"], found["welfare"]) == pytest.approx((0, -500), abs=1e-3)
    assert max(np.abs(column("prices", "price"))) < 11
