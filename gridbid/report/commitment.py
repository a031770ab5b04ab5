"""The report's sections on on/off units: who is on, the two pricing rules, and the search."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from gridbid.report.charts import COLOURS, Chart
from gridbid.report.data import ResultTables
from gridbid.report.market import MAX_LINES, averaged, by_time, unit
from gridbid.report.parts import Part, Table, decimals_for, without_rounding
from gridbid.report.wording import stage_words
from gridbid.results.commitment import RULES
from gridbid.results.summary import Summary
from gridbid.results.tables import plain

MAX_NAMED = 50


def sections(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if summary.commitment and summary.commitment.rules:  # Or any such tables are the user's own.
        yield from who_is_on(tables, summary)
        yield from pricing_rules(tables, summary)


def who_is_on(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (table := tables.panel("commitment", "on", "agent", missing=0)):
        return
    on, caption = table.mean(table.values), "A row for each unit, longest on first."
    rows = np.argsort(-on.sum(axis=1), kind="stable")
    if len(rows) > MAX_NAMED and (switching := np.ptp(on[rows], axis=1) > 0).any():
        always, never = (int((on == state).all(axis=1).sum()) for state in (1, 0))
        caption += f" Left out are {always:,} that are always on, and {never:,} that never are."
        rows = rows[switching]
    chart = by_time(summary, table, 90 + 13 * len(rows) if len(rows) <= MAX_NAMED else 600)
    chart.heat = True
    for row in rows:
        chart.steps(on[row], table.labels[row][0], COLOURS[0])
    yield chart.titled("Who is on", caption + averaged(summary, table))
    if summary.commitment and summary.commitment.outage_hours:
        yield _outages(tables)


def _outages(tables: ResultTables) -> Table:
    spells: list[list[Any]] = []
    latest: dict[tuple[str, ...], list[Any]] = {}
    for row in tables.records("outages"):
        key, period = (row.get("path", "0"), plain(row["agent"]), row["kind"]), int(row["period"])
        if (spell := latest.get(key)) is None or spell[-1] != period - 1:
            latest[key] = spell = [key[1], key[2], int(key[0]), row.get("time", ""), period, period]
            spells.append(spell)
        spell[-1] = period
    header = ["unit", "kind", "path", "from", "first period", "last period"]
    columns = zip(header, zip(*spells, strict=True), strict=True)
    shown = {name: cells for name, cells in columns if name not in ("path", "from") or any(cells)}
    caption = "A planned outage was in the forecast. A forced outage or a derate was not."
    return Table("Outages", caption, "outages", shown)


def pricing_rules(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    both = tables.panels("rule_prices", [rule.replace("-", "_") for rule in RULES], ["bus"])
    if both and summary.commitment:
        chart = by_time(summary, first := both[0])
        for rule, table, colour, width in zip(RULES, both, COLOURS, (2.4, 1.4), strict=False):
            chart.steps(table.mean(table.values).mean(axis=0), rule, colour, width)
        caption = (
            "Marginal prices take the commitment as fixed. Convex-hull prices also count starts "
            f"and fixed costs. Agents are paid the {summary.commitment.pricing} ones"
            f"{stage_words(summary).rule_applies}."
            + " Means over buses." * (len(first.labels) > 1)
            + averaged(summary, first)
        )
        title = f"The two pricing rules{unit(summary, 'price')}"
        yield chart.titled(title, caption)
    yield from _side_payments(tables, summary)


def _uplift(summary: Summary, agents: list[tuple[str, list[float]]]) -> Chart:
    """Each agent's figures begin with its uplift under each rule."""
    largest = sorted(agents, key=lambda agent: -max(agent[1][: len(RULES)]))[:MAX_LINES]
    chart = Chart("unit", columns=[name for name, _ in largest])
    for place, rule in enumerate(RULES):
        chart.add("bar", np.array([values[place] for _, values in largest]), rule, COLOURS[place])
    caption = "The make-whole payment that each unit would need under each rule."
    if len(agents) > len(largest):
        caption += f" These are the {len(largest)} of {len(agents):,} that need most."
    return chart.titled(f"Uplift by unit{unit(summary, 'money')}", caption)


def _side_payments(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    keys = {"uplift": "uplift", "regret": "lost opportunity"}
    agents = []
    for name, own in groupby(tables.records("pricing"), itemgetter("agent")):
        both = list(own)
        agents.append((plain(name), [float(row[key]) for key in keys for row in both]))
    if not agents:
        return
    totals = np.sum([values for _, values in agents], axis=0).tolist()
    least = 1e-6 * max(summary.turnover, *totals)
    agents = sorted((each for each in agents if max(each[1]) > least), key=lambda a: -sum(a[1]))
    if owed := [each for each in agents if max(each[1][: len(RULES)]) > least]:
        yield _uplift(summary, owed)
    names, amounts = zip((f"All {summary.agents:,} agents", totals), *agents, strict=True)
    header = [f"{what}, {rule}" for what in keys.values() for rule in RULES]
    columns = dict(zip(header, without_rounding(amounts, least).T.tolist(), strict=True))
    yield Table(
        f"Uplift and lost opportunity{unit(summary, 'money')}",
        "Uplift makes good a committed unit's loss. Lost opportunity is how much more an agent "
        "could earn on its own at those prices. Agents with neither are left out.",
        "rows",
        {"agent": names, **columns},
        dict.fromkeys(header, decimals_for(np.array(totals))),
    )


def search(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (summary.commitment and summary.commitment.rules):
        return
    searches = (list(rows) for _, rows in groupby(tables.records("tender"), itemgetter("auction")))
    longest = max(searches, key=len, default=[])
    values = np.array(
        [[row[key] or "nan" for row in longest] for key in ("welfare", "bound")], float
    )
    if not longest or np.isnan(values[:, -1]).any():
        return
    chart, (welfare, bound) = Chart("round of block bids", 230, first=1), values[:, -1].tolist()
    for name, row, colour in zip(("best welfare", "bound"), values, COLOURS, strict=False):
        chart.steps(row, name, colour)
    margin = max(bound - welfare, 0.01 * abs(welfare)) or 1.0
    chart.limits = welfare - 2 * margin, bound + 2 * margin
    caption, auctions = "The optimum lies between the two.", summary.auctions or 1
    caption += f" This is the longest of {auctions:,} auctions." * (auctions > 1)
    yield chart.titled(f"The search for a commitment{unit(summary, 'money')}", caption)
