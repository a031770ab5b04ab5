"""The limits of the lines and the interfaces, and which lines are out of service, by slot."""

from typing import NamedTuple

import numpy as np

from iso_server.network.topology import Interface, Line, Network
from protocol.arrays import Flags, Floats, Ints


class SlotRatings(NamedTuple):
    """Arrays end with the slots, or with a single column if nothing varies."""

    low: Floats  # By line, and then by interface.
    high: Floats
    emergency: Floats  # The least and then the greatest flow after an outage, by line.
    out: Flags  # By line.

    def of(self, slots: Ints | None) -> "SlotRatings":
        if slots is None or self.low.shape[1] == 1:
            return self
        return SlotRatings._make(each[..., slots] for each in self)

    def lift(self, absent: Ints, ties: Ints, slots: Ints) -> None:
        """In these slots, `absent` lines have no limits, and `ties` may carry nothing."""
        for lines, most in ((absent, np.inf), (ties, 0.0)):
            cells = np.ix_(lines, slots)
            self.low[cells], self.high[cells] = -most, most
            self.emergency[0][cells], self.emergency[1][cells] = -np.inf, np.inf


class Ratings:
    def __init__(self, network: Network) -> None:
        lines = network.passive
        monitored: list[Line | Interface] = [*lines, *(network.interfaces or ())]
        self._bounds = np.array([each.bounds for each in monitored]).reshape(-1, 2).T
        self._one_way = np.array([each.reverse_limit is not None for each in monitored], bool)
        stated = (line.emergency_limit for line in lines)
        self._emergency = np.array([v if isinstance(v, float) else np.nan for v in stated])
        self._out = np.array([line.in_service == 0 for line in lines], bool)
        row = {id(each): k for k, each in enumerate(monitored)}
        self._series = [(row[id(own)], name, np.array(v)) for own, name, v in network.series()]
        self.vary = bool(self._series)
        self.switch = self._out.any() or any(name == "in_service" for _, name, _ in self._series)

    def out_of_service(self, period: Ints, span: int = 1) -> Flags:
        """By line and slot. A slot of several periods has the outages of them all."""
        out = self._out[:, None].repeat(len(period) if self.vary else 1, axis=1)
        for row, name, values in self._series:
            if name == "in_service":
                out[row] = (
                    values.take(period[:, None] + np.arange(span), mode="wrap").min(axis=1) == 0
                )
        return out

    def during(self, period: Ints, span: int) -> SlotRatings:
        """A slot of several periods has the least of their limits."""
        slots, covered = len(period) if self.vary else 1, period[:, None] + np.arange(span)
        low, high = self._bounds[..., None].repeat(slots, axis=2)
        stated, out = self._emergency[:, None].repeat(slots, 1), self.out_of_service(period, span)
        for row, name, values in self._series:
            least = values.take(covered, mode="wrap").min(axis=1)
            if name == "emergency_limit":
                stated[row] = least
            elif name == "limit":
                low[row], high[row] = low[row] if self._one_way[row] else -least, least
        normal = np.array([low[: len(out)], high[: len(out)]])
        return SlotRatings(low, high, np.where(np.isnan(stated), normal, [-stated, stated]), out)
