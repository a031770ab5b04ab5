"""Odd but valid PyPSA networks, against n.optimize(), and what is not read of one."""

import math
import shutil
from pathlib import Path

import pytest
from support import FAULTS, in_process, need_module

import gridbid
from gridbid import InputError, importers
from gridbid.importers.omissions import left_out
from gridbid.scenario.building import build

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
UNBUILT = FAULTS / "importers/pypsa-line-with-no-circuits/network"


@pytest.fixture(autouse=True)
def pypsa():
    module = need_module("pypsa")
    module.options.general.allow_network_requests = False
    return module


def cost(path, *leave_out):
    built = build(importers.read(path, leave_out), {"gap": 1e-6})
    assert "not an outage" not in " ".join(built.notes)
    outcome, welfare = in_process.clear(built)
    assert outcome.status == "cleared"
    return -welfare


def with_tables(**tables):
    shutil.copytree(UNBUILT, "net")
    for name, text in tables.items():
        Path("net", f"{name}.csv").write_text(text)
    return "net"


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("pypsa-1-3-initial-state/down-before", 5700),
        ("pypsa-1-3-initial-state/ramp-from-off", 11_470),
        ("pypsa-line-with-no-circuits/network", 13_200),
        ("pypsa-semicolon-in-bus-name/network", 33),
    ],
)
def test_the_cost_is_pypsas(folder, expected):
    assert cost(FAULTS / "importers" / folder) == pytest.approx(expected, rel=1e-5)


def test_a_carrier_becomes_a_technology(pypsa):
    network = pypsa.Network()
    network.add("Bus", "a")
    network.add("Generator", ["mill", "other"], bus="a", p_nom=5, carrier=["onwind", ""])
    network.export_to_csv_folder("net")
    agents = importers.read("net").document["agents"]
    assert [agent.get("technology") for agent in agents] == ["onwind", None]


def test_an_older_pypsa_is_refused(pypsa, monkeypatch):
    monkeypatch.setattr(pypsa, "__version__", "1.3.0")
    with pytest.raises(InputError, match=r"needs PyPSA 1\.4 or later, but 1\.3\.0 is installed"):
        importers.read(UNBUILT)


def _to_a_bus_of_its_own(n):
    n.add("Bus", "d", v_nom=380)
    n.lines.loc["ca2", "bus0"] = "d"


@pytest.mark.parametrize(
    "change",
    [
        lambda n: n.remove("Line", "ca"),
        lambda n: n.add("Line", "planned", bus0="a", bus1="b", x=math.inf),
        lambda n: n.add("Transformer", "planned", bus0="a", bus1="b", x=0.1, s_nom=0),
        _to_a_bus_of_its_own,
    ],
)
def test_a_branch_with_nothing_built_ties_no_angles(pypsa, change):
    change(n := pypsa.Network(UNBUILT))
    n.export_to_csv_folder("net")
    n.remove("Line", n.lines.index[n.lines.s_nom == 0])
    n.remove("Transformer", n.transformers.index)
    n.optimize()
    assert cost("net") == pytest.approx(n.objective, rel=1e-5)


def test_a_branch_with_nothing_built_has_no_flow_in_the_results():
    assert gridbid.run(UNBUILT, processes=1).to_pypsa(UNBUILT).lines_t.p0["ca2"].tolist() == [0] * 4


def test_a_rated_line_with_no_circuits_is_refused():
    lines = (UNBUILT / "lines.csv").read_text().replace("0.0,50.0,0.0", "9.0,50.0,0.0")
    with pytest.raises(InputError, match=r"line 5: x of Line 'ca2' .* set s_nom to 0"):
        importers.read(with_tables(lines=lines))


@pytest.mark.parametrize("mark", [";", "|", ",", " "])
def test_any_separator_may_be_in_a_name(pypsa, mark):
    n, bus = pypsa.Network(), f"x{mark}1"
    n.add("Bus", [bus, f"y{mark}2"])
    n.add("Carrier", f"gas{mark}1")
    n.add("Generator", f"g{mark}1", bus=bus, p_nom=10, marginal_cost=[3.0], carrier=f"gas{mark}1")
    n.add("Load", f"l{mark}1", bus=bus, p_set=[5.0])
    n.export_to_csv_folder("net")
    assert cost("net") == pytest.approx(15, rel=1e-5)


@pytest.mark.parametrize("text", ["Bus\na\nb\nc\nd;1", "name\na\nb\nc\nd, 1"])
def test_a_list_of_buses_has_one_column(text):
    buses = importers.read(with_tables(buses=text)).document["network"]["buses"]
    assert buses == text.splitlines()[1:]


@pytest.mark.parametrize(
    ("table", "old", "typed"),
    [
        ("generators", "marginal_cost", "marginal_cost EUR/MWh"),
        ("generators", "p_nom", "p_nom MW"),
        ("generators", "p_nom", "p_mon"),
        ("snapshots", "objective", "objective (h)"),
        ("snapshots", "stores", "store"),
    ],
)
def test_a_heading_that_nearly_matches_gets_a_note(table, old, typed):
    text = (UNBUILT / f"{table}.csv").read_text().replace(old, typed)
    notes = " ".join(importers.read(with_tables(**{table: text})).notes)
    assert f"{table}.csv: the column {typed!r} is not read. Did you mean {old!r}?" in notes


def test_a_misspelt_attribute_in_a_netcdf_file_gets_a_note(pypsa):
    n = pypsa.Network(UNBUILT)
    n.generators["marginal_costs"], n.generators["owner"] = 5.0, "city"
    n.export_to_netcdf("net.nc")
    (note,) = [note for note in importers.read("net.nc").notes if "not read" in note]
    assert "'marginal_costs' of the generators is not read. Did you mean 'marginal_cost'?" in note


@pytest.mark.parametrize("table", ["global_constraints", "processes"])
def test_a_table_that_is_left_out_is_not_read(table):
    folder, feature = with_tables(**{table: "name\ntwice\ntwice"}), table.replace("_", "-")
    assert left_out(importers.read(folder, [feature]).notes) == [feature]
    assert cost(folder, feature) == pytest.approx(13_200, rel=1e-5)
