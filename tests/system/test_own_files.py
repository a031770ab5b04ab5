"""gridbid replaces only files that it wrote, and names every unfinished run."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from support import ROOT, cli, pair, run, summary, write

import gridbid
from gridbid import importers, paper
from gridbid.cli import starter
from gridbid.deploy import container, secrets
from gridbid.deploy.operator import Operator
from gridbid.deploy.split import split
from gridbid.results import resuming
from gridbid.results.folder import ResultFolder
from gridbid.runs.launcher import Quiet
from gridbid.scenario import building
from protocol.journal import Journal

pytestmark = pytest.mark.slow

STORED = ROOT / "tests/formats/1"


def put(folder, *names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("mine")


def files(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def claim(folder, **options):
    with ResultFolder(Path(folder)).claimed(report=True, **options):
        pass


@pytest.mark.parametrize("flag", [{}, {"overwrite": True}, {"resume": True}])
@pytest.mark.parametrize(
    "names",
    [
        ("journal/draft.txt", "prices.csv", "runs/a.txt"),
        *[(name,) for name in ("prices.csv", "summary.json", "report.html", "journal")],
        *[(f"journal/{name}",) for name in ("draft.txt", "iso.sqlite", "launch.json")],
    ],
)
def test_a_folder_of_the_users_is_refused(names, flag):
    put("mine", *names)
    with pytest.raises(gridbid.InputError, match="gridbid did not write it") as refusal:
        claim("mine", **flag)
    assert "--overwrite" not in str(refusal.value)
    assert files("mine") == dict.fromkeys(names, b"mine")


def test_another_programs_summary_and_database_prove_nothing():
    put("mine", "journal/x")
    Path("mine/summary.json").write_text('{"format_version": 1, "status": "draft"}')
    with closing(sqlite3.connect("mine/journal/iso.sqlite")) as database:
        database.execute("CREATE TABLE diary (day)")
    before = files("mine")
    with pytest.raises(gridbid.InputError, match="did not write"):
        claim("mine", overwrite=True)
    with pytest.raises(gridbid.InputError, match="did not write"):
        Journal(Path("mine/journal/iso.sqlite"))
    assert files("mine") == before


@pytest.mark.parametrize("stored", ["finished", "interrupted"])
def test_released_results_are_replaced_around_the_users_files(stored):
    shutil.copytree(STORED / stored, "out")
    own = ["journal/a", "runs/a", "flows.csv", ".replaced/prices.csv", ".summary.json.partial"]
    put("out", *own)
    claim("out", overwrite=True)
    left = files("out")
    del left[".gridbid-results.json"]
    assert left == dict.fromkeys(own, b"mine")


def test_a_table_or_a_report_that_the_user_changed_stays():
    result = gridbid.run(write(pair()), out="out")
    for path, old, new in ((Path("out/prices.csv"), "main", "x"), (result.report(), "Mode", "M")):
        first = path.read_text()
        path.write_text(first.replace(old, new))
        before = files("out")
        for flag in ("overwrite", "resume"):
            with pytest.raises(gridbid.InputError, match=path.name):
                claim("out", **{flag: True})
        assert files("out") == before
        path.write_text(first)
    assert result.report() == path
    put(".", "page.html")
    with pytest.raises(gridbid.InputError, match="did not write"):
        result.report("page.html")
    with ResultFolder(Path("out")).claimed(resume=True):
        with pytest.raises(gridbid.InputError, match="another run is using"):
            claim("out", overwrite=True)
        assert Path("out/journal/iso.sqlite").exists()


@pytest.mark.slow
def test_a_study_replaces_only_its_own_runs():
    sweep = ["sweep", write(pair()), "--out", "out", "--no-report", "--overwrite", "--set"]
    cli(*sweep, "plant.cost_linear=1,2")
    put("out", "runs/a.txt", "runs/run-2/a.txt")
    run("market.toml", out="out/runs/apart")
    apart = files("out/runs/apart")
    for inventory in [*Path("out").glob(".gridbid*"), *Path("out/runs").glob("run-*/.gridbid*")]:
        inventory.unlink()  # As a release without inventories left it.
    for _ in range(2):
        cli(*sweep, "plant.cost_linear=3")
        assert files("out/runs/run-2") == {"a.txt": b"mine"}
        assert files("out/runs/apart") == apart
        assert Path("out/runs/a.txt").exists()
        assert len(summary()["comparison"]) == 1


def test_an_unfinished_run_is_named_and_found_again():
    shutil.copy(STORED / "market.toml", ".")
    shutil.copytree(STORED / "interrupted", "results")
    with pytest.raises(gridbid.InputError, match="unfinished run; add --resume"):
        claim("results")
    assert "results holds an unfinished run" in cli("run", "market.toml", "--no-report")
    assert "results holds an unfinished run" in summary("results-2")["notes"][0]
    cli("run", "market.toml", "--no-report", "--resume")
    assert summary("results")["status"] == "cleared"


def test_a_journal_that_cannot_be_read_counts_as_committed():
    shutil.copytree(STORED / "interrupted", "out")
    path = Path("out/journal/iso.sqlite")
    path.write_bytes(path.read_bytes()[:5000])
    assert resuming.committed_any(ResultFolder(Path("out")))


def split_of(source):
    built = building.build(importers.read(source))
    return split(built, Path("apart"), "127.0.0.1", 7400, overwrite=True)[1]


def test_the_iso_asks_for_resume():
    split_of(STORED / "market.toml")
    shutil.copytree(STORED / "interrupted", "apart/iso/results")
    operator = Operator(Path("apart/iso"), {}, None)
    with pytest.raises(gridbid.InputError, match=r"add --resume.*--out apart/iso/results-2"):
        operator.results(None, resume=False, overwrite=False)
    Path("apart/iso/results-2").mkdir()
    assert operator.results(None, resume=True, overwrite=False)[0].path.name == "results"
    assert "unfinished run" in split_of(write(pair()))[0]
    other = Operator(Path("apart/iso"), {}, None).results(None, resume=False, overwrite=False)
    assert "apart/iso/results holds an unfinished run" in other[1][0]


@pytest.mark.parametrize("released", [False, True])
def test_split_leaves_no_old_agent_and_loses_nothing(released):
    market = pair()
    market["agents"] += [{"name": n, "kind": "load", "demand": 1} for n in ("a", "b", "c")]
    split_of(write(market))
    if released:
        Path("apart/.gridbid-split.json").unlink()
    shutil.copytree(STORED / "interrupted", "apart/agents/b/results")
    put("apart", "agents/c/notes.txt", "agents/load/notes.txt", "image/notes.txt")
    edited = Path("apart/agents/load/agent.toml")
    edited.write_text(text := edited.read_text() + "# mine\n")
    warnings = split_of(write(pair()))
    assert {path.name for path in Path("apart/agents").iterdir()} == {"load", "plant", "c"}
    assert files("apart/agents/c") == {"notes.txt": b"mine"}
    assert files("apart/earlier/agents/b/results") == files(STORED / "interrupted")
    assert Path("apart/earlier/agents/load/agent.toml").read_text() == text
    assert Path("apart/agents/load/notes.txt").exists()
    assert Path("apart/image/notes.txt").exists()
    assert "apart/earlier" in warnings[0]
    assert "agent-a" not in Path("apart/docker-compose.yml").read_text()


@pytest.mark.parametrize("name", ["docker-compose.yml", "iso/iso.toml", "image/Dockerfile"])
def test_split_refuses_the_users_files(name):
    put("apart", name)
    with pytest.raises(gridbid.InputError, match="did not write"):
        split_of(write(pair()))
    assert files("apart") == {name: b"mine"}


def test_compose_keeps_an_unfinished_run_in_its_volume():
    shutil.copytree(STORED / "interrupted", "volume/results")
    container._keep_unfinished(Path("volume"))
    assert files("volume/unfinished") == files(STORED / "interrupted")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("secret.key", lambda mine: secrets.new_keys(mine, overwrite=True)),
        ("public.key", lambda mine: secrets.new_keys(mine, overwrite=True)),
        ("scenario.schema.json", lambda m: starter.write(m / "s.toml", "starter", overwrite=True)),
        ("building.py", lambda mine: starter.write(mine / "s.toml", "building", overwrite=True)),
        *(
            (name, lambda mine: paper.regenerate(mine, 1, 1, Quiet(), overwrite=True))
            for name in ("runs.csv", "utility.png", "report.html")
        ),
    ],
)
def test_other_commands_refuse_the_users_files(name, command):
    put("mine", name)
    with pytest.raises(gridbid.InputError, match="did not write"):
        command(Path("mine"))
    assert files("mine") == {name: b"mine"}


def test_init_keeps_the_scenario_that_it_replaces():
    put(".", "s.toml")
    assert starter.write(Path("s.toml"), "starter", overwrite=True)[1].read_text() == "mine"
    assert starter.write(Path("s.toml"), "starter", overwrite=True)[1] is None
