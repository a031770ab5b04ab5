"""What the report says, in order."""

from collections.abc import Iterator
from pathlib import Path

from gridbid.report import (
    agents,
    commitment,
    comparison,
    congestion,
    html,
    market,
    network,
    parts,
    products,
    two_settlement,
)
from gridbid.report.data import ResultTables
from gridbid.report.market import Summary
from gridbid.report.parts import Part
from gridbid.results import wording
from gridbid.results.figures import figures
from gridbid.results.notes import beside_advice

MOST_SHOWN_BYTES = 2**23  # Of tables, for a report in a notebook.
_OF_A_RUN = (
    *(market.imbalance, two_settlement.sections, market.prices, market.dispatch),
    *(network.network_map, agents.lookup, market.states),
    *(commitment.who_is_on, commitment.pricing_rules),
    *(products.shortfalls, products.reserve_prices, products.holdings, products.emissions),
    *(congestion.over_the_run, agents.settlement, commitment.search, market.convergence),
)


def _run(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    yield html.table([], figures(summary))
    if (summary["welfare"] or 0) < 0:
        yield html.paragraph(
            "Welfare is utility less cost. Serving a plain load adds no utility, "
            "so it is often negative.",
            muted=True,
        )
    yield from map(html.paragraph, wording.advice(summary))
    yield html.notes(beside_advice(summary))
    if "auctions" in summary:
        drawn = [part for section in _OF_A_RUN for part in section(tables, summary)]
        if paths := tables.fewest_paths():
            yield html.paragraph(
                f"To keep this page quick, some charts cover only the first "
                f"{wording.counted(paths, 'path')}. The figures and the CSV files cover them all."
            )
        yield from drawn


def _ledger(summary: Summary) -> Iterator[Part]:
    shown = [key for key in summary if key not in ("format_version", "notes")]
    yield html.table([], [[key, wording.cell(summary[key])] for key in shown])
    yield html.notes(summary.get("notes", []))


def contents(
    tables: ResultTables, summary: Summary, home: Path | None = None
) -> tuple[str, Iterator[Part]]:
    """The headline and the parts, of a run, a study or one agent's ledger.

    `home` is the folder that the page will be in. Without one, it has no links.
    """
    if "comparison" in summary:
        return comparison.headline(summary), comparison.sections(tables, summary, home)
    if "agent" in summary:
        return f"The ledger of {summary['agent']}", _ledger(summary)
    return wording.outcome(summary), _run(tables, summary)


def page(folder: Path, summary: Summary, home: Path | None = None) -> str:
    title = " · ".join(filter(None, ["gridbid", Path(summary.get("input", "")).name]))
    headline, lazily = contents(tables := ResultTables(folder), summary, home)
    found = list(lazily)
    clock = tables.clock(summary.get("market", {}))
    return parts.page(title, headline, found, clock, failed=wording.failed(summary))


def for_notebook(folder: Path, summary: Summary) -> str:
    """The report in a frame, or only its headline and figures if it would bloat a notebook."""
    headline = contents(ResultTables(folder), summary)[0]
    if sum(path.stat().st_size for path in folder.glob("*.csv")) <= MOST_SHOWN_BYTES:
        return html.paragraph(headline) + html.frame(page(folder, summary))
    table = html.table([], figures(summary)) if "mode" in summary else ""
    advice = html.paragraph("It is too large to show here. Use .plot() or .report().")
    return html.paragraph(headline) + table + advice
