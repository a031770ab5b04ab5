"""Commands that make several runs, or present a finished one."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from gridbid.cli import flags
from gridbid.cli.terminal import EXIT_CODES, Display, say, show_table
from gridbid.results import wording
from gridbid.results.folder import RESULTS, ResultFolder
from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.runs.launcher import Watcher
    from gridbid.runs.runner import Options
    from gridbid.runs.studies import Trial


def _study(plan: "Callable[[Watcher], list[Trial]]", out: Path | None, options: "Options") -> Exit:
    from gridbid.results import resuming
    from gridbid.results.notes import Notes
    from gridbid.runs import studies
    from gridbid.runs.launcher import Noting

    with Display() as display:
        watcher = Noting(display, Notes())
        with watcher.notes.from_log():
            trials = plan(watcher)
        folder = ResultFolder.choose(out)
        for warning in [] if out else resuming.passed_over(folder, RESULTS):
            watcher.warn(warning)
        rows = studies.record(trials, folder, options, watcher)
    show_table([{key: row[key] for key in row if key != "reason"} for row in rows])
    for note in wording.comparison_notes(rows):
        say(note)
    say(f"Results are in {folder.path}")
    return Exit(max(EXIT_CODES[row["status"]] for row in rows))


def compare(
    source: flags.Input,
    modes: Annotated[
        str | None, Option(metavar="M,M,...", help="The modes.  [default: all that can serve]")
    ] = None,
    out: flags.Out = None,
    paths: flags.Paths = None,
    seed: flags.Seed = None,
    lookahead: flags.Lookahead = None,
    tail: flags.Tail = None,
    tolerance: flags.Tolerance = None,
    max_rounds: flags.MaxRounds = None,
    processes: flags.Processes = None,
    cluster: flags.Cluster = None,
    leave_out: flags.LeaveOut = None,
    commitment: flags.Commitment = None,
    gap: flags.Gap = None,
    pricing: flags.Pricing = None,
    start: flags.Start = None,
    days: flags.Days = None,
    step_minutes: flags.StepMinutes = None,
    day_ahead_hours: flags.DayAheadHours = None,
    day_ahead_step_minutes: flags.DayAheadStepMinutes = None,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    grace: flags.Grace = 60.0,
) -> None:
    """Run one scenario in several modes, on the same random draws."""
    given, chosen = flags.settings(locals()), flags.selection(locals())
    from gridbid import importers
    from gridbid.runs import runner, studies

    names = [name.strip() for name in modes.split(",")] if modes else None
    raise _study(
        lambda watcher: studies.modes(
            importers.read(source, leave_out or (), commitment=bool(commitment), **chosen),
            names,
            given,
            watcher,
        ),
        out,
        runner.Options(processes, report=report, overwrite=overwrite, grace=grace, cluster=cluster),
    )


def _values(text: str) -> list[Any]:
    """As TOML reads them, or else as words."""
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except ValueError:
        return [word.strip() for word in text.split(",")]


def sweep(
    source: flags.Input,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="AGENT.FIELD=A,B,...", help="Values to try; or market.FIELD=..."),
    ] = None,
    out: flags.Out = None,
    mode: flags.Mode = None,
    paths: flags.Paths = None,
    seed: flags.Seed = None,
    lookahead: flags.Lookahead = None,
    tolerance: flags.Tolerance = None,
    processes: flags.Processes = None,
    cluster: flags.Cluster = None,
    leave_out: flags.LeaveOut = None,
    commitment: flags.Commitment = None,
    gap: flags.Gap = None,
    pricing: flags.Pricing = None,
    start: flags.Start = None,
    days: flags.Days = None,
    step_minutes: flags.StepMinutes = None,
    day_ahead_hours: flags.DayAheadHours = None,
    day_ahead_step_minutes: flags.DayAheadStepMinutes = None,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    grace: flags.Grace = 60.0,
) -> None:
    """Run every combination of some fields' values. --cluster spreads runs and paths."""
    given, chosen = flags.settings(locals()), flags.selection(locals())
    from gridbid import importers
    from gridbid.runs import runner, studies

    values = {key: _values(text) for key, text in (flags.pair(s, "--set") for s in settings or [])}
    if len(values) < len(settings or []):
        raise InputError("--set names one field twice; list all its values once, as A,B,C")
    raise _study(
        lambda _: studies.sweep(
            importers.read(source, leave_out or (), commitment=bool(commitment), **chosen),
            values,
            given,
        ),
        out,
        runner.Options(processes, report=report, overwrite=overwrite, grace=grace, cluster=cluster),
    )


def report(folder: Annotated[Path, Argument(metavar="DIR", help="A folder of results.")]) -> None:
    """Write report.html, one page that opens offline."""
    from gridbid.report import write_report

    say(f"Wrote {write_report(folder)}")


def paper(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where they go.  [default: paper]")
    ] = None,
    seeds: Annotated[
        int, Option(min=1, max=1000, metavar="N", help="Draws of the parameters.")
    ] = 5,
    paths: Annotated[int, Option(min=1, max=1000, metavar="N", help="Noise paths a draw.")] = 3,
    overwrite: flags.Overwrite = False,
) -> None:
    """Regenerate the paper's figures and tables, and set its claims beside what is measured."""
    from gridbid.paper import regenerate

    folder = ResultFolder.choose(out, base=Path("paper")).path
    with Display() as display:
        show_table(regenerate(folder, seeds, paths, display, overwrite=overwrite))
    say(f"Figures and tables are in {folder}; open {folder / 'report.html'}")
