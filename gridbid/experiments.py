"""Several runs side by side: modes on one scenario, or a sweep over its fields."""

import copy
import csv
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from gridbid import runner, scenario
from gridbid.complaints import suggest
from gridbid.launch.launcher import Quiet, Watcher
from gridbid.launch.nursery import Nursery
from gridbid.results import wording
from gridbid.results.folder import ResultFolder
from gridbid.results.paths import mean_and_error
from gridbid.results.tables import Tables, safe
from gridbid.scenario import Draft, Scenario
from iso_server.settings import ROLLING
from protocol.errors import InputError

Row = dict[str, Any]
MOST_TRIALS = 10_000
FIGURES = (
    "status",
    "welfare",
    "path_welfare",
    "standard_error",
    "price_mean",
    "price_variance",
    "rounds",
)


@dataclass(frozen=True)
class Trial:
    folder: str
    labels: Row
    scenario: Scenario


def modes(
    draft: Draft, names: Sequence[str] | None, flags: Mapping[str, Any], watcher: Watcher
) -> list[Trial]:
    """Without `names`, every mode that can serve the scenario."""
    whole = "policy" if "uncertainty" in draft.document else "plan"
    trials, refusals = [], []
    for mode in dict.fromkeys(
        names or (whole, "policy-lookahead", "lookahead", "free-storage", "greedy")
    ):
        try:
            trials.append(
                Trial(mode, {"mode": mode}, scenario.build(draft, {**flags, "mode": mode}))
            )
        except InputError as error:
            if names:
                raise
            refusals.append((mode, error))
    if not trials:
        raise refusals[0][1]
    for mode, refusal in refusals:
        watcher.note(f"Skipping {mode}: {str(refusal).splitlines()[0]}")
    return trials


def sweep(
    draft: Draft, values: Mapping[str, Sequence[Any]], flags: Mapping[str, Any]
) -> list[Trial]:
    """Every combination. Keys are `market.FIELD` or `AGENT.FIELD`."""
    for key, listed in values.items():
        if not isinstance(listed, list):
            raise InputError(f"the values of {key!r} must be a list, such as [{listed!r}]")
    if not 0 < (count := prod(map(len, values.values()))) <= MOST_TRIALS:
        raise InputError(f"this sweep has {count:,} runs; give 1 to {MOST_TRIALS:,}")
    trials = []
    for number, chosen in enumerate(product(*values.values()), 1):
        document, labels = copy.deepcopy(draft.document), dict(zip(values, chosen, strict=True))
        agents = document.get("agents")
        tables = (
            {str(t.get("name")): t for t in agents if isinstance(t, dict)}
            if isinstance(agents, list)
            else {}
        )
        tables["market"] = document.get("market", {})
        for key, value in labels.items():
            owner, _, field = key.rpartition(".")
            if not isinstance(table := tables.get(owner), dict):
                raise InputError(
                    f"cannot set {key!r}: write AGENT.FIELD or market.FIELD; "
                    f"{suggest(owner, tables)}"
                )
            if owner == "market" and field in flags:
                raise InputError(f"{key} is both swept and set by an option; keep one of the two")
            table[field] = value
        trials.append(
            Trial(f"run-{number}", labels, scenario.build(replace(draft, document=document), flags))
        )
    return trials


def _on_worker(built: Scenario, options: runner.Options) -> tuple[Row, dict[str, bytes]]:
    with tempfile.TemporaryDirectory() as scratch, Nursery() as nursery:
        summary = runner.run(built, ResultFolder(Path(scratch)), options, nursery, Quiet())
        return summary, {p.name: p.read_bytes() for p in Path(scratch).iterdir() if p.is_file()}


def _shares(trial: Trial, workers: int) -> Iterator[tuple[str, Scenario]]:
    """A trial's paths, divided among the workers. A path's draws depend only on its number."""
    settings = trial.scenario.settings
    parts = min(workers, settings.paths) if settings.mode != "plan" else 1
    for part in range(parts):
        first, end = (settings.first_path + settings.paths * k // parts for k in (part, part + 1))
        share = settings.model_copy(update={"first_path": first, "paths": end - first})
        name = f"{trial.folder}/paths-{first}-{end - 1}" if parts > 1 else trial.folder
        yield name, replace(trial.scenario, settings=share)


def _spread(
    trials: Sequence[Trial], out: Path, options: runner.Options
) -> Iterator[list[tuple[Row, Path]]]:
    from gridbid.launch.cluster import connect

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
                summary, files = future.result()
                (out / name).mkdir(parents=True)
                for file, data in files.items():
                    (out / name / Path(file).name).write_bytes(data)
                done.append((summary, out / name))
            yield done


def _here(
    trials: Sequence[Trial], out: Path, options: runner.Options, watcher: Watcher
) -> Iterator[list[tuple[Row, Path]]]:
    with Nursery(reusable=True) as nursery:
        for trial in trials:
            folder = ResultFolder(out / trial.folder)
            summary = runner.run(trial.scenario, folder, options, nursery, watcher)
            if summary.get("reason") == wording.CTRL_C:
                raise KeyboardInterrupt
            yield [(summary, folder.path)]


def _row(trial: Trial, parts: list[tuple[Row, Path]]) -> Row:
    """Welfare is for the whole market's length, also in free-storage, so that modes compare."""
    summary = next((s for s, _ in parts if s["status"] != "cleared"), parts[0][0])
    row: Row = dict.fromkeys(FIGURES) | {"status": summary["status"]}
    row["rounds"] = sum(s["rounds"] for s, _ in parts)
    if summary["status"] != "cleared":
        return trial.labels | row
    row |= {key: summary[key] for key in ("welfare", "price_mean", "price_variance")}
    if summary["mode"] == "free-storage":
        row["welfare"] *= trial.scenario.market.periods
    paths: list[Row] = []
    for _, folder in parts:
        if (folder / "paths.csv").exists():
            paths += csv.DictReader((folder / "paths.csv").read_text().splitlines())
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
        if summary["mode"] in ROLLING:
            row["welfare"] = row["path_welfare"]
    return trial.labels | row


def run_trials(
    trials: Sequence[Trial], out: Path, options: runner.Options, watcher: Watcher
) -> list[Row]:
    """One row a trial. Each trial's own results go to a folder in `out`."""
    finished = (
        _spread(trials, out, options) if options.cluster else _here(trials, out, options, watcher)
    )
    return [_row(trial, parts) for trial, parts in zip(trials, finished, strict=True)]


def record(
    trials: Sequence[Trial], folder: ResultFolder, options: runner.Options, watcher: Watcher
) -> list[Row]:
    """Run the trials, and write comparison.csv and a report of it."""
    with folder.claimed(overwrite=options.overwrite):
        try:
            rows = run_trials(trials, folder.path / "runs", options, watcher)
        except InputError:
            if not any(folder.path.glob("runs/*/summary.json")):
                folder.undo()
            raise
        folder.journals.rmdir()
        with Tables(folder.path) as tables:
            cells = ([safe(v) if isinstance(v, str) else v for v in row.values()] for row in rows)
            tables.add("comparison", [safe(key) for key in rows[0]], cells)
        status = next((row["status"] for row in rows if row["status"] != "cleared"), "cleared")
        folder.write_summary(
            {"status": status, "input": trials[0].scenario.source, "comparison": rows}
        )
    if options.report:
        from gridbid.report import write_report

        write_report(folder.path)
    return rows
