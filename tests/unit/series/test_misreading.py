"""Inputs that could be misread give their right value, or a message that names the line."""

import re
import shutil
from dataclasses import fields
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import FAULTS, ROOT, in_process

import gridbid
from gridbid import importers
from gridbid.cli import data
from gridbid.files.origins import Origins
from gridbid.files.python_values import plain_value
from gridbid.files.toml_lines import key_lines
from gridbid.scenario import building, custom
from gridbid.scenario.agents import AgentReader
from gridbid.series import aligning
from gridbid.series.tables import sheets
from gridbid.series.time import timeline
from gridbid.studies import cases
from protocol.errors import InputError, Place
from protocol.market import Market

DAY = {"periods": 24, "start": "2024-01-15T00:00:00", "timezone": "Europe/Berlin"}


def fault(name):
    shutil.copytree(ROOT / "tests/data/faults/inputs" / name, ".", dirs_exist_ok=True)


def built(path):
    return building.build(importers.read(path))


def values(text, market=DAY, **spec):
    if text is not None:
        Path("data").write_text(text, "utf-8")
    return aligning.SeriesFiles(Market(**market), Path()).read(
        {"file": "data"} | spec, Place("series")
    )[0]


@pytest.mark.parametrize(
    ("name", "column", "options", "first", "expected"),
    [
        (
            "entsoe-cet-cest-suffix",
            "Wind [MW]",
            {"timezone": "Europe/Brussels"},
            "2024-01-14T23",
            [10, 11, 12, 13],
        ),
        (
            "entsoe-cet-cest-suffix",
            "Wind [MW]",
            {"timezone": "UTC"},
            "2024-01-14T23",
            [10, 11, 12, 13],
        ),
        (
            "first-column-total",
            "MW",
            {"where": ["zone=Total"], "timezone": "UTC"},
            "2024-01-15T00",
            [50, 51, 52, 53],
        ),
        ("home-assistant-unavailable", "state", {}, "2024-01-15T00", [1.5, None, 2.5, 3.5]),
        (
            "nordpool-nbsp-hours",
            "SYS",
            {"timezone": "Europe/Oslo"},
            "2024-01-14T23",
            [10.5 + k for k in range(24)],
        ),
        (
            "utc-and-local-columns",
            "electricity",
            {"timezone": "UTC"},
            "2024-06-01T00",
            list(range(24)),
        ),
        ("typical-year", "T2m", {"year": 2023}, "2023-01-31T00", [1] * 24 + [2] * 24),
    ],
)
def test_printed_series(name, column, options, first, expected, capsys):
    fault(name)
    unset = dict.fromkeys(field.name for field in fields(data.SeriesFile))
    given = {"file": str(next(Path().glob("*.csv"))), "column": column, **options}
    data.series(data.SeriesFile(**unset | given))
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    assert [float(value) if value else None for _, value in rows] == expected
    hours = np.datetime64(first) + np.arange(len(rows))
    assert [stamp for stamp, _ in rows] == [f"{hour}:00:00Z" for hour in hours]


@pytest.mark.parametrize(
    ("name", "demand"),
    [
        ("green-button-last-minute", [1] * 4),
        ("typical-year", [1] * 24 + [2] * 24),
        ("utc-and-local-columns", [12, 13, 14]),
    ],
)
def test_demand(name, demand):
    fault(name)
    assert built("s.toml").document["agents"][0]["demand"] == demand


@pytest.mark.parametrize(
    ("name", "welfare"), [("fleet-label-with-digit", -20), ("fleet-row-named-max", -30)]
)
def test_fleet_welfare(name, welfare):
    fault(name)
    assert in_process.clear(built("s.toml"))[1] == pytest.approx(welfare, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("files-misaligned-without-start", "solar.csv: begins at .*T05.*load.csv.*set `start`"),
        ("tiny-negative-no-file", r"agent 'w': available: is -1e-09 in period 1.*w.csv: line 3\)"),
    ],
)
def test_refusals(name, words):
    fault(name)
    with pytest.raises(InputError, match=words):
        built("scenario.toml")


def test_a_minimum_and_words_for_gaps():
    text = "MW\n-1e-9\noffline\n2"
    spec = {"column": "MW", "missing": ["offline"], "fill": "zero", "minimum": 0}
    assert values(text, {"periods": 3}, **spec) == [0, 0, 2]


def test_local_times_in_an_unknown_zone():
    fault("utc-and-local-columns")
    Path("wind.csv").write_text(Path("wind.csv").read_text().partition("\n")[2])
    with pytest.raises(InputError, match="time_column"):
        built("s.toml")


def test_a_zone_after_a_range_holds_for_its_start():
    rows = [f"15.01.2024 {k:02}:00 - 15.01.2024 {k + 1:02}:00 (UTC),{k}" for k in range(5)]
    market = DAY | {"periods": 2, "start": "2024-01-15T02:00:00"}
    assert values("\n".join(["MTU,MW", *rows]), market, column="MW") == [1, 2]


@pytest.mark.parametrize(
    "label",
    [
        lambda k: f"{k + 1}",
        lambda k: f"{k}",
        lambda k: f"HE{k + 1:02}",
        lambda k: f"Hour {k + 1}",
        lambda k: f"{k:02}:00",
        lambda k: f"{(k + 1) % 24:02}:00",
        lambda k: f"{k:02}-{k + 1:02}",
    ],
)
def test_a_column_for_each_hour(label):
    lines = [f"Date,zone,{','.join(map(label, range(24)))},Min"]
    for zone, shift in (("N", 0), ("S", 100)):
        lines.append(f"2024-01-15,{zone},{','.join(str(k + shift) for k in range(24))},0")
    assert values("\n".join(lines), where={"zone": "S"}) == list(range(100, 124))


def test_hour_columns_of_five_minutes_and_across_clock_changes():
    def joined(cells):
        return ",".join(map(str, cells))

    text = (
        f"Year,Month,Day,{joined(range(1, 289))}\n2024,1,15,{joined(k // 12 for k in range(288))}"
    )
    assert values(text) == pytest.approx(list(range(24)))
    for day, hours in (("2024-03-31", 23), ("2024-10-27", 25)):
        text = f"Date,{joined(range(1, 26))}\n{day},{joined(range(hours))}"
        assert values(text, DAY | {"start": day, "periods": hours}) == list(range(hours))


def test_an_epw_file():
    lines = ["LOCATION,X,-,DEU,made up,0,52.5,13.4,1.0,49", "DESIGN CONDITIONS,0", 'COMMENTS 1,"a']
    lines.append("DATA PERIODS,1,1,Data,Sunday, 6/30,7/ 1")
    for k in range(48):
        day = "1999,6,30" if k < 24 else "1987,7,1"
        lines.append(f"{day},{k % 24 + 1},60,?9,{99.9 if k == 30 else k},0,50")
    market = DAY | {"start": "2024-06-30T01:00:00", "periods": 48}
    spec = {"column": "dry_bulb_temperature"}
    assert values("\n".join(lines), market, fill="interpolate", **spec) == list(range(48))
    with pytest.raises(InputError, match="line 35: has no value"):
        values(None, market, **spec)


def half_hours(*minutes):
    """An EPW file of three hours, whose rows have these minutes and the temperatures 1 to 6."""
    lines = (FAULTS / "importers/epw-subhourly-minute-zero/half-hours.epw").read_text().splitlines()
    for k, minute in enumerate(minutes, 8):
        cells = lines[k].split(",")
        lines[k] = ",".join([*cells[:4], str(minute), *cells[5:]])
    market = DAY | {"start": "2023-01-01T00:00:00+01:00", "periods": 6, "step_minutes": 30}
    return values("\n".join(lines), market, column="dry bulb")


@pytest.mark.parametrize("minutes", [(), (30, 60) * 3, (30, 0) * 3])
def test_an_epw_file_may_count_minutes_from_zero(minutes):
    assert half_hours(*minutes) == [1, 2, 3, 4, 5, 6]


def test_an_epw_file_that_counts_minutes_both_ways_is_refused():
    with pytest.raises(InputError, match="line 9: minute 0 begins its hour, but on line 12"):
        half_hours(0, 30, 30, 60)


def test_a_streamed_file_reads_as_a_held_one(monkeypatch):
    rows = [f"2024-01-15 {k // 4}:{k % 4 * 15:02},{'' if k % 7 == 3 else k * k}" for k in range(96)]
    spec = {"column": "MW", "fill": "interpolate"}
    held = values("\n".join(["time,MW", *rows]), **spec)
    monkeypatch.setattr(sheets, "LARGEST_HELD", 500)
    for module in (timeline, aligning):
        monkeypatch.setattr(module, "BLOCK", 5)
    assert values(None, **spec) == held


def save(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("data")


def test_what_workbooks_store():
    first, drift = datetime(2024, 1, 14, 23), timedelta(milliseconds=3)
    save(["time", "MW"], *([first + timedelta(hours=k + 1) - drift, k] for k in range(24)))
    assert values(None, column="MW") == list(range(24))
    ends = [*map(time, range(1, 24)), datetime(1900, 1, 1)]
    save(["Date", "Time", "MW"], *([datetime(2024, 1, 15), t, k] for k, t in enumerate(ends)))
    assert values(None, column="MW") == list(range(24))
    save(["time", "MW"], [first, 1], [first + timedelta(hours=1), "=B2*2"])
    with pytest.raises(InputError, match="cell B3 is a formula"):
        values(None, {"periods": 2}, column="MW", fill="zero")


def plants(rows, header="name,max_power,cost_linear"):
    Path("plants.csv").write_text(f"{header}\n{rows}")
    batch = {"kind": "generator", "table": "plants.csv"}
    agents = [{"name": "f", "kind": "fleet", "devices": [batch]}]
    return in_process.scenario({"market": {"periods": 1}, "agents": agents}).agents[0].devices()


@pytest.mark.parametrize(
    ("last", "count"),
    [
        ("Max,9,2", 3),
        ("Mean Street 4,5,5", 3),
        ("Total Energies,7,1", 3),
        ("Total,6,", 2),
        (",6,4", 2),
        ("Total,6,4\nAverage,3,2\nMax,4,3", 2),
        ("Subtotal,6,4\nc,1,1\nTotal,7,5", 3),
    ],
)
def test_summaries_and_devices_named_like_them(last, count):
    assert plants(f"a,2,1\nb,4,3\n{last}") == count


@pytest.mark.parametrize(
    ("rows", "header", "words"),
    [
        ("a,2,1\nb,4,3\nMax,4,3", "name,max_power,cost_linear", "line 4: 'Max' could be"),
        ("a,2,1\n\nb,4,-3", "name,max_power,ramp_up", r"device 2: ramp_up.*plants.csv: line 4"),
        ("a,2,1\nb,4,5", "name,max_power,min_power", r"below min_power.*plants.csv: line 3"),
        ("a,2,low", "name,max_power,cost_linear", "line 2: 'cost_linear' is 'low'"),
        ("a,2,1", "name,max_powr,cost_linear", "did you mean 'max_power'"),
        ('2,a\n3,"b\n4,c\n5,d', "max_power,name", "line 3: opens a quote"),
    ],
)
def test_a_bad_table(rows, header, words):
    with pytest.raises(InputError, match=words):
        plants(rows, header)


HOURS = pd.date_range("2024-06-01", periods=3, freq="h", tz="UTC")
SUN = pd.Series([10, 1, 0], HOURS)


def sunny(series, start=HOURS[0]):
    market = gridbid.Scenario(3, start=start, timezone="UTC")
    return market.add("pv", "renewable", available=series)


@pytest.mark.parametrize("start", [HOURS[0], None])
@pytest.mark.parametrize(
    ("series", "by_position"),
    [
        (SUN[::-1], False),
        (SUN.tz_convert("Asia/Tokyo")[::-1], False),
        (SUN.tz_localize(None).to_period()[::-1], False),
        (SUN.set_axis(HOURS.astype(str))[::-1], False),
        (pd.Series([9, 11, 0, 2, 0, 0], pd.date_range(HOURS[0], periods=6, freq="30min")), False),
        (SUN.set_axis(pd.date_range(HOURS[0], periods=3, freq="15min")), True),
    ],
)
def test_a_pandas_series_is_matched_by_time(series, by_position, start):
    found = building.build(sunny(series, start)._draft())
    assert found.document["agents"][0]["available"] == [10, 1, 0]
    assert ["by position" in note for note in found.notes] == [True] * by_position


def test_a_series_of_other_hours_is_noted():
    late = SUN.shift(5, freq="h")
    assert "by position" in building.build(sunny(late)._draft()).notes[0]
    both = sunny(late, None).add("load", "load", demand=SUN)
    assert "begins at 2024-06-01T00" in building.build(both._draft()).notes[0]
    with pytest.raises(InputError, match="its index covers"):
        building.build(sunny(late[:2])._draft())


def test_nested_series_are_matched_too():
    market = sunny({"by_state": {"a": SUN[::-1], "b": 0}})
    market.uncertainty = {"states": ["a", "b"], "transition": [[0.5, 0.5]] * 2, "initial": "a"}
    market.uncertainty["realized"] = pd.Series(["a", "b", "b"], HOURS)[::-1]
    batch = {"kind": "load", "count": 3, "demand": {"each": SUN[::-1], "of": SUN[::-1]}}
    market.add("f", "fleet", devices=[batch]).save("saved.toml")
    saved = built("saved.toml").document
    assert saved["uncertainty"]["realized"] == ["a", "b", "b"]
    assert saved["agents"][0]["available"]["by_state"]["a"] == [10, 1, 0]
    assert saved["agents"][1]["devices"][0]["demand"] == {"each": [0, 1, 10], "of": [10, 1, 0]}
    (case,) = cases.sweep(sunny(0)._draft(), plain_value({"pv.available": [SUN[::-1]]}), {})
    assert case.scenario.document["agents"][0]["available"] == [10, 1, 0]


HEAD = '[market]\nperiods = 2\n\n[[agents]]\nname = "x"\n'
FLEET = 'kind = "fleet"\n[[agents.devices]]\nkind = "load"\ncount = 2\n'


@pytest.mark.parametrize(
    ("text", "words", "line"),
    [
        (HEAD.replace("2", "2.5"), "periods: is 2.5; give a whole number", 2),
        (HEAD + 'kind = "load"\ndemand = [\n1,\n-2]', "demand: is -2 in period 1", 9),
        (HEAD + 'kind = "load"', "demand: is missing", 4),
        (HEAD + 'kind = "load"\ndemand = 1\nbus = 1', "bus: is set", 8),
        (HEAD + FLEET + 'demand = { each = [1, "2"] }', "demand: each[1]: is '2'; give a n", 10),
        (HEAD + FLEET + "demand = { uniform = [1] }", "has 1 value; give at least 2", 10),
        (HEAD + FLEET + "demand.each = true", "each: is true; give a number", 10),
    ],
)
def test_a_scenarios_line_is_named(text, words, line):
    Path("bad.toml").write_text(text)
    with pytest.raises(InputError, match=rf"^.*{re.escape(words)}.*\(bad.toml: line {line}\)$"):
        built("bad.toml")


def test_lines_of_keys():
    text = 'a = """\n[x]\n"""  # [y\nb = 2024-01-01 00:00:00\n[[c]]\n[[c]]\n"d.e" = { f = [\n1] }'
    lines = key_lines(text)
    assert [lines["b",], lines["c", 1], lines["c", 1, "d.e", "f", 0]] == [4, 6, 8]
    assert ("x",) not in lines


def test_a_custom_agents_fields():
    class Seller(gridbid.Agent):
        most: gridbid.Series

    class Odd(gridbid.Agent):
        most: np.ndarray

    assert custom.series_fields(Seller, Path(), Place("x")) == {"most"}
    reader = AgentReader(Market(periods=3), Origins("s", Path(), {}))
    table = plain_value({"kind": Seller, "most": SUN[::-1]})
    assert reader._with_files(table, Place("x", path=("agents", 0)))["most"] == [10, 1, 0]
    with pytest.raises(InputError, match="cannot hold the type of 'most'"):
        building.build(gridbid.Scenario(1).add("x", Odd, most=[1])._draft())
