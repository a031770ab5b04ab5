"""One run, from a scenario to its folder of results."""

import json
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from agent_client.custom.controlled import Controlled
from agent_client.devices import Device
from agent_client.devices.converter import far_names, terminals
from agent_client.ledger import LedgerEntry, LedgerHeader
from agent_client.native.threads import cores
from gridbid.central import CHECK_SECONDS
from gridbid.files.inventory import write_atomically
from gridbid.report import write_report
from gridbid.report.advice import with_notes
from gridbid.results import aggregators, control, groups, load_prices, offers_table, resuming, sites
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.results.run import ClearedAuction
from gridbid.results.summary import CTRL_C, Summary
from gridbid.results.tables import Written
from gridbid.results.writer import table_names, write_results
from gridbid.runs import central_check
from gridbid.runs.fork_server import CAN_FORK, ForkServer, allow_files
from gridbid.runs.launcher import (
    MAX_PROCESSES,
    Launch,
    Local,
    Noting,
    Placement,
    Watcher,
    iso_config,
    pack,
)
from gridbid.scenario.document import BuiltScenario
from iso_server import run_header
from iso_server.config import agent_buses
from iso_server.records import Outcome, RunHeader
from iso_server.status import LiveStatus
from protocol.errors import InputError, ParticipantLostError, ShortSightError
from protocol.journal import Journal
from protocol.versions import LAUNCH

if TYPE_CHECKING:
    from gridbid.results.flows import AnyFlows

MAX_CHECKED = 20_000


@dataclass(frozen=True)
class Options:
    """How a run is carried out. None of it changes the market."""

    processes: int | None = None
    check: bool = False
    report: bool = True
    resume: bool = False
    overwrite: bool = False
    grace: float = 60.0
    cluster: str | None = None
    flags: dict[str, Any] = field(default_factory=dict)  # Settings given beside the file.
    check_seconds: float = CHECK_SECONDS
    on_status: Callable[[LiveStatus], None] | None = None
    on_check: Callable[[Summary], None] | None = None  # Called as the central solve begins.
    on_auction: Sequence[Callable[[ClearedAuction], None]] = ()  # Called as tables are written.

    def fork_server(self, *, reusable: bool = False) -> ForkServer:
        """With `processes=0` it starts nothing."""
        return ForkServer(fork=CAN_FORK and self.processes != 0, reusable=reusable)


class _Ending(NamedTuple):
    reason: str | None = None  # Why the run was cut short, if it was.
    status: str = "interrupted"


def remembered(folder: ResultFolder) -> dict[str, Any]:
    """How the run in this folder was launched, or nothing if none was."""
    path = folder.journals / "launch.json"
    try:
        return LAUNCH.read(dict(json.loads(path.read_bytes())), str(path))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError):
        raise InputError(f"cannot resume: {path} is damaged") from None


def began_with(folder: ResultFolder, scenario: BuiltScenario) -> bool:
    """Whether the run in this folder is one of this scenario."""
    fingerprint = scenario.whole_fingerprint()
    if remembered(folder).get("fingerprint") != fingerprint or not folder.iso_journal.exists():
        return False
    with Journal(folder.iso_journal) as journal:
        return run_header.can_resume(iso_config(scenario), journal)


def run(
    scenario: BuiltScenario,
    folder: ResultFolder,
    options: Options,
    fork_server: ForkServer,
    watcher: Watcher,
) -> Summary:
    """Releases the fork server. Raises InputError or OSError; the summary tells the rest."""
    if options.check and (crowd := sum(a.devices() for a in scenario.agents)) > MAX_CHECKED:
        raise InputError(
            f"--check takes at most {MAX_CHECKED:,} devices, not {crowd:,}; rely on the regret"
        )
    if options.check and any(agent.in_control_loop for agent in scenario.agents):
        from gridbid.scenario.feedback import check_refusal

        raise check_refusal(scenario)
    if not options.check_seconds > 0:
        raise InputError(f"check_seconds is {options.check_seconds}; give more than 0")
    if not 0.5 <= options.grace <= 1e6:
        raise InputError(f"grace is {options.grace}; give 0.5 to 1,000,000 seconds")
    if scenario.market.endless:
        raise InputError(
            "an endless market runs until its operator stops it; "
            "use `gridbid split` and `gridbid iso`, or remove endless"
        )
    if options.processes == 0 and options.cluster:
        raise InputError(
            "--processes 0 keeps every agent in this process, so none can run on --cluster; "
            "drop one of the two"
        )
    watcher = Noting(watcher, Notes(scenario.notes))
    for warning in resuming.replaced(folder, resume=options.resume, overwrite=options.overwrite):
        watcher.warn(warning)
    claim = folder.claimed(
        resume=options.resume,
        overwrite=options.overwrite,
        tables=table_names(
            scenario.settings, network=scenario.network, products=scenario.has_products
        )
        + [groups.TABLE] * any(agent.groups() for agent in scenario.agents)
        + offers_table.TABLES * any(owner.strategy for owner in scenario.owners)
        + [control.TABLE] * any(agent.in_control_loop for agent in scenario.agents)
        + aggregators.table_names() * bool(scenario.aggregators)
        + [sites.TABLE] * any(agent.kind == "site" for agent in scenario.agents)
        + [load_prices.TABLE] * (scenario.observed_price is not None),
        report=options.report,
    )
    with claim, watcher.notes.from_log():
        hosts, writers = None, _Writers(scenario, options)
        try:
            hosts = _hosts(scenario, folder, options, watcher)
            if options.processes is None:  # A run that began in one process is resumed in one.
                options = replace(options, processes=remembered(folder)["processes"])
            folder.write_summary(_unfinished(scenario))
            ending = _launch(scenario, hosts, folder, options, fork_server, watcher, writers)
        except (InputError, OSError) as error:
            fork_server.release()
            with suppress(InputError, OSError):  # The first error is the cause.
                if not resuming.committed_any(folder):
                    folder.undo()
                elif hosts:
                    _write(scenario, folder, _Ending(str(error)), watcher)
                    if options.report:
                        write_report(folder.path)
            raise
        processes = 0 if options.processes == 0 else len(hosts)
        written = Written()
        more = processes, writers.flows, written, options.on_auction
        summary = _write(scenario, folder, ending, watcher, *more)
        checked = _checked(scenario, folder, options, summary, watcher)
        if options.report and checked and ending.reason != CTRL_C:
            write_report(folder.path, written=written)
    if checked is None:  # Raised only now, so that the market's results replace any earlier ones.
        raise KeyboardInterrupt
    return checked


def _hosts(
    scenario: BuiltScenario, folder: ResultFolder, options: Options, watcher: Watcher
) -> list[list[int]]:
    count = len(scenario.parties())
    fingerprint = scenario.whole_fingerprint()
    if earlier := remembered(folder):
        with Journal(folder.iso_journal) as journal:
            run_header.header(iso_config(scenario), journal)
        if earlier["fingerprint"] != fingerprint:
            raise InputError(
                f"cannot resume: the agents of {scenario.source} changed since the run began; "
                "undo the change, or begin a new run"
            )
        allow_files(earlier["processes"] + 2 * len(scenario.aggregators))
        return pack(scenario, earlier["processes"])
    if folder.has_journal():
        raise InputError(
            f"cannot resume: {folder.path} has no journal/launch.json, so `gridbid run` did not "
            "begin it; resume it with the command that did, or choose another --out"
        )
    if options.resume:
        watcher.warn(resuming.nothing_to_resume(folder))
    wanted = count if options.processes is None else min(options.processes, count)
    if wanted < 0:
        raise InputError(f"processes is {options.processes}; give 0 or more")
    if options.processes is None and options.cluster:
        from gridbid.runs.cluster import connect

        client, workers = connect(options.cluster)
        client.close()
        wanted = min(len(workers), count)
        watcher.note(f"The agents are packed into {wanted} hosts, one a worker.")
    elif options.processes is None and count > MAX_PROCESSES:
        wanted = cores()
        watcher.note(
            f"{count:,} agents are more than {MAX_PROCESSES}, so they are packed into {wanted} "
            "processes. --processes changes this."
        )
    others = 2 * len(scenario.aggregators)  # Each is a process, and may need one for its members.
    if (allowed := allow_files(wanted + others) - others) < wanted:
        raise InputError(
            f"this system's limit on open files allows {max(allowed, 0)} agent processes; "
            "lower --processes, or raise `ulimit -n`"
        )
    launch = {
        "format_version": LAUNCH.current,
        "fingerprint": fingerprint,
        "processes": wanted,
        "flags": options.flags,
    }
    write_atomically(folder.journals / "launch.json", json.dumps(launch))
    return pack(scenario, wanted)


def _launch(
    scenario: BuiltScenario,
    hosts: list[list[int]],
    folder: ResultFolder,
    options: Options,
    fork_server: ForkServer,
    watcher: Watcher,
    writers: "_Writers",
) -> _Ending:
    try:
        with ExitStack() as stack:
            if options.processes == 0:
                from gridbid.runs import in_process

                fork_server.release()
                in_process.run(scenario, hosts, folder, watcher, options.on_status)
                return _Ending()
            _preload(scenario, fork_server)
            stack.callback(fork_server.release)
            placement: Placement = Local(fork_server)
            if options.cluster:
                from gridbid.runs.cluster import Cluster

                placement = stack.enter_context(Cluster(options.cluster, fork_server.events))
            stack.callback(lambda: writers.join() if writers.ident else None)
            launch = Launch(scenario, hosts, folder, watcher, options.on_status)
            stack.callback(launch.show_ended)
            launch.run(fork_server, placement, options.grace, writers.start)
    except ShortSightError as error:
        return _Ending(str(error), "not_cleared")
    except ParticipantLostError as error:
        return _Ending(str(error))
    except KeyboardInterrupt:
        return _Ending(CTRL_C)
    return _Ending()


def _preload(scenario: BuiltScenario, fork_server: ForkServer) -> None:
    if scenario.network and fork_server.reusable:  # Or the ISO loads it while the agents start.
        fork_server.preload("iso_server.network.lmp")
    if scenario.settings.is_zonal and fork_server.reusable:
        fork_server.preload("iso_server.clearing.market_coupling")
    if scenario.settings.commitment:
        fork_server.preload("iso_server.clearing.committing")
        fork_server.preload("agent_client.preload:warm_up_units")
    if scenario.products.reserves:
        fork_server.preload("agent_client.preload:warm_up_reserves")
    if scenario.products.emissions and scenario.products.emissions.cap is not None:
        fork_server.preload("agent_client.preload:warm_up_allowances")
    if any(isinstance(agent, Device) and agent.solved_alone() for agent in scenario.agents):
        fork_server.preload("agent_client.solvers.storage")
    if any(agent.kind == "site" for agent in scenario.agents):
        fork_server.preload("agent_client.solvers.site_subproblem")
    if scenario.mode.stationary:
        fork_server.preload("agent_client.solvers.stationary.subproblems")
    if any(owner.strategy for owner in scenario.owners):
        fork_server.preload("gridbid.results.books")
        fork_server.preload("agent_client.strategies.trading")
    if scenario.aggregators:
        fork_server.preload("gridbid.aggregator.process")
    if any(agent.in_control_loop for agent in scenario.agents):
        fork_server.preload("agent_client.control.closed_loop")
    if any(agent.code() and not isinstance(agent, Controlled) for agent in scenario.agents):
        fork_server.preload("agent_client.custom.subproblem")


class _Writers(threading.Thread):
    """Gets ready to write results while the market clears, since this process is idle then."""

    def __init__(self, scenario: BuiltScenario, options: Options) -> None:
        super().__init__()
        self._scenario, self._report = scenario, options.report
        self.flows: AnyFlows | None = None

    def run(self) -> None:
        for record in (RunHeader, Outcome, LedgerHeader, LedgerEntry):
            record.model_rebuild()
        if (network := self._scenario.network) and not self._scenario.aggregators:
            from gridbid.results.flows import flows_of

            config = iso_config(self._scenario)
            self.flows = flows_of(network, agent_buses(config).tolist(), config.connections)
        if self._report:
            import_module("gridbid.report.sections")


def _unfinished(scenario: BuiltScenario) -> Summary:
    return Summary.unfinished(scenario.market, scenario.settings, len(scenario.agents))


def _write(
    scenario: BuiltScenario,
    folder: ResultFolder,
    ending: _Ending,
    watcher: Noting,
    processes: int | None = None,
    flows: "AnyFlows | None" = None,
    written: Written | None = None,
    on_auction: Sequence[Callable[[ClearedAuction], None]] = (),
) -> Summary:
    ledgers, far = folder.host_journals(), far_names(scenario.agents)
    history = scenario.observed_price
    order = [name for agent in scenario.agents for name, _ in terminals(agent)]
    summary = write_results(folder, ledgers, far, flows, written, history, on_auction, order)
    summary = summary or _unfinished(scenario)
    if summary.status == "interrupted" and ending.reason:
        summary.reason, summary.status = ending
    summary.input, summary.processes = scenario.source, processes
    folder.write_summary(summary := with_notes(summary, watcher.notes))
    return summary


def _checked(
    scenario: BuiltScenario,
    folder: ResultFolder,
    options: Options,
    summary: Summary,
    watcher: Noting,
) -> Summary | None:
    """The summary with the central check, if one is wanted. None if the user stopped the check."""
    if not options.check or summary.status == "interrupted":
        return summary
    try:
        watcher.note("Solving the same market centrally.")
        if options.on_check:
            options.on_check(summary)
        central = central_check.check(
            scenario, summary, options.check_seconds, watcher, folder.path
        )
    except KeyboardInterrupt:
        watcher.warn(
            "The central check was stopped before it had a verdict. "
            f"The market's own results are in {folder.path}."
        )
        folder.write_summary(with_notes(summary, watcher.notes))
        return None
    summary = summary.model_copy(update={"central": central})
    folder.write_summary(summary := with_notes(summary, watcher.notes))
    return summary
