"""Commands that clear a market on this machine."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

from gridbid.central import CHECK_SECONDS
from gridbid.cli import flags
from gridbid.cli.terminal import Display, conclude, live_page, say
from gridbid.results.folder import RESULTS, ResultFolder
from gridbid.runs.fork_server import ForkServer
from protocol.errors import InputError


def _is_grid(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.suffix.lower() in (".m", ".nc") or path.is_dir()
    return False


def run(
    context: Context,
    source: flags.Input,
    out: flags.Out = None,
    check: Annotated[
        bool, Option("--check", help="Also solve centrally, and print the gap.")
    ] = False,
    check_seconds: Annotated[
        float, Option(metavar="SECONDS", help="With on/off units, how long --check may search.")
    ] = CHECK_SECONDS,
    mode: flags.Mode = None,
    method: flags.Method = None,
    tolerance: flags.Tolerance = None,
    max_rounds: flags.MaxRounds = None,
    processes: flags.Processes = None,
    lookahead: flags.Lookahead = None,
    tail: flags.Tail = None,
    paths: flags.Paths = None,
    seed: flags.Seed = None,
    step_size: flags.StepSize = None,
    step_rule: flags.StepRule = None,
    probe: flags.Probe = None,
    commitment: flags.Commitment = None,
    gap: flags.Gap = None,
    pricing: flags.Pricing = None,
    start: flags.Start = None,
    days: flags.Days = None,
    step_minutes: flags.StepMinutes = None,
    forced_outages: flags.ForcedOutages = None,
    day_ahead_hours: flags.DayAheadHours = None,
    day_ahead_step_minutes: flags.DayAheadStepMinutes = None,
    leave_out: flags.LeaveOut = None,
    resume: flags.Resume = False,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    grace: flags.Grace = 60.0,
    cluster: flags.Cluster = None,
    live: flags.Live = False,
    live_address: flags.LiveAddress = None,
) -> None:
    """Clear a market, with the ISO and each agent in a process of its own."""
    given = flags.settings(locals()) | flags.selection(locals())
    # The fork server loads its modules while this process reads the scenario.
    with (
        context.obj or ForkServer() as fork_server,
        Display() as display,
        live_page(live, live_address, Path(source).name) as page,
    ):
        if _is_grid(Path(source)):  # Then the ISO will need SciPy.
            fork_server.start_early("iso_server.network.lmp")
        from gridbid import importers
        from gridbid.results import resuming
        from gridbid.results.notes import Notes
        from gridbid.runs import runner
        from gridbid.scenario import building
        from gridbid.scenario.document import BuiltScenario, Draft

        with (logged := Notes()).from_log():

            @cache
            def draft(**options: Any) -> Draft:
                return importers.read(source, leave_out or (), **options)

            def scenario(launched: dict[str, Any]) -> BuiltScenario:
                chosen, settings = importers.selected(launched)
                commitment = bool(settings.get("commitment"))
                return building.build(draft(commitment=commitment, **chosen), settings)

            def as_begun(folder: ResultFolder) -> dict[str, Any]:
                return dict(runner.remembered(folder).get("flags", {}) | given)

            def fits(folder: ResultFolder) -> bool:
                with suppress(InputError):
                    return runner.began_with(folder, scenario(as_begun(folder)))
                return False

            earlier = resuming.to_resume(out, RESULTS, fits) if resume else None
            given = as_begun(earlier) if earlier else given
            built = scenario(given)
        for note in built.notes:
            display.note(note)
        folder = earlier or ResultFolder.choose(out)
        for warning in [] if out else resuming.passed_over(folder, RESULTS):
            display.warn(warning)
            logged.add(warning)
        built = replace(built, notes=[*built.notes, *logged])
        options = runner.Options(
            processes, check, report, resume, overwrite, grace, cluster, given, check_seconds
        )
        if page:
            options = replace(options, on_status=page.update, on_check=page.begin_check)
        summary = runner.run(built, folder, options, fork_server, display)
        if page:
            page.finish(summary)
    raise Exit(conclude(summary, folder.path))


def convert(
    source: flags.Input,
    out: Annotated[Path, Option(metavar="SCENARIO.toml", help="The scenario to write.")],
    leave_out: flags.LeaveOut = None,
    overwrite: flags.Overwrite = False,
    commitment: flags.Commitment = None,
    start: flags.Start = None,
    days: flags.Days = None,
    step_minutes: flags.StepMinutes = None,
    forced_outages: flags.ForcedOutages = None,
) -> None:
    """Write any input as one self-contained scenario file."""
    chosen = flags.selection(locals())
    from gridbid import importers
    from gridbid.scenario import building
    from gridbid.scenario.saving import save

    draft = importers.read(source, leave_out or (), commitment=bool(commitment), **chosen)
    built = building.build(draft)
    save(built, out, overwrite=overwrite)
    for note in draft.notes:
        say(note)
    say(f"Wrote {out}, with {len(built.agents):,} agents.")
