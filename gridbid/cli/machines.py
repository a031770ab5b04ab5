"""Commands that run the ISO and the agents apart."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridbid.cli import flags
from gridbid.cli.flags import option
from gridbid.cli.terminal import EXIT_CODES, Display, conclude, live_page, say, show_log
from gridbid.report import write_report
from gridbid.results.folder import ResultFolder
from protocol.errors import InputError

IsoFolder = Annotated[Path, Argument(metavar="DIR/iso", help="The ISO's folder.")]
AgentFolder = Annotated[Path, Argument(metavar="DIR/agents/NAME", help="The agent's folder.")]
OWN_OUT = option("DIR", "Where results go.", "results, in its folder")


def split(
    source: flags.Input,
    settings: flags.MarketOptions,
    out: Annotated[Path, Option(metavar="DIR", help="Where the folders go.")],
    iso_host: str = Option(
        "127.0.0.1", metavar="HOST", help="The ISO's machine, as agents reach it."
    ),
    port: int = Option(7400, min=1, max=65534, metavar="P", help="The ISO uses ports P and P+1."),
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
    folders, warnings = splitting.split(built, out, iso_host, port, overwrite=overwrite)
    for note in built.notes:
        say(note)
    for warning in warnings:
        say(warning, "yellow", error=True)
    say(f"Wrote {out / 'iso'} and {len(folders):,} folders in {out / 'agents'}.")
    say("Run `gridbid iso` on the one and `gridbid agent` on each other, or `docker compose up`.")


def iso(
    folder: IsoFolder,
    out: Path | None = OWN_OUT,
    grace: flags.Grace = 60.0,
    bind: Annotated[str | None, Option(metavar="ADDRESS", help="Listen here instead.")] = None,
    max_rounds: int | None = flags.MAX_ROUNDS,
    resume: flags.Resume = False,
    overwrite: flags.Overwrite = False,
    report: flags.Report = True,
    live: flags.Live = False,
    live_address: str | None = flags.LIVE_ADDRESS,
) -> None:
    """Run the ISO, and wait for the agents to join."""
    from gridbid.deploy.operator import Operator
    from gridbid.results.writer import table_names
    from gridbid.runs.fork_server import allow_files

    operator = Operator(folder, flags.given(max_rounds=max_rounds), bind)
    agents = operator.agents
    if allow_files(agents) < agents:
        raise InputError(
            f"this system's limit on open files is too low for {agents} agents; raise it"
        )
    results, warnings = operator.results(out, resume=resume, overwrite=overwrite)
    show_log()
    config = operator.config
    reserves = bool(config.products.reserves)
    tables = table_names(config.settings, network=config.network, products=reserves)
    claim = results.claimed(resume=resume, overwrite=overwrite, tables=tables, report=report)
    with live_page(live, live_address, "the ISO") as page, claim, Display() as display:
        for warning in warnings:
            display.warn(warning)
        say(
            f"Waiting for {agents:,} agents on {operator.bind}, "
            f"ports {operator.port} and {operator.port + 1}."
        )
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
    iso_host: Annotated[str | None, Option(metavar="HOST", help="Look for the ISO here.")] = None,
    wait: Annotated[
        float, Option(min=0.5, metavar="SECONDS", help="How long to wait for the ISO at first.")
    ] = 600.0,
    _: Annotated[
        bool, Option("--resume", help="Implied: an agent rejoins its run by itself.")
    ] = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run one agent or owner. If it is restarted, it rejoins with its state from its own disk."""
    from gridbid.deploy.member import Member
    from gridbid.report.wording import number

    member = Member(folder, iso_host)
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
    name: Annotated[str, Argument(metavar="NAME", help="The agent's name.")],
    key: Annotated[str, Argument(metavar="KEY", help="Its public.key file, or the key itself.")],
    bus: Annotated[str | None, Option(help="Its bus, in a market with a network.")] = None,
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
    """Let an agent bid, by its public key. This takes effect when the ISO next starts."""
    from gridbid.deploy import operator
    from gridbid.files.text import read_text

    if len(key) != 40 or Path(key).is_file():
        key = read_text(Path(key), 1).strip()
    drawn = None if reactive is None else flags.values(reactive)
    own = flags.given(
        reactive=drawn[0] if drawn and len(drawn) == 1 else drawn, power_factor=power_factor
    )
    operator.admit(
        folder, name, key, bus, output or (), replace=replace, share_key=share_key, connection=own
    )
    say(f"Admitted {name}. It needs {folder / 'invitation.toml'}.")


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
