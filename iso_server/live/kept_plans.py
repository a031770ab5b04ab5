"""The plans that members keep when they are late, and the bids that stand in for theirs."""

from typing import NamedTuple, Self

import numpy as np

from iso_server.bids import Bids
from iso_server.records import KeptPlans
from iso_server.transport.bid_collector import BidCollector
from protocol.arrays import Flags, Floats, Ints
from protocol.bidding import EXACT_RANGE, FIRST_SLOPE, RoundParameters
from protocol.messages import Terms


class Plans(NamedTuple):
    """`KeptPlans` in the slots of the auction under way, with a row for every agent."""

    power: Floats
    until: Ints
    since: Ints

    @classmethod
    def carried(cls, kept: KeptPlans | None, terms: Terms, present: Flags) -> Self:
        """A plan that has run out is zero. Until then, its last power fills up the window."""
        agents = len(present)
        power = np.zeros((agents, len(terms.slots)))
        until, since = np.zeros(agents, np.int64), np.full(agents, -1)
        if kept and terms.origin is not None:
            known = len(kept.until)
            power[:known] = kept.power.reshape(known, -1)[:, terms.origin]
            until[:known], since[:known] = kept.until, kept.since
        until[~present] = 0
        power[until <= terms.slots.period[0]] = 0
        return cls(power, until, since)

    def renewed(self, terms: Terms, power: Floats, bid: Flags, asked: Flags) -> KeptPlans:
        """After the award. Only the agents whose `bid` was taken have a longer plan."""
        until = np.where(bid, terms.slots.period[-1] + 1, self.until)
        since = np.where(asked & (self.since < 0), terms.step, self.since)
        return KeptPlans(power=power, until=until, since=since)


class LiveCollector(BidCollector):
    """It bids firmly for those who are late, and leaves the award until the ISO has committed."""

    kept: tuple[Ints, Floats]  # The late agents, and their plans.

    @property
    def firm(self) -> Flags:
        """By agent, whether its bid stands in this auction, so that it can run no other power."""
        return self._standing.stands

    def _completed(self, bids: Bids, prices: Floats, parameters: RoundParameters) -> Bids:
        rows, power = self.kept
        size = np.abs(power).max(axis=1, keepdims=True)
        bids.quantity[rows] = power
        bids.slope[rows] = FIRST_SLOPE * EXACT_RANGE.stiffest * size / parameters.scale
        return super()._completed(bids, prices, parameters)

    def award(
        self, quantity: Floats, cut: Floats | None = None, *, cleared: bool, as_bid: bool = False
    ) -> tuple[Floats, Floats | None]:
        return self.delivered(quantity[: len(self._bus), : self._binds], cut), None
