"""report.html: one page, made from a folder of results, that opens offline."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gridbid.files.inventory import is_regular, not_ours, write_atomically
from gridbid.results import signatures
from gridbid.results.folder import REPORT, read_summary
from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.results.tables import Written


def check_replaceable(path: Path) -> None:
    empty = is_regular(path) and not path.stat().st_size
    if os.path.lexists(path) and not empty and not signatures.is_report(path):
        raise not_ours(path, "write the report elsewhere")


def write_report(folder: Path, path: Path | None = None, written: "Written | None" = None) -> Path:
    """`written` are tables of the folder that are still in memory."""
    summary = read_summary(folder)
    beside_results = path is None
    check_replaceable(path := path or folder / REPORT)
    from gridbid.report import sections, study_runs

    try:
        # A study's page links to its runs' reports, which --no-report and the API leave out.
        for run in study_runs.without_report(folder, summary) if beside_results else ():
            with suppress(InputError):
                write_report(run)
        text = sections.page(folder, summary, path.parent, written)
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{folder}: its files are not as gridbid wrote them ({type(error).__name__}: {error})"
        ) from error
    write_atomically(path, signatures.sealed(text))
    return path
