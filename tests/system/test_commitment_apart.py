"""On/off units with real processes: separate machines, resuming, lost agents and the API."""

import re
from pathlib import Path

import pytest
from support import cli, column, rows, run, summary, until, write
from support.parties import Apart
from support.product_cases import LACKING, example

import gridbid

pytestmark = pytest.mark.slow


def with_products(days=1, **settings):
    market = example("commitment")
    market["market"] |= {"periods": 8 * days, **settings}
    market["agents"][0]["demand"] *= days
    market["reserves"] = [{"name": "spin", "requirement": 12, "shortage_cost": 300}]
    for agent, rate in zip(market["agents"][1:4], (0.9, 0.4, 0.6), strict=True):
        agent |= {"reserves": {"spin": {"cost": 1}}, "emissions": rate}
    return market


def assert_same_as(folder):
    for table in ("commitment", "dispatch", "prices", "reserves", "settlement", "pricing"):
        assert rows(table) == rows(table, folder)
    assert summary()["commitment"] == summary(folder)["commitment"]


def test_separate_parties_commit_alike_and_settle_alone(start, port):
    source = write(with_products(pricing="convex-hull") | {"emissions": {"cap": 3500}})
    assert run(source, "--check", out="local")["emissions"]["price"] > 1
    apart = Apart(start, port, source).start("iso", "city", "coal", "gas", "peaker")
    assert "startup_cost" not in Path("apart/iso/iso.toml").read_text()
    said = apart.start("battery", program=LACKING).parties["battery"].ends(4)
    assert "needs an agent to send block bids" in re.sub(r"\s+", " ", said)
    apart.start("battery").merged()
    assert_same_as("local")
    assert rows("commitment", "apart/iso/results") == rows("commitment")
    assert summary("apart/iso/results")["commitment"]["gap"] <= 1e-4
    for name in ("gas", "peaker", "battery"):
        own = summary(f"apart/agents/{name}/results")
        for key in ("uplift", "surplus", "regret"):
            assert [own[key]] == pytest.approx(column("settlement", key, agent=name), abs=1e-6)
            other = column("pricing", key, agent=name, rule="marginal")
            assert [own[f"other_rule_{key}"]] == pytest.approx(other, abs=1e-6)
    own = column("commitment", "on", "apart/agents/gas/results")
    assert own == column("commitment", "on", agent="gas")


def test_a_unit_is_told_if_the_iso_commits_none(start, port):
    apart = Apart(start, port, "example:lumpy")
    settings = Path("apart/iso/iso.toml")
    settings.write_text(settings.read_text().replace("commitment = true", ""))
    said = apart.start().parties["block"].ends(2)
    assert "the ISO does not commit units" in re.sub(r"\s+", " ", said)


def killed_under_way(start, source):
    launcher = start("run", source, "--out", "out", "--no-report", "--grace", 2)
    journal = Path("out/journal/iso.sqlite-wal")
    until(lambda: journal.exists() and journal.stat().st_size > 100_000)
    launcher.holder("host-3.sqlite").kill()
    return launcher


def test_a_killed_rolling_run_resumes_with_its_hours_on_and_off(start):
    market = with_products(3, mode="lookahead", lookahead=3, gap=0.01)
    run(write(market), out="local")
    killed_under_way(start, "market.toml").ends(4)
    assert 0 < summary()["committed_periods"] < 24
    assert "gap changed" in cli(
        "run", "market.toml", "--out", "out", "--resume", "--gap", 0.5, code=2
    )
    run("market.toml", "--resume")
    assert_same_as("local")


def test_the_market_may_go_on_without_a_unit(start):
    market = with_products(2, mode="lookahead", lookahead=2, gap=0.01, on_lost="continue")
    killed_under_way(start, write(market)).ends()
    (lost,) = summary()["lost_agents"]
    assert lost["agent"] == "peaker"
    assert len(column("commitment", "on", agent="peaker")) == lost["period"] < 16
    assert len(column("commitment", "on", agent="coal")) == 16


def test_a_sweep_reaches_a_units_rules_and_modes_are_compared():
    table = gridbid.sweep(
        "example:commitment", {"gas.commitment.shutdown_cost": [0, 100]}, processes=1
    )
    assert table.welfare[0] - table.welfare[1] == pytest.approx(100, abs=0.1)
    modes = gridbid.compare("example:commitment", processes=1).set_index("mode").welfare
    assert list(modes.index) == ["plan", "lookahead", "greedy"]
    assert modes["plan"] == pytest.approx(modes["lookahead"], rel=1e-4)
    assert modes["plan"] > modes["greedy"] + 1000
