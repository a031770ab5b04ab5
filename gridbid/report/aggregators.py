"""The report's parts on aggregators: their members' prices, and what each one keeps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbid.report.charts import INK
from gridbid.report.data import ResultTables
from gridbid.report.market import averaged, by_time, expected, lines, unit
from gridbid.report.parts import Part, Table, decimals_for, without_rounding
from gridbid.results.aggregators import PRICES, TABLE
from gridbid.results.summary import Summary
from gridbid.results.tables import plain

PLAIN_SPREAD = 100  # Times the tolerance, as a share of the largest price.


def members_prices(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    """Of the aggregators whose limits bind."""
    if not summary.aggregators:  # Any such table here is the user's own.
        return
    paid, pays = (tables.panel(PRICES, key, "aggregator") for key in ("price", "members_price"))
    if not (paid and pays):
        return
    least = PLAIN_SPREAD * summary.tolerance * np.abs(pays.values).max()
    if not len(rows := np.flatnonzero(np.abs(pays.values - paid.values).max(axis=1) > least)):
        return
    chart = by_time(summary, pays, 230)
    if len(rows) == 1:
        chart.steps(expected(summary, paid, paid.values[rows])[0], "outside it", INK)
    names = [pays.labels[row][0] for row in rows]
    lines(chart, names, expected(summary, pays, pays.values[rows]), "aggregators")
    caption = (
        "Where an aggregator's limit binds, its members have a price of their own. It is higher at "
        "its limit on imports, and lower at its limit on exports."
    )
    title = f"Members' prices{unit(summary, 'price')}"
    yield chart.titled(title, caption + averaged(summary, pays))


def settlement(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (summary.aggregators and (found := [*tables.records(TABLE)])):
        return
    columns: dict[str, Sequence[Any]] = {
        "aggregator": [plain(row["aggregator"]) for row in found],
        "bids to": [plain(row["member_of"]) or "the ISO" for row in found],
        "members": [int(row["members"]) for row in found],
    }
    decimals: dict[str, int] = {}
    for key in ("energy", "received", "paid_out", "surplus"):
        values: Any = np.array([row[key] for row in found], float)
        values = without_rounding(
            values, 10 * summary.tolerance * summary.turnover * (key == "surplus")
        )
        name = key.replace("_", " ") + unit(summary, "energy" if key == "energy" else "money")
        columns[name], decimals[name] = values, decimals_for(values)
    caption = (
        "Each receives the price for its members' net energy, and pays them theirs. Both amounts "
        "are negative if they buy. Its surplus is the rent on its limits."
    )
    yield Table("Aggregators", caption, "aggregators", columns, decimals)
