"""The report's sections on on/off units: who is on, the two pricing rules, and the search."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from gridbid.report import html
from gridbid.report.charts import COLOURS, Chart, thinned
from gridbid.report.data import panel
from gridbid.report.market import Summary, averaged, by_time, unit
from gridbid.results import wording
from gridbid.results.commitment import RULES
from gridbid.results.tables import plain, records

MAX_NAMED = 40
OFF = "#eef1f4"


def _committed(summary: Summary) -> bool:
    """Or else any table of these names is the user's own."""
    return "rules" in summary.get("commitment", {})


def who_is_on(folder: Path, summary: Summary) -> Iterator[str]:
    if not (
        _committed(summary) and (table := panel(folder, "commitment", "on", "agent", missing=0))
    ):
        return
    on, caption = table.mean(table.values), "A row for each unit, longest on first."
    rows = np.argsort(-on.sum(axis=1), kind="stable")
    if len(rows) > MAX_NAMED and (switching := np.ptp(on[rows], axis=1) > 0).any():
        always, never = (int((on == state).all(axis=1).sum()) for state in (1, 0))
        caption += f" Left out are {always:,} that are always on, and {never:,} that never are."
        rows = rows[switching]
    chart = by_time(summary, table, max(1.6, 0.9 + 0.16 * min(len(rows), MAX_NAMED)))
    shades = LinearSegmentedColormap.from_list("on", [OFF, COLOURS[0]])
    shown, extent = thinned(on[rows])[1][:, :-1], (0, on.shape[1], len(rows), 0)
    chart.axes.imshow(
        shown, shades, vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent
    )
    chart.axes.grid(visible=False)
    if len(rows) <= MAX_NAMED:
        chart.name_rows([table.labels[row][0] for row in rows])
    legend = [(COLOURS[0], "on"), (OFF, "off")]
    yield html.figure("Who is on", caption + averaged(summary, table), chart.svg(), legend)


def pricing_rules(folder: Path, summary: Summary) -> Iterator[str]:
    if not _committed(summary):
        return
    tables = [panel(folder, "rule_prices", rule.replace("-", "_"), "bus") for rule in RULES]
    if first := tables[0]:
        chart = by_time(summary, first)
        for rule, table, colour, width in zip(RULES, tables, COLOURS, (2.4, 1.4), strict=False):
            assert table
            chart.steps(table.mean(table.values).mean(axis=0), rule, colour, width)
        caption = (
            "Marginal prices take the commitment as fixed. Convex-hull prices also count starts "
            f"and fixed costs. Agents are paid the {summary['commitment']['pricing']} ones"
            + " a day ahead" * ("two_settlement" in summary)
            + "."
            + " Means over buses." * (len(first.labels) > 1)
            + averaged(summary, first)
        )
        title = f"The two pricing rules{unit(summary, 'price')}"
        yield html.figure(title, caption, chart.svg(), chart.legend)
    yield from _side_payments(folder, summary)


def _side_payments(folder: Path, summary: Summary) -> Iterator[str]:
    keys = {"uplift": "uplift", "regret": "lost opportunity"}
    agents = []
    for name, own in groupby(records(folder, "pricing"), itemgetter("agent")):
        both = list(own)
        agents.append((plain(name), [float(row[key]) for key in keys for row in both]))
    if not agents:
        return
    totals = np.sum([values for _, values in agents], axis=0).tolist()
    least = 1e-6 * max(summary["turnover"], *totals)
    agents = sorted((each for each in agents if max(each[1]) > least), key=lambda a: -sum(a[1]))
    rows = [
        [name, *(wording.Fixed(value, 2) for value in values)]
        for name, values in [(f"All {summary['agents']:,} agents", totals), *agents]
    ]
    yield html.heading(
        f"Uplift and lost opportunity{unit(summary, 'money')}",
        "Uplift makes good a committed unit's loss. Lost opportunity is how much more an agent "
        "could earn on its own at those prices. Agents with neither are left out.",
    )
    header = ["agent", *(f"{what}, {rule}" for what in keys.values() for rule in RULES)]
    yield html.ranked(header, rows, "agents")


def search(folder: Path, summary: Summary) -> Iterator[str]:
    if not _committed(summary):
        return
    tenders = (list(rows) for _, rows in groupby(records(folder, "tender"), itemgetter("auction")))
    longest = max(tenders, key=len, default=[])
    values = np.array(
        [[row[key] or "nan" for row in longest] for key in ("welfare", "bound")], float
    )
    if not longest or np.isnan(values[:, -1]).any():
        return
    chart, (welfare, bound) = Chart("round of block bids", 2.4), values[:, -1]
    for name, row, colour in zip(("best welfare", "bound"), values, COLOURS, strict=False):
        chart.axes.step(np.arange(len(row)) + 1, row, where="post", color=colour)
        chart.legend.append((colour, name))
    margin = max(bound - welfare, 0.01 * abs(welfare)) or 1.0
    chart.axes.set_ylim(welfare - 2 * margin, bound + 2 * margin)
    chart.axes.set_xlim(left=0)
    caption = "The optimum lies between the two." + (
        f" This is the longest of {summary['auctions']:,} auctions." * (summary["auctions"] > 1)
    )
    yield html.figure(
        f"The search for a commitment{unit(summary, 'money')}", caption, chart.svg(), chart.legend
    )
