"""Periods of unequal length and weight."""

from pathlib import Path

import pandas as pd
import pytest
from support import EXAMPLES, cli, column, in_process, rows, run, write

from gridbid import InputError
from gridbid.files.python_values import plain_value

CLOCK = {"period_minutes": [30, 240, 60], "weights": [2, 1, 10]}
TIMES = ["2025-01-01T00:00:00", "2025-01-01T00:30:00", "2025-01-01T04:30:00"]


def market(demand=None, **clock):
    plant = {"name": "plant", "kind": "generator", "cost_quadratic": 0.5}
    load = {"name": "town", "kind": "load", "demand": [10, 20, 40] if demand is None else demand}
    return {"market": {"periods": 3, **clock}, "agents": [plant, load]}


def test_each_period_counts_for_its_length_times_its_weight():
    found = run(write(market(**CLOCK, start=TIMES[0])), "--check")
    assert found["welfare"] == pytest.approx(-(1 * 50 + 4 * 200 + 10 * 800), rel=1e-5)
    assert column("prices", "price") == pytest.approx([10, 20, 40], rel=1e-5)
    assert [row["time"] for row in rows("prices")] == TIMES
    assert column("settlement", "energy", agent="plant") == pytest.approx([490], rel=1e-5)
    assert column("settlement", "payment", agent="plant") == pytest.approx([17700], rel=1e-5)
    assert found["price_mean"] == pytest.approx(490 / 15, rel=1e-5)
    assert found["price_variance"] == pytest.approx(17700 / 15 - (490 / 15) ** 2, rel=1e-4)
    cli("report", "out")
    assert "periods of unequal length" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_store_fills_by_length_and_earns_by_weight():
    document = market([0, 0, 30], period_minutes=[120, 60, 60], weights=[1, 4, 1])
    store = {"name": "store", "kind": "battery", "max_power": 99, "capacity": 99}
    document["agents"].append(store | {"initial_energy": 0})
    outcome, _ = in_process.clear(in_process.scenario(document))
    # Weight times price is level, and 2 * p0 + p1 + p2 = 30.
    assert outcome.prices == pytest.approx([30 / 3.25, 7.5 / 3.25, 30 / 3.25], rel=1e-4)


@pytest.mark.parametrize("start", [{}, {"start": TIMES[0]}])
def test_series_with_the_markets_own_times_are_read_row_by_row(start):
    series = pd.Series([10.0, 20.0, 40.0], pd.to_datetime(TIMES), name="mw")
    series.to_csv("load.csv", index_label="time")
    for demand in ({"file": "load.csv", "column": "mw"}, series[::-1]):
        built = in_process.scenario(plain_value(market(demand, **CLOCK, **start)))
        assert built.agents[1].demand.table.ravel().tolist() == [10, 20, 40]


def test_a_finer_series_is_averaged_over_each_period():
    times = pd.date_range(TIMES[0], periods=11, freq="30min")
    pd.Series(range(11), times, name="mw").to_csv("load.csv", index_label="time")
    built = in_process.scenario(market({"file": "load.csv", "column": "mw"}, **CLOCK))
    assert built.agents[1].demand.table.ravel().tolist() == [0, 4.5, 9.5]


def test_a_custom_agent_follows_weights_and_refuses_unequal_lengths():
    document = market(weights=[2, 1, 10])
    own = {"name": "own", "kind": f"{EXAMPLES / 'building.py'}:Building"}
    document["agents"].append(own | {"outdoor": [0, 5, 10], "discomfort_cost": 30})
    assert in_process.gap_to_planner(in_process.scenario(document))[1] < 1e-5
    document["market"] |= CLOCK
    with pytest.raises(InputError, match=r"agent 'own': kind: .* cannot follow period_minutes"):
        in_process.scenario(document)


@pytest.mark.parametrize(
    ("clock", "tables", "said"),
    [
        ({"weights": [1, 2]}, {}, "weights: has 2 values, but the market has 3 periods"),
        ({"weights": [1, 0, 1]}, {}, "weights"),
        (CLOCK | {"step_minutes": 15}, {}, "period_minutes: is given beside step_minutes"),
        ({"weights": [1, 2, 3], "mode": "lookahead"}, {}, "weights: lookahead mode needs periods"),
        (CLOCK | {"mode": "policy"}, {}, "period_minutes: policy mode needs periods"),
        (CLOCK, {"reserves": [{"name": "spin", "requirement": 1}]}, "'spin': duration_minutes"),
    ],
)
def test_what_cannot_work_is_refused(clock, tables, said):
    with pytest.raises(InputError, match=said):
        in_process.scenario(market(**clock) | tables)
