"""The report's charts of reserves and emissions."""

from collections.abc import Iterator

import numpy as np

from gridbid.report.charts import INK
from gridbid.report.data import ResultTables
from gridbid.report.market import MAX_QUANTITIES, averaged, by_time, lines, stack, unit
from gridbid.report.parts import Part, Table
from gridbid.results.summary import Summary


def reserve_prices(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not summary.reserves:  # Any such table here is the user's own.
        return
    if not (table := tables.panel("reserve_prices", "price", "reserve")):
        return
    chart = by_time(summary, table, 230)
    lines(chart, [name for (name,) in table.labels], table.mean(table.values), "reserves")
    chart.limits = 0, None
    caption = f"What a unit of power earns for each hour that it is held.{averaged(summary, table)}"
    yield chart.titled(f"Reserve prices{unit(summary, 'price')}", caption)


def holdings(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not summary.reserves:
        return
    if not (short := tables.panel("reserve_prices", "shortage", "reserve")):
        return
    held = tables.panel("reserves", "amount", "agent", "reserve", missing=0)
    shortages = short.mean(short.values)
    # Where only some can be shown, those that fall short come first.
    for k in sorted(np.argsort(-shortages.sum(axis=1), kind="stable")[:MAX_QUANTITIES].tolist()):
        (name,), shortage = short.labels[k], shortages[k]
        chart = by_time(summary, short, 230)
        caption = "Who holds it, stacked. At a price of 0, more may be held than is required."
        if held and (rows := [row for row, label in enumerate(held.labels) if label[1] == name]):
            agents = [held.labels[row][0] for row in rows]
            caption += stack(chart, tables, agents, held.mean(held.values[rows].clip(0)))
        if shortage.any():
            chart.add("layer", shortage, "shortage", INK)
        if len(shortages) > MAX_QUANTITIES:
            caption += f" {MAX_QUANTITIES} of {len(shortages)} reserves are shown."
        chart.limits = 0, None
        title = f"Reserve held: {name}{unit(summary, 'power')}"
        if chart.traces:
            yield chart.titled(title, caption + averaged(summary, short))


def emissions(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not summary.emissions:
        return
    if not (table := tables.panel("emissions", "emissions", "agent", missing=0)):
        return
    chart, values = by_time(summary, table, 230), table.mean(table.values)
    grouping = stack(chart, tables, [agent for (agent,) in table.labels], values)
    if chart.has_negative_layer():
        grouping += " What is taken up lies below zero."
        chart.steps(values.sum(axis=0), "net", INK)
    else:
        chart.limits = 0, None
    caption = f"What each agent emits in a period, stacked.{grouping}{averaged(summary, table)}"
    yield chart.titled("Emissions", caption)


def shortfalls(_: ResultTables, summary: Summary) -> Iterator[Part]:
    """The hard reserves that an infeasible auction could not hold."""
    entries = [e.as_dict() for e in summary.shortfalls if e.product and e.node is not None]
    if not entries:
        return
    keys = ["product", "period", *["node", "state"] * any(e["state"] for e in entries), "short"]
    header = ["reserve", *keys[1:-1], f"short{unit(summary, 'power')}"]
    columns = {name: [e[key] for e in entries] for name, key in zip(header, keys, strict=True)}
    caption = "The least that any dispatch leaves short."
    yield Table("Reserve that cannot be held", caption, "shortages", columns)
