"""The session of a live market. It commits each period at its gate, and tells its members after.

An ordinary session waits for every agent to write an award down before it commits. This one cannot
wait, so its own journal is the record, and a member that was away catches up from there.
"""

import gc
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import count

import numpy as np

from iso_server.clearing.admm import single_bus
from iso_server.config import IsoConfig
from iso_server.live import balancing
from iso_server.live.auctioneer import LiveAuctioneer
from iso_server.live.awards import CommittedAwards
from iso_server.live.clock import Timetable, WallClock, real_start
from iso_server.live.kept_plans import LiveCollector
from iso_server.live.transport import GateClosedError, LateError, LiveTransport
from iso_server.membership import Membership
from iso_server.records import ClockStart, Outcome, RunStatus, WarmStart
from iso_server.session import MarketSession, Progress
from iso_server.stages.stage import Gate, Stage
from iso_server.status import ClockStatus, LiveStatus
from protocol import clock as calendar
from protocol.errors import InputError
from protocol.journal import Journal
from protocol.messages import Terms
from protocol.metering import MeterReadings

log = logging.getLogger("gridbid")

ROSTER_SECONDS = 0.25  # Between looks at the roster, while no auction is open.
MOST_PAST_PERIODS = 10_000  # Before a new run's first auction. Each is settled, with no trade.
FORGETTING = 0.98  # In each period, of the time that a slow closing took.
LEAST_FAREWELL = 2.0  # Seconds that a member has for its last award.


class LiveSession(MarketSession):
    def __init__(
        self,
        config: IsoConfig,
        transport: LiveTransport,
        journal: Journal,
        on_progress: Callable[[Progress], None],
        on_status: Callable[[LiveStatus], None] | None = None,
        membership: Membership | None = None,
    ) -> None:
        self._hosts, self._times = transport, Timetable.of(config.market, config.settings)
        transport.awards = self._awards = CommittedAwards(journal)
        self._clock: WallClock | None = None
        self._results, self._missed = Counter[str](), Counter[str]()
        self._cuts, self._longest_delay = 0, 0.0
        super().__init__(config, transport, journal, on_progress, on_status, membership)
        self._steps = 0 if config.market.endless else config.market.periods
        if (start := real_start(config.market, config.settings)) and not self._step:
            self._check_start(start)

    def _check_start(self, start: float) -> None:
        market, past = self._config.market, (time.time() - start) / self._times.period
        if past > (MOST_PAST_PERIODS if market.endless else min(MOST_PAST_PERIODS, self._steps)):
            raise InputError(
                f"start is {market.start}, which is {past:,.0f} periods ago, and with clock_speed "
                "= 1 the market keeps the real date; give a later start, or none to begin now"
            )

    def _new_stages(self) -> list[Stage]:
        """A rehearsal would have no gate, so the first window does without a tail instead."""
        return super()._new_stages()[-1:]

    def _seat(self, stages: list[Stage]) -> None:
        self._collector = collector = LiveCollector(self._hosts, self._log.bus)
        self._auctioneer = LiveAuctioneer(self._config, collector, self._report, self._hosts)

    def stop(self) -> bool:
        self._hosts.stopping = True
        return True

    def schedule(self) -> Iterator[tuple[Stage, Terms]]:
        """A step is a period. It builds on the last one alone, so no earlier one is walked."""
        (stage,), market, settings = self._stages, self._config.market, self._config.settings
        chain, path, latest = (
            self._config.uncertainty,
            settings.first_path,
            dict[type[Stage], Terms](),
        )
        states = chain.draw(settings.seed, path, market) if chain else np.zeros(1, int)
        first, resumed = max(self._step - 1, 0), self._step
        for step in count(first) if market.endless else range(first, market.periods):
            terms = latest[stage.kind] = stage.terms(Gate(step, step, states, latest))
            cold = {} if step else {"basis": None, "origin": None, "tail": 0}
            if step >= resumed:
                yield stage, terms.model_copy(update={"path": path, **cold})

    def _started(self) -> WallClock:
        """Real time runs on while the ISO is down. A clock of any other speed waits for it."""
        settings, known = self._config.settings, self._journal.read(ClockStart)
        start = real_start(self._config.market, settings)
        if start is None and known and self._step and settings.clock_speed == 1:
            start = known.first_period
        if start is None:
            self._idle(time.time() + self._hosts.grace, self._hosts.everyone_is_ready)
            start = WallClock.opening(self._times, self._step, time.time()).first_period
        self._journal.write(0, ClockStart(first_period=start))
        clock = WallClock(self._times, start)
        when = datetime.fromtimestamp(clock.gate(self._step)).astimezone()
        log.info("the gate of period %d closes at %s", self._step, when.isoformat(" ", "seconds"))
        return clock

    def _idle(self, until: float, done: Callable[[], bool] = lambda: False) -> None:
        """The wall clock may be set meanwhile, so it is read again after each short wait."""
        while True:
            self._hosts.wait(min(until - time.time(), ROSTER_SECONDS), done)
            self._update_members()
            if self._hosts.stopping or done() or time.time() >= until:
                return

    def auctions(self, coming: Iterable[tuple[Stage, Terms]] | None = None) -> Iterator[Outcome]:
        """Every period is committed once, in order. One whose gate has passed keeps its plans."""
        single_bus.warm_up()
        balancing.warm_up()
        gc.freeze()  # So that a collection visits only what the periods leave.
        self._clock = clock = self._started()
        needed = 0.0  # Seconds from the end of bidding to the result, in recent auctions.
        for _, planned in coming or self.schedule():
            step, times = planned.step, self._times
            self._idle(clock.opens(step))
            when = {"gate": clock.gate(step), "begins": clock.begins(step)}
            when["under_way"] = min(clock.under_way(time.time()), step)
            terms = planned.model_copy(update=when)
            closes = clock.gate(step) - times.closing(needed)
            self._hosts.open(left := closes - time.time(), times.reply)
            warm = self._journal.require(WarmStart, step - 1) if step else None
            outcome, warm = self._auctioneer.hold(terms, warm)
            needed = max(FORGETTING * needed, time.time() - closes if left > 0 else 0.0)
            if self._hosts.stopping:  # The auction was cut short, and binds no one.
                return
            outcome = self._commit(terms, outcome, warm)
            self._awards.add(outcome, warm)
            self._hosts.send_awards()
            assert outcome.closure
            settled = step, outcome.closure.result, round(outcome.prices.mean(), 6) + 0
            log.info("period %d is settled (%s), at a mean price of %.5g", *settled)
            gc.collect()  # Each change of members leaves a cycle, which holds a whole auction.
            yield outcome

    def _end(self, ending: RunStatus) -> None:
        under_way = 0
        if clock := self._clock:
            if self._journal.count(MeterReadings):  # The last periods have yet to be metered.
                self._idle(clock.begins(ending.steps))
            under_way = min(clock.under_way(time.time() + 1e-3), ending.steps)
        self._hosts.close(max(self._times.reply, LEAST_FAREWELL))
        with suppress(LateError, GateClosedError):
            self._collector.end(ending.status, ending.steps, under_way)

    def _log_outcome(self, step: int, outcome: Outcome) -> None:
        super()._log_outcome(step, outcome)
        closure = outcome.closure
        assert closure
        self._results[closure.result] += 1
        self._cuts += closure.cut_share is not None
        self._missed.update(self._config.roster[row].name for row in closure.late)
        self._longest_delay = max(self._longest_delay, closure.delay)

    def _status(self, *, ended: bool = False) -> LiveStatus:
        market, speed, now = self._config.market, self._config.settings.clock_speed, time.time()
        shown = left = None
        assert speed
        if (clock := self._clock) and not ended:
            left, minutes = clock.gate(self._step) - now, (now - clock.first_period) * speed / 60
            if market.start:
                shown = calendar.later(market.start, market.timezone, minutes).isoformat(
                    " ", "seconds"
                )
        when = shown, speed, bool(market.endless), left
        counts = dict(self._results), self._cuts, self._longest_delay, dict(self._missed)
        return replace(super()._status(ended=ended), clock=ClockStatus(*when, *counts))
