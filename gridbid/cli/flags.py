"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from protocol.errors import InputError

Input = Annotated[
    str,
    Argument(
        metavar="INPUT",
        help="A scenario (.toml), a pglib-uc day (.json), a MATPOWER case (.m), a PyPSA network "
        "(a CSV folder or .nc), a folder in RTS-GMLC's layout, or example:NAME.",
    ),
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Where results go.  [default: results, then results-2 and so on]"),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what gridbid wrote there before.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the last committed period or run.")]
Live = Annotated[bool, Option("--live", help="Serve a page that follows the run.")]
LiveAddress = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Serve that page here.  [default: 127.0.0.1, any port]"),
]
Report = Annotated[bool, Option(help="Write report.html.")]
Processes = Annotated[
    int | None,
    Option(
        min=0,
        metavar="N",
        help="Pack the agents into N processes. With 0, the ISO and all agents run in this "
        "one, and nothing is private.  [default: one each, up to 256]",
    ),
]
Grace = Annotated[
    float, Option(min=0.5, max=1e6, metavar="SECONDS", help="How long an agent may be silent.")
]
Cluster = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]
LeaveOut = Annotated[
    list[str] | None,
    Option(
        metavar="FEATURE", help="Drop a feature of a grid model that a market cannot represent."
    ),
]
Start = Annotated[
    str | None, Option(metavar="DATE", help="RTS-GMLC layout: the first day, as 2020-07-10.")
]
Days = Annotated[int | None, Option(metavar="N", help="RTS-GMLC layout: days.  [default: 1]")]
StepMinutes = Annotated[
    float | None, Option(metavar="M", help="RTS-GMLC layout: real time's step.  [default: 60]")
]
ForcedOutages = Annotated[
    bool | None,
    Option("--forced-outages", help="RTS-GMLC layout: let units fail at random, by FOR and MTTR."),
]

Mode = Annotated[
    str | None,
    Option(
        metavar="M",
        help="plan, policy, lookahead, policy-lookahead, two-settlement, free-storage or greedy.",
    ),
]
Method = Annotated[
    str | None, Option(metavar="NAME", help="adaptive (the default) or subgradient.")
]
Tolerance = Annotated[
    float | None, Option(help="Imbalance and price gap allowed, as shares.  [default: 1e-6]")
]
MaxRounds = Annotated[int | None, Option(metavar="N", help="For each auction.  [default: 3000]")]
Lookahead = Annotated[
    int | None,
    Option(
        metavar="K",
        help="Periods in a window.  [default: 24; policy-lookahead and two-settlement: 4]",
    ),
]
Tail = Annotated[
    int | None,
    Option(metavar="N", help="Periods seen past a window at a frozen price.  [default: K]"),
]
DayAheadHours = Annotated[
    float | None,
    Option(metavar="H", help="Two-settlement: how far each day looks ahead.  [default: 36]"),
]
DayAheadStepMinutes = Annotated[
    float | None, Option(metavar="M", help="Two-settlement: the day-ahead step.  [default: 60]")
]
Paths = Annotated[int | None, Option(metavar="N", help="Random paths to simulate.  [default: 1]")]
Seed = Annotated[int | None, Option(metavar="S", help="Fixes every random draw.  [default: 0]")]
StepSize = Annotated[
    float | None, Option(help="Subgradient: price change per unit of imbalance.  [default: 0.1]")
]
StepRule = Annotated[
    str | None, Option(metavar="RULE", help="Subgradient: constant (the default) or diminishing.")
]
Probe = Annotated[
    float | None, Option(metavar="STEP", help="Measure consumers' du/dprice with this price step.")
]
Commitment = Annotated[
    bool | None,
    Option("--commitment", help="Read a pglib-uc day in full, with on/off units and reserve."),
]
Gap = Annotated[
    float | None, Option(help="With on/off units, the share of welfare to prove.  [default: 0.01]")
]
Pricing = Annotated[
    str | None,
    Option(metavar="RULE", help="With on/off units: marginal (the default) or convex-hull."),
]

_SETTINGS = (
    *("mode", "method", "tolerance", "max_rounds", "lookahead", "tail", "paths", "seed"),
    *("step_size", "step_rule", "probe", "commitment", "gap", "pricing"),
    *("day_ahead_hours", "day_ahead_step_minutes"),
)


def pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} {text!r} has no '='; write KEY=VALUE")
    return key.strip(), value.strip()


def settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that override the scenario's settings."""
    return {name: arguments[name] for name in _SETTINGS if arguments.get(name) is not None}


def selection(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those that choose what is read from an input."""
    names = ("start", "days", "step_minutes", "forced_outages")
    return {name: arguments[name] for name in names if arguments[name] is not None}
