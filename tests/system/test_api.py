"""The Python API, and the formats that users keep."""

import inspect
import shutil
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import zmq
from support import EXAMPLES, ROOT, cli, column, run, summary

import gridbid
from gridbid.scenario import reference

STORED = ROOT / "tests/formats/1"
QUICK_EXAMPLES = ("building", "fleet", "starter", "town")


def two_hours(**market):
    scenario = gridbid.Scenario(2, **market).add("=load", "load", demand=pd.Series([4.0, 8.0]))
    return scenario.add("007", "generator", cost_quadratic=np.float64(0.5), max_power=None)


def test_tables_keep_names_and_times():
    result = gridbid.run(two_hours(start="2024-10-27T01:00:00", timezone="Europe/Berlin"))
    assert result.prices.price.tolist() == pytest.approx([4, 8], rel=1e-5)
    assert result.prices.time[1] == pd.Timestamp("2024-10-27T00:00Z")
    assert result.settlement.agent.tolist() == ["=load", "007"]
    assert result.dispatch.pivot(index="period", columns="agent", values="power")[
        "007"
    ].sum() == pytest.approx(12)
    assert result.states.empty
    assert "Dispatch" in result.report().read_text()
    assert result.report() == Path("report-2.html")
    with pytest.raises(gridbid.InputError, match="html"):
        result.report("market.toml")


def test_a_run_that_does_not_clear_raises():
    market = two_hours()
    market.agent("007")["max_power"] = 5
    with pytest.raises(gridbid.NotClearedError, match="period 1 is 3 short") as failure:
        gridbid.run(market)
    assert failure.value.result.status == "infeasible"
    with pytest.raises(gridbid.InputError, match="did you mean 'lookahead'"):
        gridbid.run(market, look_ahead=3)


def test_a_sweep():
    table = gridbid.sweep(two_hours(), {"007.cost_quadratic": [1, 2], "007.max_power": [9, 5]})
    assert table.status.tolist() == ["cleared", "infeasible"] * 2
    assert table.welfare.dropna().tolist() == pytest.approx([-80, -160], rel=1e-5)
    two_hours().save("market.toml")
    cli("sweep", "market.toml", "--set", "=load.demand=1,3", "--out", "out", code=2)
    cli("sweep", "market.toml", "--set", "007.cost_linear=0,1", "--out", "out")
    assert column("comparison", "welfare") == pytest.approx([-40, -52], rel=1e-5)


def test_the_public_names_are_documented():
    manual = "".join(
        (ROOT / "docs" / page).read_text() for page in ("python.md", "custom-agents.md")
    )
    for name in gridbid.__all__:
        assert name in manual
        assert inspect.getdoc(getattr(gridbid, name))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, id=path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK_EXAMPLES)
        )
        for path in sorted(EXAMPLES.glob("*.toml"))
    ],
)
def test_each_example_clears_and_fits_the_schema(path):
    cli("init", "copy", "--example", path.stem)
    assert run("copy/scenario.toml", "--processes", 2)["status"] == "cleared"
    document = tomllib.loads(path.read_text())
    if "start" in document["market"]:  # Editors hand dates to a schema as text.
        document["market"]["start"] = document["market"]["start"].isoformat()
    jsonschema.validate(document, reference.schema())
    document["agents"][-1]["colour"] = "red"
    with pytest.raises(jsonschema.ValidationError, match="colour"):
        jsonschema.validate(document, reference.schema())


@pytest.mark.parametrize(
    ("version", "dispatched"),
    {
        "1": 3 * 12,
        "2": 6 * 8,
        "2-units": 3 * 8,
        "2-day-ahead": 4 * 12,
        "3": 3 * 24,
        "4": 3 * 48,
        "4-pools": 10 * 24,
        "5": 4 * 24,
        "6": 5 * 12,
        "6-zones": 3 * 12,
    }.items(),
)
def test_stored_results_open_and_an_interrupted_run_resumes(version, dispatched):
    shutil.copytree(STORED.with_name(version), ".", dirs_exist_ok=True)
    stored = gridbid.Result("finished")
    assert len(stored.dispatch) == dispatched
    assert stored.report().exists()
    assert run("market.toml", "--resume", out="interrupted")["welfare"] == pytest.approx(
        stored.welfare, rel=1e-5
    )


def test_format_1_folders_and_keys_run(start, port):
    shutil.copytree(STORED / "split", "split")
    for path in Path("split").rglob("*.toml"):
        path.write_text(path.read_text().replace("port = 7400", f"port = {port}"))
    # No key is committed, so each is written here as format 1 has it.
    keys = {}
    for folder in [Path("split/iso"), *Path("split/agents").iterdir()]:
        public, secret = (key.decode() for key in zmq.curve_keypair())
        (folder / "secret.key").write_text(
            f'format_version = 1\npublic = "{public}"\nsecret = "{secret}"\n'
        )
        keys[f"KEY OF {folder.name}"] = public
    for path in Path("split").rglob("*.toml"):
        for name, key in keys.items():
            path.write_text(path.read_text().replace(name, key))
    for party in [
        start("iso", "split/iso"),
        *(start("agent", f) for f in Path("split/agents").iterdir()),
    ]:
        party.ends()
    cli("merge", "split", "--out", "out")
    assert summary()["welfare"] == pytest.approx(summary(STORED / "finished")["welfare"], rel=1e-5)
