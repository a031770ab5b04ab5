"""report.html: one page, made from a folder of results, that opens offline."""

from pathlib import Path

from gridbid.results.folder import read_summary, write_atomically
from protocol.errors import InputError


def write_report(folder: Path, path: Path | None = None) -> Path:
    summary = read_summary(folder)
    from gridbid.report import sections

    try:
        text = sections.page(folder, summary)
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{folder}: its files are not as gridbid wrote them ({type(error).__name__}: {error})"
        ) from error
    path = path or folder / "report.html"
    write_atomically(path, text)
    return path
