"""What [[aggregators]] accepts, and how it refuses the rest."""

import re
from pathlib import Path

import pytest
from support import cli, write
from support.aggregator_markets import street
from support.feature_markets import market_with
from support.in_process import scenario

from gridbid.runs.launcher import iso_config, pack
from protocol.errors import InputError

STREET = {"name": "street", "members": ["homes", "engine"]}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (STREET, "write an [[aggregators]] table for each"),
        ([{"name": "street"}], "has no members"),
        ([STREET | {"members": "homes"}], "members"),
        ([STREET | {"members": ["home"]}], "no agent or aggregator 'home'; did you mean 'homes'"),
        ([STREET | {"owners": ["co-op"]}], "no agent has the owner 'co-op'"),
        ([STREET | {"max_imports": 3}], "did you mean 'max_import'"),
        ([STREET | {"max_import": [1, -1]}], "max_import: is -1 in period 1"),
        ([STREET | {"max_export": [1]}], "has 1 values, but the market has 2 periods"),
        ([STREET | {"max_export": {"by_private_state": {}}}], "an aggregator has no chain"),
        ([STREET | {"name": "plant"}], "name: is also an agent's"),
        ([STREET, STREET], "name: is also another aggregator's"),
        ([STREET, {"name": "lane", "members": ["homes"]}], "already a member of 'street'"),
        ([STREET | {"members": ["homes", "street"]}], "a member of itself"),
        ([{"name": "a", "members": ["b"]}, {"name": "b", "members": ["a"]}], "a member of itself"),
        ([STREET, {"name": "all", "members": ["street", "plant"]}], "no one to trade with"),
        ([{"name": f"{k}", "members": [f"{k - 1}" if k else "homes"]} for k in range(17)], "nest"),
        ([STREET] * 201, "above the limit of 200"),
    ],
)
def test_a_wrong_table_is_refused(tables, words):
    with pytest.raises(InputError, match=re.escape(words)):
        scenario(street() | {"aggregators": tables})


@pytest.mark.parametrize(
    ("mode", "features", "member", "words"),
    [
        ("plan", ("units", "aggregators"), None, "block bid"),
        ("plan", ("pay-as-bid", "aggregators"), None, "pay-as-bid"),
        ("plan", ("price limits", "aggregator limits"), None, "max_import: can take"),
        ("plan", ("probe", "aggregator limits"), None, "needs bids with a slope"),
        ("free-storage", ("aggregator limits",), None, "only on average"),
        ("plan", ("network", "aggregators"), "coal", "several buses"),
        ("plan", ("converter", "aggregators"), "heat pump", "cannot hold the converter"),
        ("plan", ("owners", "aggregators"), "coal", "add owners = ['West']"),
    ],
)
def test_what_cannot_work_is_refused_by_name(mode, features, member, words):
    market = market_with(mode, *features)
    market["aggregators"][0]["members"] += [member] if member else []
    with pytest.raises(InputError, match=f"aggregator 'district'.*{re.escape(words)}"):
        scenario(market)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        (["controller"], "cannot hold a controller"),
        (["feedback"], "an agent with feedback; let 'farmhouse' bid"),
        (["on/off devices"], "cannot hold on/off devices"),
        (["network", "retail"], "'estate' at 'a', 'estate' at 'b'"),
    ],
)
def test_members_that_it_cannot_serve_are_refused_by_name(features, words):
    market = market_with("plan", *features)
    market["aggregators"] = [{"name": "lane", "members": [market["agents"][3]["name"]]}]
    with pytest.raises(InputError, match=f"aggregator 'lane'.*{re.escape(words)}"):
        scenario(market)


def test_a_member_with_reactive_power_is_refused_under_ac():
    market = market_with("plan", "ac") | {"aggregators": [{"name": "end", "members": ["village"]}]}
    with pytest.raises(InputError, match="the ISO must know an agent's reactive power"):
        scenario(market)


def test_a_live_market_is_refused_by_name():
    market = street(mode="greedy", clock_speed=3600, price_cap=500, price_floor=-50)
    with pytest.raises(InputError, match="aggregator 'street': a live market may settle"):
        scenario(market)


def test_a_refusal_gives_the_line():
    source = write(street(max_import=-3))
    line = Path(source).read_text(encoding="utf-8").splitlines().index("max_import = -3") + 1
    assert f"line {line}" in cli("run", source, code=2)


def test_members_may_be_named_by_owner_and_limits_by_file_or_profile():
    market = street() | {"profiles": {"rating": [7, 8]}}
    Path("limit.csv").write_text("limit\n5\n6\n", encoding="utf-8")
    limits = {"max_import": {"file": "limit.csv", "column": "limit"}, "max_export": "rating"}
    market["aggregators"] = [{"name": "street", "members": ["homes"], "owners": ["co-op"]} | limits]
    market["agents"][2]["owner"] = "co-op"
    (found,) = scenario(market).aggregators
    assert found.rows == [1, 2]
    assert found.own.max_import.table.ravel().tolist() == [5, 6]
    assert found.own.max_export.table.ravel().tolist() == [7, 8]
    assert not scenario(street(max_import=float("inf"))).aggregators[0].own.limits


def test_no_process_holds_agents_that_bid_to_different_parties():
    built = scenario(street())
    assert pack(built, 1) == [[0], [1, 2]]
    assert [agent.name for agent in iso_config(built).roster] == ["plant", "street"]
    assert built.whole_fingerprint() != scenario(street(max_import=26)).whole_fingerprint()
