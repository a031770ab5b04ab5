"""Messages give advice that is true, and that works when it is followed."""

import re
import shutil
import tomllib
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Union, get_args, get_origin

import pytest
from support import FAULTS, cli, in_process, summary

from agent_client.devices import KINDS
from gridbid import InputError, importers
from gridbid.scenario.building import build
from gridbid.scenario.fleets import BARRED
from gridbid.scenario.products import ReserveTable
from iso_server.config import Settings
from iso_server.network.topology import Line, Link, Network
from iso_server.products import Emissions
from protocol.market import Market

MESSAGES = FAULTS / "messages"
LOOP = MESSAGES / "line-limit-zero-silent/m.toml"


def refusal(source):
    with pytest.raises(InputError) as refused:
        in_process.scenario(source) if isinstance(source, dict) else build(importers.read(source))
    return str(refused.value)


def loop():
    return tomllib.loads(LOOP.read_text())


def fleet(**batch):
    devices = [{"count": 2} | batch]
    return {
        "market": {"periods": 2},
        "agents": [{"name": "f", "kind": "fleet", "devices": devices}],
    }


def test_a_fleet_is_offered_only_the_kinds_that_it_takes():
    offered = refusal(MESSAGES / "fleet-kind-advice/s.toml").partition("choose from")[2]
    assert set(re.findall(r"'(\w+)'", offered)) == set(KINDS) - {"converter"}
    assert "cannot hold a converter" in refusal(MESSAGES / "fleet-kind-advice/s2.toml")
    assert "'converter'" not in refusal(fleet(kind="convertor"))


@pytest.mark.parametrize("kind", ["load", "generator"])
def test_a_fleet_is_offered_only_the_keys_that_it_takes(kind):
    offered = set(re.findall(r"'(\w+)'", refusal(fleet(kind=kind, zzz=1))))
    assert "reserves" in offered
    assert not offered & {"name", "bus", "uncertainty", "commitment", "demand_curve"}


def test_a_series_in_a_lines_reverse_limit_names_the_line():
    text = (MESSAGES / "series-error-says-quotes/m.toml").read_text()
    (path := Path("m.toml")).write_text(text.replace("limit = [", "reverse_limit = ["))
    assert refusal(path) == (
        f"{path}: [network]: line 'ac': reverse_limit: cannot vary in time; give one number "
        f"({path}: line 8)"
    )


def test_a_branch_with_no_name_is_counted_from_one():
    Path("m.toml").write_text(LOOP.read_text().replace('name = "bc", ', ""))
    assert "line number 2: name: is missing; add it (m.toml: line 7)" in refusal("m.toml")


def is_scalar(annotation):
    if get_origin(annotation) is Annotated:
        return is_scalar(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return all(map(is_scalar, get_args(annotation)))
    return annotation in (float, int, bool, NoneType)


def tables():
    """Each model, with a function that puts some fields into its table of a scenario."""
    ends = {"name": "x", "from_bus": "a", "to_bus": "b"}
    for model in (Market, Settings):
        yield model, lambda d, f: d["market"].update(f)
    yield Network, lambda d, f: d["network"].update(f)
    yield Line, lambda d, f: d["network"].update(transformers=[ends | f])
    yield Link, lambda d, f: d["network"].update(links=[ends | f])
    yield Emissions, lambda d, f: d.update(emissions=f)
    yield ReserveTable, lambda d, f: d.update(reserves=[{"name": "r"} | f])
    for kind, model in KINDS.items():
        yield model, lambda d, f, kind=kind: d.update(agents=[{"name": "x", "kind": kind} | f])
        if kind != "converter":
            yield model, lambda d, f, kind=kind: d.update(fleet(kind=kind, **f))
    unit = {"name": "x", "kind": "generator"}
    rules = get_args(KINDS["generator"].model_fields["commitment"].annotation)[0]
    yield rules, lambda d, f: d.update(agents=[unit | {"commitment": f}])


@pytest.mark.parametrize("series", [[1.0, 2.0], {"forecast": 1, "actual": [1, 2]}])
def test_every_scalar_field_says_that_it_cannot_vary(series):
    said = {}
    for k, (model, put) in enumerate(tables()):
        for name in (name for name, f in model.model_fields.items() if is_scalar(f.annotation)):
            put(document := loop(), {name: series})
            if not (name in BARRED and document["agents"][0]["kind"] == "fleet"):
                said[k, model.__name__, name] = refusal(document)
    assert len(said) > 100
    assert {key: text for key, text in said.items() if f"{key[2]}: cannot vary" not in text} == {}


@pytest.mark.parametrize(
    ("fields", "quotes"),
    [
        ({"value": "4"}, True),
        ({"value": True}, False),
        ({"demand": [[1, 2], 3]}, False),
        ({"demand": ["1", 3]}, True),
    ],
)
def test_quotes_are_blamed_only_where_there_are_some(fields, quotes):
    document = loop()
    document["agents"][0] |= fields
    assert ("without quotes" in refusal(document)) == quotes


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ({"ab": 9, "bc": 9, "ac": 9}, []),
        ({"ab": 9, "bc": 9, "ac": 0}, ["ac"]),
        ({"ab": 9, "ac": 0}, []),
        ({"ab": 0, "bc": 0}, []),
        ({"ab": 0, "bc": 0, "ac": 9, "cd": 0}, ["ab", "bc"]),
        ({"ab": 9, "ba": 0, "bc": 9}, ["ba"]),
    ],
)
def test_a_limit_of_zero_is_warned_of_only_in_a_loop(lines, named):
    branches = [
        {"name": name, "from_bus": name[0], "to_bus": name[1], "reactance": 1, "limit": limit}
        for name, limit in lines.items()
    ]
    link = {"name": "dc", "from_bus": "a", "to_bus": "c", "max_power": 5}
    network = {"buses": list("abcd"), "lines": branches[1:], "transformers": branches[:1]}
    notes = in_process.scenario(loop() | {"network": network | {"links": [link]}}).notes
    assert sorted(re.findall(r"'(\w+)'", " ".join(notes))) == named


def test_an_importers_own_angle_tie_is_not_warned_of():
    (path,) = (FAULTS / "importers/matpower-two-reference-buses").glob("*.m")
    built = build(importers.read(path))
    assert any(line.bounds == (0, 0) for line in built.network.lines)
    assert "not an outage" not in " ".join(built.notes)


@pytest.mark.slow
def test_a_sweep_warns_of_the_run_whose_limit_is_zero():
    flags = "--processes", 1, "--no-report", "--out", "out"
    printed = cli("sweep", LOOP, "--set", "ac.limit=200,0", *flags)
    note, tie = summary()["notes"]
    assert "bus 'a' in periods 0, 1 is not unique" in tie  # Its plant is idle at any price to 10.
    assert note.startswith("ac.limit = 0: The line 'ac' is in a loop and has a limit of 0")
    assert note in " ".join(printed.split())
    assert [len(summary(f"out/runs/run-{k}")["notes"]) for k in (1, 2)] == [0, 2]


BY_STATE = """peak, before = m.state("peak", initial=0)
        m.require(peak >= before, peak >= u)
        m.utility(-0.4 * (peak - before) / m.hours)"""


@pytest.mark.parametrize("by_state", [False, True])
@pytest.mark.parametrize("minutes", [60, 15])
def test_a_peak_charge_counts_once(minutes, by_state):
    shutil.copytree(MESSAGES / "peak-charge-in-plan-mode", ".", dirs_exist_ok=True)
    if by_state:
        source = Path("home.py").read_text()
        Path("home.py").write_text(source.replace("m.utility(-0.4 * cp.max(u))", BY_STATE))
    draft = importers.read("s.toml")
    draft.document["market"]["step_minutes"] = minutes
    # It draws 1.5 in each of the four periods.
    expected = 0.1 * 6 * minutes / 60 + 0.4 * 1.5
    assert -in_process.clear(build(draft))[1] == pytest.approx(expected, rel=1e-4)
    assert in_process.gap_to_planner(build(draft))[1] < 1e-4
