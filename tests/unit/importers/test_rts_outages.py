"""Outage rates, derates and minimums that vary, in folders of RTS-GMLC's layout."""

import pytest
from support import FAULTS, in_process
from support.rts_cases import hourly, pointer, tables, write_case

from gridbid import importers
from gridbid.scenario.building import build
from protocol.errors import InputError


def read(folder, *leave_out, coal=None, files=None, **options):
    files = files or tables()
    files["gen.csv"][0] |= coal or {}
    draft = importers.read(write_case(files, folder), leave_out, **options)
    return next(agent for agent in draft.document["agents"] if agent["name"] == "coal")


def test_outage_rates_are_read_only_if_asked_for(tmp_path):
    rates = {"FOR": 0.04, "MTTR Hr": 50}
    assert "repair_hours" not in read(tmp_path, coal=rates)["commitment"]
    rules = read(tmp_path, coal=rates, forced_outages=True)["commitment"]
    assert (rules["forced_outage_rate"], rules["repair_hours"]) == (0.04, 50)


@pytest.mark.parametrize(
    ("coal", "words"),
    [
        ({}, "has no column 'FOR'"),
        ({"FOR": 0.04}, "has no column 'MTTR Hr'"),
        ({"FOR": 4, "MTTR Hr": 50}, "'FOR' is 4; give a share of time"),
        ({"FOR": 0.04, "MTTR Hr": 0}, "'MTTR Hr' is 0, but FOR is not"),
    ],
)
def test_rates_that_cannot_be_used_are_named(tmp_path, coal, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, coal=coal, forced_outages=True)


def test_forced_outages_are_refused_where_they_could_not_be_drawn(tmp_path):
    with pytest.raises(InputError, match="which --leave-out commitment drops"):
        read(tmp_path, "commitment", forced_outages=True)
    with pytest.raises(InputError, match="in a scenario, give forced_outage_rate"):
        importers.read("example:commitment", forced_outages=True)


def test_a_thermal_unit_derated_below_its_minimum_keeps_it_and_so_is_out(tmp_path):
    files = tables()
    files["derate.csv"] = hourly({"coal": lambda period: 50 if period == 3 else 200})
    files["timeseries_pointers.csv"].append(
        pointer("DAY_AHEAD", "Generator", "coal", "PMax MW", "derate.csv")
    )
    coal = read(tmp_path, files=files)
    assert (coal["min_power"], coal["max_power"][3]) == (80, 50)


@pytest.mark.parametrize("case", ["flat", "raised", "raised-in-actuals"])
def test_a_unit_starts_at_the_minimum_of_that_period(case):
    draft = importers.read(FAULTS / "importers/rts-pmin-series-widens-starts" / case)
    assert in_process.results(build(draft, {"gap": 1e-6}))["welfare"] == pytest.approx(
        -78_400, 1e-5
    )
