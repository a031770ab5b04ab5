"""This code beside the first release, taken from git's history, and beside a later one."""

import re
import shutil
from pathlib import Path

import pytest
from support import (
    CASES,
    EXAMPLES,
    FAULTS,
    GRIDBID,
    ROOT,
    call,
    cli,
    column,
    pair,
    rows,
    run,
    summary,
    support_program,
    until,
    write,
)
from support.parties import Apart, rolling
from support.releases import (
    close_to,
    journal_bytes,
    journal_versions,
    mixed,
    python_of,
    quietly_merged,
    upgraded_in_the_middle,
)

import gridbid
from iso_server.records import WarmStart
from protocol.journal import Journal

RELEASE = "5041846ef84d6df503704914bca35457b0ce336f"
LATER = support_program("later_iso")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The command that runs the release."""
    python = python_of(RELEASE, folder := tmp_path_factory.mktemp("release"))
    code = "from agent_client import warming; warming.warm_up(); print(warming.__file__)"
    assert str(folder) in call(*python, "-c", code)
    return [*python, "-m", "gridbid"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_an_interrupted_released_run_resumes(released, start, ending):
    run(rolling(300), out="local")
    launcher = start("run", "market.toml", "--out", "out", "--no-report", program=released)
    log = Path("out/journal/iso.sqlite-wal")
    until(lambda: log.exists() and log.stat().st_size > 500_000)
    if ending == "killed":
        launcher.kill()
    else:
        launcher.process.terminate()
        launcher.ends(130)
        before = rows("prices")
        assert 0 < len(before) < 300
        assert journal_versions("out") == {1}
    assert summary()["status"] == "interrupted"
    assert not any("from the beginning" in n for n in run("market.toml", "--resume")["notes"])
    close_to("local")
    if ending == "stopped":
        assert rows("prices")[: len(before)] == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [CASES / "town.toml", CASES / "paper-tree.toml", EXAMPLES / "three-bus.m"],
    ids=lambda path: path.stem,
)
def test_released_results_open_and_can_be_replaced(released, source):
    cli("run", source, "--out", "out", "--no-report", "--processes", 1, program=released)
    result, welfare = gridbid.Result("out"), summary()["welfare"]
    assert result.welfare == welfare
    assert result.prices.price.tolist() == pytest.approx(column("prices", "price"))
    assert len(result.dispatch) == len(rows("dispatch"))
    assert "<html" in result.report().read_text()
    again = run(source, "--overwrite", "--processes", 1)
    assert again["welfare"] == pytest.approx(welfare, rel=1e-5)


@pytest.mark.slow
def test_released_parties_are_upgraded_in_the_middle_of_a_run(released, start, port):
    upgraded_in_the_middle(start, port, released, journal=1)
    assert not list(Path("apart").rglob("results-2"))


@pytest.mark.slow
def test_released_ledgers_are_merged_and_left_as_they_are(released, start, port):
    apart = Apart(start, port, rolling(8), split_by=released).start(program=released)
    for party in apart.parties.values():
        party.ends()
    cli("merge", "apart", "--out", "theirs", "--no-report", program=released)
    before = journal_bytes("apart")
    assert apart.merged()["welfare"] == summary("theirs")["welfare"]
    assert column("settlement", "surplus") == column("settlement", "surplus", "theirs")
    assert len(before) == 4
    assert journal_bytes("apart") == before


@pytest.mark.slow
def test_what_a_released_agent_shed_is_left_blank(released, start, port):
    loads = [{"name": name, "kind": "load", "demand": 10, "value": 5} for name in ("old", "new")]
    plant = {"name": "plant", "kind": "generator", "max_power": 30, "cost_linear": 9}
    market = write({"market": {"periods": 2}, "agents": [*loads, plant]})
    apart = Apart(start, port, market, split_by=released).start("old", program=released)
    apart.start("iso", "new", "plant").merged()
    old, *others = (row["shed"] for row in rows("settlement"))
    assert (old, [*map(float, others)]) == ("", pytest.approx([20, 0], abs=1e-3))


def huge_limit():
    market = pair()
    idle = {"name": "idle", "kind": "generator", "max_power": 1e9, "cost_linear": 500}
    return write(market | {"agents": [*market["agents"], idle]})


def full_plant():
    return shutil.copy(FAULTS / "clearing/price-above-any-offer/full.toml", "market.toml")


@pytest.mark.slow
@pytest.mark.parametrize("new", ["iso", "agents"])
@pytest.mark.parametrize("market", ["rolling", "network"])
def test_either_side_may_be_the_released_one(released, start, port, new, market):
    source = rolling(8) if market == "rolling" else EXAMPLES / "three-bus.m"
    run(source, out="local")
    sides = {"iso": released, "agents": released} | {new: GRIDBID}
    mixed(start, port, source, **sides, split_by=released)
    close_to("local")


@pytest.mark.slow
def test_released_agents_outlast_a_restart_that_they_do_not_know(released, start, port):
    found = mixed(start, port, huge_limit(), iso=GRIDBID, agents=released, split_by=GRIDBID)
    with Journal(Path("apart/iso/results/journal/iso.sqlite")) as journal:
        assert journal.require(WarmStart).size_limit
    assert found["welfare"] == pytest.approx(-182.5, rel=1e-5)
    assert column("prices", "price") == pytest.approx([10, 11, 12], rel=1e-4)


@pytest.mark.slow
def test_released_agents_follow_the_search_for_the_lowest_price(released, start, port):
    found = mixed(start, port, full_plant(), iso=GRIDBID, agents=released, split_by=GRIDBID)
    assert found["price_not_unique"]["nearest_zero"]
    # They skip the search's restarts, and so end less near the offer than new agents do.
    assert column("prices", "price") == pytest.approx([20], rel=1e-3)


@pytest.mark.slow
def test_a_released_agent_is_told_what_it_lacks_and_joins_once_upgraded(released, start, port):
    apart = Apart(start, port, write(pair()), split_by=released)
    apart.start("iso", program=[*LATER, "needs-emissions"]).start("plant")
    said = apart.start("load", program=released).parties["load"].ends(4)
    reason = "needs an agent to account for its emissions, and this one cannot; upgrade it"
    assert reason in re.sub(r"\s+", " ", said)
    apart.parties["iso"].says("'load': this market needs")
    assert apart.start("load").merged()["welfare"] == pytest.approx(-182.5, rel=1e-5)


def test_agents_skip_the_keys_and_messages_of_a_later_iso(start, port):
    later = [*LATER, "says-more"]
    found = mixed(start, port, write(pair()), iso=later, agents=GRIDBID, split_by=GRIDBID)
    assert found["welfare"] == pytest.approx(-182.5, rel=1e-5)


@pytest.mark.slow
def test_a_released_iso_takes_a_controller_and_is_sent_nothing_new(released, start, port):
    code, market = ROOT / "tests/support/controllers.py", pair()
    market["agents"][0]["feedback"] = f"{code}:Drifting"
    market["agents"].append({"name": "pump", "kind": f"{code}:Threshold", "limit": 1})
    apart = Apart(start, port, write(market)).start("iso", program=released)
    found = quietly_merged(apart.start(*apart.names[1:]))
    assert found["status"] == "cleared"
    assert column("dispatch", "power", agent="load") == pytest.approx([-2, -3, -12])
    assert "the controller did not settle" in apart.parties["pump"].output
