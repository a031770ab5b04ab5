"""Series files in the forms that portals and spreadsheets write."""

import csv
import io
import json
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from support import SHARED, cli, column, run, shared, write

from gridbid.series import fitting
from gridbid.series.aligning import SeriesFiles
from protocol.errors import InputError, Place
from protocol.market import Market

BERLIN, HOUR = ZoneInfo("Europe/Berlin"), timedelta(hours=1)
DAYS = {"spring": ("2024-03-30T00:00:00", 71), "autumn": ("2024-10-26T00:00:00", 73)}


def values(text, market, encoding="utf-8", **spec):
    if text is not None:
        Path("data").write_bytes(text.encode(encoding))
    files = SeriesFiles(Market.model_validate(market), Path())
    return files.read({"file": "data", "column": "load"} | spec, Place("series"))[0]


def three_days(season):
    start, hours = DAYS[season]
    first = datetime.fromisoformat(start).replace(tzinfo=BERLIN).astimezone(UTC)
    return [first + k * HOUR for k in range(hours)], {
        "periods": hours,
        "start": start,
        "timezone": "Europe/Berlin",
    }


def local(time):
    return time.astimezone(BERLIN)


def elapsed(time):
    return int((time - local(time).replace(hour=0, fold=0)) / HOUR)


FORMS = {
    "iso": ("time", lambda t: local(t).isoformat()),
    "utc": ("time", lambda t: f"{t:%Y-%m-%dT%H:%MZ}"),
    "utc by header": ("Time (UTC)", lambda t: f"{t:%Y-%m-%d %H:%M}"),
    "offset by header": ("Time (UTC+01:00)", lambda t: f"{t + HOUR:%Y-%m-%d %H:%M}"),
    "glued header": ("GMTIntervalEnd", lambda t: f"{t + HOUR:%m/%d/%Y %H:%M}"),
    "beside local": ("time;local_time", lambda t: f"{t:%Y-%m-%d %H:%M};{local(t):%Y-%m-%d %H:%M}"),
    "unnamed counter": ("Data;Nr", lambda t: f"{local(t):%Y%m%d};{elapsed(t) + 1}"),
    "clock": ("time", lambda t: f"{local(t):%Y/%m/%d %H:%M:%S}"),
    "german": ("Zeit", lambda t: f"{local(t):%d.%m.%y %H:%M}"),
    "american": ("time", lambda t: f"{local(t):%m/%d/%Y %I:%M %p}"),
    "named month": ("time", lambda t: f"{local(t):%d-%b-%Y %H:%M %Z}"),
    "compact": ("timestamp", lambda t: f"{local(t):%Y%m%d%H%M}"),
    "unix": ("epoch", lambda t: f"{t.timestamp():.0f}"),
    "serial": (
        "Date",
        lambda t: f"{(local(t).replace(tzinfo=None) - datetime(1899, 12, 30)) / (24 * HOUR):.6f}",
    ),
    "range": ("MTU", lambda t: f"{local(t):%d.%m.%Y %H:%M} - {local(t + HOUR):%d.%m.%Y %H:%M}"),
    "iso range": ("MTU", lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HOUR:%Y-%m-%dT%H:%MZ}"),
    "two columns": (
        "from;to",
        lambda t: f"{local(t):%d.%m.%Y %H:%M};{local(t + HOUR):%d.%m.%Y %H:%M}",
    ),
    "date and time": ("Date;Time", lambda t: f"{local(t):%d/%m/%Y;%H:%M}"),
    "date and range": (
        "Date;Hours",
        lambda t: f"{local(t):%Y-%m-%d;%H:%M}-{local(t + HOUR):%H:%M}",
    ),
    "zone column": ("Time;Time Zone", lambda t: f"{local(t):%Y-%m-%d %H:%M;%Z}"),
    "ending instant": ("Interval End", lambda t: f"{local(t + HOUR):%Y-%m-%d %H:%M}"),
    "ending label": (
        "HourEnding",
        lambda t: f"{local(t):%m/%d/%Y} {local(t).hour + 1:02}:00{' DST' * local(t).fold}",
    ),
    "hour ending": (
        "Date;HE;DSTFlag",
        lambda t: f"{local(t):%Y-%m-%d};{local(t).hour + 1};{'NY'[local(t).fold]}",
    ),
    "hour 25": (
        "OPR_DT;OPR_HR",
        lambda t: f"{local(t):%Y-%m-%d};{25 if local(t).fold else local(t).hour + 1}",
    ),
    "elapsed hour": ("Fecha;Hora", lambda t: f"{local(t):%d/%m/%Y};{elapsed(t) + 1}"),
    "period": ("Year;Month;Day;Period", lambda t: f"{local(t):%Y;%m;%d};{elapsed(t) + 1}"),
    "no year": ("Month;Day;Hour", lambda t: f"{local(t):%b;%d;%H}"),
}


@pytest.mark.parametrize("season", DAYS)
@pytest.mark.parametrize("form", FORMS)
def test_stamps_across_clock_changes(form, season):
    (times, market), (header, stamp) = three_days(season), FORMS[form]
    lines = [f"{stamp(time)};{k}" for k, time in enumerate(times)]
    assert values("\n".join([f"{header};load", *lines]), market) == list(range(len(times)))
    if form != "hour 25":
        assert values("\n".join([f"{header};load", *lines[::-1]]), market) == list(
            range(len(times))
        )


TWO_HOURS = {"periods": 2, "start": "2024-01-15T00:00:00"}
A, B = "2024-01-15 00:00", "2024-01-15 01:00"


@pytest.mark.parametrize(
    "text",
    [
        f"time,load\n{A},1234.5\n{B},-2",
        f'time,load\r\n{A},"1,234.5"\r\n{B},(2)\r\n',
        f"sep=;\ntime;load\n{A};1.234,5\n{B};\u22122",
        f"time\tLoad \n{A}\t1\u202f234,5\n\n{B}\t2-",
        f"time|load\n{B}|-2\n{A}|1'234.5",
        "A "
        f"title\nunit,MW\n\ntime,x,load\n,,MW\n{A},1,1234.5\n{B},1,-2\nTotal,2,1232.5\nSource: us",
        f"time,load\n{A},1.2345e3\ntime,load\n{B},-2\n{B},-2\n,1232.5",
        "load\n1234,5\n-2",
        "hour,load\n0,1234.5\n1,-2\nSum,1232.5",
    ],
)
def test_layouts_and_numbers(text):
    assert values(text, TWO_HOURS) == [1234.5, -2]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Größe €", e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac-roman")),
        ("Obciążenie", "cp1250"),
        ("需要", "cp932"),
    ],
)
def test_encodings(name, encoding):
    assert values(f"time;{name}\n{A};1\n{B};2", TWO_HOURS, encoding, column=name) == [1, 2]


def test_a_date_given_once_and_a_day_that_ends_at_midnight():
    lines = [f"{'15.01.2024' * (k == 0)};{(k + 1) % 24:02}:00;{k}" for k in range(24)]
    day = TWO_HOURS | {"periods": 24}
    assert values("\n".join(["Date;Time;load", *lines]), day) == list(range(24))
    assert values(f"time,load\n{A},1\n{B},-999", TWO_HOURS, missing=[-999], fill="previous") == [
        1,
        1,
    ]


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (
        ["Title"],
        [],
        ["time", "load"],
        [datetime(2024, 1, 15), 1.234],
        [datetime(2024, 1, 15, 1), 2],
    ):
        sheet.append(row)
    book.save("data")
    assert values(None, TWO_HOURS) == [1.234, 2]


def test_averaging_scaling_and_energy():
    text = "time,load\n" + "\n".join(f"2024-01-15 0{k // 3}:{k % 3 * 20:02},{k}" for k in range(6))
    assert values(text, TWO_HOURS) == pytest.approx([1, 4])
    assert values(text, TWO_HOURS, energy=True, scale=10) == pytest.approx([30, 120])
    assert values(text, TWO_HOURS | {"step_minutes": 30}) == pytest.approx([1 / 3, 5 / 3])
    assert values(text, {"periods": 2}) == pytest.approx([1, 4])


def test_a_change_of_resolution_is_no_gap():
    minutes = [*range(0, 360, 60), *range(360, 720, 15)]
    text = "time,load\n" + "\n".join(f"2024-01-15 {m // 60}:{m % 60:02},{m // 60}" for m in minutes)
    assert values(text, TWO_HOURS | {"periods": 12}) == list(range(12))


def test_settlement_periods_and_a_row_filter():
    lines = [
        f"27-OCT-2024,{k + 1},{zone},{k * sign}"
        for k in range(50)
        for zone, sign in (("N", 1), ("S", -1))
    ]
    market = {"periods": 25, "start": "2024-10-27T00:00:00", "timezone": "Europe/London"}
    text = "\n".join(["SETTLEMENT_DATE,SETTLEMENT_PERIOD,zone,load", *lines])
    assert values(text, market, where={"zone": "N"}) == [2 * k + 0.5 for k in range(25)]
    with pytest.raises(InputError, match="`where`, such as zone=S"):
        values(text, market)


GAPPY = "time,load\n" + "\n".join(
    f"2024-01-15 0{k}:00,{v}" for k, v in [(0, 1), (1, "n/a"), (2, 3), (3, 4), (5, 6)]
)


@pytest.mark.parametrize(
    ("fill", "expected"),
    [
        ("interpolate", [1, 2, 3, 4, 5, 6]),
        ("previous", [1, 1, 3, 4, 4, 6]),
        ("zero", [1, 0, 3, 4, 0, 6]),
    ],
)
def test_filling_gaps(fill, expected):
    assert values(GAPPY, TWO_HOURS | {"periods": 6}, fill=fill) == expected


@pytest.mark.parametrize(
    ("text", "market", "words"),
    [
        (GAPPY, TWO_HOURS, "data: line 3: has no value for 2024-01-15T01:00.*`fill`"),
        (
            GAPPY,
            {"periods": 3, "start": "2024-01-15T03:00:00"},
            "after line 5: has no row for 2024-01-15T04",
        ),
        (GAPPY, TWO_HOURS | {"periods": 9}, "covers .* but the market runs"),
        (GAPPY, {"periods": 2}, "set `start`"),
        ("time,load\n01/02/2024 00:00,1\n01/02/2024 01:00,2", {"periods": 2}, "line 2.*`dates`"),
        (f"time;load\n{A};1,234\n{B};2,345", TWO_HOURS, "line 2.*`decimal`"),
        (f"time,load\n{A},1,5\n{B},2,5", TWO_HOURS, "line 2: has 3 cells"),
        (f"time,load\n{A},1\n{B},two", TWO_HOURS, "line 3.*'two'"),
        (f"time,load\n{A},1\nnoon,5\n{B},2", TWO_HOURS, "line 3: cannot read 'noon'"),
        (f"time,load\n{A}Z,1\n{B}Z,2", TWO_HOURS, "set `timezone`"),
        (
            f"time,load\n{A},1\n{B},2",
            {"periods": 2, "start": "2024-01-15T00:00:00Z"},
            "set `timezone`",
        ),
        (f"time,laod\n{A},1\n{B},2", TWO_HOURS, "did you mean 'laod'"),
        (
            "time,load\n2024-03-31 01:00,1\n2024-03-31 02:00,2",
            {"periods": 2, "timezone": "Europe/Berlin"},
            "line 3.*does not exist",
        ),
        (
            f"All in GMT\ntime,load\n{A},1\n{B},2",
            TWO_HOURS | {"timezone": "Europe/Berlin"},
            "line 1 speaks of UTC",
        ),
        (
            f"Time (EST),load\n{A},1\n{B},2",
            TWO_HOURS | {"timezone": "America/New_York"},
            '"-05:00"',
        ),
        (f"time,load\n{A},1\n{B},-999", TWO_HOURS, "line 3.*`missing`"),
        ("load\n1\n2\n3", TWO_HOURS, "3 values and no dates"),
        ("", TWO_HOURS, "empty"),
    ],
)
def test_what_is_unclear_is_named(text, market, words):
    with pytest.raises(InputError, match=words):
        values(text, market)


PORTALS = SHARED / "data/series/expected.json"
ZONES = {"pjm": "America/New_York", "aemo": "+10:00", "pvwatts": "+04:00", "rts": "UTC"}


@pytest.mark.parametrize(
    "name", json.loads(PORTALS.read_bytes())["files"] if PORTALS.exists() else ["any"]
)
def test_real_portal_exports(name):
    expected = json.loads(shared("data/series/expected.json").read_bytes())["files"][name]
    path = shared(f"data/series/{name}")
    zone = ZONES.get(name.split("_")[0], expected["time_zone"])
    stamps = "end" if expected["stamp"] == "end" else "start"
    said = cli(
        "series", path, "--column", expected["column"], "--timezone", zone, "--stamps", stamps
    )
    table = [row for row in csv.DictReader(io.StringIO(said)) if "year" not in row["time"]]
    assert len(table) == expected["interval_count"]
    assert sum(float(row["value"] or 0) for row in table) == pytest.approx(
        expected["sum"], rel=1e-9
    )
    assert sum(not row["value"] for row in table) == expected["missing_cells_in_real_intervals"]
    assert (table[0]["time"] or None) == expected["first_interval_start_utc"]
    if table[0]["time"]:
        steps = np.diff([datetime.fromisoformat(row["time"]) for row in table])
        assert set(steps) == {timedelta(minutes=expected["step_minutes"])}


def test_a_known_chain_is_recovered():
    rng, transition, state = np.random.default_rng(0), np.array([[0.9, 0.1], [0.3, 0.7]]), [0]
    for chance in rng.random(20_000):
        state.append(int(chance < transition[state[-1], 1]))
    found = fitting.fit(np.array([5, 40])[state] + rng.normal(0, 2, len(state)), 2)
    assert found.transition == pytest.approx(transition, abs=0.02)
    assert found.levels == pytest.approx([5, 40], abs=0.1)


@pytest.mark.slow
def test_a_week_on_a_chain_fitted_to_real_wind():
    wind = shared("data/rts-gmlc/DAY_AHEAD_wind.csv")
    cli("fit", wind, "--column", "317_WIND_1", "--realized", 168, "--out", "wind.toml")
    market = tomllib.loads(Path("wind.toml").read_text())
    market["market"] = {"periods": 168, "mode": "policy-lookahead", "lookahead": 3}
    market["agents"] += [
        {"name": "city", "kind": "load", "demand": 400},
        {
            "name": "gas",
            "kind": "generator",
            "max_power": 600,
            "cost_linear": 30,
            "cost_quadratic": 0.1,
        },
    ]
    without = run(write(market), out="without")
    market["agents"].append(
        {"name": "store", "kind": "battery", "max_power": 150, "capacity": 600, "initial_energy": 0}
    )
    found = run(write(market), "--check")
    assert without["welfare"] < found["welfare"] <= found["central"]["welfare"]
    assert len(column("prices", "price")) == 168
