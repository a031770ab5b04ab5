"""The ISO as a server: a market session whose agents bid over sockets."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager

from iso_server.config import IsoConfig, Timeouts, agent_buses
from iso_server.membership import AdmittedKeys, Membership, Roster
from iso_server.run_header import header
from iso_server.session import MarketSession, Progress
from iso_server.stages import mode_of
from iso_server.status import LiveStatus
from iso_server.transport.bid_collector import AgentHost, hosts_for
from iso_server.transport.peers import SocketTransport
from iso_server.transport.sockets import ServerSockets
from protocol.journal import Journal
from protocol.messages import Welcome
from protocol.metering import MAX_BACKLOG
from protocol.rules import NO_RULES


def needed_features(config: IsoConfig) -> list[str]:
    """Those of the protocol without which an agent would bid wrongly in this market."""
    needed = {
        "blocks": config.settings.commitment,
        "emissions": config.products.emissions,
        "emissions_prices": config.rules.emissions_prices,
        "live": config.settings.is_live,
        "pay_as_bid": config.rules.pay_as_bid,
        "price_limits": config.rules.limits_prices,
        "redispatch": config.settings.is_zonal,
        "time_of_day": config.market.chain.time_of_day_transitions,
        "two_settlement": mode_of(config.settings).has_day_ahead,
        "unequal_periods": config.market.period_minutes or config.market.weights,
    }
    return [name for name, used in needed.items() if used]


def _largest_message(config: IsoConfig, agents: int) -> int:
    """In bytes, from a host with so many agents."""
    slots = max(
        mode_of(config.settings).largest_auction(config.settings, config.market),
        len(config.market.chain.states),
    )
    products = len(config.products.traded(capped=True) or ())
    largest = agents * 8 * (3 * slots + 1) * (1 + products) + (4 * agents + 128) * products + 512
    largest += 9 * agents  # To say whose bids stand, and who needs turns.
    largest += agents * 2 * 20 * MAX_BACKLOG  # For meter readings, new and repeated.
    if config.settings.commitment:
        largest += agents * (
            8 + 4 * slots + mode_of(config.settings).tail(config.settings, config.market)
        )
    return largest


def open_sockets(config: IsoConfig, roster: Roster | None = None) -> ServerSockets:
    """With a `roster`, they let in whichever keys it has at the time."""
    hosts = hosts_for(config.roster, agent_buses(config))
    keys: Container[str] = AdmittedKeys(roster) if roster else {host.key for host in hosts}
    largest = _largest_message(config, max(len(host.rows) for host in hosts))
    return ServerSockets(config.keys, keys, largest)


@contextmanager
def serving(
    config: IsoConfig,
    sockets: ServerSockets,
    journal: Journal,
    timeouts: Timeouts,
    on_progress: Callable[[Progress], None],
    on_status: Callable[[LiveStatus], None] | None = None,
    roster: Roster | None = None,
) -> Iterator[MarketSession]:
    """A session that is ready to run. Refuses a journal of another market.

    With a `roster`, members are admitted and revoked as it changes.
    """
    name, needs = header(config, journal).journal, needed_features(config)

    def welcome(run: str, host: AgentHost) -> Welcome:
        sockets.make_room(_largest_message(config, len(host.agents)))
        return Welcome(
            run=run,
            journal=name,
            market=config.market,
            agents=host.agents,
            rows=host.price_rows,
            grace=timeouts.grace,
            needs=needs or None,
            rules=None if config.rules == NO_RULES else config.rules,
        )

    hosts = hosts_for(config.roster, agent_buses(config))
    if config.settings.is_live:
        from iso_server.live.session import LiveSession  # It needs SciPy.
        from iso_server.live.transport import LiveTransport

        with LiveTransport(sockets, hosts, welcome, timeouts, needs) as live:
            members = Membership(config, live, journal, roster) if roster else None
            yield LiveSession(config, live, journal, on_progress, on_status, members)
        return
    with SocketTransport(sockets, hosts, welcome, timeouts, needs) as transport:
        members = Membership(config, transport, journal, roster) if roster else None
        yield MarketSession(config, transport, journal, on_progress, on_status, members)
