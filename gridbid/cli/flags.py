"""Options that several commands share. A command takes a whole group as one parameter."""

import inspect
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.runs.runner import Options
    from gridbid.scenario.document import Draft


def option(metavar: str | None, text: str, default: object = None) -> Any:
    """An option that is None unless it is given. `default` is only for its help."""
    return Option(None, metavar=metavar, help=text + f"  [default: {default}]" * bool(default))


OUT = option("DIR", "Where results go.", "results, then results-2 and so on")
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what gridbid wrote there before.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the last committed period or run.")]
Live = Annotated[bool, Option("--live", help="Serve a page that follows the run.")]
LIVE_ADDRESS = option("HOST:PORT", "Serve that page here.", "127.0.0.1, any port")
Report = Annotated[bool, Option(help="Write report.html.")]
Grace = Annotated[
    float, Option(min=0.5, max=1e6, metavar="SECONDS", help="How long an agent may be silent.")
]
MODE = option(
    "M", "plan, policy, lookahead, policy-lookahead, two-settlement, free-storage or greedy."
)
METHOD = option("NAME", "adaptive (the default) or subgradient.")
MAX_ROUNDS = option("N", "The most rounds in each auction.", 3000)
TAIL = option("N", "Periods seen past a window at a frozen price.", "K")


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


@dataclass
class Input:
    """The file or folder to read, and what to take from it."""

    source: Annotated[
        str,
        Argument(
            metavar="INPUT",
            help="A scenario (.toml), a pglib-uc day (.json), a MATPOWER case (.m), a PyPSA "
            "network (a CSV folder or .nc), a pandapower network (.json), a folder in "
            "RTS-GMLC's layout, simbench:CODE or example:NAME.",
        ),
    ]
    leave_out: Annotated[
        list[str] | None,
        Option(
            metavar="FEATURE", help="Drop a feature of a grid model that a market cannot represent."
        ),
    ] = None
    commitment: bool | None = Option(
        None, "--commitment", help="Read a pglib-uc day in full, with on/off units and reserve."
    )
    start: str | None = option("DATE", "RTS-GMLC or SimBench: the first day, as 2020-07-10.")
    days: int | None = option("N", "RTS-GMLC or SimBench: days.", 1)
    step_minutes: float | None = option("M", "RTS-GMLC or SimBench: real time's step.", "60 or 15")
    forced_outages: bool | None = Option(
        None, "--forced-outages", help="RTS-GMLC layout: let units fail at random, by FOR and MTTR."
    )
    zones: str | None = option("FILE", "Bidding zones: a table with the columns bus and zone.")

    def selection(self) -> dict[str, Any]:
        return given(**vars(self) | {"source": None, "leave_out": None})

    def read(self, **selection: Any) -> "Draft":
        from gridbid import importers

        return importers.read(self.source, self.leave_out or (), **self.selection() | selection)


@dataclass
class MarketOptions:
    """Those of the scenario's settings that every command which reads one can override."""

    tolerance: float | None = option(None, "Imbalance and price gap allowed, as shares.", "1e-6")
    max_rounds: int | None = MAX_ROUNDS
    lookahead: int | None = option(
        "K", "Periods in a window.", "24; policy-lookahead and two-settlement: 4"
    )
    paths: int | None = option("N", "Random paths to simulate.", 1)
    seed: int | None = option("S", "Fixes every random draw.", "0")
    gap: float | None = option(None, "With on/off units, the optimality gap to prove.", 0.01)
    pricing: str | None = option(
        "RULE", "marginal (the default), convex-hull with on/off units, or pay-as-bid."
    )
    design: str | None = option("NAME", "nodal (the default), zonal or flow-based.")
    redispatch: str | None = option("RULE", "After a zonal auction: cost (the default) or market.")
    day_ahead_hours: float | None = option("H", "Two-settlement: how far each day looks ahead.", 36)
    day_ahead_step_minutes: float | None = option("M", "Two-settlement: the day-ahead step.", 60)
    losses: bool | None = Option(
        None, "--losses/--no-losses", help="Let lines lose power, by their resistance."
    )
    contingencies: str | None = option(
        "NAMES", "Withstand the outage of any one of these branches: all, none, or A,B,C."
    )
    power_flow: str | None = option("NAME", "dc (the default), or ac, which has voltages.")
    voltage: str | None = option("LOW,HIGH", "With ac, every bus's voltage limits, per unit.")
    enforce_limits: bool | None = Option(
        None,
        "--enforce-limits/--no-enforce-limits",
        help="Keep the grid within its limits, or only report those that are broken.",
    )

    def given(self, source: Input, **more: Any) -> dict[str, Any]:
        found = given(**vars(self), commitment=source.commitment, **more)
        if (names := self.contingencies) not in (None, "all"):
            listed = [] if names == "none" else str(names).split(",")
            found["contingencies"] = [name.strip() for name in listed]
        if self.voltage is not None:
            found["voltage"] = values(self.voltage)
        return found


@dataclass
class Running:
    """How runs are carried out, and where their results go."""

    out: Path | None = OUT
    processes: Annotated[
        int | None,
        Option(
            min=0,
            metavar="N",
            help="Pack the agents into N processes. With 0, the ISO and all agents run in this "
            "one, and nothing is private.  [default: one each, up to 256]",
        ),
    ] = None
    cluster: str | None = option("ADDRESS", "Use the workers of this Dask scheduler.")
    grace: Grace = 60.0
    resume: Resume = False
    overwrite: Overwrite = False
    report: Report = True

    def options(self, **more: Any) -> "Options":
        from gridbid.runs.runner import Options

        return Options(**given(**vars(self) | {"out": None}), **more)


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with each group of options spread into its fields."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {k: p.annotation for k, p in own.items() if is_dataclass(p.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def call(**parsed: Any) -> None:
        made = {k: groups[k](**{name: parsed.pop(name) for name in fields[k]}) for k in groups}
        command(**parsed, **made)

    flat = [each for name in own for each in fields.get(name, {name: own[name]}).values()]
    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    vars(call)["__signature__"] = signature
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return call


def pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} {text!r} has no '='; write KEY=VALUE")
    return key.strip(), value.strip()


def _with_both_digits(found: re.Match[str]) -> str:
    """TOML takes neither .5 nor 5."""
    return f"{found[1]}{float(found[2])}"


def values(text: str) -> list[Any]:
    """As TOML reads them, where none and percentages need no quotes, or else as words."""
    quoted = re.sub(r"(^|,)\s*(none|[-+]?[\d.]+\s*%)\s*(?=,|$)", r'\1"\2"', text)
    quoted = re.sub(r"(^|,)\s*([-+]?(\.\d+|\d+\.))\s*(?=,|$)", _with_both_digits, quoted)
    for listed in (text, quoted):
        with suppress(ValueError):
            return list(tomllib.loads(f"values = [{listed}]")["values"])
    return [word.strip() for word in text.split(",")]
