"""A unit's commitment in cvxpy, for the central check: the three-binary formulation."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from agent_client.devices.availability import Availability
from agent_client.devices.base import previous
from agent_client.devices.commitment import SOONER
from agent_client.model.scenario_tree import ScenarioTree
from protocol.arrays import Floats


class UnitStatus:
    """On a chain of periods. If `on` is whole, so are the starts and the stops."""

    def __init__(self, availability: Availability, tree: ScenarioTree) -> None:
        self._rules = rules = availability.rules
        self._state = availability.initial_state
        low, high = tree.values(availability.least), tree.values(availability.most)
        self._clock, self._low, self._high = np.cumsum(tree.hours) - tree.hours, low, high
        self._out, _, overriding = availability.outages(tree)
        self._tripped, self.derated = overriding & self._out, overriding & ~self._out
        stated, trips_next = rules.switch_limits(low), np.append(self._tripped[1:], False)
        self._switch = stated._replace(
            stop_low=np.where(trips_next, low, stated.stop_low),
            stop_high=np.where(trips_next, high, stated.stop_high),
        )
        self.on = on = cp.Variable(len(tree))
        self._starts, self._stops = starts, stops = [
            cp.Variable(len(tree), nonneg=True) for _ in range(2)
        ]
        self.limits = [
            on >= 0,
            on <= 1.0 * ~self._out,
            on - previous(on, tree, float(self._state.on)) == starts - stops,
            self._lately(rules.min_up_hours, on=True) <= on,
            self._lately(rules.min_down_hours, on=False) <= 1 - on,
        ]
        if rules.must_run:
            self.limits.append(on == 1.0 * availability.must_run(tree, self._state, self._out))
        if self._state.on and not (self._state.may_stop or self._tripped[0]):
            self.limits.append(stops[0] == 0)
        self.cost = rules.shutdown_cost * stops + rules.startup_steps[0][1] * starts
        for (_, hot), (hours, cold) in pairwise(rules.startup_steps):
            self.cost += (cold - hot) * cp.pos(starts - self._lately(hours, on=False))

    def _lately(self, hours: float, *, on: bool) -> Any:
        """By period, its switches into that state within so many hours, or in the period itself.

        A start counts only until the next trip.
        """
        clock, state, last = self._clock, self._state, np.arange(len(self._clock)) + 1
        first = np.minimum(np.searchsorted(clock, clock - hours + SOONER, "right"), last - 1)
        trip = np.maximum.accumulate(np.where(self._tripped & on, last - 1, -1))
        first = np.maximum(first, trip)
        columns = np.concatenate([np.arange(a, b) for a, b in zip(first, last, strict=True)])
        ends = np.append(0, np.cumsum(last - first))
        window = sparse.csr_array((np.ones(len(columns)), columns, ends), (len(last),) * 2)
        earlier = (state.on == on) * (clock + state.hours + SOONER < hours) * (trip < 0)
        return window @ (self._starts if on else self._stops) + earlier.astype(float)

    def held_offline(self, non_spinning: Any) -> Any:
        """The part of these reserves that it holds while it is off and free to start."""
        if not isinstance(non_spinning, cp.Expression):
            return 0
        offline, free = cp.Variable(len(self._clock), nonneg=True), 1 - self.on
        if self._rules.min_down_hours > SOONER:
            free -= self._lately(self._rules.min_down_hours, on=False)
        most = self._switch.offline_reserve(self._low, self._high) * ~self._out
        self.limits += [offline <= non_spinning, offline <= cp.multiply(most, free)]
        return offline

    def within(self, floor: Any, reach: Any) -> list[Any]:
        """Limits on its power less its downward reserves, and on its power plus the upward ones."""
        low, high, stated, limits = self._low, self._high, self._switch, []
        bottom, top = cp.multiply(low, self.on), cp.multiply(high, self.on)
        stops_next = cp.hstack([self._stops, np.zeros(1)])[1:]
        for switch, least, most in (
            (self._starts, stated.start_low, stated.start_high),
            (stops_next, stated.stop_low, stated.stop_high),
        ):
            limits.append(reach <= top - cp.multiply(np.maximum(high - most, 0), switch))
            raised = np.clip(least - low, 0, 2 * np.abs(high - low) + 1)
            limits.append(floor >= bottom + cp.multiply(raised, switch))
        return limits

    def ramp_room(self, limit: Floats, *, up: bool) -> Any:
        """The largest rise or fall. It is `limit` between two periods on."""
        low, high, switch, power = self._low, self._high, self._switch, self._state.power
        if up:
            start, stop = np.minimum(high, switch.start_high), -np.append(power, low[:-1])
        else:
            start, stop = -low, np.append(power, np.minimum(high, switch.stop_high)[:-1])
        limit = np.minimum(limit, 2 * np.abs([*low, *high, power]).max())
        room = cp.multiply(limit, self.on - self._starts)
        return room + cp.multiply(start, self._starts) + cp.multiply(stop, self._stops)
