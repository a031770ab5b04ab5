"""The figures that analysts quote: duration curves, the backtest, and totals by group."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agent_client.devices.base import LABELS
from gridbid.report.charts import COLOURS, INK, Chart
from gridbid.report.data import ResultTables
from gridbid.report.market import by_period, unit
from gridbid.report.parts import Part, Table, decimals_for
from gridbid.results import groups, load_prices
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import MarketFacts
from gridbid.results.tables import plain
from protocol.arrays import Floats, Ints

MOST_RANKED = 20_000  # A run with more periods has its duration curve drawn in thousandths.
_MEASURES = {"energy": "energy", "emissions": "", "capture_price": "price"}


def _hours(market: MarketFacts, periods: Ints) -> Floats:
    """The time that each of these periods stands for."""
    minutes = np.take(market.period_minutes or [market.step_minutes], periods, mode="clip")
    hours: Floats = minutes / 60 * np.take(market.weights or [1.0], periods, mode="clip")
    return hours


def duration_curve(values: Floats, weights: Floats, points: int) -> Floats:
    """The value at the middle of each of so many equal shares of the time, highest first."""
    order = np.argsort(-values, kind="stable")
    elapsed = np.cumsum(weights[order])
    middles = (np.arange(points) + 0.5) / points * elapsed[-1]
    curve: Floats = values[order][np.searchsorted(elapsed, middles)]
    return curve


def _durations(summary: Summary, weights: Floats, prices: dict[str, Floats], caption: str) -> Chart:
    market, points = summary.market, len(weights)
    if points <= min(market.periods, MOST_RANKED) and not np.ptp(weights):
        span = "hours" if weights[0] == 1 else "periods"
    else:
        span, points = "thousandths of the time", 1000
    chart = Chart(f"{span}, dearest first", 230, first=1)
    for (name, values), colour in zip(prices.items(), (COLOURS[0], INK), strict=False):
        chart.steps(duration_curve(values, weights, points), name, colour)
    return chart.titled(f"Price duration curve{unit(summary, 'price')}", caption)


def _against_history(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    rows = [(row["price"], row["observed_price"]) for row in tables.records(load_prices.TABLE)]
    if len(rows) < 2:
        return
    model, observed = np.array(rows, float).T
    chart = by_period(summary)
    chart.steps(observed, "observed", INK, 1.0)
    chart.steps(model, "model", COLOURS[0], 1.0)
    caption = "The price that loads pay in this run, beside the one that was observed."
    yield chart.titled(f"Model against observed{unit(summary, 'price')}", caption, main=True)
    caption = (
        "Each of the two is sorted on its own, so this compares their spread, not their timing."
    )
    hours = _hours(summary.market, np.arange(len(rows)))
    yield _durations(summary, hours, {"model": model, "observed": observed}, caption)


def prices(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if summary.backtest:
        yield from _against_history(tables, summary)
    elif (table := tables.panel("prices", "price", "bus")) and table.periods > 1:
        if summary.kind_of_mode.stationary:
            return
        weights = _hours(summary.market, table.period) * table.chance
        caption = "How long the price is at or above each level."
        caption += " It is the mean over the buses." * (len(table.labels) > 1)
        caption += " Each outcome counts by its probability." * table.uncertain
        yield _durations(summary, weights, {"": np.nanmean(table.values, axis=0)}, caption)


def by_group(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    # Without labels in the settlement, a file of this name is the user's own.
    for label in (key for key in reversed(LABELS) if any(key in r for r in tables.settlement[:1])):
        rows = [row for row in tables.records(groups.TABLE) if row.get("by") == label]
        if not rows:
            continue
        rows.sort(key=lambda row: -float(row["energy"]))
        columns: dict[str, Sequence[Any]] = {label: [plain(row["name"]) for row in rows]}
        decimals = {}
        for key in (*groups.SUMS, "capture_price"):
            values: Any = np.array([row[key] or "nan" for row in rows], float)
            if values.any() or key not in ("support_payment", "emissions"):
                name = key.replace("_", " ") + unit(summary, _MEASURES.get(key, "money"))
                columns[name], decimals[name] = values, decimals_for(values)
        caption = (
            "Most energy first. The capture price is what a unit of the energy that it injects "
            "earns in the market or, for a buyer, what a unit costs."
        )
        yield Table(f"By {label}", caption, "groups", columns, decimals)
