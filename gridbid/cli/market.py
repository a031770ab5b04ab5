"""Commands that clear a market on this machine."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

from gridbid.central import CHECK_SECONDS
from gridbid.cli import flags
from gridbid.cli.flags import option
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
    settings: flags.MarketOptions,
    running: flags.Running,
    check: Annotated[
        bool, Option("--check", help="Also solve centrally, and print the gap.")
    ] = False,
    check_seconds: Annotated[
        float, Option(metavar="SECONDS", help="With on/off units, how long --check may search.")
    ] = CHECK_SECONDS,
    mode: str | None = flags.MODE,
    method: str | None = flags.METHOD,
    tail: int | None = flags.TAIL,
    step_size: float | None = option(None, "Subgradient: price change per unit of imbalance.", 0.1),
    step_rule: str | None = option("RULE", "Subgradient: constant (the default) or diminishing."),
    probe: float | None = option("STEP", "Measure consumers' du/dprice with this price step."),
    live: flags.Live = False,
    live_address: str | None = flags.LIVE_ADDRESS,
) -> None:
    """Clear a market, with the ISO and each agent in a process of its own."""
    given = source.selection() | settings.given(source, mode=mode, method=method, tail=tail)
    given |= flags.given(step_size=step_size, step_rule=step_rule, probe=probe)
    path, out = Path(source.source), running.out
    # The fork server loads its modules while this process reads the scenario.
    with (
        context.obj or ForkServer() as fork_server,
        Display() as display,
        live_page(live, live_address, path.name) as page,
    ):
        if _is_grid(path):  # Then the ISO will need SciPy.
            fork_server.start_early("iso_server.network.lmp")
        from gridbid import importers
        from gridbid.results import resuming
        from gridbid.results.notes import Notes
        from gridbid.runs import runner
        from gridbid.scenario import building
        from gridbid.scenario.document import BuiltScenario

        with (logged := Notes()).from_log():
            draft = cache(source.read)

            def scenario(launched: dict[str, Any]) -> BuiltScenario:
                chosen, rest = importers.selected(launched)
                return building.build(
                    draft(commitment=bool(rest.get("commitment")), **chosen), rest
                )

            def as_begun(folder: ResultFolder) -> dict[str, Any]:
                return dict(runner.remembered(folder).get("flags", {}) | given)

            def fits(folder: ResultFolder) -> bool:
                with suppress(InputError):
                    return runner.began_with(folder, scenario(as_begun(folder)))
                return False

            earlier = resuming.to_resume(out, RESULTS, fits) if running.resume else None
            given = as_begun(earlier) if earlier else given
            built = scenario(given)
        for note in built.notes:
            display.note(note)
        folder = earlier or ResultFolder.choose(out)
        for warning in [] if out else resuming.passed_over(folder, RESULTS):
            display.warn(warning)
            logged.add(warning)
        built = replace(built, notes=[*built.notes, *logged])
        options = running.options(check=check, flags=given, check_seconds=check_seconds)
        if page:
            options = replace(options, on_status=page.update, on_check=page.begin_check)
        summary = runner.run(built, folder, options, fork_server, display)
        if page:
            page.finish(summary)
    raise Exit(conclude(summary, folder.path))


def convert(
    source: flags.Input,
    out: Annotated[Path, Option(metavar="SCENARIO.toml", help="The scenario to write.")],
    overwrite: flags.Overwrite = False,
) -> None:
    """Write any input as one self-contained scenario file."""
    from gridbid.scenario import building
    from gridbid.scenario.saving import save

    built = building.build(draft := source.read())
    save(built, out, overwrite=overwrite)
    for note in draft.notes:
        say(note)
    say(f"Wrote {out}, with {len(built.agents):,} agents.")
