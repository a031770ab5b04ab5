"""What a unit must do now in order to meet the outages and derates that it knows are coming."""

import math
from typing import NamedTuple

import numpy as np

from agent_client.devices.commitment import SLACK, SOONER, Commitment, UnitState
from protocol.arrays import Flags, Floats


class PowerRange(NamedTuple):
    """The powers at which a unit can be on in one period, and still keep its rules afterwards."""

    low: float
    high: float
    until: float  # The hour of the run by which it must then be off.


_EMPTY = PowerRange(math.inf, -math.inf, -math.inf)


class UnitOutlook:
    """Works back from the end of the run. It plans for the unit to stay on as long as it can."""

    def __init__(self, rules: Commitment, limits: Floats, hours: Floats) -> None:
        """`limits` has the least and the most power, and the largest rise and fall, by period."""
        self._rules, self._slack = rules, SLACK * float(np.abs(limits[:2]).max())
        self._low, self._high, self._rise, self._fall = limits.tolist()
        self.clock: list[float] = np.append(0.0, np.cumsum(hours)).tolist()
        self._ranges = self._worked_back(0, math.inf)

    def _worked_back(self, first: int, may_stop_from: float) -> list[PowerRange]:
        ranges = [_EMPTY] * (len(self._low) + 1)
        for t in range(len(self._low) - 1, first - 1, -1):
            may_stop = self.clock[t + 1] + SOONER >= may_stop_from
            ranges[t] = self._before(t, self._low[t], self._high[t], ranges[t + 1], may_stop)
        return ranges

    def _between(self, low: float, high: float, until: float) -> PowerRange:
        return PowerRange(low, max(low, high), until) if low <= high + self._slack else _EMPTY

    def _before(
        self, t: int, low: float, high: float, later: PowerRange, may_stop: bool = False
    ) -> PowerRange:
        """Unless it `may_stop` after period `t`, it stops there only if it cannot run on."""
        if high < low:
            return _EMPTY
        if t + 1 == len(self._low):
            return PowerRange(low, high, math.inf)
        rise, fall, switch = self._rise[t + 1], self._fall[t + 1], self._rules.switch_limits(low)
        on = self._between(max(low, later.low - rise), min(high, later.high + fall), later.until)
        if not (on is _EMPTY or may_stop):
            return on
        stop = self._between(
            max(low, switch.stop_low), min(high, switch.stop_high), self.clock[t + 1]
        )
        return PowerRange(min(on.low, stop.low), max(on.high, stop.high), max(on.until, stop.until))

    def range_in(self, t: int, low: float, high: float) -> PowerRange:
        """In period `t`, whose limits may have turned out otherwise than forecast."""
        return self._before(t, low, high, self._ranges[t + 1])

    def range_to_stop(self, t: int, low: float, high: float, earliest: float) -> PowerRange:
        """The same for a unit that may stop at any hour from `earliest` on."""
        later = self._worked_back(t + 1, earliest)[t + 1]
        found = self._before(t, low, high, later, self.clock[t + 1] + SOONER >= earliest)
        return found._replace(until=max(earliest, self.clock[t + 1]))

    def _may_start(self, t: int, low: float, high: float) -> bool:
        later, switch = self.range_in(t, low, high), self._rules.switch_limits(low)
        first = self._between(
            max(later.low, switch.start_low), min(later.high, switch.start_high), later.until
        )
        return first.until - self.clock[t] + SOONER >= self._rules.min_up_hours

    def must_run(
        self, state: UnitState, first: int, low: Floats, high: Floats, out: Flags
    ) -> Flags:
        """When a must-run unit is on, from the period `first`.

        It runs until an outage, and starts again as soon as its other rules allow.
        """
        is_on, since, on = bool(state.on), self.clock[first] - state.hours, np.zeros(len(out), bool)
        for node, t in enumerate(range(first, first + len(out))):
            if out[node]:
                is_on, since = False, self.clock[t] if is_on else since
            elif not is_on and self.clock[t] - since + SOONER >= self._rules.min_down_hours:
                is_on = self._may_start(t, low[node], high[node])
            on[node] = is_on
        return on
