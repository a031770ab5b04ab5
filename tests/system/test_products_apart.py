"""Reserves and emissions with real processes: separate machines, resuming, sweeps and the API."""

import re
from pathlib import Path

import pytest
from support import cli, column, in_process, rows, run, summary, until, write
from support.parties import Apart
from support.product_cases import LACKING, example, uncertain, with_both

import gridbid
from gridbid.scenario.document import Draft
from gridbid.studies import cases

pytestmark = pytest.mark.slow

FIGURES = {
    "reserve_prices": ["price", "shortage"],
    "reserves": ["amount"],
    "emissions": ["emissions"],
    "settlement": ["reserve_payment", "emissions", "emissions_payment", "surplus"],
}


def assert_same_as(folder):
    assert summary()["welfare"] == pytest.approx(summary(folder)["welfare"], rel=1e-9)
    for table, keys in FIGURES.items():
        for key in keys:
            assert column(table, key) == pytest.approx(column(table, key, folder), abs=1e-9)


def test_separate_parties_reach_the_same_policy_and_settle_alone(start, port):
    source = write(uncertain(with_both(3)) | {"emissions": {"cap": 55}})
    run(source, out="local")
    apart = Apart(start, port, source).start("iso", "load", "gas")
    assert "requirement" not in Path("apart/agents/coal/agent.toml").read_text()
    said = apart.start("coal", program=LACKING).parties["coal"].ends(4)
    assert "needs an agent to account for its emissions" in re.sub(r"\s+", " ", said)
    apart.start("coal").merged()
    assert_same_as("local")
    at_iso, own = summary("apart/iso/results"), summary("apart/agents/coal/results")
    assert at_iso["emissions"] == pytest.approx(summary()["emissions"])
    assert at_iso["emissions"]["price"] > 1
    for key in FIGURES["settlement"]:
        assert [own[key]] == pytest.approx(column("settlement", key, agent="coal"))


def test_a_killed_rolling_run_resumes(start):
    market = uncertain(with_both(20, mode="lookahead", lookahead=3))
    store = {"name": "store", "kind": "battery", "max_power": 2, "capacity": 4, "cyclic": True}
    market["agents"].append(store | {"reserves": {"spin": {"cost": 0.1}}})
    run(write(market), out="local")
    launcher = start("run", "market.toml", "--out", "out", "--no-report")
    journal = Path("out/journal/iso.sqlite-wal")
    until(lambda: journal.exists() and journal.stat().st_size > 100_000)
    launcher.holder("host-1.sqlite").kill()
    launcher.ends(4)
    assert 0 < summary()["committed_periods"] < 20
    for change in ({"emissions": {"price": 4}}, {"reserves": with_both()["reserves"]}):
        said = cli("run", write(market | change), "--out", "out", "--resume", code=2)
        assert "cannot resume" in said
    run(write(market), "--resume")
    assert_same_as("local")


def test_a_sweep_over_the_cap_traces_the_cost_of_abatement():
    cli("sweep", "example:emissions", "--set", "emissions.cap=80,152,200", "--out", "out", code=3)
    tight, *met = rows("comparison")
    assert (tight["status"], tight["total_emissions"]) == ("infeasible", "")
    keys = ("total_emissions", "emissions_price", "welfare")
    found = [float(row[key]) for row in met for key in keys]
    assert found == pytest.approx([152, 50, -6400, 188, 0, -4600], rel=1e-4, abs=1e-3)
    assert "Price of emissions" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_swept_price_replaces_the_cap_and_an_offer_can_be_swept():
    market = with_both() | {"emissions": {"cap": 75}}
    values = {"emissions.price": [3], "coal.reserves.down.cost": [2]}
    (case,) = cases.sweep(Draft(market), values, {})
    assert case.scenario.products.emissions.model_dump() == {"cap": None, "price": 3}
    assert case.scenario.agents[1].reserves["down"].cost == 2


def test_a_converters_efficiency_can_be_swept():
    swept = cases.sweep(Draft(example("sectors")), {"heat pump.outputs.heat": [2, 4]}, {})
    welfare = [in_process.clear(case.scenario)[1] for case in swept]
    assert welfare[1] > welfare[0] + 100


def test_a_sweep_over_a_requirement_from_python():
    stated = example("reserves")
    market = gridbid.Scenario(3, reserves=stated["reserves"])
    for agent in stated["agents"]:
        market.add(**agent)
    table = gridbid.sweep(market, {"spin.requirement": [5, 30]})
    assert list(table.reserve_price_spin) == pytest.approx([2, 80], rel=1e-4)
    market.save("saved.toml")
    assert gridbid.load("saved.toml").reserves == stated["reserves"]
