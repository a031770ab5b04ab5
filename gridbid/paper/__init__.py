"""`gridbid paper`: the paper's figures and tables, measured anew."""

from pathlib import Path

from gridbid.launch.launcher import Watcher
from gridbid.paper.claims import claims, tables
from gridbid.paper.figures import figures
from gridbid.paper.measuring import Row, measure
from gridbid.report import html
from gridbid.report.charts import styled, svg
from gridbid.results.folder import write_atomically
from gridbid.results.tables import Tables
from protocol.errors import InputError


def _table(rows: list[Row]) -> str:
    return html.table(list(rows[0]), [list(row.values()) for row in rows])


def regenerate(
    folder: Path, seeds: int, paths: int, watcher: Watcher, *, overwrite: bool
) -> list[Row]:
    """Returns the claims."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty; choose another --out, or add --overwrite")
    measured = measure(seeds, paths, watcher)
    verdicts, utilities = claims(measured), tables(measured)
    with Tables(folder) as files:
        for name, rows in (
            ("claims", verdicts),
            ("tables", utilities),
            ("runs", measured.comparisons),
        ):
            files.add(name, list(rows[0]), (list(row.values()) for row in rows))
    parts = [
        _table(verdicts),
        html.heading("Tables I and II", "Total utility at a = 3."),
        _table(utilities),
    ]
    with styled():
        for name, title, caption, figure in figures(measured):
            figure.savefig(folder / f"{name}.png", dpi=150)
            parts.append(html.figure(title, caption, svg(figure)))
    headline = f"The paper's claims, measured on {seeds} draws of its parameters"
    write_atomically(
        folder / "report.html", html.document("gridbid paper", headline, parts, failed=False)
    )
    return verdicts
