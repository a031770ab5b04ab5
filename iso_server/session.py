"""The market session: it holds each stage's auctions in turn, commits them, and outlasts faults."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from iso_server.clearing.admm.residuals import Residuals
from iso_server.clearing.auctioneer import Held
from iso_server.commitment.rounds import CostBounds
from iso_server.config import IsoConfig, agent_buses
from iso_server.membership import Membership
from iso_server.records import Outcome, RunStatus, WarmStart
from iso_server.stages import mode_of
from iso_server.stages.redispatch import with_design
from iso_server.stages.stage import Holder, Stage, count_auctions, schedule
from iso_server.status import STATUS_SECONDS, LiveStatus, StatusLog
from iso_server.transport.bid_collector import AgentHost, BidCollector, Caller
from iso_server.transport.peers import LostError, RejoinedError
from protocol.arrays import Floats
from protocol.errors import ParticipantLostError
from protocol.heartbeat import Heartbeat
from protocol.journal import Journal
from protocol.messages import Terms
from protocol.metering import MeterReadings

log = logging.getLogger("gridbid")

PROGRESS_SECONDS = 0.1
MAX_RESTARTS = 50  # Of one auction. An agent that crashes in a loop must not hold it for ever.


@dataclass(frozen=True)
class Progress:
    step: int
    steps: int
    round: int
    imbalance: float
    gap: float
    standing: CostBounds | None = None  # During unit commitment, in place of those two.


class Transport(Caller, Protocol):
    """How a session reaches the agents' hosts: over sockets, or within its own process."""

    hosts: list[AgentHost]

    def gather(self, *, starting: bool = False) -> None:
        """Wait until every host has joined. While the run is `starting`, they have longer."""

    def dismiss(self, host: AgentHost) -> None:
        """Go on without this host."""

    def presence(self, host: AgentHost) -> str:
        """For the live page. Any thread may ask."""

    def expect_departures(self) -> None:
        """The run is over, so a host that leaves is no fault."""


def _allows_pools(config: IsoConfig, hosts: list[AgentHost]) -> bool:
    """Only where the ISO needs nothing of a single agent until the award."""
    settings, mode = config.settings, mode_of(config.settings)
    by_agent = settings.commitment or settings.probe or config.products.traded(capped=True)
    plain = settings.method == "adaptive" and not (mode.stationary or mode.has_day_ahead)
    return plain and not (by_agent or config.trials) and any(len(host.agents) > 1 for host in hosts)


class MarketSession:
    def __init__(
        self,
        config: IsoConfig,
        transport: Transport,
        journal: Journal,
        on_progress: Callable[[Progress], None],
        on_status: Callable[[LiveStatus], None] | None = None,
        membership: Membership | None = None,
    ) -> None:
        """`on_status` is called from a thread of its own, so that no round waits for it.

        Without a `membership`, the roster stays as it is.
        """
        self._membership = membership
        self._config, self._transport, self._journal = config, transport, journal
        self._on_progress, self._on_status = on_progress, on_status
        self._log = StatusLog(config.market.periods, agent_buses(config))
        self._stages = self._new_stages()
        self._pools = _allows_pools(config, transport.hosts)
        self._seat(self._stages)
        self._steps, self._step = count_auctions(self._stages, config), journal.count(Outcome)
        self._lost: list[str] = []
        self._reported = 0.0
        if last := journal.read(Outcome, self._step - 1):
            self._step -= last.status != "cleared"
            lost = {*last.absent} - {*self._absent}
            self._dismiss([host for host in transport.hosts if host.agents[0] in lost])
        for step in range(self._step if on_status else 0):
            self._log_outcome(step, journal.require(Outcome, step))

    def _new_stages(self) -> list[Stage]:
        return with_design(mode_of(self._config.settings).stages(self._config), self._config)

    def _seat(self, stages: list[Stage]) -> None:
        """Make all that depends on the roster. The `stages` have the present one."""
        self._collector = BidCollector(self._transport, self._log.bus, pools=self._pools)
        holders = (stage.holder(self._collector, self._report) for stage in stages)
        self._auctioneers = dict(zip(self._stages, holders, strict=True))

    @property
    def _absent(self) -> list[str]:
        revoked = self._membership.revoked if self._membership else []
        return [*dict.fromkeys([*self._lost, *revoked])]

    def _update_members(self) -> None:
        """Between auctions, take in those who were admitted and have come."""
        if self._membership and (enrolled := self._membership.update()):
            self._config = self._membership.config
            self._lost = [name for name in self._lost if name not in enrolled]
            self._log.bus = agent_buses(self._config)
            self._seat(self._new_stages())

    def _commit(self, terms: Terms, outcome: Outcome, warm: WarmStart) -> Outcome:
        outcome = outcome.model_copy(update={"absent": self._absent, "stage": terms.stage})
        members = self._membership.changes() if self._membership and outcome.cleared else ()
        self._journal.write(terms.step, outcome, warm, *members, *self._metered(), forget=WarmStart)
        if self._on_status:
            self._log_outcome(terms.step, outcome)
        self._step += outcome.cleared
        return outcome

    def run(self) -> RunStatus:
        """Go on from the last committed auction to the end. The status is also in the journal."""
        self._journal.write(0, RunStatus(status="interrupted", steps=self._step))
        with self._watched():
            try:
                failed = [outcome.status for outcome in self.auctions() if not outcome.cleared]
                ending = RunStatus(status=failed[0] if failed else "cleared", steps=self._step)
            except ParticipantLostError as error:
                ending = RunStatus(status="interrupted", steps=self._step, reason=str(error))
                if isinstance(error, LostError):
                    self._dismiss(error.hosts)
            self._journal.write(0, ending)
            self._end(ending)
            self._journal.write(ending.steps, *self._metered())
        return ending

    def stop(self) -> bool:
        """Ask it to end cleanly, as a signal handler may. False if it must be interrupted."""
        return False

    def schedule(self) -> Iterator[tuple[Stage, Terms]]:
        """The auctions that are left. Their terms depend on no bid, so they are known ahead."""
        return islice(schedule(self._stages, self._config), self._step, None)

    def auctions(self, coming: Iterable[tuple[Stage, Terms]] | None = None) -> Iterator[Outcome]:
        """Holds each auction that is left, and commits it. One that does not clear is the last.

        A caller that looks ahead in the `schedule` gives it back as `coming`.
        """
        first = self._step
        for stage, terms in coming or self.schedule():
            self._update_members()
            held = self._hold(self._auctioneers[stage], terms, starting=terms.step == first)
            # Every agent has written this auction down, so this write is what commits it.
            yield (outcome := self._commit(terms, *held))
            if not outcome.cleared:
                return

    def _hold(self, auctioneer: Holder, terms: Terms, *, starting: bool) -> Held:
        """Starting over after any fault makes the outcome the same as without it."""
        warm = None if terms.basis is None else self._journal.require(WarmStart, terms.basis)
        for _ in range(MAX_RESTARTS + len(self._transport.hosts)):
            try:
                self._transport.gather(starting=starting)
                if len(self._absent) == len(self._config.roster):
                    raise ParticipantLostError("every agent has been revoked or lost")
                return auctioneer.hold(terms, warm)
            except RejoinedError:
                continue
            except LostError as error:
                staying = len(self._config.roster) - len(self._absent)
                everyone = sum(len(host.agents) for host in error.hosts) == staying
                if self._config.settings.on_lost == "stop" or everyone:
                    raise
                log.warning("%s; the market goes on without it", error)
                self._dismiss(error.hosts)
        raise ParticipantLostError("agents kept restarting during one auction")

    def _end(self, ending: RunStatus) -> None:
        """Tell whoever is left. The result stands whether or not they hear."""
        self._transport.expect_departures()
        for _ in range(MAX_RESTARTS):
            try:
                self._transport.gather()
                return self._collector.end(ending.status, ending.steps)
            except RejoinedError:
                continue
            except LostError as error:
                self._dismiss(error.hosts)
        return None

    def _metered(self) -> list[MeterReadings]:
        return self._collector.meter_reports.take(self._config.settings.imbalance_penalty)

    def _dismiss(self, hosts: list[AgentHost]) -> None:
        for host in hosts:
            self._transport.dismiss(host)
            self._lost += host.agents

    def _log_outcome(self, step: int, outcome: Outcome) -> None:
        stationary = mode_of(self._config.settings).stationary and not step
        self._log.add_outcome(outcome, stationary=stationary)

    def _status(self, *, ended: bool = False) -> LiveStatus:
        log, presence = self._log, self._transport.presence
        agents = {name: presence(host) for host in self._transport.hosts for name in host.agents}
        agents |= self._membership.presence() if self._membership else {}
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

    def _report(self, number: int, state: Residuals | CostBounds, prices: Floats | None) -> None:
        if self._on_status:
            self._log.add_round(state, prices)
        if time.monotonic() - self._reported < PROGRESS_SECONDS:
            return
        self._reported = time.monotonic()
        place = self._step, self._steps, number
        if isinstance(state, CostBounds):
            self._on_progress(Progress(*place, 1.0, 1.0, state))
        else:
            self._on_progress(Progress(*place, state.imbalance, state.gap))
