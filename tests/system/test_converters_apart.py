"""A converter is one party with one key, however many buses it bids at."""

import tomllib
from pathlib import Path

import pytest
from support import cli, column, rows, run, summary, until, write
from support.parties import Apart, same_as, under_way

from gridbid.deploy import admitting, operator
from protocol.errors import InputError
from protocol.keys import KeyPair


def district(periods, **market):
    chp = {"name": "chp", "kind": "converter", "bus": "gas", "max_power": 40, "emissions": 0.2}
    chp |= {"outputs": {"power": 0.4, "heat": 0.5}, "ramp_up": 5, "cost_quadratic": 0.1}
    tank = {"name": "tank", "kind": "battery", "max_power": 5, "capacity": 9, "initial_energy": 0}
    prices = {"power": [40.0 + 9 * (t % 7) for t in range(periods)], "gas": 20, "heat": 15}
    traders = [
        {"name": bus, "kind": "generator", "bus": bus, "cost_linear": price, "cost_quadratic": 0.2}
        | {"min_power": -99, "max_power": 99}
        for bus, price in prices.items()
    ]
    document = {"market": {"periods": periods, "mode": "lookahead", "lookahead": 2, **market}}
    document["market"]["tolerance"] = 1e-3
    document |= {"network": {"buses": list(prices)}, "emissions": {"price": 10}}
    return write(document | {"agents": [tank | {"bus": "heat"}, chp, *traders]})


@pytest.mark.slow
def test_it_rejoins_and_each_party_settles_it_as_one_agent(start, port):
    run(district(24), out="local")
    apart = under_way(Apart(start, port, "market.toml").start())
    apart.parties["chp"].kill()
    assert apart.start("chp").merged()["agents"] == summary("apart/iso/results")["agents"] == 5
    same_as("local")
    own = "apart/agents/chp/results"
    assert {row["agent"] for row in rows("dispatch", own)} == {"chp", "chp -> heat", "chp -> power"}
    for key in ("energy", "payment", "surplus", "emissions"):
        assert column("settlement", key, own) == pytest.approx(
            column("settlement", key, agent="chp")
        )
    assert column("settlement", "emissions", own) == [
        pytest.approx(-0.2 * sum(column("dispatch", "power", agent="chp")))
    ]
    assert column("settlement", "payment", "apart/iso/results") == column("settlement", "payment")
    cli("merge", "apart/iso", own, "--out", "part", "--no-report")
    assert summary("part")["missing_ledgers"] == ["tank", "power", "gas", "heat"]


@pytest.mark.slow
def test_a_run_goes_on_without_it_or_resumes_with_it(start):
    run(district(24), out="local")
    for out, on_lost, code in (("out", "stop", 4), ("without", "continue", 0)):
        source = district(24, on_lost=on_lost)
        running = start("run", source, "--out", out, "--no-report", "--grace", 3)
        journal = Path(out, "journal/iso.sqlite-wal")
        until(lambda journal=journal: journal.exists() and journal.stat().st_size > 100_000)
        running.holder("host-1.sqlite").kill()
        running.ends(code)
    assert [lost["agent"] for lost in summary("without")["lost_agents"]] == ["chp"]
    run(district(24, on_lost="stop"), "--resume")
    same_as("local")


def test_the_operator_admits_it_at_named_buses(port):
    cli("split", district(2), "--out", "apart", "--port", port)
    iso, key = Path("apart/iso"), KeyPair.new().public
    entry = tomllib.loads((iso / "iso.toml").read_text())["roster"][1]
    assert (set(entry), entry["outputs"]) == ({"name", "key", "bus", "outputs"}, ["heat", "power"])
    with pytest.raises(InputError, match="'steam' is not in the network"):
        admitting.admit(iso, "pump", key, "power", ["steam"], replace=False)
    with pytest.raises(InputError, match="two agents have the name 'chp -> heat'"):
        admitting.admit(iso, "chp -> heat", key, "heat", replace=False)
    admitting.admit(iso, "pump", KeyPair.new().public, "power", ["heat", "gas"], replace=False)
    admitting.admit(iso, "pump", key, None, replace=True)
    roster = operator.Operator(iso, {}, None).config.roster
    assert [(each.name, each.bus) for each in roster if each.key == key] == [
        ("pump", "power"),
        ("pump -> gas", "gas"),
        ("pump -> heat", "heat"),
    ]
