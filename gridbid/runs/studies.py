"""Several runs side by side: modes on one scenario, or a sweep over its fields."""

import copy
import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from gridbid.files.inventory import write_atomically
from gridbid.files.validation import suggest
from gridbid.results import resuming, wording
from gridbid.results.folder import SUMMARY, ResultFolder
from gridbid.results.notes import Notes
from gridbid.results.paths import mean_and_error
from gridbid.results.tables import Tables, records, safe
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Noting, Quiet, Watcher
from gridbid.scenario import building
from gridbid.scenario.document import Draft, Scenario
from iso_server.modes import MODES, to_compare
from protocol.errors import InputError
from protocol.journal import JournalError

Row = dict[str, Any]
Parts = list[tuple[Row, Path]]  # A trial's summaries and folders, one for each share of its paths.
BAD_INPUT = "bad_input"
MAX_TRIALS = 10_000
FIGURES = (
    "status",
    "welfare",
    "path_welfare",
    "standard_error",
    "price_mean",
    "price_variance",
    "rounds",
    "reason",
)


@dataclass(frozen=True)
class Trial:
    folder: str
    labels: Row
    scenario: Scenario | InputError  # Or why it cannot be built.


def _built(draft: Draft, flags: Mapping[str, Any]) -> Scenario | InputError:
    try:
        with (logged := Notes()).from_log():
            built = building.build(draft, flags)
    except InputError as error:
        return error
    return replace(built, notes=[*built.notes, *logged])


def _not_all_bad(trials: list[Trial]) -> list[Trial]:
    refusals = [trial.scenario for trial in trials if isinstance(trial.scenario, InputError)]
    if len(refusals) == len(trials):
        raise refusals[0]
    return trials


def modes(
    draft: Draft, names: Sequence[str] | None, flags: Mapping[str, Any], watcher: Watcher
) -> list[Trial]:
    """Without `names`, every mode that can serve the scenario."""
    own = market.get("mode") if isinstance(market := draft.document.get("market"), dict) else None
    wanted = names or to_compare(own, public_chain="uncertainty" in draft.document)
    trials = []
    for trial in _not_all_bad(
        [Trial(m, {"mode": m}, _built(draft, {**flags, "mode": m})) for m in dict.fromkeys(wanted)]
    ):
        if isinstance(trial.scenario, InputError):
            if trial.folder not in MODES:
                raise trial.scenario
            if not names:
                watcher.warn(f"Skipping {trial.folder}: {str(trial.scenario).splitlines()[0]}")
                continue
        trials.append(trial)
    return trials


def _sweepable(document: Row, keys: Iterable[str]) -> dict[str, Any]:
    """Tables by the name that a key gives them. An agent's name wins over a reserve's."""

    def named(section: str) -> dict[str, Any]:
        tables = document.get(section)
        listed = tables if isinstance(tables, list) else []
        return {str(table.get("name")): table for table in listed if isinstance(table, dict)}

    reserves, agents = named("reserves"), named("agents")
    if "emissions" not in agents and any(key.rpartition(".")[0] == "emissions" for key in keys):
        document["emissions"] = {}  # A swept price stands in for a cap, and a cap for a price.
    offers = {
        f"{agent}.reserves.{name}": offer
        for agent, table in agents.items()
        if isinstance(table.get("reserves"), dict)
        for name, offer in table["reserves"].items()
    }
    inner = {
        f"{agent}.{key}": table[key]
        for agent, table in agents.items()
        for key in ("outputs", "commitment")
        if key in table
    }
    return {
        **offers,
        **inner,
        **reserves,
        **{f"reserves.{name}": table for name, table in reserves.items()},
        **({"emissions": document["emissions"]} if "emissions" in document else {}),
        **agents,
        "market": document.get("market", {}),
    }


def sweep(
    draft: Draft, values: Mapping[str, Sequence[Any]], flags: Mapping[str, Any]
) -> list[Trial]:
    """Every combination. A key names a table and one of its fields, as `market.periods`."""
    for key, listed in values.items():
        if not isinstance(listed, list):
            raise InputError(f"the values of {key!r} must be a list, such as [{listed!r}]")
    if not 0 < (count := prod(map(len, values.values()))) <= MAX_TRIALS:
        raise InputError(f"this sweep has {count:,} runs; give 1 to {MAX_TRIALS:,}")
    trials = []
    for number, chosen in enumerate(product(*values.values()), 1):
        document, labels = copy.deepcopy(draft.document), dict(zip(values, chosen, strict=True))
        tables = _sweepable(document, values)
        for key, value in labels.items():
            owner, _, field = key.rpartition(".")
            if not isinstance(table := tables.get(owner), dict):
                raise InputError(
                    f"cannot set {key!r}: write AGENT.FIELD, RESERVE.FIELD, emissions.FIELD or "
                    "market.FIELD; "
                    f"{suggest(owner, tables)}"
                )
            if owner == "market" and field in flags:
                raise InputError(f"{key} is both swept and set by an option; keep one of the two")
            table[field] = value
        built = _built(replace(draft, document=document), flags)
        trials.append(Trial(f"run-{number}", labels, built))
    return _not_all_bad(trials)


def _failure(status: str, reason: object) -> Row:
    """In place of the summary of a run that wrote none."""
    return {"status": status, "rounds": None, "error": str(reason), "notes": []}


def _attempt(
    built: Scenario,
    folder: Path,
    options: runner.Options,
    fork_server: ForkServer,
    watcher: Watcher,
) -> Row:
    try:
        return runner.run(built, ResultFolder(folder), options, fork_server, watcher)
    except JournalError:  # The disk would fail every other run too.
        raise
    except InputError as error:
        return _failure(BAD_INPUT, error)


def _on_worker(built: Scenario, options: runner.Options) -> tuple[Row, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch, ForkServer() as fork_server:
        summary = _attempt(built, Path(scratch), options, fork_server, Quiet())
        return summary, {p.name: p.read_bytes() for p in Path(scratch).iterdir() if p.is_file()}


def _shares(trial: Trial, workers: int) -> Iterator[tuple[str, Scenario]]:
    """A trial's paths, divided among the workers. A path's draws depend only on its number."""
    if isinstance(trial.scenario, InputError):
        return
    settings = trial.scenario.settings
    parts = min(workers, settings.paths) if trial.scenario.mode.has_paths else 1
    for part in range(parts):
        first, end = (settings.first_path + settings.paths * k // parts for k in (part, part + 1))
        share = settings.model_copy(update={"first_path": first, "paths": end - first})
        name = f"{trial.folder}/paths-{first}-{end - 1}" if parts > 1 else trial.folder
        yield name, replace(trial.scenario, settings=share)


def _spread(trials: Sequence[Trial], out: Path, options: runner.Options) -> Iterator[Parts]:
    from gridbid.runs.cluster import connect

    assert options.cluster
    client, workers = connect(options.cluster)
    local = replace(options, cluster=None)
    with client:
        submitted = [
            [
                (name, client.submit(_on_worker, built, local, pure=False))
                for name, built in _shares(t, len(workers))
            ]
            for t in trials
        ]
        for parts in submitted:
            done = []
            for name, future in parts:
                try:
                    summary, files = future.result()
                except Exception as error:  # Such as a task that killed each worker that tried it.
                    reason = f"it failed on the cluster: {type(error).__name__}: {error!s:.200}"
                    summary, files = _failure("interrupted", reason), {}
                # The inventory sorts first, so that a kill leaves no file that it does not list.
                for file, data in sorted(files.items()):
                    (out / name).mkdir(parents=True, exist_ok=True)
                    write_atomically(out / name / Path(file).name, data)
                done.append((summary, out / name))
            yield done


def _here(
    trials: Sequence[Trial], out: Path, options: runner.Options, watcher: Watcher
) -> Iterator[Parts]:
    with ExitStack() as stack:
        fork_server = None
        for trial in trials:
            if isinstance(trial.scenario, InputError):
                yield []
                continue
            if fork_server is None or fork_server.closed:
                fork_server = stack.enter_context(ForkServer(reusable=True))
            summary = _attempt(trial.scenario, out / trial.folder, options, fork_server, watcher)
            if summary.get("reason") == wording.CTRL_C:
                raise KeyboardInterrupt
            yield [(summary, out / trial.folder)]


def _product_figures(parts: Parts) -> Row:
    """Means over the shares of a trial's paths, for whichever products it has."""
    figures = []
    for summary, _ in parts:
        own = {f"reserve_price_{r['name']}": r["mean_price"] for r in summary.get("reserves", [])}
        if emissions := summary.get("emissions"):
            own |= {"total_emissions": emissions["total"], "emissions_price": emissions["price"]}
        figures.append(own)
    weights = [max(summary.get("paths", {}).get("count", 1), 1) for summary, _ in parts]
    return {
        key: sum(w * own[key] for w, own in zip(weights, figures, strict=True)) / sum(weights)
        for key, value in figures[0].items()
        if value is not None
    }


def _row(trial: Trial, parts: Parts) -> Row:
    """Welfare is for the whole market's length, also in free-storage, so that modes compare."""
    row: Row = trial.labels | dict.fromkeys(FIGURES)
    if isinstance(trial.scenario, InputError):
        return row | {"status": BAD_INPUT, "reason": str(trial.scenario)}
    summary = next((s for s, _ in parts if s["status"] != "cleared"), parts[0][0])
    row["status"] = summary["status"]
    if "error" in summary:
        return row | {"reason": summary["error"]}
    row["rounds"] = sum(s["rounds"] or 0 for s, _ in parts)
    if summary["status"] != "cleared":
        return row | {"reason": wording.outcome(summary)}
    row |= {key: summary[key] for key in ("welfare", "price_mean", "price_variance")}
    row |= _product_figures(parts)
    if trial.scenario.mode.stationary:
        row["welfare"] *= trial.scenario.market.periods
    paths: list[Row] = []
    for _, folder in parts:
        if "paths" in summary:
            paths += records(folder, "paths")
    if paths:
        means = {
            k: mean_and_error([float(p[k]) for p in paths])
            for k in ("welfare", "price_mean", "price_variance")
        }
        row |= {
            "path_welfare": means["welfare"]["mean"],
            "standard_error": means["welfare"]["standard_error"],
        }
        row |= {key: means[key]["mean"] for key in ("price_mean", "price_variance")}
        if trial.scenario.mode.rolling:
            row["welfare"] = row["path_welfare"]
    return row


def _finished(
    trials: Sequence[Trial], out: Path, options: runner.Options, watcher: Watcher
) -> Iterator[tuple[Row, list[str]]]:
    """Each trial's row and notes."""
    finished = (
        _spread(trials, out, options) if options.cluster else _here(trials, out, options, watcher)
    )
    for trial, parts in zip(trials, finished, strict=True):
        row = _row(trial, parts)
        notes = [*filter(None, [row["reason"]]), *(n for s, _ in parts for n in s["notes"])]
        yield row, list(dict.fromkeys(notes))


def run_trials(
    trials: Sequence[Trial], out: Path, options: runner.Options, watcher: Watcher
) -> list[Row]:
    """One row a trial. Each trial's own results go to a folder in `out`."""
    return [row for row, _ in _finished(trials, out, options, watcher)]


def _labelled(trials: Sequence[Trial], notes: Sequence[list[str]]) -> Iterator[str]:
    """A note that not every run has says whose it is."""
    common = set.intersection(*map(set, notes))
    for trial, own in zip(trials, notes, strict=True):
        label = ", ".join(f"{key} = {value!s:.60}" for key, value in trial.labels.items())
        yield from (note if note in common else f"{label}: {note}" for note in own)


def _storable(value: Any) -> Any:
    """JSON has no infinity, date or class, which a swept value can be."""
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return str(value)
    return value


def record(
    trials: Sequence[Trial], folder: ResultFolder, options: runner.Options, watcher: Noting
) -> list[Row]:
    """Run the trials, and write comparison.csv and a report. `watcher` has the notes so far."""
    for warning in resuming.replaced(folder, resume=False, overwrite=options.overwrite):
        watcher.warn(warning)
    runs = [f"runs/{trial.folder}" for trial in trials]
    with folder.claimed(
        overwrite=options.overwrite, tables=["comparison"], runs=runs, report=options.report
    ):
        each = replace(options, overwrite=False)  # The claim has moved the earlier runs away.
        try:
            finished = _finished(trials, folder.path / "runs", each, watcher.watcher)
            rows, notes = map(list, zip(*finished, strict=True))
            columns = dict.fromkeys(key for row in rows for key in row)
            rows = [columns | row for row in rows]
            if all(row["status"] == BAD_INPUT for row in rows):
                raise InputError(rows[0]["reason"])
        except (InputError, OSError):
            if not any(any((folder.path / run).rglob(SUMMARY)) for run in runs):
                folder.undo()
            raise
        for note in dict.fromkeys(_labelled(trials, notes)):
            watcher.warn(note)
        with Tables(folder.inventory()) as tables:
            cells = ([safe(v) if isinstance(v, str) else v for v in row.values()] for row in rows)
            tables.add("comparison", [safe(key) for key in rows[0]], cells)
        source = next(t.scenario.source for t in trials if isinstance(t.scenario, Scenario))
        folder.write_summary(
            {
                "status": next((r["status"] for r in rows if r["status"] != "cleared"), "cleared"),
                "input": source,
                "comparison": [{k: _storable(v) for k, v in row.items()} for row in rows],
                "notes": [*watcher.notes, *wording.comparison_notes(rows)],
            }
        )
    if options.report:
        from gridbid.report import write_report

        write_report(folder.path)
    return rows
