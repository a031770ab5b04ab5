"""An AC feeder with real processes: separate machines, resuming, exit codes and the report."""

from pathlib import Path

import pytest
from support import CASES, cli, column, run, summary, write
from support.feature_markets import market_with
from support.feeders import assert_physical, two_ends
from support.parties import Apart, lose_a_host

import gridbid

pytestmark = pytest.mark.slow


def test_separate_parties_clear_a_feeder_that_only_the_iso_knows(start, port):
    market = market_with("lookahead", "ac", "storage")
    run(source := write(market), "--processes", 0, out="local")
    Apart(start, port, source).start().merged()
    assert summary()["welfare"] == pytest.approx(summary("local")["welfare"], rel=1e-6)
    assert_physical(market)
    assert_physical(market, "apart/iso/results")
    assert "resistance" not in Path("apart/agents/village/agent.toml").read_text(encoding="utf-8")

    cli(
        "admit", "apart/iso", "set", "apart/agents/set/public.key", "--replace", "--reactive", "1.5"
    )
    assert "reactive = 1.5" in Path("apart/iso/iso.toml").read_text(encoding="utf-8")
    key = "apart/agents/set/public.key"
    assert "has 2 values" in cli(
        "admit", "apart/iso", "set", key, "--replace", "--reactive", "1,2", code=2
    )


def test_a_run_resumes_only_with_the_same_connections(start):
    market = two_ends([0.3 + 0.01 * (t % 30) for t in range(60)], voltage=[0.95, 1.05])
    market["market"] |= {"mode": "lookahead", "lookahead": 2}
    market["agents"][1] |= {"value": 200, "power_factor": 0.9}
    run(source := write(market), "--processes", 2, out="whole")
    lose_a_host(start, source, 1)
    market["agents"][1]["power_factor"] = 0.8
    changed = write(market, "changed.toml")
    assert "connections changed" in cli("run", changed, "--out", "out", "--resume", code=2)
    run(source, "--resume")
    assert summary()["welfare"] == pytest.approx(summary("whole")["welfare"], rel=1e-9)
    assert column("voltages", "voltage") == column("voltages", "voltage", "whole")


def test_a_band_that_is_too_tight_exits_3_and_its_baseline_does_not():
    flags = [CASES / "feeder.toml", "--voltage", "0.96,1.05", "--processes", 0]
    said = " ".join(cli("run", *flags, "--out", "strict", code=3).split())
    assert "the voltage at bus 18 is too low in periods 0 to 5" in said
    said = " ".join(cli("run", *flags, "--no-enforce-limits", "--out", "out").split())
    assert "WARNING: the market ignored the grid's limits, and the voltage is too low" in said
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Voltage along", "Voltage in time", "Broken limits"))
    (axes,) = gridbid.Result("out").plot("Voltage along").axes
    assert min(axes.lines[1].get_ydata()) == pytest.approx(min(column("voltages", "voltage")))
