"""One run, from a scenario to its folder of results."""

import json
import threading
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from agent_client.threads import cores
from gridbid.launch.launcher import (
    MOST_PROCESSES,
    Launch,
    Local,
    Placement,
    Watcher,
    iso_brief,
    pack,
)
from gridbid.launch.nursery import Nursery, allow_files
from gridbid.results.folder import ResultFolder, write_atomically
from gridbid.results.wording import CTRL_C, unfinished
from gridbid.results.writer import Summary, write_results
from gridbid.scenario import Scenario
from iso_server import server
from iso_server.records import Outcome
from protocol.errors import InputError, ParticipantLostError
from protocol.journal import Journal
from protocol.keys import KeyPair

MOST_CHECKED = 20_000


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


def remembered(folder: ResultFolder) -> dict[str, Any]:
    """How the run in this folder was launched, or nothing if none was."""
    path = folder.journals / "launch.json"
    try:
        return dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError):
        raise InputError(f"cannot resume: {path} is damaged") from None


def run(
    scenario: Scenario, folder: ResultFolder, options: Options, nursery: Nursery, watcher: Watcher
) -> Summary:
    """Releases the nursery. Raises InputError; every other ending is told by the summary."""
    if options.check and (crowd := sum(a.devices() for a in scenario.agents)) > MOST_CHECKED:
        raise InputError(
            f"--check takes at most {MOST_CHECKED:,} devices, not {crowd:,}; rely on the regret"
        )
    with folder.claimed(resume=options.resume, overwrite=options.overwrite):
        hosts = None
        try:
            hosts = _hosts(scenario, folder, options, watcher)
            folder.write_summary(unfinished(scenario))
            reason = _launch(scenario, hosts, folder, options, nursery, watcher)
        except InputError as error:
            nursery.release()
            if hosts and _committed_any(folder):
                _write(scenario, folder, Options(report=options.report), str(error), watcher)
            else:
                folder.undo()
            raise
        return _write(scenario, folder, options, reason, watcher, len(hosts))


def _hosts(
    scenario: Scenario, folder: ResultFolder, options: Options, watcher: Watcher
) -> list[list[int]]:
    count = len(scenario.agents)
    fingerprint = scenario.fingerprint(list(range(count)))
    if earlier := remembered(folder):
        keys = KeyPair.new()
        with Journal(folder.iso_journal) as journal:
            server.charter(iso_brief(scenario, keys, [keys.public] * count), journal)
        if earlier["fingerprint"] != fingerprint:
            raise InputError(
                f"cannot resume: the agents of {scenario.source} changed since the run began; "
                "undo the change, or begin a new run"
            )
        allow_files(earlier["processes"])
        return pack(scenario, earlier["processes"])
    if options.resume:
        watcher.warn(
            f"{folder.path} holds no run to resume, so this one starts from the beginning."
        )
    wanted = min(options.processes or count, count)
    if options.processes is not None and options.processes < 1:
        raise InputError(f"processes is {options.processes}; give 1 or more")
    if not options.processes and options.cluster:
        from gridbid.launch.cluster import connect

        client, workers = connect(options.cluster)
        client.close()
        wanted = min(len(workers), count)
        watcher.note(f"The agents are packed into {wanted} hosts, one a worker.")
    elif not options.processes and count > MOST_PROCESSES:
        wanted = cores()
        watcher.note(
            f"{count:,} agents are more than {MOST_PROCESSES}, so they are packed into {wanted} "
            "processes. --processes changes this."
        )
    if (allowed := allow_files(wanted)) < wanted:
        raise InputError(
            f"this system's limit on open files allows {max(allowed, 0)} agent processes; "
            "lower --processes, or raise `ulimit -n`"
        )
    launch = {
        "format_version": 1,
        "fingerprint": fingerprint,
        "processes": wanted,
        "flags": options.flags,
    }
    write_atomically(folder.journals / "launch.json", json.dumps(launch))
    return pack(scenario, wanted)


def _launch(
    scenario: Scenario,
    hosts: list[list[int]],
    folder: ResultFolder,
    options: Options,
    nursery: Nursery,
    watcher: Watcher,
) -> str | None:
    """Why the run was cut short, if it was."""
    if scenario.network:
        nursery.preload("iso_server.nodal")
    if scenario.settings.mode == "free-storage":
        nursery.preload("agent_client.stationary.plans")
    if any(agent.code() for agent in scenario.agents):
        nursery.preload("agent_client.custom.plan")
    try:
        with ExitStack() as stack:
            stack.callback(nursery.release)
            placement: Placement = Local(nursery)
            if options.cluster:
                from gridbid.launch.cluster import Cluster

                placement = stack.enter_context(Cluster(options.cluster, nursery.events))
            if options.report:
                # This process is idle while the market clears, and matplotlib is slow to import.
                loading = threading.Thread(target=import_module, args=["gridbid.report.sections"])
                loading.start()
                stack.callback(loading.join)
            Launch(scenario, hosts, folder, watcher).run(nursery, placement, options.grace)
    except ParticipantLostError as error:
        return str(error)
    except KeyboardInterrupt:
        return CTRL_C
    return None


def _committed_any(folder: ResultFolder) -> bool:
    with suppress(InputError), Journal(folder.iso_journal) as journal:
        return any(
            journal.require(Outcome, step).slots for step in range(min(journal.count(Outcome), 2))
        )
    return False


def _write(
    scenario: Scenario,
    folder: ResultFolder,
    options: Options,
    reason: str | None,
    watcher: Watcher,
    processes: int | None = None,
) -> Summary:
    summary = write_results(folder, folder.iso_journal, folder.host_journals()) or unfinished(
        scenario
    )
    if reason and summary["status"] == "interrupted":
        summary["reason"] = reason
    summary |= {"input": scenario.source, "processes": processes, "notes": scenario.notes}
    folder.write_summary(summary)
    if options.check and summary["status"] != "interrupted":
        watcher.note("Solving the same market centrally.")
        from gridbid import central

        summary["central"] = central.check(scenario, summary)
        folder.write_summary(summary)
    if options.report and reason != CTRL_C:
        from gridbid.report import write_report

        write_report(folder.path)
    return summary
