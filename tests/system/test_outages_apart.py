"""Outages with real processes: separate machines, RTS-GMLC's own rates, and resuming."""

from pathlib import Path

import pytest
from support import campaign_size, column, rows, run, seeds, shared, summary, until, write
from support.parties import Apart
from support.unit_audit import audit_units
from support.unit_markets import converter_market

from gridbid import importers

pytestmark = pytest.mark.slow
TABLES = ("outages", "commitment", "dispatch", "prices", "reserves", "settlement", "pricing")


def assert_same_as(folder):
    for table in TABLES:
        assert rows(table) == rows(table, folder), table


def test_separate_parties_draw_their_own_outages_and_settle_alike(start, port):
    market = converter_market(0)
    market["market"] = {"periods": 12, "step_minutes": 240, "mode": "two-settlement", "seed": 1}
    market["reserves"] = [
        {"name": "stand", "spinning": False, "requirement": 1, "shortage_cost": 50}
    ]
    for agent in market["agents"]:
        agent |= {"demand": agent["demand"][0]} if "demand" in agent else {}
        if "commitment" in agent:
            agent["commitment"] |= {"forced_outage_rate": 0.3125, "repair_hours": 8}
        if "outputs" in agent:
            agent["outputs"]["heat"] = agent["outputs"]["heat"][0]
    market["agents"][0]["reserves"] = {"stand": {}}
    assert run(write(market), "--check", out="local")["central"]["agrees"]
    assert audit_units(market, "local") > 0
    apart = Apart(start, port, "market.toml")
    assert "0.3125" not in Path("apart/iso/iso.toml").read_text()
    apart.start().merged()
    assert_same_as("local")
    assert not rows_of_outages("apart/iso/results")
    assert sum(column("settlement", "outage_buy_back")) > 0
    for name in ("plant", "chp", "pump"):
        own = summary(folder := f"apart/agents/{name}/results")
        assert rows_of_outages(folder) == [r for r in rows("outages") if r["agent"] == name]
        for key in ("uplift", "surplus", "outage_buy_back"):
            merged = column("settlement", key, agent=name)
            assert [own.get(key, 0)] == pytest.approx(merged, abs=1e-6)


def rows_of_outages(folder):
    return rows("outages", folder) if Path(folder, "outages.csv").exists() else []


@pytest.mark.parametrize("seed", seeds(quick=0, slow=1, campaign=3))
def test_rts_gmlc_runs_at_its_own_outage_rates_and_resumes_alike(start, seed):
    """The campaign runs the week from 5 July 2020, and CI its first day."""
    folder, days = shared("data/rts-gmlc"), campaign_size(slow=1, campaign=7)
    flags = ["--start", "2020-07-05", "--days", days, "--forced-outages", "--seed", seed + 1]
    found = run(folder, *flags, "--processes", 2, out="whole")
    assert found["commitment"]["outage_hours"]["forced"] > 0
    market = importers.read(folder, start="2020-07-05", days=days, forced_outages=True).document
    audit_units(market, "whole")
    running = start("run", folder, "--out", "out", "--no-report", "--processes", 2, *flags)
    log, whole = Path("out/journal/iso.sqlite"), Path("whole/journal/iso.sqlite").stat().st_size
    written = [log, log.with_suffix(".sqlite-wal")]
    until(lambda: sum(path.stat().st_size for path in written if path.exists()) > whole / 2, 240)
    running.kill()
    assert summary()["status"] == "interrupted"
    run(folder, "--resume")
    assert_same_as("whole")
