"""Sweeps and comparisons with failed points, notes, names, and the paper's verdicts."""

import logging
from pathlib import Path

import numpy as np
import pytest
from support import cli, pair, rows, summary, write

import gridbid
from gridbid.paper.claims import _balance, _rounds
from gridbid.paper.measuring import Measured
from gridbid.report import advice
from gridbid.scenario import building

PUMP = """
import gridbid
class Pump(gridbid.Agent):
    heat: gridbid.Series
    size: float = 20.0
    def model(self, m):
        p = m.variable(low=0, high=5)
        e, before = m.state("tank", initial=0, low=0, high=self.size)
        m.require(e == before + m.hours * (2 * p - self.heat))
        m.inject(-p)
"""


def pump():
    Path("pump.py").write_text(PUMP)
    market = gridbid.Scenario(2).add("grid", "grid", price=[10, 50], max_import=100)
    return market.add("pump", "pump.py:Pump", heat=[5, 15])


def warned(caplog):
    return [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]


@pytest.mark.parametrize("dask", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_failed_point_does_not_cost_the_others(dask, request, caplog):
    address = request.getfixturevalue("cluster")[0] if dask else None
    table = gridbid.sweep(pump(), {"pump.size": [20, 2, "NA", 10]}, out="out", cluster=address)
    assert table.status.tolist() == ["cleared", "bad_input", "bad_input", "cleared"]
    assert table.welfare.dropna().tolist() == pytest.approx([-300, -300], rel=1e-5)
    assert all("pump" in reason for reason in table.reason[1:3])
    assert [text.partition(":")[0] for text in warned(caplog)] == [
        "pump.size = 2",
        "pump.size = NA",
    ]
    assert summary()["notes"] == table.attrs["notes"] == warned(caplog)
    assert gridbid.Result("out").table("comparison")["pump.size"][2] == "NA"


@pytest.mark.slow
def test_a_mode_that_strands_an_agent_does_not_cost_the_others():
    pump().save("market.toml")
    said = cli("compare", "market.toml", "--modes", "greedy,plan", "--out", "out", code=3)
    assert "mode = greedy: " in said
    assert [row["status"] for row in rows("comparison")] == ["not_cleared", "cleared"]
    assert "1 did NOT clear" in Path("out/report.html").read_text()
    with pytest.raises(gridbid.InputError, match="pump"):
        gridbid.sweep(pump(), {"pump.size": [1, 2]}, out="none")
    assert not Path("none").exists()


def test_a_study_with_no_good_point_is_refused():
    for values in ({"plant.max_powr": [1, 2]}, {"plant.max_power": ["a", "b"]}):
        with pytest.raises(gridbid.InputError, match="max_power"):
            gridbid.sweep(write(pair()), values)
    with pytest.raises(gridbid.InputError, match="gredy"):
        gridbid.compare("market.toml", ["plan", "gredy"])


def test_every_warning_is_logged_once_and_noted(monkeypatch, caplog):
    def build(*arguments, real=building.build):
        logging.getLogger("gridbid").warning("while reading")
        (built := real(*arguments)).notes.append("left out")
        return built

    monkeypatch.setattr(building, "build", build)
    monkeypatch.setattr(advice, "advice", lambda _: ["new advice"])
    notes = gridbid.run(write(pair()), out="out", resume=True).summary["notes"]
    resumed = "out holds no run to resume, so this one starts from the beginning."
    assert sorted(notes) == sorted(warned(caplog))
    assert set(notes) == {"while reading", "left out", "new advice", resumed}


def test_names_that_pandas_takes_for_missing_values():
    line = {"name": "nan", "from_bus": "null", "to_bus": "N/A", "reactance": 1}
    market = gridbid.Scenario(1, network={"buses": ["null", "N/A"], "lines": [line]})
    market.add("NA", "load", demand=5, bus="null").add("None", "load", demand=7, bus="null")
    result = gridbid.run(market.add("gas", "generator", max_power=100, cost_linear=1, bus="N/A"))
    power = result.dispatch.groupby("agent").power.sum().to_dict()
    assert power == pytest.approx({"NA": -5, "None": -7, "gas": 12}, abs=1e-3)
    assert result.prices.bus.tolist() == ["null", "N/A"]
    assert result.table("flows")[["branch", "from_bus"]].values.tolist() == [["nan", "null"]]
    assert result.table("flows").limit.isna().all()


@pytest.mark.parametrize(
    ("iterative", "greedy", "verdict"),
    [("cleared", "cleared", "yes"), ("cleared", "infeasible", "partly"), ("x", "x", "no")],
)
def test_whether_both_schemes_balance_is_measured(iterative, greedy, verdict):
    runs = [{"scheme": "iterative", "status": iterative}, {"scheme": "greedy", "status": greedy}]
    assert _balance(Measured(runs, {}))["holds"] == verdict


def test_a_run_that_stopped_early_did_not_converge():
    traces = {"adaptive": [[np.zeros((3, 5))]]}
    assert _rounds("", Measured([], traces), "adaptive")["holds"] == "yes"
    assert _rounds("", Measured([], traces, {("adaptive", 0)}), "adaptive")["holds"] == "no"
