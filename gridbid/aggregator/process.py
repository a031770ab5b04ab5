"""An aggregator as a process, with sockets to the ISO above it and to its members."""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from agent_client.client import check_welcome
from agent_client.connection import Address, IsoConnection
from gridbid.aggregator import refusals
from gridbid.aggregator.config import AggregatorConfig, of_aggregator
from gridbid.aggregator.relay import Relay, claim, member_hosts
from iso_server.config import Timeouts
from iso_server.transport.bid_collector import AgentHost
from iso_server.transport.peers import LostError, RejoinedError, SocketTransport
from iso_server.transport.sockets import ServerSockets
from protocol import codec
from protocol.errors import InputError, ParticipantLostError
from protocol.journal import Journal
from protocol.messages import Call, End, Welcome
from protocol.rules import NO_RULES
from protocol.slots import MAX_SLOTS

log = logging.getLogger("gridbid")


def open_sockets(config: AggregatorConfig) -> ServerSockets:
    """It is not told the mode, so it allows for the largest auction that the market could hold."""
    hosts, market = member_hosts(config), config.market
    slots = MAX_SLOTS if market.uncertainty else market.periods
    rows = max(len(host.rows) for host in hosts) * (2 + config.reserves)  # With allowances.
    largest = min(rows * (24 * slots + 128) + 512, codec.LARGEST_MESSAGE)
    return ServerSockets(config.keys, [host.key for host in hosts], largest)


def take_part(
    config: AggregatorConfig,
    sockets: ServerSockets,
    iso: Address,
    open_journal: Callable[[str], Journal],
    wait: float,
) -> End:
    """Bid until the ISO ends the run. At first, the ISO and each next member have `wait` seconds.

    `open_journal` is given the ISO's name for the run.
    """
    with ExitStack() as stack:
        side = _MembersSide(config, sockets, open_journal, wait, stack)
        while True:
            # To the ISO, a new connection is a restart, after which it holds the auction again.
            try:
                with IsoConnection(iso, config.keys, wait) as connection:
                    return side.serve(connection)
            except RejoinedError:
                continue
            except LostError as error:
                side.lose(error)


class _MembersSide:
    """It begins with the ISO's first welcome, which has the rules that the members must be told."""

    _relay: Relay

    def __init__(
        self,
        config: AggregatorConfig,
        sockets: ServerSockets,
        open_journal: Callable[[str], Journal],
        wait: float,
        stack: ExitStack,
    ) -> None:
        self._config, self._sockets, self._open_journal = config, sockets, open_journal
        self._wait, self._stack = wait, stack
        self._first: Welcome | None = None

    def serve(self, connection: IsoConnection) -> End:
        for message in connection:
            if isinstance(message, Welcome):
                self._join(message)
            elif isinstance(message, Call) and (reply := self._relay.answer(message)):
                connection.reply(reply)
                if isinstance(message, End):
                    return message
        raise AssertionError("a link never runs dry")

    def _join(self, welcome: Welcome) -> None:
        config = self._config
        check_welcome(welcome, [config.aggregator.name], config.market)
        for refusal in refusals.of_market(config.aggregator, welcome.needs or ()):
            raise refusal
        if self._first:
            if self._first.journal != welcome.journal:
                raise InputError("the ISO has begun a new run; start this aggregator again")
            self._relay.abandon_auction()
            return
        journal = self._stack.enter_context(self._open_journal(welcome.journal))
        claim(journal, config, welcome.journal)

        def passed_on(run: str, host: AgentHost) -> Welcome:
            own = {"run": run, "agents": host.agents, "rows": host.price_rows}
            return welcome.model_copy(update=own)

        timeouts = Timeouts(grace=welcome.grace, start=self._wait)
        own = self._sockets, member_hosts(config), passed_on, timeouts, welcome.needs or ()
        members = self._stack.enter_context(SocketTransport(*own))
        self._first, self._relay = (
            welcome,
            Relay(config, members, journal, welcome.rules or NO_RULES),
        )
        log.info("joined the market")
        members.gather(starting=True)

    def lose(self, error: LostError) -> None:
        """Go on without those members if that is allowed. Otherwise, tell the others and stop."""
        relay, name = self._relay, of_aggregator(self._config.aggregator.name)
        relay.dismiss(error.hosts)
        if self._config.on_lost == "continue" and relay.has_members:
            log.warning("%s: %s; it goes on without that member", name, error)
            return
        relay.end("interrupted", relay.committed)
        raise ParticipantLostError(f"{name}: {error}")
