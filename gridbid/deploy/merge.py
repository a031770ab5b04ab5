"""Brings the journals of separate parties together as one result."""

import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from agent_client.ledger import LedgerHeader
from gridbid.deploy import history
from gridbid.files.inventory import Inventory
from gridbid.report.advice import other_notes, with_notes
from gridbid.results.folder import ResultFolder, read_summary
from gridbid.results.summary import AgentSummary, Summary
from gridbid.results.writer import write_results
from iso_server.records import RunHeader
from protocol.errors import InputError
from protocol.journal import Journal


def _copy(journal: Path, to: Path) -> Path:
    """With its write-ahead log, which holds the last records of a party that was killed."""
    for suffix in ("", "-wal"):
        if (part := journal.with_name(journal.name + suffix)).exists():
            (copy := to.with_name(to.name + suffix)).touch(0o600)
            shutil.copyfile(part, copy)
    return to


def _found(sources: Sequence[Path], pattern: str) -> list[Path]:
    paths = {path.resolve() for source in sources for path in source.rglob(f"journal/{pattern}")}
    return sorted(paths, key=lambda path: path.stat().st_mtime)


def _notes(journal: Path) -> list[str]:
    """What the party of this journal was warned of. Its advice was for its part alone."""
    with suppress(InputError, KeyError):
        summary = read_summary(journal.parents[1])
        if isinstance(summary, AgentSummary):
            return [f"{summary.agent}: {note}" for note in summary.notes]
        return other_notes(summary) if isinstance(summary, Summary) else []
    return []


def _split(iso_journal: Path) -> Inventory | None:
    """The split that this ISO's folder is in, unless that was made after the run."""
    for folder in iso_journal.parents[3:4]:
        split = Inventory(folder, "split")
        if split.exists and split.path.stat().st_mtime <= iso_journal.stat().st_mtime:
            return split
    return None


def merge(sources: Sequence[Path], results: ResultFolder) -> Summary:
    """The latest run that the sources hold. `results` must be claimed."""
    for source in sources:
        if not source.is_dir():
            raise InputError(f"{source} is not a folder; check the path")
    isos, ledgers = _found(sources, "iso.sqlite"), _found(sources, "host-*.sqlite")
    # An earlier merge holds copies, which must not pass for the latest run.
    isos = [path for path in isos if not any(path.parent.glob("host-*"))] or isos
    if not isos:
        raise InputError("no journal of the ISO is among these folders; add the ISO's results")
    with Journal(_copy(isos[-1], results.iso_journal)) as journal:
        header = journal.require(RunHeader)
    run, split = header.journal, _split(isos[-1])
    latest: dict[str, Path] = {}
    notes = [*(split.notes if split else []), *_notes(isos[-1])]
    with tempfile.TemporaryDirectory() as scratch:
        for number, path in enumerate(ledgers):
            with Journal(_copy(path, Path(scratch, str(number)))) as journal:
                if (owner := journal.read(LedgerHeader)) and owner.journal == run:
                    latest[owner.agents[0]] = journal.path
                    notes += _notes(path)
        copies = [_copy(path, results.host_journal(k)) for k, path in enumerate(latest.values())]
    if not copies:
        raise InputError(f"no agent's ledger here is from the run in {isos[-1]}; add their results")
    observed = None
    if split and history.FILE in split.files:
        observed = history.read(split.folder, header.market.periods)
    summary = write_results(results, copies, observed_price=observed)
    if summary is None:
        raise InputError(f"{isos[-1]} holds no run")
    results.write_summary(summary := with_notes(summary, notes))
    return summary
