"""The report's spread of bills and comfort over the sites, and its table of them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbid.report.analysis import duration_curve
from gridbid.report.charts import COLOURS, Chart
from gridbid.report.data import ResultTables
from gridbid.report.market import unit
from gridbid.report.parts import Part, Table, decimals_for
from gridbid.results.sites import COMFORT, ITEMS, TABLE
from gridbid.results.summary import Summary
from gridbid.results.tables import plain
from protocol.arrays import Floats

MOST_DRAWN, MOST_LISTED = 1000, 2000
_MEASURES = {
    **dict.fromkeys(("bill", *ITEMS, "other_charges"), "money"),
    "imported": "energy",
    "exported": "energy",
    "peak": "power",
    **dict.fromkeys(COMFORT, ""),
}


def _ranked(values: Floats, noun: str, first: str) -> Chart:
    points = min(len(values), MOST_DRAWN)
    span = noun if points == len(values) else f"thousandths of the {noun}"
    chart = Chart(f"{span}, {first} first", 230, first=1)
    chart.steps(duration_curve(values, np.ones(len(values)), points), "", COLOURS[0])
    return chart


def spread(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (summary.sites and (rows := list(tables.records(TABLE)))):
        return
    rows.sort(key=lambda row: -float(row["bill"]))
    figures = {key: np.array([row[key] or "nan" for row in rows], float) for key in _MEASURES}
    if len(rows) > 1:
        caption = "What each site pays for its energy and to the network, less what it earns."
        chart = _ranked(figures["bill"], "sites", "highest bill")
        yield chart.titled(f"Spread of bills{unit(summary, 'money')}", caption)
    missed = figures["degree_hours"][~np.isnan(figures["degree_hours"])]
    if len(missed) > 1:
        caption = (
            "Each hour that a site's rooms spend outside their band, times the distance from it."
        )
        caption += " No room leaves its band." * (not missed.any())
        chart = _ranked(missed, "sites with rooms", "least comfortable")
        yield chart.titled("Spread of comfort (degree-hours)", caption)
    listed = rows[:MOST_LISTED]
    keys = ("site", "agent", *["bus"] * any(row["bus"] for row in rows))
    columns: dict[str, Sequence[Any]] = {key: [plain(row[key]) for row in listed] for key in keys}
    decimals = {}
    for key, measure in _MEASURES.items():
        values: Any = figures[key][:MOST_LISTED]
        if key == "bill" or np.nan_to_num(values).any():
            name = key.replace("_", " ") + unit(summary, measure)
            columns[name], decimals[name] = values, decimals_for(values)
    caption = "Highest bill first."
    if len(rows) > MOST_LISTED:
        caption += f" Only the first {MOST_LISTED:,} are here; {TABLE}.csv has them all."
    yield Table("Each site", caption, "sites", columns, decimals)
