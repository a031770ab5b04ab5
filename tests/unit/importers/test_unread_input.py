"""No importer drops input in silence, or refuses what the other tool reads."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from support import FAULTS, in_process, shared
from support.rts_cases import hourly, tables, write_case

from gridbid import InputError, importers
from gridbid.importers.omissions import left_out
from gridbid.scenario.building import build
from gridbid.series.tables.headers import near_match


@pytest.fixture
def files():
    return tables()


def read(files, *leave_out):
    return importers.read(write_case(files, "case"), leave_out)


def case(fault, *leave_out):
    return importers.read(FAULTS / "importers" / fault / "case", leave_out)


def cost(draft):
    return -in_process.results(build(draft, {"gap": 1e-6}))["welfare"]


def agents(draft):
    return {agent["name"]: agent for agent in draft.document["agents"]}


def unread(draft):
    return [note for note in draft.notes if "not read" in note]


def rename(rows, old, new):
    for row in (row for row in rows if old in row):
        row[new] = row.pop(old)


@pytest.mark.parametrize(
    ("header", "column", "near"),
    [
        ("VOM $/MWh", "VOM", True),
        ("VO&M", "VOM", True),
        ("VMO", "VOM", True),
        ("FOM", "VOM", False),
        ("VOM source", "VOM", False),
        ("Cold Start Heat", "Start Heat Cold MBTU", True),
        ("p_nom MW", "p_nom", True),
        ("Output pct 2", "Output_pct_3", False),
        ("MW", "Hr", False),
        ("v_nom", "s_nom", False),
    ],
)
def test_what_counts_as_a_near_match(header, column, near):
    assert (near_match(header, [column]) == column) == near


def test_a_unit_in_the_header_does_not_drop_a_cost():
    with pytest.raises(InputError, match=r"gen.csv: has no column 'VOM'; .* 'VOM \(\$/MWh\)'"):
        case("rts-header-drops-cost")


@pytest.mark.parametrize(
    ("file", "column", "typed"),
    [
        ("gen.csv", "Start Heat Cold MBTU", "Start Heat Cold (BTU)"),
        ("gen.csv", "Start Time Warm Hr", "Start Time Warm"),
        ("gen.csv", "Non Fuel Start Cost $", "Non-Fuel Start Costs"),
        ("gen.csv", "Non Fuel Shutdown Cost $", "Non Fuel Shutdwn Cost $"),
        ("gen.csv", "Output_pct_1", "Ouput pct 1"),
        ("gen.csv", "Output_pct_2", "Output_pc_2"),
        ("gen.csv", "Emissions CO2 Lbs/MMBTU", "CO2 Emissions (lb/MMBtu)"),
        ("gen.csv", "Pump Load MW", "Pump Load"),
        ("gen.csv", "Category", "Catgory"),
        ("branch.csv", "Tr Ratio", "Tr Ratio (pu)"),
        ("bus.csv", "MW Shunt G", "Shunt G (MW)"),
        ("storage.csv", "Initial Volume GWh", "Initial Volume MWh"),
        ("storage.csv", "position", "positon"),
        ("reserves.csv", "Timeframe (sec)", "Timeframe"),
        ("reserves.csv", "Eligible Regions", "Eligible Region"),
        ("reserves.csv", "Eligible Device SubCategories", "Eligible Device SubCategory"),
    ],
)
def test_a_header_that_nearly_matches_an_optional_column_is_refused(files, file, column, typed):
    files["bus.csv"][0]["MW Shunt G"] = 2
    rename(files[file], column, typed)
    with pytest.raises(InputError) as refusal:
        read(files)
    assert f"{file}: has no column {column!r}; did you mean {typed!r}?" in str(refusal.value)


def test_punctuation_in_a_header_does_not_matter(files):
    wanted = read(files)
    for file in ("gen.csv", "bus.csv", "branch.csv", "storage.csv", "reserves.csv"):
        for row in files[file]:
            for column in list(row)[2:]:
                rename([row], column, f"({column.replace('_', ' ').replace(' ', '-')})")
    draft = read(files)
    assert (draft.document, draft.notes) == (wanted.document, wanted.notes)


def test_of_two_spellings_the_layouts_own_is_read(files):
    files["gen.csv"][0] = {"VO&M": 7} | files["gen.csv"][0]
    draft = read(files)
    assert agents(draft)["coal"]["cost_curve"][0] == [80, 2000]
    assert "the headers 'VO&M', 'VOM' name one column" in " ".join(draft.notes)


def test_a_missing_output_point_does_not_drop_the_later_ones(files):
    del files["gen.csv"][0]["Output_pct_1"]
    with pytest.raises(InputError, match="'Output_pct_1' has no value, though 'Output_pct_2' has"):
        read(files)


def test_columns_that_change_nothing_get_a_note_and_no_refusal(files):
    coal = files["gen.csv"][0]
    del coal["VOM"]
    rename([coal], "Emissions CO2 Lbs/MMBTU", "Emissions CO Lbs/MMBTU")
    rename([coal], "Start Heat Cold MBTU", "Cold Start Heat")
    coal |= {"VOM ($/MWh)": 0, "FOM": 30, "Remarks": ""}
    (note,) = unread(read(files, "commitment"))
    assert note.endswith("not read: 'Cold Start Heat', 'VOM ($/MWh)', 'FOM'.")


def test_a_misspelt_file_or_setting_gets_a_note(files):
    files["initial-status.csv"] = files.pop("initial_status.csv")
    files["simulation_objects.csv"][1]["Simulation_Parameters"] = "Reserve Products"
    notes = " ".join(unread(read(files)))
    assert "initial-status.csv is not read. Did you mean initial_status.csv?" in notes
    assert "line 3: the row 'Reserve Products' is not read" in notes


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["rts-gmlc", "prescient-week/case", "more/five-bus"])
def test_published_folders_raise_no_false_alarm(folder):
    assert unread(importers.read(shared(f"data/{folder}"))) == []


def test_storage_that_is_left_out_is_not_read():
    draft = case("leave-out-still-reads-file", "storage")
    assert left_out(draft.notes) == ["storage"]
    assert cost(draft) == pytest.approx(24 * 50 * 10 * 2, rel=1e-5)
    with pytest.raises(InputError, match=r"has no column 'GEN UID'.*--leave-out storage"):
        case("leave-out-still-reads-file")


@pytest.mark.parametrize(
    ("file", "parts"),
    [("reserves.csv", "reserves"), ("dc_branch.csv", "dc-line"), ("storage.csv", "storage,csp")],
)
def test_the_file_of_a_part_that_is_left_out_may_hold_anything(files, file, parts):
    wanted = read(files, parts)
    Path("case", file).write_bytes(b"\0\1\2")
    draft = importers.read("case", [parts])
    assert (draft.document, draft.notes) == (wanted.document, wanted.notes)
    assert sorted(left_out(draft.notes)) == sorted(parts.split(","))
    assert "no such object" not in " ".join(draft.notes)


def test_a_negative_load_is_a_fixed_injection():
    draft = case("rts-negative-load")
    assert agents(draft)["injection 2"]["must_take"] == pytest.approx([10] * 24)
    assert cost(draft) == pytest.approx(24 * 50 * 10 * 10, rel=1e-5)


def test_an_areas_load_may_change_sign():
    shutil.copytree(FAULTS / "importers/rts-negative-load/case", "case")
    with Path("case/bus.csv").open() as file:
        buses = list(csv.DictReader(file))
    buses[1] |= {"Area": 2}
    with Path("case/timeseries_pointers.csv").open("a") as file:
        file.write("DAY_AHEAD,Area,2,MW Load,load_2.csv\n")
    with Path("case/load_1.csv").open() as file:
        days = [row | {"2": -30 if row["Period"] == "5" else 20} for row in csv.DictReader(file)]
    draft = read({"bus.csv": buses, "load_2.csv": days})
    assert cost(draft) == pytest.approx((24 * 50 + 23 * 20 - 30) * 100, rel=1e-5)


def test_a_load_may_be_negative_in_its_actuals_alone(files):
    files["series/absent.csv"] = hourly({"A": lambda t: -8 if t == 2 else 100})
    found = agents(read(files))
    assert found["load 1"]["demand"]["actual"][1:4] == [75, 0, 75]
    taken = found["injection 1"]["must_take"]
    assert (taken["forecast"][1:4], taken["actual"][1:4]) == ([0, 0, 0], [0, 6, 0])


def test_a_start_with_no_time_is_passed_over():
    draft = case("rts-start-heat-without-time")
    assert "start time" not in " ".join(draft.notes)
    assert cost(draft) == pytest.approx(78_400, rel=1e-5)


@pytest.mark.parametrize(
    ("blank", "expected", "noted"),
    [
        (["Hot"], [[4, 650], [10, 850], [12, 1050]], False),
        (["Warm"], [[4, 650], [12, 1050]], True),
        (["Hot", "Warm"], 1050, True),
        (["Hot", "Warm", "Cold"], 650, True),
    ],
)
def test_a_start_heat_that_is_passed_over_gets_a_note(files, blank, expected, noted):
    files["gen.csv"][0] |= {f"Start Time {state} Hr": "" for state in blank}
    draft = read(files)
    assert agents(draft)["coal"]["commitment"]["startup_cost"] == expected
    assert ("'coal' a start heat with no start time" in " ".join(draft.notes)) == noted


def day(unit=(), **keys):
    plant = {"must_run": 0, "power_output_minimum": 0, "power_output_maximum": 30, "name": "g"}
    plant |= {"power_output_t0": 0, "ramp_up_limit": 30, "ramp_down_limit": 30, "time_up_t0": 0}
    plant["piecewise_production"] = [{"mw": 0, "cost": 0}, {"mw": 30, "cost": 300}]
    document = {"time_periods": 2, "demand": [5, 8], "reserves": [0, 0]}
    document["thermal_generators"] = {"g": plant | dict(unit)}
    Path("day.json").write_text(json.dumps(document | keys))
    return importers.read("day.json")


def test_a_pglib_key_that_nearly_matches_an_optional_one_is_refused():
    with pytest.raises(InputError, match=r"renewable_generator: .* 'renewable_generators'\?"):
        day(renewable_generator={"wind": {}})
    with pytest.raises(InputError, match=r"g.ramp_start_up_limit: .* 'ramp_startup_limit'\?"):
        day({"ramp_start_up_limit": 5})
    assert unread(day()) == []
    assert unread(day({"fuel": "gas"}, vre={"wind": {}}))[0].endswith("not read: 'vre', 'fuel'.")


def test_negative_demand_in_a_pglib_day_is_a_fixed_injection():
    found = {agent.name: agent for agent in build(day(demand=[5, -3])).agents}
    assert found["demand"].demand.table.ravel().tolist() == [5, 0]
    assert found["injection"].must_take.table.ravel().tolist() == [0, 3]


@pytest.mark.parametrize("cells", [("2", "", ""), ("low", "high", "low")])
def test_a_fleets_misspelt_column_is_not_taken_for_a_label(cells):
    Path("loads.csv").write_text("demand,elasticty\n" + "".join(f"1,{cell}\n" for cell in cells))
    fleet = {"name": "f", "kind": "fleet", "devices": [{"kind": "load", "table": "loads.csv"}]}
    built = in_process.scenario({"market": {"periods": 1}, "agents": [fleet]})
    assert built.notes == [
        "loads.csv: the column 'elasticty' is not read. Did you mean 'elasticity'?"
    ]
