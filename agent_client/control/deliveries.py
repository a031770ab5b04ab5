"""Tells a host's agents their awards, reads their meters, and takes their measurements.

All three happen once, when an auction's opening shows that the one before it was committed. The
results go to the journal together, so an auction that is held again is given what it was before.
"""

from collections.abc import Sequence

import numpy as np

from agent_client.control.agent_loop import AgentLoop
from agent_client.control.authoring import Award
from agent_client.control.records import AgentState, Delivery, LoopState, Measurement, Measurements
from agent_client.ledger import LedgerEntry
from protocol.arrays import Floats
from protocol.journal import Journal, R, Record
from protocol.messages import Metered, Terms
from protocol.metering import MeterReadings

_Row = tuple[int, int, int, float]  # As the columns of `Metered`.


class Deliveries:
    def __init__(self, loops: Sequence[AgentLoop], journal: Journal, penalty: float) -> None:
        self._loops, self._journal, self._penalty = loops, journal, penalty
        self._heard: int | None = None  # Until the users' objects are made.
        self._step, self._readings = -1, list[_Row]()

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

    def catch_up(self, step: int) -> None:
        """Deliver any award from before `step` that the agents have not heard."""
        if self._heard is None:
            saved = self._latest(LoopState)
            self._heard = saved.heard if saved else -1
            for loop in self._loops:
                loop.restore(saved.by_agent[loop.agent.name] if saved else AgentState())
        if step != self._step:
            earlier = self._journal.read(MeterReadings, step)
            columns = [column.tolist() for _, column in earlier.readings] if earlier else []
            self._step, self._readings = step, list(zip(*columns, strict=True))
        awarded = self._journal.count(Delivery) - 1
        if self._heard < awarded < step:
            self._deliver(self._journal.require(Delivery, awarded))
            self._heard = awarded

    def _deliver(self, due: Delivery) -> None:
        power, prices = (table.reshape(len(self._loops), -1) for table in (due.power, due.prices))
        for slot, period in enumerate(due.periods.tolist()):
            for loop, own, price in zip(self._loops, power[:, slot], prices[:, slot], strict=True):
                loop.hear(Award(period, float(due.hours[slot]), float(own), float(price)))
            for loop in self._loops:
                found = loop.read_meter(period + 1).items()
                self._readings += [(loop.row, due.path, *reading) for reading in found]

    def measure(self, terms: Terms) -> Measurements:
        """A period is measured once, however many auctions begin in it."""
        period, last = int(terms.slots.period[0]), self._latest(Measurements)
        if last and last.path is not None and last.path != terms.path:
            last = None
            for loop in self._loops:
                loop.restore(AgentState())
        if last and last.period == period:
            return last.model_copy(update={"path": terms.path})
        found = {}
        for loop in self._loops:
            earlier = last.by_agent[loop.agent.name].forecasts if last else {}
            passed = period - last.period if last else 0
            ahead = {name: each[passed:] for name, each in earlier.items() if len(each) > passed}
            found[loop.agent.name] = loop.measure(period, Measurement(forecasts=ahead))
        return Measurements(path=terms.path, period=period, by_agent=found)

    def save(self, *more: Record) -> None:
        assert self._heard is not None
        states = {loop.agent.name: loop.state() for loop in self._loops}
        records = [*more, LoopState(heard=self._heard, by_agent=states)]
        if readings := self.metered():
            records.append(MeterReadings(readings=readings, penalty=self._penalty))
        self._journal.write(self._step, *records, forget=LoopState)

    def metered(self) -> Metered | None:
        if not self._readings:
            return None
        columns = map(np.array, zip(*self._readings, strict=True))
        return Metered(**dict(zip(Metered.model_fields, columns, strict=True)))
