"""pandapower's files and MATPOWER's feeders under AC. None of this needs pandapower itself."""

import json
import sys
from pathlib import Path

import pytest
from support import ROOT, shared

import gridbid
from protocol.errors import InputError

SOLVED = ROOT / "tests/data/pandapower.json"


def table(document, name):
    return json.loads(document["_object"][name]["_object"])


def saved(**changes):
    """The sample, with some cells of each table's first row changed."""
    document = json.loads(SOLVED.read_text())
    for name, cells in changes.items():
        frame = table(document, name)
        for column, value in cells.items():
            frame["data"][0][frame["columns"].index(column)] = value
        document["_object"][name]["_object"] = json.dumps(frame)
    Path("net.json").write_text(json.dumps(document))
    return document


def test_a_file_gives_the_voltages_that_pandapower_saved_in_it():
    found = gridbid.run(SOLVED, processes=0).table("voltages").set_index("bus")
    stored = table(saved(), "res_bus")
    for bus in (0, 1, 2, 4, 5, 6, 7, 8, 9):
        assert found.voltage[str(bus)] == pytest.approx(stored["data"][bus][0], abs=1e-6)
        assert found.angle[str(bus)] == pytest.approx(stored["data"][bus][1], abs=1e-4)
    notes = " ".join(gridbid.run(SOLVED, processes=0).summary["notes"])
    assert "join the buses '3'" in notes
    assert "No ext_grid supplies the buses '10'" in notes


def test_no_module_that_a_file_names_is_imported(monkeypatch, tmp_path):
    Path("named_in_a_network.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    document, thing = saved(), {"_module": "named_in_a_network", "_class": "Thing", "_object": "{}"}
    rows = {"columns": ["object", "in_service"], "index": [0], "data": [[thing, True]]}
    controllers = document["_object"]["bus"] | {"_object": json.dumps(rows)}
    document["_object"] |= {"controller": controllers, "name": thing}
    Path("net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="--leave-out controller"):
        gridbid.load("net.json")
    assert gridbid.load("net.json", leave_out=["controller"]).network["power_flow"] == "ac"
    assert "named_in_a_network" not in sys.modules
    with pytest.raises(InputError, match="is a pickle"):
        gridbid.load(Path("net.json").rename("net.p"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"line": {"length_km": None}}, "line 0: length_km is missing"),
        ({"line": {"to_bus": 99}}, "line 0: to_bus is 99, which is not in the bus table"),
        ({"load": {"p_mw": "1,5"}}, "load 0: p_mw is '1,5'; give a number"),
        ({"load": {"const_z_p_percent": 30}}, "--leave-out voltage-dependence"),
        ({"trafo": {"vkr_percent": 50}}, "trafo 0: vkr_percent is above vk_percent"),
        ({"trafo": {"tap_dependency_table": True}}, "--leave-out tap-tables"),
        ({"impedance": {"rtf_pu": 0.5}}, "--leave-out asymmetry"),
        ({"ext_grid": {"in_service": False}}, "has no ext_grid in service"),
    ],
)
def test_what_is_wrong_is_named(changes, words):
    saved(**changes)
    with pytest.raises(InputError, match=words):
        gridbid.load("net.json")


def test_any_cell_may_hold_anything():
    document = saved()
    for name in ("bus", "line", "trafo", "switch", "load", "sgen", "ext_grid", "shunt"):
        for k, column in enumerate(table(document, name)["columns"]):
            saved(**{name: {column: [None, "x", [1], 0, -1e300, {}][k % 6]}})
            try:
                assert gridbid.load("net.json").agents
            except InputError as error:
                refusal = str(error)
            else:
                continue
            assert refusal.startswith("net.json: ")


def test_profiles_are_chosen_by_day():
    document = saved()
    times = [f"0{day}.01.2016 {k // 4:02}:{k % 4 * 15:02}" for day in (1, 2) for k in range(96)]
    rows = [[time, k, 2 * k] for k, time in enumerate(times)]
    shape = {"columns": ["time", "H_pload", "H_qload"], "index": [*range(192)], "data": rows}
    loads = table(document, "load")
    loads["columns"].append("profile")
    loads["data"] = [[*row, "H"] for row in loads["data"]]
    stored = document["_object"]
    stored["profiles"] = {"load": stored["load"] | {"_object": json.dumps(shape)}}
    stored["load"]["_object"] = json.dumps(loads)
    Path("net.json").write_text(json.dumps(document))
    scenario = gridbid.load("net.json", start="2016-01-02", step_minutes=60)
    assert (scenario.market["periods"], scenario.market["start"]) == (24, "2016-01-02T00:00:00")
    assert scenario.agent("load-0")["demand"][1] == pytest.approx(0.9 * 101.5)
    assert scenario.agent("load-0")["reactive"][1] == pytest.approx(0.3 * 203)
    assert gridbid.load("net.json", leave_out=["profiles"]).agent("load-0")["demand"] == 0.9
    with pytest.raises(InputError, match=r"its profiles run from 01\.01\.2016 to 02\.01\.2016"):
        gridbid.load("net.json", days=3)


@pytest.mark.parametrize(
    ("case", "kilowatts", "lowest"),
    [
        ("matpower/case33bw.m", 202.68, 0.9131),
        ("more/case69.m", 224.99, 0.9092),
        ("more/case141.m", 632.70, 0.9279),
    ],
)
def test_matpowers_feeders_have_their_known_losses(case, kilowatts, lowest):
    found = gridbid.run(shared(f"data/{case}"), power_flow="ac", processes=0)
    assert 1e3 * found.summary["losses"]["energy"] == pytest.approx(kilowatts, abs=0.01)
    assert found.summary["voltage"]["lowest"]["value"] == pytest.approx(lowest, abs=1e-4)
    assert found.table("voltage_limits").low[1:].eq(0.9).all()


CASE = """function mpc = feeder
mpc.version = '2'; mpc.baseMVA = 10;
mpc.bus = [1 {kind} 1 0.5 0 0.2 1 1 0 20 1 1.04 0.96; 2 3 0 0 0 0 1 1 0 20 1 1 1];
mpc.gen = [2 0 0 9 -9 1.02 10 1 9 0; 1 0 0.1 9 -9 1 10 1 9 0];
mpc.branch = [1 2 0.01 0.02 0.003 5 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 20 0; 2 0 0 2 30 0];
"""


def test_a_matpower_case_keeps_its_ac_data():
    Path("case.m").write_text(CASE.format(kind=1))
    network = (scenario := gridbid.load("case.m")).network
    assert (network["slack"], network["slack_voltage"]) == ("2", 1.02)
    assert (network["bus_voltages"], network["shunts"]) == ({"1": [0.96, 1.04]}, {"1": [0, -0.2]})
    assert network["lines"][0]["charging"] == 0.003
    assert [scenario.agent(name)["reactive"] for name in ("load-1", "gen-2")] == [0.5, -0.1]


def test_a_generator_that_holds_a_voltage_is_refused_only_under_ac():
    Path("case.m").write_text(CASE.format(kind=2))
    assert gridbid.run("case.m", processes=0).welfare == pytest.approx(-20, rel=1e-5)
    with pytest.raises(InputError, match="generators that hold a voltage, at the buses '1'"):
        gridbid.run("case.m", power_flow="ac", processes=0)
    without = gridbid.load("case.m", leave_out=["dc-only"])
    assert gridbid.run(without, power_flow="ac", processes=0).status == "cleared"
