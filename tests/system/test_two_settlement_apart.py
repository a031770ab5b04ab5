"""Two settlements with real processes: separate machines, kills, folders of data and the report."""

import csv
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import cli, column, rows, run, shared, summary, until, write
from support.forecast_markets import audit_unit, forecast_market
from support.parties import Apart
from support.product_cases import LACKING

import gridbid
from gridbid import importers

TABLES = ("prices", "dispatch", "commitment", "reserves", "flows")
TABLES += (*(f"day_ahead_{name}" for name in TABLES), "forecasts", "days", "settlement", "pricing")


def on_a_grid_with_reserve():
    markets = (forecast_market(seed, units=2) for seed in range(100))
    wanted = {"network", "reserves"}
    return next(m for m in markets if wanted <= set(m) and "pricing" in m["market"])


def assert_same_as(folder):
    for table in TABLES:
        assert rows(table) == rows(table, folder), table


@pytest.mark.slow
def test_separate_parties_settle_alike_and_each_alone(start, port):
    source = write(on_a_grid_with_reserve())
    assert run(source, "--check", out="local")["central"]["agrees"]
    apart = Apart(start, port, source)
    assert str(on_a_grid_with_reserve()["agents"][2]["demand"]["actual"][0]) not in (
        Path("apart/iso/iso.toml").read_text()
    )
    apart.start(*(name for name in apart.names if name != "wind"))
    said = apart.start("wind", program=LACKING).parties["wind"].ends(4)
    assert "needs an agent to" in re.sub(r"\s+", " ", said)
    apart.start("wind").merged()
    assert_same_as("local")
    public = "apart/iso/results"
    assert not {"shed", "welfare"} & {*rows("days", public)[0], *summary(public)["two_settlement"]}
    assert not Path(public, "forecasts.csv").exists()
    for name in ("u0", "city", "wind"):
        own = summary(folder := f"apart/agents/{name}/results")
        for key in (
            "day_ahead_payment",
            "real_time_payment",
            "reserve_payment",
            "surplus",
            "regret",
        ):
            assert [own[key]] == pytest.approx(column("settlement", key, agent=name), abs=1e-6)
        other = column("pricing", "surplus", agent=name, rule="marginal")
        assert [own["other_rule_surplus"]] == pytest.approx(other, abs=1e-6)
        ahead = column("day_ahead_dispatch", "power", folder)
        assert ahead == column("day_ahead_dispatch", "power", agent=name)
    assert rows("forecasts", folder) == [r for r in rows("forecasts") if r["agent"] == "wind"]


@pytest.mark.slow
def test_a_folders_run_resumes_after_kills_with_the_days_it_began_with(start):
    days = ["--start", "2025-03-04", "--days", 2, "--gap", 0.05, "--processes", 2]
    run("example:five-bus", *days, out="whole")
    log = Path("out/journal/iso.sqlite-wal")
    for flags, size in ((days, 150_000), (["--resume"], 500_000)):
        running = start("run", "example:five-bus", "--out", "out", "--no-report", *flags)
        until(lambda size=size: log.exists() and log.stat().st_size > size)
        running.kill()
        assert summary()["status"] == "interrupted"
    assert "changed since the run began" in cli(
        "run", "example:five-bus", "--out", "out", "--resume", "--start", "2025-03-05", code=2
    )
    run("example:five-bus", "--resume")
    assert_same_as("whole")


@pytest.mark.slow
def test_the_report_shows_both_settlements():
    market = forecast_market(1, units=2)
    market["agents"][2]["name"] = "<b>city</b>"
    cli("run", write(market), "--out", "out", "--processes", 1)
    page = Path("out/report.html").read_text()
    titles = ("Demand, forecast and actual", "Renewable power, forecast and actual", "Day by day")
    for words in (*titles, "Day-ahead and real-time prices", "Units on, and starts", "curtailed"):
        assert words in page
    assert ">day ahead payment<" in page
    assert ">real time payment<" in page
    assert "<b>" not in page


def test_dates_choose_only_from_a_folder_that_has_them():
    said = re.sub(r"\s+", " ", cli("run", "example:five-bus", "--start", "2025-04-01", code=2))
    assert "2025-03-03" in said
    assert "2025-03-09" in said
    with pytest.raises(gridbid.InputError, match="--days chooses from a folder"):
        gridbid.load("example:town", days=2)
    with pytest.raises(gridbid.InputError, match=r"give it to gridbid\.load"):
        gridbid.run(gridbid.load("example:town"), days=2)


@pytest.mark.slow
def test_a_folder_runs_in_other_modes_and_shorter_steps_and_converts():
    assert run("example:five-bus", "--mode", "plan", "--gap", 0.05, out="plan")["mode"] == "plan"
    cli("convert", "example:five-bus", "--step-minutes", 20, "--out", "day.toml")
    found = run("day.toml", "--gap", 0.05, "--processes", 2)
    assert (found["mode"], found["committed_periods"]) == ("two-settlement", 72)
    for unit in tomllib.loads(Path("day.toml").read_text())["agents"]:
        if "commitment" in unit:
            on, power = (
                column(*place, agent=unit["name"])
                for place in (("commitment", "on"), ("dispatch", "power"))
            )
            audit_unit(unit, on, power, 1 / 3)


@pytest.mark.slow
def test_prescients_week_costs_what_prescient_published():
    case = shared("data/prescient-week/case")
    found = run(case, "--start", "2020-07-10", "--days", 7, "--lookahead", 4, "--processes", 2)
    with shared("data/prescient-week/published/overall_simulation_output.csv").open() as file:
        (published,) = csv.DictReader(file)
    demand, shed = (found["two_settlement"][key] for key in ("demand", "shed"))
    assert demand == pytest.approx(float(published["Total demand"]), rel=1e-7)
    assert shed <= 2e-4 * demand
    plants = [row for row in rows("settlement") if row["kind"] != "load"]
    cost = -sum(float(row["utility"]) for row in plants)
    assert cost == pytest.approx(float(published["Total costs"]), rel=0.02)
    assert found["commitment"]["gap"] <= 0.01
    for unit in importers.read(case, start="2020-07-10", days=7).document["agents"]:
        if "commitment" in unit:
            on = column("commitment", "on", agent=unit["name"])
            audit_unit(unit, on, column("dispatch", "power", agent=unit["name"]), 1)


def test_a_fitted_chain_follows_the_time_of_day():
    """Power is high from 06:00 to 18:00 by the local clock, across a change of the clocks."""
    hours = np.datetime64("2024-03-28T23:00") + np.arange(24 * 6) * np.timedelta64(1, "h")
    local = (hours.astype("M8[h]").astype(int) + 1 + (hours >= np.datetime64("2024-03-31T01"))) % 24
    lines = [f"{at}Z,{10 * (6 <= hour < 18)}" for at, hour in zip(hours, local, strict=True)]
    Path("sun.csv").write_text("\n".join(["time,MW", *lines]))
    command = ["fit", "sun.csv", "--column", "MW", "--states", 2, "--parts-of-day", 24]
    assert "give --timezone" in cli(*command, code=2)
    cli(*command, "--timezone", "Europe/Berlin", "--out", "fit.toml")
    parts = tomllib.loads(Path("fit.toml").read_text())["uncertainty"]["time_of_day_transitions"]
    assert [parts[hour][0][1] for hour in (4, 5, 18)] == [0, 1, 0]
    assert [parts[hour][1][0] for hour in (6, 16, 17)] == [0, 0, 1]
    market = gridbid.load("fit.toml").add("town", "load", demand=20, value=1)
    market.market = {"periods": 24, "start": "2024-06-01T00:00:00", "timezone": "Europe/Berlin"}
    power = gridbid.run(market, processes=1).dispatch.query("agent == 'wind'").power
    assert power.tolist() == pytest.approx([0] * 6 + [10] * 12 + [0] * 6, abs=1e-4)
