"""`gridbid paper`: the paper's figures and tables, measured anew."""

import csv
import io
from pathlib import Path

from matplotlib import rc_context

from gridbid.files.inventory import Inventory, head, is_regular, write_atomically
from gridbid.paper.claims import claims, tables
from gridbid.paper.figures import NAMES, STYLE, figures, svg
from gridbid.paper.measuring import Row, measure
from gridbid.report import check_replaceable, html
from gridbid.results import signatures
from gridbid.results.folder import REPORT
from gridbid.runs.launcher import Watcher
from protocol.errors import InputError

# Each file, with what an earlier release wrote near its start.
_FILES = {
    "claims.csv": b"claim,measured,holds\n",
    "tables.csv": b"table,scheme,published,",
    "runs.csv": b"seed,a,noise,scheme,status,",
    **{f"{name}.png": b"Matplotlib" for name in NAMES},
}


def _csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([rows[0], *(row.values() for row in rows)])
    return text.getvalue().encode()


def _inventory(folder: Path) -> Inventory:
    """Refuses if any file of the user's is in the way."""
    inventory = Inventory(folder, "paper")
    if not inventory.exists and b"<title>gridbid paper<" in head(folder / REPORT):
        marked = (folder / name for name, mark in _FILES.items() if mark in head(folder / name))
        inventory.adopt(filter(is_regular, marked))
    inventory.check(_FILES)
    check_replaceable(folder / REPORT)
    return inventory


def _table(rows: list[Row]) -> str:
    return html.table(list(rows[0]), [list(row.values()) for row in rows])


def regenerate(
    folder: Path, seeds: int, paths: int, watcher: Watcher, *, overwrite: bool
) -> list[Row]:
    """Returns the claims."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty; choose another --out, or add --overwrite")
    inventory = _inventory(folder)
    measured = measure(seeds, paths, watcher)
    verdicts, utilities = claims(measured), tables(measured)
    named = {"claims": verdicts, "tables": utilities, "runs": measured.comparisons}
    contents = {f"{name}.csv": _csv(rows) for name, rows in named.items()}
    parts = [
        _table(verdicts),
        html.heading("Tables I and II", "Total utility at a = 3."),
        _table(utilities),
    ]
    with rc_context(STYLE):
        for name, title, caption, figure in figures(measured):
            figure.savefig(image := io.BytesIO(), format="png", dpi=150)
            contents[f"{name}.png"] = image.getvalue()
            parts.append(html.figure(title, caption, svg(figure)))
    headline = f"The paper's claims, measured on {seeds} draws of its parameters"
    inventory.write(contents)
    check_replaceable(folder / REPORT)
    page = html.document("gridbid paper", headline, parts, failed=False)
    write_atomically(folder / REPORT, signatures.sealed(page))
    return verdicts
