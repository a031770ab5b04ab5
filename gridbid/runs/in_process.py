"""Holds a market with the ISO and every agent in the calling process. Nothing is then private."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from agent_client import client
from agent_client.bidding.host import Host
from gridbid.aggregator import relay
from gridbid.results.folder import ResultFolder
from gridbid.runs.launcher import (
    Watcher,
    host_config,
    iso_config,
    named_by_source,
)
from gridbid.runs.rosters import aggregator_configs, new_keys
from gridbid.scenario.document import BuiltScenario
from iso_server.config import agent_buses
from iso_server.run_header import header
from iso_server.session import MarketSession, Progress
from iso_server.status import LiveStatus
from iso_server.transport.bid_collector import Accept, AgentHost, Compose, ComposeFor, hosts_for
from iso_server.transport.plain_rounds import PlainRounds
from protocol import codec
from protocol.errors import InputError, ParticipantLostError, listing
from protocol.journal import Journal
from protocol.messages import Call, Message, Reply


class InProcessTransport:
    """Passes the same messages as sockets would, and the ISO checks each bid in the same way."""

    def __init__(self, hosts: dict[AgentHost, Host | relay.Relay]) -> None:
        self.hosts, self._present = list(hosts), hosts

    def call(
        self,
        compose: Compose,
        accept: Accept,
        keys: frozenset[str] | None = None,
        plain: PlainRounds | None = None,
    ) -> None:
        for host, own in self._present.items():
            if keys is not None and host.key not in keys:
                continue
            place = "", 0, list(host.buses)
            found = plain and own.plain_rounds and own.plain_rounds.answer(plain.encode(*place), -1)
            if not (plain and found):
                self._check(host, own.answer(compose(*place)), accept)
            elif not plain.enter(host.key, found[1]):
                self._check(host, codec.decode(found[1]), accept)

    def call_each(self, compose: ComposeFor, accept: Accept) -> None:
        for host in self._present:
            # These calls are put together unvalidated, and get their wire form only by encoding.
            call = codec.decode(codec.encode(compose("", 0, host)))
            assert isinstance(call, Call)
            self._check(host, self._present[host].answer(call), accept)

    def _check(self, host: AgentHost, reply: Message | None, accept: Accept) -> None:
        assert isinstance(reply, Reply), "a host in this process has seen every call"
        if reason := accept(host, reply):
            raise ParticipantLostError(f"the ISO refused {listing(host.agents)}: {reason}")

    def gather(self, *, starting: bool = False) -> None:
        """Every host is there from the start."""

    def dismiss(self, host: AgentHost) -> None:
        del self._present[host]

    def presence(self, host: AgentHost) -> str:
        return "connected" if host in self._present else "lost"

    def expect_departures(self) -> None:
        """No host leaves by itself."""


def session(
    scenario: BuiltScenario,
    journal: Journal,
    hosts: Sequence[tuple[list[int], Journal]],
    on_progress: Callable[[Progress], None] = lambda _: None,
    on_status: Callable[[LiveStatus], None] | None = None,
    aggregators: Sequence[Journal] = (),
) -> MarketSession:
    """`journal` is the ISO's. Each of `hosts` is some agents' rows, and their own journal.

    `aggregators` has a journal for each of the scenario's.
    """
    if scenario.settings.is_live:
        raise InputError(
            "clock_speed: a live market cannot run in one process, where a slow agent would hold "
            "up the clock; remove clock_speed, or give the agents processes of their own"
        )
    keys, packed = new_keys(scenario, hosts), [rows for rows, _ in hosts]
    config = iso_config(scenario, packed, keys)
    run = header(config, journal).journal
    agents = {key.public: (key, *host) for host, key in zip(hosts, keys, strict=False)}
    nested = zip(aggregator_configs(scenario, packed, keys), aggregators, strict=True)
    relays = {own.keys.public: (own, ledger) for own, ledger in nested}

    def bidder(host: AgentHost) -> Host | relay.Relay:
        if host.key in relays:
            aggregator, ledger = relays[host.key]
            relay.claim(ledger, aggregator, run)
            members = transport(relay.member_hosts(aggregator))
            return relay.Relay(aggregator, members, ledger, config.rules)
        key, rows, ledger = agents[host.key]
        client.claim(ledger, own := host_config(scenario, rows, key), run)
        return own.host(host.price_rows, ledger, config.rules)

    def transport(known: list[AgentHost]) -> InProcessTransport:
        return InProcessTransport({host: bidder(host) for host in known})

    known = hosts_for(config.roster, agent_buses(config))
    return MarketSession(config, transport(known), journal, on_progress, on_status)


def run(
    scenario: BuiltScenario,
    hosts: list[list[int]],
    folder: ResultFolder,
    watcher: Watcher,
    on_status: Callable[[LiveStatus], None] | None = None,
) -> None:
    with ExitStack() as stack, named_by_source(scenario):
        count = len(hosts) + len(scenario.aggregators)
        paths = [folder.iso_journal, *map(folder.host_journal, range(count))]
        journal, *ledgers = (stack.enter_context(Journal(path)) for path in paths)
        own = list(zip(hosts, ledgers, strict=False))
        session(scenario, journal, own, watcher.progress, on_status, ledgers[len(hosts) :]).run()
