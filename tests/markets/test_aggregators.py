"""Aggregators against arithmetic, the flat market, a line in their place, and the central solve."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from support import column, in_process, quick_first, rows, seeds, write
from support.aggregator_markets import flat_market, street, with_aggregators, with_limits
from support.feature_markets import market_with

import gridbid
from gridbid.aggregator.relay import Relay
from gridbid.central import planner
from protocol import codec


def results(market, out="out", **settings):
    return in_process.results(in_process.scenario(market, **settings), out)


def money_adds_up(found, out="out"):
    """Each party's transfers give its statement, and all surpluses give the welfare."""
    net, rounding = defaultdict(float), 1e-9 * (found["turnover"] + abs(found["welfare"]))
    for row in rows("transfers", out):
        net[row["payee_type"], row["payee"]] += float(row["amount"])
        net[row["payer_type"], row["payer"]] -= float(row["amount"])
    for row in rows("settlement", out):
        paid = float(row["surplus"]) - float(row["utility"])
        assert net["agent", row["agent"]] == pytest.approx(paid, abs=rounding)
    for row in rows("aggregators", out):
        kept = net["aggregator", row["aggregator"]]
        assert kept == pytest.approx(float(row["surplus"]), abs=rounding)
    assert sum(found["surplus"].values()) == pytest.approx(found["welfare"], abs=rounding)
    return net


def test_a_limit_gives_the_members_a_price_of_their_own():
    """At 20, the street would import 30 of its 40. With 25 allowed, its engine makes 15, at 30."""
    found = results(street())
    assert column("prices", "price") == pytest.approx([20, 20], abs=1e-3)
    assert column("aggregator_prices", "members_price") == pytest.approx([20, 30], abs=1e-3)
    assert column("aggregator_prices", "power") == pytest.approx([-10, -25], abs=1e-3)
    assert column("dispatch", "power", agent="engine") == pytest.approx([10, 15], abs=1e-3)
    assert column("settlement", "payment") == pytest.approx([700, -1600, 650], abs=0.05)
    assert found["aggregators"] == {"count": 1, "surplus": pytest.approx(250, abs=0.05)}
    assert found["welfare"] == pytest.approx(-1025, abs=0.01)
    assert money_adds_up(found)["ISO", "ISO"] == pytest.approx(0, abs=0.01)
    pairs = {(row["payer"], row["payee"]) for row in rows("transfers")}
    assert pairs == {("ISO", "plant"), ("homes", "street"), ("street", "engine"), ("street", "ISO")}


@pytest.mark.parametrize("seed", seeds(quick=2, slow=5, campaign=100))
def test_nested_aggregators_match_the_flat_market(seed):
    flat = results(market := flat_market(seed), "flat")
    nested = results(with_aggregators(market, seed))
    assert nested["status"] == flat["status"] == "cleared"
    scale = max(abs(flat["welfare"]), 1e-2 * flat["turnover"])
    assert abs(nested["welfare"] - flat["welfare"]) <= 1e-5 * scale
    assert abs(nested["certificate"]["regret"]) <= 1e-5 * max(scale, flat["turnover"])
    assert [row["agent"] for row in rows("dispatch")] == [
        r["agent"] for r in rows("dispatch", "flat")
    ]
    assert abs(nested["aggregators"]["surplus"]) <= 1e-9 * nested["turnover"]
    money_adds_up(nested)


@pytest.mark.parametrize("seed", seeds(quick=1, slow=4, campaign=100))
def test_limits_match_the_central_solve(seed):
    built = in_process.scenario(market := with_limits(flat_market(seed), seed))
    found = in_process.results(built)
    assert found["status"] == "cleared"
    checked = planner.check(built, found)
    assert abs(checked["gap"]) <= 1e-5
    money_adds_up(found)
    power = {row["agent"]: [] for row in rows("settlement")}
    for row in rows("dispatch"):
        power[row["agent"]].append(float(row["power"]))
    largest = np.abs([*power.values()]).sum(axis=0).max()
    if "network" not in market:
        imbalance = np.abs(np.sum([*power.values()], axis=0)).max()
        assert imbalance <= min(1e-6 * largest, found["max_imbalance"] + 1e-12 * largest)
    for table, each in zip(market["aggregators"], built.aggregators, strict=True):
        total = np.sum([power[built.agents[row].name] for row in each.rows_below], axis=0)
        for field, sign in (("max_import", -1), ("max_export", 1)):
            if field in table and "uncertainty" not in market:
                assert (sign * total - table[field]).max() <= 1e-6 * largest


@pytest.mark.parametrize(
    "mode", quick_first(1, ["lookahead", "plan", "greedy", "policy-lookahead", "two-settlement"])
)
def test_a_limit_does_what_a_line_would(mode):
    """Costs are strictly convex, so every window has one answer, which both markets must find."""
    market = street(8, mode=mode, lookahead=3)
    store = {"name": "store", "kind": "battery", "max_power": 4, "capacity": 9, "initial_energy": 4}
    plant, homes, engine = market["agents"]
    plant["cost_quadratic"], demand = 0.1, [20, 42, 48, 25, 18, 45, 50, 30]
    homes["demand"] = {"forecast": demand, "actual": [value + 2 for value in demand]}
    market["agents"].append(store)
    market["aggregators"][0]["members"].append("store")
    found = results(market)
    line = {"name": "line", "from_bus": "out", "to_bus": "in", "reactance": 0.1, "limit": 25}
    agents = [plant | {"bus": "out"}, *(each | {"bus": "in"} for each in (homes, engine, store))]
    network = {"buses": ["out", "in"], "lines": [line]}
    flat = results({"market": market["market"], "network": network, "agents": agents}, "flat")
    assert found["welfare"] == pytest.approx(flat["welfare"], rel=1e-5)
    inside = column("prices", "price", "flat", bus="in")
    assert column("aggregator_prices", "members_price") == pytest.approx(inside, rel=1e-4)
    assert column("settlement", "payment") == pytest.approx(
        column("settlement", "payment", "flat"), rel=1e-3
    )
    assert found["aggregators"]["surplus"] == pytest.approx(flat["congestion_rent"], rel=1e-3)
    assert flat["congestion_rent"] > 10


@pytest.mark.parametrize(
    ("mode", "features"),
    quick_first(
        1,
        [
            ("plan", ("reserves", "cap")),
            ("plan", ("zonal", "support")),
            ("plan", ("price limits",)),
            ("lookahead", ("flow-based", "reserves")),
            ("two-settlement", ("reserves", "network")),
        ],
    ),
)
def test_every_kind_of_payment_passes_through(mode, features):
    market = market_with(mode, *features, "aggregators")
    market["aggregators"][1]["members"].append("gas")
    found = results(market)
    net = money_adds_up(found)
    assert found["aggregators"]["surplus"] == pytest.approx(0, abs=1e-6)
    assert net["aggregator", "street"] == pytest.approx(0, abs=1e-6)
    flat = results({k: v for k, v in market.items() if k != "aggregators"}, "flat")
    key = "offered_welfare" if "offered_welfare" in flat else "welfare"
    assert found[key] == pytest.approx(flat[key], rel=1e-5)
    total = np.reshape(column("dispatch", "power"), (4, -1)).sum(axis=1)
    assert total == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_an_owner_with_market_power_may_be_a_member():
    """It bids as if its cost were 2 u^2, so at the limit the members' price is 4 times 15."""
    market = street() | {"owners": [{"name": "firm", "price_impact": 2}]}
    market["agents"][2]["owner"] = "firm"
    found = results(market)
    assert column("aggregator_prices", "members_price") == pytest.approx([20, 60], abs=1e-3)
    assert planner.check(in_process.scenario(market), found)["agrees"]


@pytest.mark.slow
def test_a_learner_among_the_members_earns_their_price():
    market = street(mode="greedy")
    market["agents"][2]["owner"] = "firm"
    env = gridbid.env(write(market), owner="firm", offers={"markup": (0, 10)})
    env.reset(seed=0)
    lowest = env.action_space.low
    assert [env.step(lowest)[1] for _ in range(2)] == pytest.approx([100, 225], abs=0.01)


def test_members_who_supply_each_other_clear_although_the_iso_sees_no_trade():
    market = street(max_import=None)
    market["agents"][0]["cost_linear"] = 500
    found = results(market)
    assert column("prices", "price") == pytest.approx([40, 80], rel=1e-5)
    assert found["welfare"] == pytest.approx(-2000, rel=1e-5)


def test_members_clear_although_the_markets_price_is_zero():
    market = street()
    market["agents"][0]["cost_linear"] = 0
    assert results(market)["status"] == "cleared"
    assert column("aggregator_prices", "members_price") == pytest.approx([0, 30], abs=1e-3)


@pytest.mark.slow
def test_a_limit_that_cannot_be_kept_is_named():
    market = street()
    market["agents"][2]["max_power"] = 10
    found = results(market, max_rounds=300)
    assert found["status"] == "not_cleared"
    assert any("5 above its max_import in period 1" in note for note in found["notes"])


def sent_to_the_iso(market, monkeypatch):
    sent, answer = [], Relay.answer

    def overheard(relay, call):
        sent.append(codec.encode(reply := answer(relay, call)))
        return reply

    with monkeypatch.context() as patch:
        patch.setattr(Relay, "answer", overheard)
        assert results(market)["status"] == "cleared"
    return sent, Path("out/journal/iso.sqlite").read_bytes()


def test_the_iso_cannot_tell_one_member_from_several(monkeypatch):
    """Two engines of half the size bid the same line as one, so every number is the same."""
    market = street()
    few, journal = sent_to_the_iso(market, monkeypatch)
    half = market["agents"].pop() | {"max_power": 25, "cost_quadratic": 2}
    market["agents"] += [half | {"name": "engine"}, half | {"name": "second engine"}]
    market["aggregators"][0]["members"].append("second engine")
    many, longer = sent_to_the_iso(market, monkeypatch)
    for one, other in zip(few[:10], many, strict=False):
        assert len(one) == len(other)
        for key in ("quantity", "price", "slope"):
            values = (getattr(codec.decode(data), key) for data in (one, other))
            assert next(values) == pytest.approx(next(values), rel=1e-6, abs=1e-9)
    for secret in (b"homes", b"engine", b"max_import"):
        assert secret not in b"".join([*few, *many, journal, longer])
    assert b"street" in journal


def test_a_sweep_varies_a_limit_and_a_scenario_keeps_its_aggregators():
    market = gridbid.Scenario(2, aggregators=street()["aggregators"])
    market.agents = street()["agents"]
    market.save("saved.toml")
    assert gridbid.load("saved.toml").aggregators == market.aggregators
    table = gridbid.sweep("saved.toml", {"street.max_import": [25, 40]}, processes=0)
    assert table.welfare.tolist() == pytest.approx([-1025, -1000], abs=0.01)
