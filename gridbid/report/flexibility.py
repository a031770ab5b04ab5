"""A study of flexibility, in words and in the report: what moves at each price, and the rebound."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from gridbid.report import html, wording
from gridbid.report.charts import COLOURS, INK, Chart
from gridbid.report.data import ResultTables
from gridbid.report.market import MAX_LINES, by_period, unit
from gridbid.report.parts import Part, Table, decimals_for
from gridbid.results.summary import Flexibility, StudySummary
from gridbid.results.tables import plain

TABLE, BY_PERIOD, BY_BUS = "flexibility", "flexibility_periods", "flexibility_buses"
MOST_ROWS = 20_000  # Of a table in the report.
_UNITS = {
    "price": "price",
    **dict.fromkeys(("baseline", "reduction", "firm_reduction"), "power"),
    **dict.fromkeys(("energy", "rebound_before", "rebound_after"), "energy"),
    **dict.fromkeys(("rebound_peak", "peak_load"), "power"),
}


def _amount(value: float, summary: StudySummary, what: str) -> str:
    return f"{wording.number(float(f'{value:.4g}'))} {unit(summary, what).strip(' ()')}".strip()


def headline(summary: StudySummary, found: Flexibility) -> str:
    """The most load that moves, at the least price that moves nearly as much."""
    largest = max(abs(row["reduction"]) for row in found.curve)
    enough = (row for row in found.curve if abs(row["reduction"]) >= 0.99 * largest)
    most = min(enough, key=lambda row: abs(row["price"]))
    if not most["reduction"]:
        return f"No load moves at any of these prices {found.window}."
    way, verb = ("higher", "falls") if most["price"] > 0 else ("lower", "rises")
    return (
        f"At a price {_amount(abs(most['price']), summary, 'price')} {way} {found.window}, the "
        f"load there {verb} by {_amount(abs(most['reduction']), summary, 'power')}, from "
        f"{_amount(most['baseline'], summary, 'power')}."
    )


def remarks(summary: StudySummary, found: Flexibility) -> list[str]:
    """What a buyer of this flexibility should know besides the curve."""
    said = [f"The figures are the net load of {wording.counted(found.agents, 'agent')}."]
    worst = max(found.curve, key=lambda row: row["peak_load"])
    if worst["peak_load"] > found.baseline_peak + 1e-3 * abs(found.baseline_peak):
        said.append(
            f"The response makes a new peak: their highest load rises from "
            f"{_amount(found.baseline_peak, summary, 'power')} to as much as "
            f"{_amount(worst['peak_load'], summary, 'power')}."
        )
    if found.on_network:
        said.append("Prices are held as they cleared, so the response ignores the grid's limits.")
    return said


def _curves(summary: StudySummary, found: Flexibility) -> Iterator[Part]:
    prices = [wording.number(row["price"]) for row in found.curve]
    for title, what, caption, columns in (
        (
            "Load moved at each price",
            "power",
            "How far the load in the window falls: on average, and in every one of its periods.",
            {"reduction": "mean", "firm_reduction": "firm"},
        ),
        (
            "Rebound",
            "energy",
            "The energy that leaves the window, and the extra energy used before and after it.",
            {"energy": "left the window", "rebound_before": "before", "rebound_after": "after"},
        ),
    ):
        chart = Chart(f"added to the price{unit(summary, 'price')}", columns=prices)
        for (key, name), colour in zip(columns.items(), COLOURS, strict=False):
            chart.add("bar", np.array([row[key] for row in found.curve]), name, colour)
        yield chart.titled(title + unit(summary, what), caption, main=True)


def _in_time(tables: ResultTables, summary: StudySummary, found: Flexibility) -> Iterator[Part]:
    for panel, title, caption in zip(
        tables.by_period(BY_PERIOD, ("load", "change"), "price"),
        ("Load", "Change in load"),
        (
            "With each addition to the price",
            "The difference from the baseline, with the price changed",
        ),
        strict=False,
    ):
        chart, last = by_period(summary), len(panel.labels) - 1
        shown = np.unique(np.linspace(1, last, min(last, MAX_LINES)).round().astype(int))
        for row, colour in zip(shown.tolist(), cycle(COLOURS)):
            chart.steps(panel.values[row], f"{float(panel.labels[row][0]):+g}", colour)
        chart.steps(panel.values[0], "baseline", INK, 2.2)
        yield chart.titled(title + unit(summary, "power"), f"{caption} {found.window}.", main=True)


def _tables(tables: ResultTables, summary: StudySummary) -> Iterator[Part]:
    records = list(tables.records(TABLE))
    for by, title in (("all", "All together"), ("bus", "By bus"), ("agent", "By agent")):
        if not (rows := [row for row in records if row["by"] == by]):
            continue
        caption = f"{TABLE}.csv has the same figures."
        if len(rows) > MOST_ROWS:
            rows = sorted(rows, key=lambda row: -abs(float(row["reduction"])))[:MOST_ROWS]
            caption = f"These are the largest reductions. {TABLE}.csv has them all."
        numbers = {
            key.replace("_", " ") + unit(summary, what): [float(row[key]) for row in rows]
            for key, what in _UNITS.items()
        }
        decimals = {key: decimals_for(np.array(numbers[key])) for key in [*numbers][1:]}
        names = {} if by == "all" else {by: [plain(row["name"]) for row in rows]}
        yield Table(title, caption, "rows", names | numbers, decimals)


def sections(tables: ResultTables, summary: StudySummary, found: Flexibility) -> Iterator[Part]:
    yield html.paragraph(" ".join(remarks(summary, found)))
    yield from _curves(summary, found)
    yield from _in_time(tables, summary, found)
    yield from _tables(tables, summary)
