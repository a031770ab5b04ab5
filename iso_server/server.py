"""The ISO process from start to end: hold each auction, commit it, and outlast faults."""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

from iso_server.clearing.admm.residuals import Residuals
from iso_server.clearing.auctioneer import Auctioneer
from iso_server.commitment.rounds import Standing
from iso_server.config import IsoConfig, Timeouts, agent_buses
from iso_server.modes import mode_of
from iso_server.records import Outcome, RunHeader, RunStatus, WarmStart
from iso_server.status import STATUS_SECONDS, LiveStatus, StatusLog
from iso_server.transport.bid_collector import AgentHost, BidCollector, hosts_for
from iso_server.transport.sessions import LostError, RejoinedError, SessionManager
from iso_server.transport.sockets import ServerSockets
from protocol.arrays import Floats
from protocol.errors import InputError, ParticipantLostError
from protocol.heartbeat import Heartbeat
from protocol.journal import Journal
from protocol.messages import Terms, Welcome

log = logging.getLogger("gridbid")

MAX_RESTARTS = 50  # Of one auction. An agent that crashes in a loop must not hold it for ever.


@dataclass(frozen=True)
class Progress:
    step: int
    steps: int
    round: int
    imbalance: float
    gap: float
    standing: Standing | None = None  # During a tender, in place of those two.


def needed_features(config: IsoConfig) -> list[str]:
    """Those of the protocol without which an agent would bid wrongly in this market."""
    needed = {
        "blocks": config.settings.commitment,
        "emissions": config.products.emissions,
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
    largest += agents  # To say whose bids stand.
    if config.settings.commitment:
        largest += agents * (
            8 + 4 * slots + mode_of(config.settings).tail(config.settings, config.market)
        )
    return ServerSockets(config.keys, [host.key for host in hosts], largest)


def header(config: IsoConfig, journal: Journal) -> RunHeader:
    """The journal's header, written if it has none. Refuses a run that differs from it."""
    earlier = journal.read(RunHeader)
    current = RunHeader(
        journal=earlier.journal if earlier else secrets.token_hex(8),
        market=config.market,
        settings=config.settings,
        uncertainty=config.uncertainty,
        network=config.network,
        agents=[agent.name for agent in config.roster],
        buses=agent_buses(config).tolist(),
        reserves=config.products.reserves or None,
        emissions=config.products.emissions,
    )
    if earlier is None:
        journal.write(0, current)
    elif changed := _differences(earlier, current):
        raise InputError(
            f"cannot resume: {', '.join(changed)} changed since the run began; "
            "undo the change, or begin a new run"
        )
    return current


def can_resume(config: IsoConfig, journal: Journal) -> bool:
    """Whether the journal holds a run of this market."""
    try:
        return journal.read(RunHeader) is not None and bool(header(config, journal))
    except InputError:
        return False


def _differences(earlier: RunHeader, current: RunHeader) -> list[str]:
    # More rounds may be granted to an auction that ran out of them.
    settings = [
        k for k, v in current.settings if k != "max_rounds" and v != getattr(earlier.settings, k)
    ]
    if earlier.network and current.network:  # Where a bus is drawn has no bearing on the market.
        drawn = current.network.model_copy(update={"coordinates": earlier.network.coordinates})
        current = current.model_copy(update={"network": drawn})
    return settings + [k for k, v in current if k != "settings" and v != getattr(earlier, k)]


class Server:
    def __init__(
        self,
        config: IsoConfig,
        sockets: ServerSockets,
        journal: Journal,
        timeouts: Timeouts,
        on_progress: Callable[[Progress], None],
        on_status: Callable[[LiveStatus], None] | None = None,
    ) -> None:
        """`on_status` is called from a thread of its own, so that no round waits for it."""
        bus = agent_buses(config)
        self._on_status, self._log = on_status, StatusLog(config.market.periods, bus)
        self._config, self._sockets, self._journal = config, sockets, journal
        self._timeouts, self._on_progress = timeouts, on_progress
        self._header = header(config, journal)
        self._hosts = hosts_for(config.roster, bus)
        self._needs = needed_features(config) or None
        self._sessions = SessionManager(
            sockets, self._hosts, self._welcome, timeouts, self._needs or ()
        )
        self._collector = BidCollector(self._sessions, bus)
        self._auctioneer = Auctioneer(config, self._collector, self._report)
        self._steps, self._step = mode_of(config.settings).count(config), journal.count(Outcome)
        self._absent: list[str] = []
        if last := journal.read(Outcome, self._step - 1):
            self._step -= last.status != "cleared"
            self._dismiss([host for host in self._hosts if host.agents[0] in last.absent])
        for step in range(self._step if on_status else 0):
            self._log_outcome(step, journal.require(Outcome, step))

    def _log_outcome(self, step: int, outcome: Outcome) -> None:
        stationary = mode_of(self._config.settings).stationary and not step
        self._log.add_outcome(outcome, stationary=stationary)

    def _welcome(self, run: str, host: AgentHost) -> Welcome:
        return Welcome(
            run=run,
            journal=self._header.journal,
            market=self._config.market,
            agents=host.agents,
            rows=host.price_rows,
            grace=self._timeouts.grace,
            needs=self._needs,
        )

    def _status(self, *, ended: bool = False) -> LiveStatus:
        log, presence = self._log, self._sessions.presence
        agents = {name: presence(host) for host in self._hosts for name in host.agents}
        counts = self._step, self._steps, self._config.settings.tolerance, log.rounds
        history = list(log.recent), log.settled, log.prices.copy()
        return LiveStatus(*counts, *history, agents, log.last if ended else log.current, ended)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        if (tell := self._on_status) is None:
            yield
            return
        (ticker := Heartbeat(lambda: tell(self._status()), STATUS_SECONDS)).start()
        try:
            yield
        finally:
            ticker.stop()
            tell(self._status(ended=True))

    def _report(self, number: int, state: Residuals | Standing, prices: Floats | None) -> None:
        if self._on_status:
            self._log.add_round(state, prices)
        place = self._step, self._steps, number
        if isinstance(state, Standing):
            self._on_progress(Progress(*place, 1.0, 1.0, state))
        else:
            self._on_progress(Progress(*place, state.imbalance, state.gap))

    def _dismiss(self, hosts: list[AgentHost]) -> None:
        for host in hosts:
            self._sessions.dismiss(host)
            self._absent += host.agents

    def run(self) -> RunStatus:
        """Go on from the last committed auction. The status is also in the journal."""
        self._journal.write(0, RunStatus(status="interrupted", steps=self._step))
        with self._sessions, self._watched():
            try:
                ending = self._hold_all()
            except ParticipantLostError as error:
                ending = RunStatus(status="interrupted", steps=self._step, reason=str(error))
                if isinstance(error, LostError):
                    self._dismiss(error.hosts)
            self._journal.write(0, ending)
            self._end(ending)
        return ending

    def _hold_all(self) -> RunStatus:
        wait = self._timeouts.start
        schedule = mode_of(self._config.settings).schedule(self._config)
        for terms in islice(schedule, self._step, None):
            outcome, warm = self._hold(terms, wait)
            wait = self._timeouts.grace
            # Every agent has written this auction down, so this write is what commits it.
            outcome = outcome.model_copy(update={"absent": self._absent})
            self._journal.write(terms.step, outcome, warm, forget=WarmStart)
            if self._on_status:
                self._log_outcome(terms.step, outcome)
            if outcome.status != "cleared":
                return RunStatus(status=outcome.status, steps=self._step)
            self._step += 1
        return RunStatus(status="cleared", steps=self._step)

    def _hold(self, terms: Terms, wait: float) -> tuple[Outcome, WarmStart]:
        """Starting over after any fault makes the outcome the same as without it."""
        warm = None if terms.basis is None else self._journal.require(WarmStart, terms.basis)
        for _ in range(MAX_RESTARTS + len(self._hosts)):
            try:
                self._sessions.gather(wait)
                return self._auctioneer.hold(terms, warm)
            except RejoinedError:
                continue
            except LostError as error:
                staying = len(self._header.agents) - len(self._absent)
                everyone = sum(len(host.agents) for host in error.hosts) == staying
                if self._config.settings.on_lost == "stop" or everyone:
                    raise
                log.warning("%s; the market goes on without it", error)
                self._dismiss(error.hosts)
        raise ParticipantLostError("agents kept restarting during one auction")

    def _end(self, ending: RunStatus) -> None:
        """Tell whoever is left. The result stands whether or not they hear."""
        self._sockets.expect_closures = True
        for _ in range(MAX_RESTARTS):
            try:
                self._sessions.gather(self._timeouts.grace)
                return self._collector.end(ending.status, ending.steps)
            except RejoinedError:
                continue
            except LostError as error:
                self._dismiss(error.hosts)
        return None
