"""The command that measures flexibility."""

from typing import Annotated

from typer import Exit, Option

from gridbid.cli import flags
from gridbid.cli.flags import option
from gridbid.cli.terminal import EXIT_CODES, Display, say, show_table
from gridbid.results.folder import REPORT

_SHOWN = ("price", "reduction", "firm_reduction", "energy", "rebound_before", "rebound_after")


def flexibility(
    source: flags.Input,
    window: Annotated[
        str,
        Option(
            metavar="FROM-TO",
            help="When the price changes: times such as 17:00-20:00, or periods such as 68-80, "
            "where 80 is the first period after it.",
        ),
    ],
    settings: flags.MarketOptions,
    running: flags.Running,
    prices: str | None = option(
        "A,B,...", "What to add to the price. Negative ones buy more load.", "nine round ones"
    ),
    agents: Annotated[
        list[str] | None,
        Option(
            "--agent",
            metavar="NAME",
            help="Measure only these agents. NAME may have a *.  [default: loads and storage]",
        ),
    ] = None,
    mode: str | None = option("M", "plan, or policy with a public chain."),
) -> None:
    """Find how much load moves at each price in a window of time, and the rebound around it."""
    from gridbid.report import flexibility as words
    from gridbid.results.notes import Notes
    from gridbid.runs.launcher import Noting
    from gridbid.scenario.building import build
    from gridbid.studies.flexibility import study

    request = study.Request(window, flags.values(prices) if prices else (), agents or ())
    with Display() as display:
        watcher = Noting(display, Notes())
        with watcher.notes.from_log():
            scenario = build(source.read(), settings.given(source, mode=mode))
        summary, folder = study.record(scenario, request, running.out, running.options(), watcher)
    if found := summary.flexibility:
        say(words.headline(summary, found), "bold")
        show_table([{key: row[key] for key in (*_SHOWN, "rebound_peak")} for row in found.curve], 1)
        say(" ".join(words.remarks(summary, found)))
    say(f"Results are in {folder}" + f"; open {folder / REPORT}" * running.report)
    raise Exit(EXIT_CODES[summary.status])
