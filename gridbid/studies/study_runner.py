"""Holds a study's runs, here or on a cluster, and sets their results side by side."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridbid.files.inventory import write_atomically
from gridbid.report import wording, write_report
from gridbid.report.wording import Row
from gridbid.results import resuming, signatures
from gridbid.results.folder import SUMMARY, ResultFolder, existing, read_summary
from gridbid.results.settlement_table import OF_PATHS, TABLE
from gridbid.results.summary import StudySummary, Summary
from gridbid.results.summary_entries import MarketFacts
from gridbid.results.tables import Tables
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Noting, Quiet, Watcher
from gridbid.scenario.document import BuiltScenario
from gridbid.studies import comparison_tables
from gridbid.studies.cases import Case
from gridbid.studies.comparison_tables import BAD_INPUT, Parts, Unwritten
from protocol.errors import InputError
from protocol.journal import JournalError

MOST_ANNOUNCED = 3  # Runs with bad input that are named before the others begin.


def _done(folder: Path, options: runner.Options) -> Summary | None:
    """The summary of a run that a resumed study need not hold again."""
    if not (options.resume and signatures.is_summary(folder / SUMMARY)):
        return None
    if not isinstance(summary := read_summary(folder), Summary):
        return None
    read = [TABLE, *["paths"] * bool(summary.paths), *[OF_PATHS] * summary.kind_of_mode.replays]
    whole = summary.status == "cleared" and all((folder / f"{name}.csv").exists() for name in read)
    return summary if whole or summary.status == "infeasible" else None


def _attempt(
    built: BuiltScenario,
    folder: Path,
    options: runner.Options,
    fork_server: ForkServer,
    watcher: Watcher,
) -> Summary:
    results = ResultFolder(folder)
    if options.resume and not results.has_journal():
        options = replace(options, resume=False, overwrite=True)
    try:
        return runner.run(built, results, options, fork_server, watcher)
    except JournalError:  # The disk would fail every other run too.
        raise
    except InputError as error:
        return Unwritten(status=BAD_INPUT, reason=str(error))


def _on_worker(built: BuiltScenario, options: runner.Options) -> tuple[Summary, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch, options.fork_server() as fork_server:
        summary = _attempt(built, Path(scratch), options, fork_server, Quiet())
        return summary, {p.name: p.read_bytes() for p in Path(scratch).iterdir() if p.is_file()}


def _shares(case: Case, workers: int) -> Iterator[tuple[str, BuiltScenario]]:
    """A case's paths, divided among the workers. A path's draws depend only on its number."""
    if isinstance(case.scenario, InputError):
        return
    settings = case.scenario.settings
    parts = min(workers, settings.paths) if case.scenario.mode.has_paths else 1
    for part in range(parts):
        first, end = (settings.first_path + settings.paths * k // parts for k in (part, part + 1))
        share = settings.model_copy(update={"first_path": first, "paths": end - first})
        name = f"{case.folder}/paths-{first}-{end - 1}" if parts > 1 else case.folder
        yield name, replace(case.scenario, settings=share)


def _spread(cases: Sequence[Case], out: Path, options: runner.Options) -> Iterator[Parts]:
    from gridbid.runs.cluster import connect

    assert options.cluster
    client, workers = connect(options.cluster)
    local = replace(options, cluster=None, resume=False)

    def submit(name: str, built: BuiltScenario) -> tuple[str, Any]:
        kept = _done(out / name, options)
        return name, kept or client.submit(_on_worker, built, local, pure=False)

    with client:
        submitted = [[submit(*share) for share in _shares(case, len(workers))] for case in cases]
        for parts in submitted:
            done = []
            for name, future in parts:
                if isinstance(future, Summary):
                    done.append((future, out / name))
                    continue
                ResultFolder(out / name).discard()  # What an interrupted study left of it.
                try:
                    summary, files = future.result()
                except Exception as error:  # Such as a task that killed each worker that tried it.
                    reason = f"it failed on the cluster: {type(error).__name__}: {error!s:.200}"
                    summary, files = Unwritten(status="interrupted", reason=reason), {}
                # The inventory comes first, so that a kill leaves no file that it does not list.
                # The summary comes last, since it marks the run as finished.
                for file, data in sorted(files.items(), key=lambda f: (f[0] == SUMMARY, f[0])):
                    (out / name).mkdir(parents=True, exist_ok=True)
                    write_atomically(out / name / Path(file).name, data)
                done.append((summary, out / name))
            yield done


def _here(
    cases: Sequence[Case], out: Path, options: runner.Options, watcher: Watcher
) -> Iterator[Parts]:
    with ExitStack() as stack:
        fork_server, names = None, wording.run_names([case.labels for case in cases])
        for number, (case, name) in enumerate(zip(cases, names, strict=True), 1):
            if isinstance(case.scenario, InputError):
                yield []
                continue
            summary = _done(out / case.folder, options)
            watcher.note(f"Run {number} of {len(cases)}{' is kept' * bool(summary)}: {name}")
            if summary:
                yield [(summary, out / case.folder)]
                continue
            if fork_server is None or fork_server.closed:
                fork_server = stack.enter_context(options.fork_server(reusable=True))
            summary = _attempt(case.scenario, out / case.folder, options, fork_server, watcher)
            if summary.stopped_by_user:
                raise KeyboardInterrupt
            yield [(summary, out / case.folder)]


def _finished(
    cases: Sequence[Case], out: Path, options: runner.Options, watcher: Watcher
) -> Iterator[tuple[Row, list[str], Parts]]:
    """Each case's row, notes and results."""
    finished = (
        _spread(cases, out, options) if options.cluster else _here(cases, out, options, watcher)
    )
    for case, parts in zip(cases, finished, strict=True):
        row = comparison_tables.figures(case, parts)
        notes = [*filter(None, [row["reason"]]), *(n for s, _ in parts for n in s.notes)]
        yield row, list(dict.fromkeys(notes)), parts


def run_cases(
    cases: Sequence[Case], out: Path, options: runner.Options, watcher: Watcher
) -> list[Row]:
    """One row a case. Each case's own results go to a folder in `out`."""
    return [row for row, *_ in _finished(cases, out, options, watcher)]


def _labelled(cases: Sequence[Case], notes: Sequence[list[str]]) -> Iterator[str]:
    """A note that only some runs have is prefixed with the name of its run."""
    common = set.intersection(*map(set, notes))
    for label, own in zip(wording.run_names([case.labels for case in cases]), notes, strict=True):
        yield from (note if note in common else f"{label}: {note}" for note in own)


def _digests(cases: Sequence[Case]) -> dict[str, str]:
    return {case.folder: case.digest() for case in cases}


def _begun(folder: ResultFolder) -> dict[str, str] | None:
    """The digests of the study in this folder, if it holds one."""
    summary = read_summary(folder.path) if signatures.is_study(folder.path / SUMMARY) else None
    return summary.runs if isinstance(summary, StudySummary) else None


def to_resume(cases: Sequence[Case], base: Path) -> ResultFolder | None:
    """The latest of `base`, `base-2` and so on that holds this study."""
    digests = _digests(cases)
    for folder in map(ResultFolder, reversed(existing(base))):
        with suppress(InputError):
            if _begun(folder) == digests:
                return folder
    return None


def _resumes(folder: ResultFolder, digests: dict[str, str], watcher: Watcher) -> bool:
    if (begun := _begun(folder)) is None:
        watcher.warn(resuming.nothing_to_resume(folder))
    elif begun != digests:
        raise InputError(
            f"cannot resume: {folder.path} holds another study, or its scenario, values or options "
            "have changed; undo the change, or choose another --out"
        )
    return begun is not None


def record(
    cases: Sequence[Case], folder: ResultFolder, options: runner.Options, watcher: Noting
) -> list[Row]:
    """Run the cases, and write their tables and a report. `watcher` has the notes so far."""
    runs, digests = [f"runs/{case.folder}" for case in cases], _digests(cases)
    resume = options.resume and _resumes(folder, digests, watcher)
    for warning in resuming.replaced(folder, resume=resume, overwrite=options.overwrite):
        watcher.warn(warning)
    built = next(case.scenario for case in cases if isinstance(case.scenario, BuiltScenario))
    units = MarketFacts(power_unit=built.market.power_unit, currency=built.market.currency)
    summary = StudySummary(
        status="interrupted", input=built.source, market=units, runs=digests, comparison=[]
    )
    with folder.claimed(
        resume=resume,
        overwrite=options.overwrite,
        tables=comparison_tables.TABLES,
        runs=runs,
        report=options.report,
    ):
        # The claim has moved any earlier study's runs away.
        each = replace(options, overwrite=False, resume=resume)
        for case in [t for t in cases if isinstance(t.scenario, InputError)][:MOST_ANNOUNCED]:
            watcher.note(f"{wording.run_name(case.labels)} will not run: {case.scenario}")
        try:
            folder.write_summary(summary)
            finished = _finished(cases, folder.path / "runs", each, watcher.watcher)
            rows, notes, results = map(list, zip(*finished, strict=True))
            rows = comparison_tables.aligned(rows)
            if all(row["status"] == BAD_INPUT for row in rows):
                raise InputError(rows[0]["reason"])
        except (InputError, OSError):
            if not any(any((folder.path / run).rglob(SUMMARY)) for run in runs):
                folder.undo()
            raise
        except KeyboardInterrupt:
            watcher.warn(f"Stopped. To go on with it, add --resume --out {folder.path}.")
            raise
        for note in dict.fromkeys(_labelled(cases, notes)):
            watcher.warn(note)
        with Tables(folder.inventory()) as tables:
            comparison_tables.write(tables, cases, rows, results)
        comparison_tables.conclude(summary, rows, watcher.notes)
        folder.write_summary(summary)
    if options.report:
        write_report(folder.path)
    return rows
