"""Which branches are at a limit: in each period, for the map, and over the whole run."""

from collections.abc import Iterator

import numpy as np

from gridbid.report import html
from gridbid.report.data import Panel, ResultTables
from gridbid.report.market import unit
from gridbid.report.parts import Columns, Part, Spec, Table, decimals_for, packed
from gridbid.report.wording import stage_words
from gridbid.results.summary import Summary
from protocol.arrays import Floats

MOST_RANKED = 90_000  # Congested branches, added up over the periods.
_BRANCH = ("branch", "from_bus", "to_bus", "limit")
_AT_A_LIMIT = "% of time at a limit"


def flow_panels(tables: ResultTables, summary: Summary) -> list[Panel]:
    if summary.congestion_rent is None:  # Any flows.csv here is the user's own.
        return []
    reverse = ["reverse_limit"] * ("reverse_limit" in next(tables.records("flows"), ()))
    return tables.panels("flows", ("flow", "congested", "rent", *reverse), _BRANCH)


def time_shares(summary: Summary, periods: int) -> tuple[Floats, Floats]:
    """Each period's weight, and its share of all time."""
    clock, first = summary.market, slice(periods)
    weights = np.array(clock.weights or [1.0] * periods)[first]
    minutes = weights * np.array(clock.period_minutes or [1.0] * periods)[first]
    return weights, minutes / minutes.sum()


def ranking(summary: Summary, flows: list[Panel], end_prices: list[Floats]) -> Spec:
    """Each period's congested branches, the largest rent first, as grid.js takes them.

    Few branches are congested at once, so this keeps every period where the map takes blocks.
    `end_prices` are those at each branch's first and second bus, by period.
    """
    flow, full, rent = (panel.mean(panel.values) for panel in flows[:3])
    period, branch = np.nonzero(full.T > 0)
    order = np.lexsort((-np.abs(rent[branch, period]), period))
    period, branch = period[order], branch[order]
    note = (
        "The spread is the price at the bus that power flows to, less the price at the bus that it "
        f"comes from. {stage_words(summary).rent} Click a row to find it on the map."
    )
    if len(period) > MOST_RANKED:
        most = max(MOST_RANKED // flow.shape[1], 1)
        kept = np.arange(len(period)) - np.searchsorted(period, period) < most
        period, branch = period[kept], branch[kept]
        note += f" To keep this page small, it lists the first {most:,}; flows.csv has them all."
    figures = [values[branch, period] for values in (flow, *end_prices, rent)]
    return {
        "starts": packed(np.searchsorted(period, np.arange(flow.shape[1] + 1)), "<i4"),
        "branch": packed(branch, "<i4"),
        "figures": packed(np.column_stack(figures)),
        "note": note,
    }


def over_the_run(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (flows := flow_panels(tables, summary)):
        return
    _, full, rent, *reverse = flows
    weights, of_time = time_shares(summary, full.periods)
    share, earned = full.mean(full.values) @ of_time, rent.mean(rent.values) @ weights
    if not (rows := [row for row in np.argsort(-earned) if share[row] > 0]):
        yield html.heading("Congestion", "No branch reaches a limit.")
        return
    names, starts, ends, limits = zip(*(full.labels[row] for row in rows), strict=True)
    power, of_rent = unit(summary, "power"), "rent" + unit(summary, "money")
    columns: Columns = {"branch": names, "from": starts, "to": ends}
    columns[f"limit{power}"] = [float(limit or "inf") for limit in limits]
    if reverse:
        columns[f"reverse limit{power}"] = reverse[0].values[rows, 0].tolist()
    columns |= {_AT_A_LIMIT: (100 * share[rows]).tolist(), of_rent: earned[rows].tolist()}
    caption = (
        f"{len(rows):,} of {len(share):,} branches reach a limit at some time in the run. "
        "In a loop, the others earn part of the rent too. Click a row to find it on the map."
    )
    decimals = {_AT_A_LIMIT: 0, of_rent: decimals_for(earned)}
    yield Table("Congestion", caption, "branches", columns, decimals, {"picks": "branch"})
