"""Hands each party its own part of a scenario, and watches the processes until the run ends."""

import logging
import pickle
import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

from agent_client import client
from agent_client.connection import Address
from agent_client.devices.converter import terminals
from gridbid.results.books import books_for
from gridbid.results.folder import ResultFolder
from gridbid.results.notes import Notes
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.jobs import Finished, HostJob, IsoJob, Listening, Warned
from gridbid.scenario.document import BuiltScenario
from gridbid.scenario.feeders import admissions
from iso_server.config import IsoConfig, Timeouts
from iso_server.session import Progress
from iso_server.status import LiveStatus
from protocol.errors import InputError, ParticipantLostError, ShortSightError, in_file, listing
from protocol.keys import KeyPair

MAX_PROCESSES = 256
ISO = -1
SLOW_START_SECONDS = 4


class Watcher(Protocol):
    """Hears how a run goes."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def progress(self, progress: Progress) -> None: ...


class Quiet:
    """Sends it all to the logger named gridbid."""

    def note(self, text: str) -> None:
        logging.getLogger("gridbid").info("%s", text)

    def warn(self, text: str) -> None:
        logging.getLogger("gridbid").warning("%s", text)

    def progress(self, progress: Progress) -> None:
        logging.getLogger("gridbid").debug("%s", progress)


@dataclass(frozen=True)
class Noting:
    """Passes everything on, and keeps the warnings for the summary."""

    watcher: Watcher
    notes: Notes

    def note(self, text: str) -> None:
        self.watcher.note(text)

    def warn(self, text: str) -> None:
        self.notes.add(text)
        self.watcher.warn(text)

    def progress(self, progress: Progress) -> None:
        self.watcher.progress(progress)


class Placement(Protocol):
    """Where the agents' hosts run."""

    @property
    def address(self) -> str:
        """Of this machine, as the hosts reach it."""

    def start(self, label: int, job: HostJob) -> None:
        """Run the job, posting its events to the fork server's queue."""


@dataclass(frozen=True)
class Local:
    fork_server: ForkServer
    address: str = "127.0.0.1"

    def start(self, label: int, job: HostJob) -> None:
        self.fork_server.start(label, pickle.dumps(job))


def pack(scenario: BuiltScenario, processes: int) -> list[list[int]]:
    """Each host's agents, dealt so that hosts have about as many devices each.

    A listed owner's agents stay together.
    """
    parties, processes = scenario.parties(), max(processes, 1)
    if processes >= len(parties):
        return parties
    sizes = [sum(scenario.agents[row].devices() for row in rows) for rows in parties]
    hosts: list[list[int]] = [[] for _ in range(processes)]
    loads = [0] * processes
    for party in sorted(range(len(parties)), key=lambda party: -sizes[party]):
        lightest = loads.index(min(loads))
        hosts[lightest] += parties[party]
        loads[lightest] += sizes[party]
    return [sorted(rows) for rows in hosts]


def iso_config(
    scenario: BuiltScenario, hosts: Sequence[list[int]] = (), keys: Sequence[KeyPair] = ()
) -> IsoConfig:
    """Each of `hosts` bids with its own one of `keys`. With neither, no agent has a key."""
    key_of = {row: key.public for rows, key in zip(hosts, keys, strict=True) for row in rows}
    roster = [
        admission
        for row, agent in enumerate(scenario.agents)
        for admission in admissions(agent, key_of.get(row, ""))
    ]
    public = scenario.settings.model_copy(update={"seed": scenario.seed_for(None)})
    return IsoConfig(
        scenario.market,
        public,
        scenario.uncertainty,
        scenario.network,
        roster,
        KeyPair.new(),
        scenario.products,
        scenario.trials,
    )


def host_config(scenario: BuiltScenario, rows: list[int], keys: KeyPair) -> client.HostConfig:
    members = [scenario.agents[row] for row in rows]
    seeds = [scenario.seed_for(member.name) for member in members]
    fingerprint, owners = scenario.fingerprint(rows), scenario.owners_of(rows)
    own = scenario.market, members, seeds, fingerprint
    return client.HostConfig(*own, keys, owners, books_for(owners))


@contextmanager
def named_by_source(scenario: BuiltScenario) -> Iterator[None]:
    """A party knows nothing of the user's files, so its errors are given their place here."""
    try:
        yield
    except ShortSightError:
        raise
    except InputError as error:
        named = in_file(scenario.source).error(error)
        raise (scenario.origins.explain(named) if scenario.origins else named) from None


class Launch:
    def __init__(
        self,
        scenario: BuiltScenario,
        hosts: list[list[int]],
        folder: ResultFolder,
        watcher: Watcher,
        on_status: Callable[[LiveStatus], None] | None = None,
    ) -> None:
        self._on_status = on_status
        self._status: LiveStatus | None = None
        self._scenario, self._hosts, self._folder, self._watcher = scenario, hosts, folder, watcher
        self._keys = [KeyPair.new() for _ in hosts]
        self._config = iso_config(scenario, hosts, self._keys)

    def run(
        self,
        fork_server: ForkServer,
        placement: Placement,
        grace: float,
        when_idle: Callable[[], None] = lambda: None,
    ) -> None:
        """Returns when the ISO has finished. The caller then closes the fork server.

        `when_idle` is called once, when the first bids are in.
        """
        scenario, config = self._scenario, self._config
        timeouts = Timeouts(grace=grace, start=max(grace, 120))
        job = IsoJob(
            config, self._folder.iso_journal, timeouts, placement.address, bool(self._on_status)
        )
        fork_server.start(ISO, pickle.dumps(job))
        hosts = zip(self._hosts, self._keys, strict=True)
        configs = [pickle.dumps(host_config(scenario, *own)) for own in hosts]
        finished: set[int] = set()
        started = bidding = False
        while ISO not in finished:
            label, event = self._next(fork_server, explain=not started)
            if isinstance(event, Listening):
                started = True
                self._start_hosts(placement, configs, event.ports, timeouts.start)
            elif isinstance(event, Progress):
                self._watcher.progress(event)
                if not bidding:
                    bidding = True
                    when_idle()
            elif isinstance(event, LiveStatus):
                self._show(event)
            elif isinstance(event, Warned):
                self._watcher.warn(event.text)
            elif isinstance(event, InputError):
                with named_by_source(scenario):
                    raise event
            elif isinstance(event, Finished):
                finished.add(label)
            elif label not in finished and (label == ISO or scenario.settings.on_lost == "stop"):
                if self._status and label != ISO:
                    agents = (scenario.agents[row] for row in self._hosts[label])
                    lost = {name: "lost" for agent in agents for name, _ in terminals(agent)}
                    self._show(replace(self._status, agents=self._status.agents | lost))
                raise ParticipantLostError(
                    f"lost {self._name(label)}: {event or 'its process ended'}"
                )

    def show_ended(self) -> None:
        """An ISO that is killed sends no last status of its own."""
        if self._status:
            self._show(replace(self._status, ended=True))

    def _show(self, status: LiveStatus) -> None:
        assert self._on_status
        self._status = status
        self._on_status(status)

    def _next(self, fork_server: ForkServer, *, explain: bool) -> tuple[int, Any]:
        if explain:
            try:
                return fork_server.events.get(timeout=SLOW_START_SECONDS)
            except queue.Empty:
                self._watcher.note("Starting up. The first run also compiles the solver.")
        return fork_server.events.get()

    def _start_hosts(
        self,
        placement: Placement,
        configs: list[bytes],
        ports: tuple[int, int],
        wait: float,
    ) -> None:
        iso = Address(
            host=placement.address,
            prices_port=ports[0],
            bids_port=ports[1],
            key=self._config.keys.public,
        )
        for index, config in enumerate(configs):
            placement.start(index, HostJob(config, iso, self._folder.host_journal(index), wait))

    def _name(self, label: int) -> str:
        if label == ISO:
            return "the ISO"
        return listing([self._scenario.agents[row].name for row in self._hosts[label]])
