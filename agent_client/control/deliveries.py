"""Tells a host's agents their awards, reads their meters, and takes their measurements.

All three happen once, when an auction's opening shows that the one before it was committed. The
results go to the journal together, so an auction that is held again is given what it was before.
A live market's award is final when it comes, and so is told at once.
"""

from collections.abc import Sequence

import numpy as np

from agent_client.control.agent_loop import AgentLoop
from agent_client.control.authoring import Award
from agent_client.control.records import AgentState, Delivery, LoopState, Measurement, Measurements
from agent_client.control.sources import Moment
from agent_client.ledger import LedgerEntry
from protocol.arrays import Floats
from protocol.journal import Journal, R, Record
from protocol.messages import Metered, Terms
from protocol.metering import MAX_BACKLOG, MeterReadings

_Row = tuple[int, int, int, float]  # As the columns of `Metered`.


class Deliveries:
    def __init__(self, loops: Sequence[AgentLoop], journal: Journal, penalty: float) -> None:
        self._loops, self._journal, self._penalty = loops, journal, penalty
        self._heard: int | None = None  # Until the users' objects are made.
        self._readings: list[_Row] = []  # Those that the ISO is not known to have.
        self._step = self._recorded = -1
        self._path = 0

    def _latest(self, kind: type[R]) -> R | None:
        return self._journal.read(kind, self._journal.count(kind) - 1)

    def note_award(self, terms: Terms, entry: LedgerEntry, prices: Floats) -> None:
        """`prices` are by agent and slot."""
        rows, binds = [loop.row for loop in self._loops], terms.binds
        delivery = Delivery(
            path=terms.path or 0,
            periods=terms.slots.period[:binds],
            hours=terms.slots.hours[:binds],
            power=entry.power.reshape(-1, binds)[rows],
            prices=prices[rows, :binds],
        )
        self._journal.write(terms.step, delivery, forget=Delivery)

    def catch_up(self, step: int, under_way: int | None = None, *, live: bool = False) -> None:
        """Tell any award from before `step`, and read the meters of the periods that are over.

        In a `live` market, those are the ones before `under_way`, or none without it.
        """
        if self._heard is None:
            self._restore()
        if not live:
            self.recorded(step - 1)
        else:
            self._readings = self._readings[-MAX_BACKLOG * len(self._loops) :]
        self._step = step
        self.tell(step, metering=not live)
        if live and under_way is not None:
            self._read_meters(Moment(step, under_way, live=True))

    def _restore(self) -> None:
        saved = self._latest(LoopState)
        self._heard, self._recorded = (saved.heard, saved.recorded) if saved else (-1, -1)
        for loop in self._loops:
            loop.restore(saved.by_agent[loop.agent.name] if saved else AgentState())
        self._step = self._journal.count(MeterReadings) - 1
        if self._step > self._recorded and (unsent := self._latest(MeterReadings)):
            columns = [column.tolist() for _, column in unsent.readings]
            self._readings = list(zip(*columns, strict=True))
        self._path = due.path if (due := self._latest(Delivery)) else 0

    def recorded(self, step: int) -> None:
        """The ISO has the readings that were sent in this auction."""
        if step >= self._step:
            self._recorded, self._readings = step, []

    def tell(self, step: int, *, metering: bool = False, past: bool = False) -> None:
        """With `metering`, each period is over as soon as its agents have heard their awards."""
        assert self._heard is not None
        if not self._heard < (awarded := self._journal.count(Delivery) - 1) < step:
            return
        due = self._journal.require(Delivery, awarded)
        self._heard, self._path = awarded, due.path
        power, prices = (table.reshape(len(self._loops), -1) for table in (due.power, due.prices))
        for slot, period in enumerate(due.periods.tolist()):
            for loop, own, price in zip(self._loops, power[:, slot], prices[:, slot], strict=True):
                loop.hear(Award(period, float(due.hours[slot]), float(own), float(price), past))
            if metering:
                self._read_meters(Moment(period + 1, period + 1))

    def _read_meters(self, now: Moment) -> None:
        for loop in self._loops:
            found = loop.read_meter(now).items()
            self._readings += [(loop.row, self._path, *reading) for reading in found]

    def measure(self, terms: Terms, *, missed: bool) -> Measurements:
        """A period is measured once, however many auctions begin in it, unless it was `missed`."""
        period, last = int(terms.slots.period[0]), self._latest(Measurements)
        if last and last.path is not None and last.path != terms.path:
            last = None
            for loop in self._loops:
                loop.restore(AgentState())
        if last and last.period == period:
            return last.model_copy(update={"path": terms.path})
        under_way = period if terms.under_way is None else terms.under_way
        now, found = Moment(period, under_way, live=terms.gate is not None), {}
        passed = period - last.period if last else 0
        for loop in self._loops:
            earlier = last.by_agent[loop.agent.name] if last else Measurement()
            ahead = {
                k: each[passed:] for k, each in earlier.forecasts.items() if len(each) > passed
            }
            own = Measurement(forecasts=ahead)
            found[loop.agent.name] = own if missed else loop.measure(now, own, earlier.start)
        return Measurements(path=terms.path, period=period, by_agent=found)

    def save(self, *more: Record) -> None:
        assert self._heard is not None
        states = {loop.agent.name: loop.state() for loop in self._loops}
        records = [*more, LoopState(heard=self._heard, recorded=self._recorded, by_agent=states)]
        if readings := self.metered():
            records.append(MeterReadings(readings=readings, penalty=self._penalty))
        self._journal.write(self._step, *records, forget=LoopState)

    def metered(self) -> Metered | None:
        if not self._readings:
            return None
        columns = map(np.array, zip(*self._readings, strict=True))
        return Metered(**dict(zip(Metered.model_fields, columns, strict=True)))
