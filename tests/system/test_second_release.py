"""This code beside the second release, which added units, reserves and two settlements."""

import json
import sys
from pathlib import Path

import pytest
from support import GRIDBID, ROOT, call, cli, column, pair, rows, run, summary, until, write
from support.feature_markets import market_with
from support.parties import Apart
from support.releases import (
    close_to,
    journal_bytes,
    journal_versions,
    mixed,
    python_of,
    upgraded_in_the_middle,
)

import gridbid

RELEASE = "687f865b0ff58146763bfb9023e3c6dbec373257"
MARKETS = {
    "plan": ("network", "converter", "cap", "storage", "demand curve"),
    "two-settlement": ("units", "reserves", "carbon price", "forecasts"),
}

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return tmp_path_factory.mktemp("release")


@pytest.fixture(scope="module")
def python(checkout):
    command = python_of(RELEASE, checkout)
    code = "from agent_client import preload; preload.warm_up(); print(preload.__file__)"
    assert str(checkout) in call(*command, "-c", code)
    return command


@pytest.fixture(scope="module")
def released(python):
    return [*python, "-m", "gridbid"]


def market(mode):
    return write(market_with(mode, *MARKETS[mode]))


def test_its_names_arguments_and_flags_remain(python):
    script = ROOT / "tests/support/public_api.py"
    before, now = (
        set(call(*each, script).splitlines()) for each in (python, [sys.executable, "-P"])
    )
    assert {"run source 0 needed", "gridbid run --processes"} <= before
    assert not before - now


def test_a_program_finds_what_it_found(python):
    program = ROOT / "tests/data/programs/second_release.py"
    before, now = (
        json.loads(call(*each, program).splitlines()[0]) for each in (python, [sys.executable])
    )
    assert (before["bad input"], before["not cleared"]) == (True, "infeasible")
    for names in ("summary", "columns"):
        assert set(before.pop(names)) <= set(now.pop(names))
    assert before.pop("status") == now.pop("status") == "cleared"
    assert now.pop("not cleared") == before.pop("not cleared")
    assert now == {key: pytest.approx(value, rel=1e-4, abs=1e-3) for key, value in before.items()}


@pytest.mark.usefixtures("python")
def test_its_examples_are_still_valid_scenarios(checkout):
    sources = [*(checkout / "examples").glob("*.toml"), checkout / "examples/five-bus"]
    assert len(sources) > 15
    for source in sources:
        gridbid.load(source).save(f"{source.stem}.toml")


@pytest.mark.parametrize("mode", MARKETS)
def test_its_results_open_and_are_found_again(released, mode):
    cli("run", market(mode), "--out", "theirs", "--no-report", "--processes", 1, program=released)
    result = gridbid.Result("theirs")
    for table in (path.stem for path in Path("theirs").glob("*.csv")):
        assert len(result.table(table)) == len(rows(table, "theirs"))
    assert "<html" in result.report().read_text()
    run("market.toml")
    close_to("theirs")
    for path in Path("theirs").glob("*.csv"):
        assert rows(path.stem, "theirs")[0].keys() <= rows(path.stem)[0].keys()


def test_its_interrupted_run_resumes(released, start):
    flags = ["--days", 1, "--gap", 0.05, "--processes", 2, "--no-report"]
    launcher = start("run", "example:five-bus", "--out", "out", *flags, program=released)
    log = Path("out/journal/iso.sqlite-wal")
    until(lambda: log.exists() and log.stat().st_size > 150_000, 200)
    launcher.process.terminate()
    launcher.ends(130)
    before = rows("prices")
    assert before
    assert journal_versions("out") == {3}
    found = run("example:five-bus", "--resume")
    assert not any("from the beginning" in note for note in found["notes"])
    assert (found["status"], found["committed_periods"]) == ("cleared", found["market"]["periods"])
    assert rows("prices")[: len(before)] == before
    assert len(rows("prices")) > len(before)


def test_its_parties_are_upgraded_in_the_middle_of_a_run(released, start, port):
    upgraded_in_the_middle(start, port, released, journal=3)


def test_its_ledgers_are_merged_and_left_as_they_are(released, start, port):
    apart = Apart(start, port, market("two-settlement"), split_by=released)
    for party in apart.start(program=released).parties.values():
        party.ends()
    cli("merge", "apart", "--out", "theirs", "--no-report", program=released)
    before = journal_bytes("apart")
    assert apart.merged()["welfare"] == summary("theirs")["welfare"]
    assert column("settlement", "surplus") == pytest.approx(
        column("settlement", "surplus", "theirs"), rel=1e-12
    )
    assert journal_bytes("apart") == before


@pytest.mark.parametrize(
    ("new", "mode"), [("iso", "plan"), ("iso", "two-settlement"), ("agents", "two-settlement")]
)
def test_either_side_may_be_the_released_one(released, start, port, new, mode):
    run(market(mode), out="local")
    sides = {"iso": released, "agents": released} | {new: GRIDBID}
    mixed(start, port, "market.toml", **sides, split_by=released)
    close_to("local")


def test_its_agents_trade_beside_a_newcomer_and_are_told_what_they_lack(released, start, pilot):
    load, plant = pair()["agents"]
    load["demand"] = 10
    pilot.split({"market": {"periods": 50_000, "mode": "greedy"}, "agents": [load, plant]})
    pilot.start("iso")
    pilot.start("load")
    start("agent", "apart/agents/plant", program=released)
    pilot.goes_on(2)
    for name in ("old", "new"):
        pilot.invite(load | {"name": name})
    old = start("agent", "apart/agents/old", program=released)
    pilot.start("new")
    pilot.parties["iso"].says("'new' has joined")
    cli("revoke", "apart/iso", "load")
    pilot.goes_on(3)
    assert "join a run that has already begun" in old.ends(4)
    assert pilot.state("plant") == "connected"
