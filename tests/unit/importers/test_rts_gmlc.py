"""Folders in RTS-GMLC's layout, against arithmetic and the costs that other tools published."""

import csv
import re
import shutil

import numpy as np
import pytest
from support import EXAMPLES, shared
from support.rts_cases import hourly, pointer, tables, write_case

from gridbid.importers.omissions import left_out
from gridbid.importers.rts_gmlc import reader as rts_gmlc
from gridbid.scenario.building import build
from protocol.errors import InputError

POINTERS = "timeseries_pointers.csv"


@pytest.fixture
def files():
    return tables()


@pytest.fixture
def read(files, tmp_path):
    return lambda *omit, **options: rts_gmlc.read(write_case(files, tmp_path), omit, **options)


def agents(draft):
    return {agent["name"]: agent for agent in draft.document["agents"]}


def noted(draft, text):
    return any(re.search(text, note) for note in draft.notes)


def test_a_thermal_unit(read):
    coal = agents(read())["coal"]
    # 960, 1440 and 1980 MMBTU an hour at $2, and $1 a MWh.
    assert coal["cost_curve"] == [[80, 2000], [140, 3020], [200, 4160]]
    assert coal["emissions"] == pytest.approx(1980 * 210 * 0.45359237e-3 / 200)
    limits = ("min_power", "max_power", "ramp_up", "ramp_down", "initial_power")
    assert [coal[key] for key in limits] == [80, 200, 60, 60, 100]
    assert coal["commitment"] == {
        "min_up_hours": 8,
        "min_down_hours": 4,
        "startup_cost": [[4, 650], [10, 850], [12, 1050]],
        "shutdown_cost": 20,
        "startup_power": 80,
        "shutdown_power": 80,
        "initially_on": True,
        "initial_hours": 5,
    }


@pytest.mark.parametrize(
    ("change", "cost"),
    [
        ({"Min Down Time Hr": 10}, [[10, 850], [12, 1050]]),
        ({"Min Down Time Hr": 48}, 1050),
        ({"Start Heat Cold MBTU": "", "Start Heat Warm MBTU": ""}, 650),
    ],
)
def test_start_costs_that_cannot_be_reached_are_dropped(files, read, change, cost):
    files["gen.csv"][0] |= change
    assert agents(read())["coal"]["commitment"]["startup_cost"] == cost


@pytest.mark.parametrize(
    ("rows", "on", "hours", "power"),
    [([-3, 90], False, 3, 0), ([2], True, 2, 80), ([], True, None, None)],
)
def test_initial_status(files, read, rows, on, hours, power):
    files["initial_status.csv"] = [{"coal": value} for value in rows]
    if not rows:
        del files["initial_status.csv"]
    coal = agents(draft := read())["coal"]
    state = coal["commitment"]
    assert (state["initially_on"], state.get("initial_hours")) == (on, hours)
    assert coal.get("initial_power") == power
    assert noted(draft, "No initial status") == (not rows)


def test_initial_status_as_people_type_it(files, read):
    files["initial_status.csv"] = [{"Remarks": "hours", "COAL": 5}, {"Remarks": "MW", "COAL": 90}]
    assert agents(read())["coal"]["initial_power"] == 90
    files["initial_status.csv"][0]["COAL"] = ""
    with pytest.raises(InputError, match="line 2: 'coal' has a power, but no hours"):
        read()


def test_a_thermal_unit_may_have_an_outage_in_real_time(files, read):
    for simulation, most in (("DAY_AHEAD", lambda t: 200), ("REAL_TIME", lambda t: 200 * (t < 9))):
        files[f"{simulation}.csv"] = hourly({"coal": most})
        files[POINTERS].append(
            pointer(simulation, "Generator", "coal", "PMax MW", f"{simulation}.csv")
        )
    build(draft := read())
    coal = agents(draft)["coal"]
    assert (coal["min_power"], coal["max_power"]["actual"]) == (80, [200] * 9 + [0] * 15)


def test_load_is_spread_over_its_area_and_falls_back_on_its_forecast(read):
    found = agents(draft := read(start="2024-03-02"))
    assert found["load 1"]["demand"] == [0.75 * (124 + t) for t in range(24)]
    assert found["load 2"]["demand"] == [0.25 * (124 + t) for t in range(24)]
    assert (found["load 3"]["demand"], found["load 3"]["value"]) == ([40] * 24, 10_000)
    assert noted(draft, "'absent.csv' are absent")
    assert draft.document["market"]["start"] == "2024-03-02T00:00:00"


def test_finer_series_are_averaged_and_coarser_ones_repeated(read):
    wind = agents(draft := read())["wind"]["available"]
    assert wind == {"forecast": [30] * 24, "actual": [2 * t + 0.5 for t in range(24)]}
    assert noted(draft, "30 minutes, and are averaged")
    assert noted(draft, "from 2024-03-01 to 2024-03-02")
    found = agents(draft := read(days=2, step_minutes=20))
    assert found["wind"]["available"]["actual"][:6] == [0, 0.5, 1, 2, 2.5, 3]
    assert found["load 2"]["demand"][:4] == [25, 25, 25, 25.25]
    assert draft.document["market"]["periods"] == 144
    assert "day_ahead_step_minutes" not in draft.document["market"]


def test_hydro_storage_and_csp(read):
    found = agents(draft := read())
    assert found["dam"]["must_take"] == {"forecast": [10] * 24, "actual": [6] * 24}
    fields = ("max_power", "max_charge", "capacity", "initial_energy")
    assert [found["cell"][key] for key in (*fields, "charge_efficiency")] == [10, 8, 40, 10, 0.85]
    assert [found["tower"][key] for key in fields] == [20, 0, 100, 0]
    assert found["tower"]["inflow"] == list(range(24))
    assert "condenser" not in found
    assert all(noted(draft, name) for name in ("'condenser'", "'tower'", "SO2", "lowered"))
    assert not left_out(draft.notes)


def test_the_network(read):
    network = read().document["network"]
    assert network["lines"] == [
        {"name": "L", "from_bus": "1", "to_bus": "2", "reactance": 0.1, "limit": 90}
    ]
    assert network["transformers"] == [
        {"name": "T", "from_bus": "2", "to_bus": "3", "reactance": 0.2, "tap_ratio": 1.05}
    ]
    assert network["links"] == [{"name": "DC", "from_bus": "1", "to_bus": "3", "max_power": 25}]


def test_reserves_by_region_and_kind(read):
    spin, flex = (draft := read(start="2024-03-02")).document["reserves"]
    assert (spin["direction"], spin["requirement"], spin["shortage_cost"]) == ("up", 7, 1000)
    assert flex["direction"] == "down"
    assert (flex["requirement"], flex["day_ahead_only"]) == (list(range(201, 225)), True)
    assert {name: a["reserves"] for name, a in agents(draft).items() if "reserves" in a} == {
        "coal": {"Spin_Up_RA": {"max": 10}, "Flex_Down": {"max": 20}},
        "wind": {"Flex_Down": {"max": 60}},
    }


def test_prescients_reserves_are_known_by_name(files, read):
    files["reserves.csv"] = [{"Reserve Product": "Spin_Up_RB", "Requirement (MW)": 3}]
    draft = read()
    assert [r["direction"] for r in draft.document["reserves"]] == ["up", "down"]
    assert agents(draft)["coal"]["reserves"] == {"Flex_Down": {"max": 20}}
    assert noted(draft, "No unit is eligible for the reserves 'Spin_Up_RB'")


def test_parts_are_left_out_on_request(read):
    features = ["commitment", "csp", "dc-line", "reserves", "storage"]
    found = agents(draft := read(",".join(features)))
    assert sorted(left_out(draft.notes)) == features
    assert not {"cell", "tower"} & set(found)
    assert not {"commitment", "reserves", "min_power"} & set(found["coal"])
    assert (found["coal"]["cost_curve"], found["coal"]["ramp_up"]) == ([[0, 0], [200, 4160]], 80)
    assert "links" not in draft.document["network"]
    build(draft)


@pytest.mark.parametrize(
    ("file", "row", "change", "feature"),
    [
        ("gen.csv", 1, {"Unit Type": "TIDAL"}, "unit-types"),
        ("gen.csv", 0, {"HR_incr_2": 7000}, "falling-heat-rates"),
        (POINTERS, 2, {"Parameter": "Fuel Price $/MMBTU"}, "pointers"),
        (POINTERS, 0, {"Category": "Zone"}, "pointers"),
    ],
)
def test_what_would_change_results_is_refused_unless_left_out(
    files, read, file, row, change, feature
):
    files[file][row] |= change
    if file == POINTERS:
        del files[file][7:9]
    with pytest.raises(InputError, match=f"--leave-out {feature}$"):
        read()
    build(draft := read(feature))
    assert left_out(draft.notes) == [feature]


def test_a_series_of_a_unit_that_was_removed_is_named(files, read):
    files[POINTERS].append(pointer("DAY_AHEAD", "Generator", "gone", "PMax MW", "nowhere.csv"))
    assert noted(read(), "'Generator gone' are ignored")


@pytest.mark.parametrize(
    ("file", "row", "column", "value", "message"),
    [
        ("gen.csv", 0, "PMax MW", "big", "line 2: 'PMax MW' is 'big'"),
        ("gen.csv", 0, "PMin MW", 300, "line 2: 'PMin MW' is 300, above"),
        ("gen.csv", 0, "HR_incr_1", "", "line 2: 'HR_incr_1' has no value"),
        ("gen.csv", 0, "Output_pct_1", "", "line 2: 'Output_pct_1' has no value, though"),
        ("gen.csv", 0, "Output_pct_0", 40, "line 2: 'Output_pct_0' is 40; give a share"),
        ("gen.csv", 0, "Output_pct_1", 0.3, "line 2: 'Output_pct_1' is 0.3, below"),
        ("gen.csv", 0, "Start Heat Cold MBTU", 1, "line 2: 'Start Heat Cold MBTU' is less"),
        ("gen.csv", 0, "Ramp Rate MW/Min", -1, "line 2: 'Ramp Rate MW/Min' is -1"),
        ("gen.csv", 1, "Bus ID", 9, "line 3: 'Bus ID' is '9', which is not in bus.csv"),
        ("gen.csv", 1, "GEN UID", "coal", "line 3: 'GEN UID' is 'coal', as on line 2"),
        ("gen.csv", 4, "Storage Roundtrip Efficiency", 0.85, "line 6: .* give a percentage"),
        ("branch.csv", 0, "To Bus", 9, "line 2: 'To Bus' is '9'"),
        ("storage.csv", 2, "Initial Volume GWh", 1, "line 4: 'Initial Volume GWh' is above"),
        ("reserves.csv", 0, "Eligible Regions", "C", "line 2: 'Eligible Regions' names 'C'"),
        ("initial_status.csv", 0, "coal", 0, "line 2: 'coal' is 0"),
        ("initial_status.csv", 1, "coal", 10, "line 3: 'coal' is on at 10 MW"),
        ("initial_status.csv", 0, "cole", 1, "the column 'cole' is no GEN UID"),
        (POINTERS, 0, "Data File", "no.csv", "line 2: 'Data File' is 'no.csv', which does not"),
        ("series/ahead.csv", 3, "wind", "calm", "line 5: 'wind' is 'calm'"),
        ("series/ahead.csv", 3, "wind", "", "line 5: 'wind' is ''"),
        ("series/ahead.csv", 3, "wind", -2, "the DAY_AHEAD PMax MW of 'wind' is -2 in period 4"),
        ("series/ahead.csv", 3, "Period", 3, "line 5: repeats period 3 of 2024-03-01"),
        ("series/ahead.csv", 3, "Period", 25, "line 5: its last period of a day is 25"),
        ("series/ahead.csv", 3, "Month", 13, "line 5: .* which is no date"),
        ("series/flex.csv", 1, "Day", 1, "line 3: repeats 2024-03-01"),
    ],
)
def test_a_bad_cell_is_named(files, read, file, row, column, value, message):
    files[file][row][column] = value
    with pytest.raises(InputError, match=f"{file}: {message}"):
        read()


@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("gen.csv", "GEN UID"),
        ("gen.csv", "HR_avg_0"),
        ("bus.csv", "Area"),
        ("branch.csv", "Cont Rating"),
        ("series/ahead.csv", "Period"),
        ("series/real.csv", "wind"),
    ],
)
def test_a_missing_column_is_named(files, read, file, column):
    for row in files[file]:
        row.pop(column, None)
    with pytest.raises(InputError, match=f"{file}: has no column '{column}'"):
        read()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2024-02-29"}, "from 2024-03-01 to 2024-03-02, so --start cannot"),
        ({"start": "2024-03-02", "days": 2}, "to 2024-03-02, .* at most 1"),
        ({"days": 10**15}, "to 2024-03-02, .* at most 2"),
        ({"days": 0}, "give 1 or more"),
        ({"start": "3/1/24"}, "give a date such as"),
        ({"step_minutes": 7}, "does not divide an hour"),
    ],
)
def test_bad_dates_and_steps(read, options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


def test_a_gap_is_refused_but_a_part_day_at_the_start_is_passed_over(files, read):
    del files["series/real.csv"][0]
    assert read().document["market"]["start"] == "2024-03-02T00:00:00"
    files["series/real.csv"] = hourly({"wind": float, "dam": float}, 48, days=(1, 2, 3))
    del files["series/real.csv"][50]
    with pytest.raises(InputError, match=r"real\.csv: has no row for period 3 of 2024-03-02"):
        read(days=2)


def test_which_folders_are_cases(files, tmp_path):
    write_case({"buses.csv": [{"name": 1}], "generators.csv": [{"name": 1}]}, tmp_path)
    assert not rts_gmlc.is_case(tmp_path)
    del files["branch.csv"]
    write_case(files, tmp_path / "RTS_Data/SourceData")
    assert rts_gmlc.is_case(tmp_path)
    with pytest.raises(InputError, match=r"has no branch\.csv"):
        rts_gmlc.read(tmp_path)


def test_the_example_reads_alike_as_a_european_spreadsheet_saves_it(tmp_path):
    folder = shutil.copytree(EXAMPLES / "five-bus", tmp_path / "case")
    for path in folder.glob("*.csv"):
        rows = csv.reader(path.read_text().splitlines())
        text = "\r\n".join(";".join(re.sub(r"(\d)\.(\d)", r"\1,\2", c) for c in r) for r in rows)
        path.write_text(text, encoding="utf-8-sig")
    draft = rts_gmlc.read(EXAMPLES / "five-bus", days=7)
    assert rts_gmlc.read(folder, days=7).document == draft.document
    build(draft)


def published(path):
    with shared(path).open(newline="") as file:
        return list(csv.DictReader(file))


def costs(unit, power, on, hours_off):
    """Each hour's running cost, and its start cost."""
    steps, starts = unit["commitment"]["startup_cost"], []
    steps = steps if isinstance(steps, list) else [[0, steps]]
    for running in on:
        reached = [cost for hours, cost in steps if hours <= hours_off] or [steps[0][1]]
        starts.append(reached[-1] if running and hours_off else 0)
        hours_off = 0 if running else hours_off + 1
    return np.interp(power, *zip(*unit["cost_curve"], strict=True)) * on, np.array(starts)


def test_costs_are_those_that_plexos_published():
    build(draft := rts_gmlc.read(shared("data/rts-gmlc")))
    names = ("generation", "commitment", "cost")
    results = [published(f"data/rts-gmlc/plexos/{name}.csv") for name in names]
    units = [unit for unit in agents(draft).values() if "commitment" in unit]
    assert len(units) == 73
    for unit in units:
        power, on, cost = (np.array([float(r[unit["name"]]) for r in rows]) for rows in results)
        ours = sum(costs(unit, power, on, hours_off=0 if on[0] else 1000))
        # PLEXOS also charges for a stop, and burns fuel for the nuclear plant's last 4 MW,
        # whose HR_incr is 0.
        tolerance = 0.0101 if "NUCLEAR" in unit["name"] else 0.002
        assert ours[on > 0] == pytest.approx(cost[on > 0], rel=tolerance), unit["name"]


def test_costs_and_load_are_those_that_prescient_published():
    build(draft := rts_gmlc.read(shared("data/prescient-week/case"), days=7))
    detail, total = published("data/prescient-week/published/thermal_detail.csv"), 0
    for name in {row["Generator"] for row in detail}:
        unit, rows = agents(draft)[name], [row for row in detail if row["Generator"] == name]
        power, cost = (np.array([float(r[k]) for r in rows]) for k in ("Dispatch", "Unit Cost"))
        on, state = np.array([r["Unit State"] == "True" for r in rows]), unit["commitment"]
        ours = sum(costs(unit, power, on, 0 if state["initially_on"] else state["initial_hours"]))
        assert ours == pytest.approx(cost, abs=0.05), name
        total += ours.sum()
    assert total == pytest.approx(4_509_902.54, rel=1e-6)
    demand = [a["demand"]["actual"] for a in agents(draft).values() if a["kind"] == "load"]
    assert np.sum(demand) == pytest.approx(295_810.857322)
