"""The report of a sweep or a comparison: each run's figures, and who gains and who loses."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.report import gains, html, wording
from gridbid.report.charts import COLOURS, Chart, bars
from gridbid.report.data import ResultTables
from gridbid.report.market import MAX_LINES, MAX_QUANTITIES, unit
from gridbid.report.parts import Columns, Part, Table, decimals_for
from gridbid.report.study_runs import StudyRuns
from gridbid.report.wording import Row
from gridbid.results.summary import StudySummary

MOST_CHANGES = 60_000  # Rows of the table of gains, over all runs.
MOST_BARS = 6  # Runs whose gains are drawn as bars. More are drawn as lines.


def headline(summary: StudySummary) -> str:
    if not (rows := summary.comparison):
        return "This study was interrupted. Add --resume to its command to go on with it."
    failed = sum(row["status"] != "cleared" for row in rows)
    ending = f"{failed} did NOT clear" if failed else "all cleared"
    return f"Of {wording.counted(len(rows), 'run')}, {ending}."


def _movers(changes: list[Row], noun: str, names: dict[int, str]) -> Chart:
    reach: dict[str, float] = {}
    for row in changes:
        reach[row["agent"]] = max(reach.get(row["agent"], 0.0), abs(row["surplus_change"]))
    agents = sorted(reach, key=lambda agent: -reach[agent])[:MAX_LINES]
    runs = list(dict.fromkeys(row["run"] for row in changes))
    change = {(row["run"], row["agent"]): row["surplus_change"] for row in changes}
    values = np.array([[change.get((run, agent), np.nan) for run in runs] for agent in agents])
    if len(runs) <= MOST_BARS:
        chart = Chart(noun, columns=agents)
        for run, column, colour in zip(runs, values.T, COLOURS, strict=False):
            chart.add("bar", column, names[run], colour)
    else:
        chart = Chart("run", columns=[names[run] for run in runs])
        for agent, own, colour in zip(agents, values, COLOURS, strict=False):
            chart.add("line", own, agent, colour)
    some = f" These are the {len(agents)} of {len(reach):,} that move most."
    return chart.titled("", some * (len(reach) > len(agents)))


def _groups(summary: StudySummary, changes: list[Row], names: dict[int, str], key: str) -> Chart:
    sums = [
        {"run": run, "agent": group, "surplus_change": change}
        for run, own in groupby(changes, itemgetter("run"))
        for group, change in gains.by_group(own, key).items()
    ]
    chart = _movers(sums, key, names)
    caption = f"The same, added up over all agents of each {key}.{chart.caption}"
    return chart.titled(f"Gains by {key}{unit(summary, 'money')}", caption)


def _rest(
    summary: StudySummary, first: int, changes: list[Row], names: dict[int, str]
) -> Iterator[Table]:
    rest = gains.no_agents(summary.comparison, first, changes)
    found = [(names[run], *part) for run, parts in rest for part in parts.items()]
    if found:
        runs, parts, amounts = zip(*found, strict=True)
        change = f"change in welfare{unit(summary, 'money')}"
        caption = "These and the agents' changes in surplus add up to the change in welfare."
        columns = {"run": runs, "part": parts, change: amounts}
        decimals = {change: decimals_for(np.array(amounts))}
        yield Table("The rest", caption, "parts", columns, decimals)


def _changes(summary: StudySummary, changes: list[Row], names: dict[int, str]) -> Table:
    caption = "Largest change first."
    changes = sorted(changes, key=lambda row: -abs(row["surplus_change"]))
    if len(changes) > MOST_CHANGES:
        caption += f" Only the {MOST_CHANGES:,} largest are here; {gains.TABLE}.csv has them all."
    changes = changes[:MOST_CHANGES]
    runs = {run: place for place, run in enumerate(sorted({row["run"] for row in changes}))}
    columns: Columns = {k: [row[k] for row in changes] for k in ("agent", "kind")}
    decimals = {}
    for key, measure in (("surplus", "money"), ("emissions", ""), ("shed", "energy")):
        both: Any = np.array([[row[f"{key}_change"], row[key]] for row in changes], float).T
        if key == "surplus" or np.nan_to_num(both).any():
            for name, values in zip((f"change in {key}", key), both, strict=True):
                name += unit(summary, measure)
                columns[name], decimals[name] = values, decimals_for(both)
    of_row = [runs[row["run"]] for row in changes]
    choice = {"label": "Run", "names": [names[run] for run in runs], "of": of_row}
    return Table("Each agent", caption, "agents", columns, decimals, {"choice": choice, "bar": 2})


def _gains(runs: StudyRuns, summary: StudySummary) -> Iterator[Part]:
    rows = summary.comparison
    first, changes = gains.changes(runs.folder) if summary.runs else (0, [])
    if not changes:
        return
    names = dict(enumerate(wording.run_names(rows), 1))
    exact, changes = changes, runs.without_rounding(first, changes)
    chart = _movers(changes, "agent", names)
    chart.title, chart.main = f"Who gains and who loses{unit(summary, 'money')}", True
    basis = names[first] + gains.ON_PATHS * gains.on_paths(rows)
    chart.caption = f"The change in surplus from the run with {basis}.{chart.caption}"
    if not any(row["surplus_change"] for row in changes):
        chart.caption += " No agent's surplus changes."
    yield chart
    for key in gains.groupings(changes, many=len({row["agent"] for row in changes}) > MAX_LINES):
        yield _groups(summary, changes, names, key)
    yield from _rest(summary, first, exact, names)
    yield _changes(summary, changes, names)


def _bars(
    summary: StudySummary, runs: StudyRuns, cleared: list[Row], keys: list[str]
) -> Iterator[tuple[str, str, list[float]]]:
    money, price = unit(summary, "money"), unit(summary, "price")
    best = max(runs.welfare, key=runs.welfare.__getitem__)
    lost = [runs.welfare_change(best, number) for number in runs.welfare]
    yield f"Welfare lost{money}", "Against the best run.", lost
    titles = {
        "total_emissions": ("Emissions", "Over the run."),
        "emissions_price": ("Price of emissions", "Under a cap, that of an allowance."),
        "redispatch_cost": (f"Cost of redispatch{money}", "The ISO pays it."),
        "uplift": (f"Uplift{money}", "Make-whole payments to committed units."),
        "mean_bill": (f"Mean bill{money}", "Of a site, with its network charges."),
        "overload_periods": ("Periods with an overload", "Of any branch."),
        "low_voltage_periods": ("Periods with a low voltage", "Below the limit of any bus."),
        "degree_hours": ("Discomfort (degree-hours)", "Outside the bands, over all rooms."),
    }
    for key in [key for key in keys if key.startswith("reserve_price_")][:MAX_QUANTITIES]:
        titles[key] = f"Reserve price: {key.removeprefix('reserve_price_')}{price}", "Its mean."
    name = "Mean real-time price" if "day_ahead_price_mean" in keys else "Mean price"
    titles["day_ahead_price_mean"] = f"Mean day-ahead price{price}", "Under the rule that is paid."
    titles["price_mean"] = name + price, "Over time, and over the agents' buses."
    titles["price_variance"] = "Price variance", "Over time."
    for key, title in titles.items():
        if key in keys:
            yield *title, [row[key] or 0.0 for row in cleared]


def _shown_runs(runs: StudyRuns, rows: list[Row]) -> list[Row]:
    """Each run's figures for a reader, with its change in welfare after its status."""
    first, shown = min(runs.welfare, default=0), []
    for number, row in enumerate(wording.shown_runs(rows), 1):
        items = list(runs.figures_without_rounding(number, row).items())
        place = list(row).index("status") + 1
        if runs.welfare:
            change = runs.welfare_change(number, first) if number in runs.welfare else None
            items.insert(place, ("change_in_welfare", change))
        shown.append(dict(items))
    return shown


def _run_table(runs: StudyRuns, shown: list[Row], labels: list[str], home: Path | None) -> Table:
    columns: Columns = {key: [row[key] for row in shown] for key in labels}
    links, more = [runs.links(number, home) for number in range(1, len(shown) + 1)], {}
    if any(links):
        more["links"] = {"column": len(columns), "of": links}
        columns["report"] = [" ".join(address for _, address in own) for own in links]
    for key in list(shown[0])[len(labels) :]:
        columns[key.replace("_", " ")] = [row[key] for row in shown]
    caption = (
        "Changes are from the first run that cleared"
        + gains.ON_PATHS * gains.on_paths(runs.rows)
        + ". On this page, a change that is within the runs' tolerance is shown as 0. "
        "The CSV files beside it have every digit."
    )
    return Table("The runs", caption, "runs", columns, more=more)


def sections(tables: ResultTables, summary: StudySummary, home: Path | None) -> Iterator[Part]:
    if not (rows := summary.comparison):
        return
    runs = StudyRuns(tables.folder, summary)
    shown = _shown_runs(runs, rows)
    keys = list(shown[0])
    labels = keys[: keys.index("status")]
    yield _run_table(runs, shown, labels, home)
    yield html.notes(dict.fromkeys([*wording.comparison_notes(rows), *summary.notes]))
    yield from _gains(runs, summary)
    cleared = [row for row in shown if row["status"] == "cleared"]
    if cleared and not summary.flexibility:  # Its one run has nothing to be compared with.
        columns = [", ".join(str(row[key]) for key in labels) for row in cleared]
        drawn = _bars(summary, runs, cleared, keys[len(labels) :])
        for place, (title, caption, values) in enumerate(drawn):
            chart = bars(", ".join(labels)[:120], columns, np.array(values), 200)
            yield chart.titled(title, caption, main=place == 0)
