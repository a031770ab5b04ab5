"""The ISO as a server: a market session whose agents bid over sockets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from iso_server.config import IsoConfig, Timeouts, agent_buses
from iso_server.run_header import header
from iso_server.session import MarketSession, Progress
from iso_server.stages import mode_of
from iso_server.status import LiveStatus
from iso_server.transport.bid_collector import AgentHost, hosts_for
from iso_server.transport.peers import SocketTransport
from iso_server.transport.sockets import ServerSockets
from protocol.journal import Journal
from protocol.messages import Welcome
from protocol.rules import NO_RULES


def needed_features(config: IsoConfig) -> list[str]:
    """Those of the protocol without which an agent would bid wrongly in this market."""
    needed = {
        "blocks": config.settings.commitment,
        "emissions": config.products.emissions,
        "emissions_prices": config.rules.emissions_prices,
        "pay_as_bid": config.rules.pay_as_bid,
        "price_limits": config.rules.limits_prices,
        "redispatch": config.settings.is_zonal,
        "time_of_day": config.market.chain.time_of_day_transitions,
        "two_settlement": mode_of(config.settings).has_day_ahead,
        "unequal_periods": config.market.period_minutes or config.market.weights,
    }
    return [name for name, used in needed.items() if used]


def open_sockets(config: IsoConfig) -> ServerSockets:
    hosts = hosts_for(config.roster, agent_buses(config))
    slots = max(
        mode_of(config.settings).largest_auction(config.settings, config.market),
        len(config.market.chain.states),
    )
    products = len(config.products.traded(capped=True) or ())
    agents = max(len(host.rows) for host in hosts)
    largest = agents * 8 * (3 * slots + 1) * (1 + products) + (4 * agents + 128) * products + 512
    largest += 9 * agents  # To say whose bids stand, and who needs turns.
    if config.settings.commitment:
        largest += agents * (
            8 + 4 * slots + mode_of(config.settings).tail(config.settings, config.market)
        )
    return ServerSockets(config.keys, [host.key for host in hosts], largest)


@contextmanager
def serving(
    config: IsoConfig,
    sockets: ServerSockets,
    journal: Journal,
    timeouts: Timeouts,
    on_progress: Callable[[Progress], None],
    on_status: Callable[[LiveStatus], None] | None = None,
) -> Iterator[MarketSession]:
    """A session that is ready to run. Refuses a journal of another market."""
    name, needs = header(config, journal).journal, needed_features(config)

    def welcome(run: str, host: AgentHost) -> Welcome:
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
    with SocketTransport(sockets, hosts, welcome, timeouts, needs) as transport:
        yield MarketSession(config, transport, journal, on_progress, on_status)
