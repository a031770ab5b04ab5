"""What the report says, in order."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from gridbid.report import (
    agents,
    aggregators,
    analysis,
    commitment,
    comparison,
    congestion,
    feeder,
    flexibility,
    html,
    market,
    market_power,
    network,
    parts,
    products,
    sites,
    transfers,
    two_settlement,
    wording,
    zones,
)
from gridbid.report.advice import advice, other_notes
from gridbid.report.data import ResultTables
from gridbid.report.figures import figures
from gridbid.report.parts import Part
from gridbid.results.summary import AgentSummary, AnySummary, StudySummary, Summary
from gridbid.results.tables import Written

MOST_SHOWN_BYTES = 2**23  # Of tables, for a report in a notebook.
_OF_A_RUN = (
    *(market.imbalance, two_settlement.sections, zones.prices, market.prices, market.dispatch),
    *(aggregators.members_prices, feeder.sections, analysis.prices, analysis.by_group),
    *(network.network_map, zones.who_was_moved, agents.lookup, market.states, commitment.sections),
    *(products.shortfalls, products.reserve_prices, products.holdings, products.emissions),
    *(congestion.over_the_run, agents.settlement, aggregators.settlement, sites.spread),
    *(transfers.who_pays_whom, commitment.search, market.convergence),
)


def _run(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    yield html.table([], [*figures(summary)])
    if (summary.welfare or 0) < 0:
        yield html.paragraph(
            "Welfare is utility less cost. Serving a plain load adds no utility, "
            "so it is often negative.",
            muted=True,
        )
    yield from map(html.paragraph, advice(summary))
    yield html.notes(other_notes(summary))
    if summary.auctions is not None:
        drawn = [part for section in _OF_A_RUN for part in section(tables, summary)]
        if paths := tables.fewest_paths():
            yield html.paragraph(
                f"To keep this page quick, some charts cover only the first "
                f"{wording.counted(paths, 'path')}. The figures and the CSV files cover them all."
            )
        yield from drawn


def contents(
    tables: ResultTables, summary: AnySummary, home: Path | None = None
) -> tuple[str, Iterable[Part]]:
    """The headline and the parts, of a run, a study or one agent's ledger.

    `home` is the folder that the page will be in. Without one, it has no links.
    """
    if isinstance(summary, StudySummary):
        runs = comparison.sections(tables, summary, home)
        if moved := summary.flexibility:
            own = flexibility.sections(tables, summary, moved)
            return flexibility.headline(summary, moved), chain(own, runs)
        if (found := summary.market_power) is None:
            return comparison.headline(summary), runs
        own = market_power.sections(tables, summary, found)
        return market_power.headline(summary, found), chain(own, runs)
    if isinstance(summary, AgentSummary):
        rows = [[k, wording.cell(value)] for k, value in summary.as_dict().items() if k != "notes"]
        return f"The ledger of {summary.agent}", [html.table([], rows), html.notes(summary.notes)]
    return wording.outcome(summary), _run(tables, summary)


def page(
    folder: Path, summary: AnySummary, home: Path | None = None, written: Written | None = None
) -> str:
    title = " · ".join(filter(None, ["gridbid", Path(summary.input).name]))
    headline, lazily = contents(tables := ResultTables(folder, written), summary, home)
    found = list(lazily)
    clock = tables.clock(summary.market)
    return parts.page(title, headline, found, clock, failed=summary.failed)


def for_notebook(folder: Path, summary: AnySummary) -> str:
    """The report in a frame, or only its headline and figures if it would bloat a notebook."""
    headline = contents(ResultTables(folder), summary)[0]
    if sum(path.stat().st_size for path in folder.glob("*.csv")) <= MOST_SHOWN_BYTES:
        return html.paragraph(headline) + html.frame(page(folder, summary))
    table = html.table([], [*figures(summary)]) if isinstance(summary, Summary) else ""
    advice = html.paragraph("It is too large to show here. Use .plot() or .report().")
    return html.paragraph(headline) + table + advice
