"""The report of a sweep or a comparison: each run's figures, and who gains and who loses."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbid.report import html
from gridbid.report.charts import COLOURS, Chart, bars
from gridbid.report.data import ResultTables
from gridbid.report.market import MAX_LINES, MAX_QUANTITIES, Summary, unit
from gridbid.report.parts import Part, Table, decimals_for
from gridbid.results import gains, wording

Row = dict[str, Any]
MOST_CHANGES = 60_000  # Rows of the table of gains, over all runs.
MOST_BARS = 6  # Runs whose gains are drawn as bars. More are drawn as lines.


def headline(summary: Summary) -> str:
    if not (rows := summary["comparison"]):
        return "This study was interrupted. Add --resume to its command to go on with it."
    failed = sum(row["status"] != "cleared" for row in rows)
    ending = f"{failed} did NOT clear" if failed else "all cleared"
    return f"Of {wording.counted(len(rows), 'run')}, {ending}."


def _movers(summary: Summary, changes: list[Row], label: str, names: dict[int, str]) -> Chart:
    reach: dict[str, float] = {}
    for row in changes:
        reach[row["agent"]] = max(reach.get(row["agent"], 0.0), abs(row["surplus_change"]))
    agents = sorted(reach, key=lambda agent: -reach[agent])[:MAX_LINES]
    runs = list(dict.fromkeys(row["run"] for row in changes))
    change = {(row["run"], row["agent"]): row["surplus_change"] for row in changes}
    values = np.array([[change.get((run, agent), np.nan) for run in runs] for agent in agents])
    if len(runs) <= MOST_BARS:
        chart = Chart("agent", columns=agents)
        for run, column, colour in zip(runs, values.T, COLOURS, strict=False):
            chart.add("bar", column, names[run], colour)
    else:
        chart = Chart(label, columns=[names[run] for run in runs])
        for agent, own, colour in zip(agents, values, COLOURS, strict=False):
            chart.add("line", own, agent, colour)
    some = f" These are the {len(agents)} of {len(reach):,} that move most."
    caption = some * (len(reach) > len(agents))
    return chart.titled(f"Who gains and who loses{unit(summary, 'money')}", caption)


def _changes(summary: Summary, changes: list[Row], names: dict[int, str]) -> Table:
    caption = "Largest change first."
    changes = sorted(changes, key=lambda row: -abs(row["surplus_change"]))
    if len(changes) > MOST_CHANGES:
        caption += f" Only the {MOST_CHANGES:,} largest are here; {gains.TABLE}.csv has them all."
    changes = changes[:MOST_CHANGES]
    runs = {run: place for place, run in enumerate(sorted({row["run"] for row in changes}))}
    columns: dict[str, Sequence[Any]] = {k: [row[k] for row in changes] for k in ("agent", "kind")}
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


def _gains(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    rows = summary["comparison"]
    first, changes = gains.changes(tables.folder) if "runs" in summary else (0, [])
    if not changes:
        return
    names = {number: wording.run_name(row) for number, row in enumerate(rows, 1)}
    chart = _movers(summary, changes, "run", names)
    chart.caption = f"The change in surplus from the run with {names[first]}.{chart.caption}"
    later = [row for row in rows if row["status"] == "cleared"]
    if others := dict.fromkeys(
        key for row in later for key in gains.no_agents(rows[first - 1], row)
    ):
        chart.caption += f" These change too, and are no agent's: {', '.join(others)}."
    yield chart
    yield _changes(summary, changes, names)


def _bars(cleared: list[Row], keys: list[str]) -> Iterator[tuple[str, str, list[float]]]:
    welfare = [r["welfare"] if r["path_welfare"] is None else r["path_welfare"] for r in cleared]
    best = max(welfare)
    yield "Welfare lost", "Against the best run.", [best - w for w in welfare]
    titles = {
        "total_emissions": ("Emissions", "Over the run."),
        "emissions_price": ("Price of emissions", "Under a cap, that of an allowance."),
        "uplift": ("Uplift", "What makes good the committed units' losses."),
    }
    for key in [key for key in keys if key.startswith("reserve_price_")][:MAX_QUANTITIES]:
        titles[key] = (f"Reserve price: {key.removeprefix('reserve_price_')}", "Its mean.")
    titles["price_mean"] = "Mean price", "Over time, and over the agents' buses."
    titles["price_variance"] = "Price variance", "Over time."
    for key, title in titles.items():
        if key in keys:
            yield *title, [row[key] or 0.0 for row in cleared]


def sections(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (rows := summary["comparison"]):
        return
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    labels = keys[: keys.index("status")]
    names = {key: key if key in labels else key.replace("_", " ") for key in keys}
    yield Table("", "", "runs", {names[key]: [row[key] for row in rows] for key in keys})
    yield html.notes(dict.fromkeys([*wording.comparison_notes(rows), *summary.get("notes", [])]))
    yield from _gains(tables, summary)
    if cleared := [row for row in rows if row["status"] == "cleared"]:
        columns = [", ".join(str(row[key]) for key in labels) for row in cleared]
        for title, caption, values in _bars(cleared, keys[len(labels) :]):
            chart = bars(", ".join(labels)[:120], columns, np.array(values), 200)
            yield chart.titled(title, caption)
