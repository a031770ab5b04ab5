"""Unfinished runs: what they committed, which one to resume, and naming the others."""

from collections.abc import Callable
from itertools import takewhile
from pathlib import Path

from gridbid.results import signatures
from gridbid.results.folder import ResultFolder, existing, numbered, read_summary
from iso_server.records import Outcome
from protocol.errors import InputError
from protocol.journal import Journal


def committed_any(folder: ResultFolder) -> bool:
    """Whether the run committed a period. If the journal cannot be read, assume that it did."""
    if not signatures.has_schema(folder.iso_journal):
        return False
    try:
        with Journal(folder.iso_journal) as journal:
            steps = range(min(journal.count(Outcome), 2))
            return any(journal.require(Outcome, step).slots for step in steps)
    except InputError:
        return True


def unfinished(base: Path) -> list[ResultFolder]:
    """Among `base`, `base-2` and so on, oldest first."""
    return [folder for folder in map(ResultFolder, existing(base)) if folder.unfinished()]


def to_resume(
    out: Path | None, base: Path, fits: Callable[[ResultFolder], bool]
) -> ResultFolder | None:
    """`out`, or else the latest unfinished run that `fits`, or else the latest folder."""
    if out is not None or not (folders := existing(base)):
        return ResultFolder(out) if out else None
    latest = ResultFolder([folders[-1], *takewhile(Path.exists, numbered(base))][-1])
    stopped = unfinished(base)
    if all(folder.path == latest.path for folder in stopped):
        return latest
    if _out_of_rounds(latest) and fits(latest):
        return latest
    return max(filter(fits, reversed(stopped)), key=committed_any, default=latest)


def _out_of_rounds(folder: ResultFolder) -> bool:
    try:
        return read_summary(folder.path).status == "not_cleared"
    except InputError:
        return False


def passed_over(chosen: ResultFolder, base: Path) -> list[str]:
    """A warning for each unfinished run beside the chosen one."""
    return [
        f"{folder.path} holds an unfinished run, which is left as it is. "
        f"To go on with it, use --resume --out {folder.path}."
        for folder in unfinished(base)
        if folder.path != chosen.path
    ]


def nothing_to_resume(folder: ResultFolder) -> str:
    return f"{folder.path} holds no run to resume, so this one starts from the beginning."


def replaced(folder: ResultFolder, *, resume: bool, overwrite: bool) -> list[str]:
    """A warning if an unfinished run is about to be replaced."""
    if overwrite and not resume and folder.unfinished():
        return [f"{folder.path} holds an unfinished run, which --overwrite replaces."]
    return []
