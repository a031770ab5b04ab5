"""Commands that run the ISO and the agents apart."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from gridbid.cli import flags
from gridbid.cli.flags import option
from gridbid.cli.terminal import EXIT_CODES, Display, conclude, live_page, say, show_log
from gridbid.report import write_report
from gridbid.results.folder import ResultFolder
from protocol.errors import InputError

if TYPE_CHECKING:
    from gridbid.deploy.member import Member
    from iso_server.config import IsoConfig

AgentName = Annotated[str, Argument(metavar="NAME", help="The agent's name.")]
AgentBus = Annotated[str | None, Option(help="Its bus, in a market with a network.")]
IsoFolder = Annotated[Path, Argument(metavar="DIR/iso", help="The ISO's folder.")]
AgentFolder = Annotated[Path, Argument(metavar="DIR/agents/NAME", help="The agent's folder.")]
IsoHost = Annotated[str | None, Option(metavar="HOST", help="Look for the ISO here.")]
Bind = Annotated[str | None, Option(metavar="ADDRESS", help="Listen here instead.")]
Rejoin = Annotated[bool, Option("--resume", help="Implied: it rejoins its run by itself.")]
OWN_OUT = option("DIR", "Where results go.", "results, in its folder")


def split(
    source: flags.Input,
    settings: flags.MarketOptions,
    out: Annotated[Path, Option(metavar="DIR", help="Where the folders go.")],
    iso_host: str = Option(
        "127.0.0.1", metavar="HOST", help="The ISO's machine, as agents reach it."
    ),
    port: int = Option(7400, min=1, max=65534, metavar="P", help="The ISO uses ports P and P+1."),
    aggregator_host: Annotated[
        list[str] | None,
        Option(metavar="NAME=HOST", help="An aggregator's machine, if it is not the ISO's."),
    ] = None,
    mode: str | None = flags.MODE,
    method: str | None = flags.METHOD,
    tail: int | None = flags.TAIL,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a folder for the ISO and one for each agent or owner, and a Compose file for them."""
    from gridbid.deploy import split as splitting
    from gridbid.scenario import building

    given = settings.given(source, mode=mode, method=method, tail=tail)
    built = building.build(source.read(), given, allow_empty=True)
    for text in (text for text in aggregator_host or () if "=" not in text):
        raise InputError(f"--aggregator-host {text!r} names no aggregator; write NAME=HOST")
    hosts = {name: host for name, _, host in (t.rpartition("=") for t in aggregator_host or ())}
    place = out, iso_host, port
    folders, warnings = splitting.split(built, *place, overwrite=overwrite, aggregator_hosts=hosts)
    for note in built.notes:
        say(note)
    for warning in warnings:
        say(warning, "yellow", error=True)
    say(f"Wrote {out / 'iso'} and {len(folders):,} folders in {out / 'agents'}.")
    say("Run `gridbid iso` on the one and `gridbid agent` on each other, or `docker compose up`.")
    if built.aggregators:
        say(f"Also run `gridbid aggregator` on each folder in {out / 'aggregators'}.")


def iso(
    folder: IsoFolder,
    out: Path | None = OWN_OUT,
    grace: flags.Grace = 60.0,
    bind: Bind = None,
    max_rounds: int | None = flags.MAX_ROUNDS,
    resume: flags.Resume = False,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    live: flags.Live = False,
    live_address: str | None = flags.LIVE_ADDRESS,
) -> None:
    """Run the ISO, and wait for the agents to join."""
    from gridbid.deploy.operator import Operator
    from gridbid.results.members import MEMBERS
    from gridbid.results.writer import table_names
    from gridbid.runs.fork_server import allow_files
    from iso_server.config import MAX_AGENTS

    operator = Operator(folder, flags.given(max_rounds=max_rounds), bind)
    agents = operator.agents
    if allow_files(agents) < agents:
        raise InputError(
            f"this system's limit on open files is too low for {agents} agents; raise it"
        )
    allow_files(MAX_AGENTS)  # As far as it can, for those who are admitted later.
    if (live_address or "").endswith((f":{operator.port}", f":{operator.port + 1}")):
        raise InputError(
            f"--live-address: the market itself uses ports {operator.port} and "
            f"{operator.port + 1}; choose another"
        )
    results, warnings = operator.results(out, resume=resume, overwrite=overwrite)
    show_log()
    config = operator.config
    reserves = bool(config.products.reserves)
    tables = table_names(config.settings, network=config.network, products=reserves)
    tables.append(MEMBERS)
    claim = results.claimed(resume=resume, overwrite=overwrite, tables=tables, report=report)
    with live_page(live, live_address, "the ISO") as page, claim, Display() as display:
        for warning in warnings:
            display.warn(warning)
        say(
            f"Waiting for {agents:,} agents on {operator.bind}, "
            f"ports {operator.port} and {operator.port + 1}."
        )
        if config.settings.is_live:
            say("This is a live market. Ctrl-C stops it, and writes its results.")
        on_status = page.update if page else None
        summary = operator.serve(results, grace, display.progress, warnings, on_status)
        if page:
            page.finish(summary)
    if report:
        write_report(results.path)
    raise Exit(conclude(summary, results.path))


def agent(
    folder: AgentFolder,
    out: Path | None = OWN_OUT,
    iso_host: IsoHost = None,
    wait: Annotated[
        float, Option(min=0.5, metavar="SECONDS", help="How long to wait for the ISO at first.")
    ] = 600.0,
    _: Rejoin = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run one agent or owner. If it is restarted, it rejoins with its state from its own disk."""
    from gridbid.deploy.member import Member

    _take_part(Member(folder, iso_host), out, wait, overwrite=overwrite)


def aggregator(
    folder: Annotated[Path, Argument(metavar="DIR/aggregators/NAME", help="Its folder.")],
    out: Path | None = OWN_OUT,
    iso_host: IsoHost = None,
    bind: Bind = None,
    wait: Annotated[
        float,
        Option(
            min=0.5, metavar="SECONDS", help="How long to wait for the ISO, or a member, at first."
        ),
    ] = 600.0,
    _: Rejoin = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run an aggregator, which is the ISO to its members and one agent to the ISO above."""
    from gridbid.deploy.aggregator import AggregatorFolder

    own = AggregatorFolder(folder, iso_host)
    own.bind = bind or own.bind
    _take_part(own, out, wait, overwrite=overwrite)


def _take_part(member: "Member", out: Path | None, wait: float, *, overwrite: bool) -> None:
    from gridbid.report.wording import number

    show_log()
    say(f"{member.name}: looking for the ISO at {member.iso.host}.")
    summary, path = member.take_part(out, wait, overwrite=overwrite)
    code = EXIT_CODES[summary.status]
    totals = summary.as_dict()
    figures = ", ".join(f"{key} {number(totals[key])}" for key in ("energy", "payment", "surplus"))
    ending = "cleared" if not code else f"did NOT clear ({summary.status})"
    say(f"The market {ending}: {figures}. Results are in {path}", error=bool(code))
    raise Exit(code)


def keygen(folder: AgentFolder, overwrite: flags.Overwrite = False) -> None:
    """Make an agent's own key. Only public.key goes to the operator."""
    from gridbid.deploy import secrets

    say(secrets.new_keys(folder, overwrite=overwrite).public)
    say(f"Send {folder / secrets.PUBLIC} to the operator, for `gridbid admit`.", error=True)


def admit(
    folder: IsoFolder,
    name: AgentName,
    key: Annotated[str, Argument(metavar="KEY", help="Its public.key file, or the key itself.")],
    bus: AgentBus = None,
    output: Annotated[
        list[str] | None, Option(metavar="BUS", help="A converter's other bus. Repeat it for each.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Change an admitted agent's key.")] = False,
    share_key: Annotated[
        bool, Option("--share-key", help="Another agent of the same owner has this key.")
    ] = False,
    reactive: Annotated[
        str | None,
        Option(metavar="Q", help="The reactive power that it draws: one number, or one a period."),
    ] = None,
    power_factor: Annotated[float | None, Option(help="Its power factor.")] = None,
) -> None:
    """Let an agent bid, by its public key. A running ISO takes it in at its next auction."""
    from gridbid.deploy import admitting
    from gridbid.files.text import read_text

    if len(key) != 40 or Path(key).is_file():
        key = read_text(Path(key), 1).strip()
    drawn = None if reactive is None else flags.values(reactive)
    own = flags.given(
        reactive=drawn[0] if drawn and len(drawn) == 1 else drawn, power_factor=power_factor
    )
    config = admitting.admit(
        folder, name, key, bus, output or (), replace=replace, share_key=share_key, connection=own
    )
    say(f"Admitted {name}. It needs {folder / 'invitation.toml'}.")
    _say_when(config)


def _say_when(config: "IsoConfig | None") -> None:
    from iso_server.membership import closed_to_newcomers

    if config is None:
        say("An aggregator keeps its members through a run, so this holds from the next new run.")
    elif closed := closed_to_newcomers(config):
        say(f"No agent can join {closed} once it has begun, so it bids from the next new run.")


def invite(
    folder: IsoFolder,
    name: AgentName,
    out: Annotated[Path, Option(metavar="DIR", help="The newcomer's folder.")],
    bus: AgentBus = None,
) -> None:
    """Admit a newcomer, and write its folder with a new key. You then know its secret key."""
    from gridbid.deploy import admitting

    config = admitting.invite(folder, name, out, bus)
    say(
        f"Admitted {name}. Describe it at the end of {out / 'agent.toml'}, and run `gridbid agent`."
    )
    _say_when(config)


def revoke(folder: IsoFolder, name: AgentName) -> None:
    """Take an agent's key away for good. A running ISO sends it nothing from its next auction."""
    from gridbid.deploy import admitting
    from gridbid.deploy.aggregator import is_aggregators

    say(f"Revoked {', '.join(admitting.revoke(folder, name))}.")
    if is_aggregators(folder):
        _say_when(None)


def merge(
    sources: Annotated[
        list[Path], Argument(metavar="DIR...", help="Folders that hold the parties' results.")
    ],
    out: Path | None = flags.OUT,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
) -> None:
    """Add the ISO's journal and the agents' ledgers up into one result, with its welfare."""
    from gridbid.deploy import merge as merging

    results = ResultFolder.choose(out)
    with results.claimed(overwrite=overwrite, report=report):
        try:
            summary = merging.merge(sources, results)
        except (InputError, OSError):
            results.undo()
            raise
    if report:
        write_report(results.path)
    raise Exit(conclude(summary, results.path))
