"""A live market's awards, from its journal, as messages for one host at a time."""

import numpy as np

from iso_server.records import KeptPlans, Outcome, WarmStart
from iso_server.transport.bid_collector import AgentHost
from protocol.journal import Journal
from protocol.messages import Settled


class CommittedAwards:
    def __init__(self, journal: Journal) -> None:
        self._journal, self.step = journal, journal.count(Outcome)
        self._latest = journal.read(Outcome, self.step - 1)
        warm = journal.read(WarmStart, self.step - 1)
        self._plans: KeptPlans | None = warm.plans if warm else None

    def add(self, outcome: Outcome, warm: WarmStart) -> None:
        """Once they are in the journal."""
        self._latest, self._plans, self.step = outcome, warm.plans, self.step + 1

    def first_step(self, host: AgentHost) -> int | None:
        since = self._plans.since if self._plans else ()
        if host.rows[-1] >= len(since):
            return None
        return first if (first := max(int(since[row]) for row in host.rows)) >= 0 else None

    def settled(self, run: str, host: AgentHost, step: int) -> Settled:
        latest, plans, buses = step == self.step - 1, self._plans, list(host.buses)
        outcome = self._latest if latest else self._journal.require(Outcome, step)
        assert plans
        assert outcome
        assert outcome.closure
        closure, slots = outcome.closure, len(outcome.closure.terms.slots)
        cut, tail = closure.cut_share, closure.tail_prices
        return Settled(
            run=run,
            terms=closure.terms,
            prices=closure.prices.reshape(-1, slots)[buses],
            scale=closure.scale,
            tail_prices=None if tail is None else tail[buses],
            emissions_price=closure.emissions_price,
            power=(outcome.power if closure.uncut is None else closure.uncut)[host.rows],
            cut=cut[buses] if cut is not None and cut[buses].any() else None,
            plan=plans.power.reshape(-1, slots)[host.rows] if latest else None,
            first=step == self.first_step(host) or None,
            late=bool(np.any(closure.late == host.rows[0])) or None,
        )
