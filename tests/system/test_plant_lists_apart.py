"""Plant lists with real processes: separate machines, the commands, and resuming."""

import tomllib
from pathlib import Path

import pytest
from support import cli, column, plant_lists, rows, run
from support.parties import Apart
from support.plant_lists import PLANTS, SCENARIO


def test_each_party_is_given_only_what_it_names():
    cli("split", plant_lists.write(), "--out", "apart")
    files = {path.parent.name: path for path in Path("apart/agents").glob("*/agent.toml")}
    given = {name: tomllib.loads(path.read_text()) for name, path in files.items()}
    assert given["coal"]["fuels"] == {"coal": {"price": 8, "emissions": 0.32}}
    assert given["wind"]["profiles"] == {"wind": [1, 0.5, 0.25, 0]}
    assert ("profiles" in given["coal"], "fuels" in given["wind"]) == (False, False)
    public = "".join(path.read_text() for path in Path("apart/iso").glob("*.toml"))
    for word in ("fuels", "profiles", "North", "hard coal", "efficiency"):
        assert word not in public
    data = (path for path in Path("apart").rglob("*.*") if path.suffix in (".toml", ".csv"))
    holders = [path for path in data if "34.5" in path.read_text(encoding="utf-8")]
    assert holders == [Path("apart/observed_price.csv")]


@pytest.mark.slow
def test_separate_parties_give_the_same_groups_and_backtest(start, port):
    local = run(plant_lists.write(), "--processes", 2, out="local")
    merged = Apart(start, port, "market.toml").start().merged()
    assert merged["backtest"] == pytest.approx(local["backtest"])
    assert merged["price_load_weighted"] == pytest.approx(local["price_load_weighted"])
    assert column("groups", "surplus") == pytest.approx(column("groups", "surplus", "local"))
    for journal in Path("apart/iso/results/journal").iterdir():
        assert b"North" not in journal.read_bytes()


def test_a_resumed_run_takes_new_labels_but_no_new_fuel_price():
    flags = "--processes", 0, "--mode", "lookahead"
    run(plant_lists.write(), *flags, "--max-rounds", 1, code=3)
    plant_lists.write(scenario=SCENARIO.replace("price = 8", "price = 9"))
    refusal = cli("run", "market.toml", "--out", "out", "--resume", code=2)
    assert "changed since the run began" in refusal
    found = run(
        plant_lists.write(PLANTS.replace("North", "West")), "--resume", "--max-rounds", 5000
    )
    assert found["welfare"] == pytest.approx(plant_lists.WELFARE, rel=1e-4)
    assert rows("groups")[0]["name"] == "West"


def test_a_converted_list_is_swept_by_a_table_of_cases():
    cli("convert", plant_lists.write(), "--out", "one/market.toml")
    Path("cases.csv").write_text("case,fuels.gas.price\nbase,\ncheap,10\n")
    cli("sweep", "one/market.toml", "--cases", "cases.csv", "--processes", 0, "--out", "out")
    assert [row["case"] for row in rows("comparison")] == ["base", "cheap"]
    assert column("comparison", "price_mean") == pytest.approx([55.25, 29], abs=0.05)
