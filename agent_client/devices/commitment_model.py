"""A unit's commitment in cvxpy, for the central check: the three-binary formulation."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from agent_client.devices.base import previous
from agent_client.devices.commitment import SOONER, Commitment
from agent_client.model.scenario_tree import ScenarioTree
from protocol.arrays import Floats


class UnitStatus:
    """On a chain of periods. If `on` is whole, so are the starts and the stops."""

    def __init__(self, rules: Commitment, tree: ScenarioTree, power: float | None) -> None:
        self._rules, self._tree, self._state = rules, tree, rules.initial_state(power)
        self._clock = np.cumsum(tree.hours) - tree.hours
        self.on = on = cp.Variable(len(tree))
        self._starts, self._stops = starts, stops = [
            cp.Variable(len(tree), nonneg=True) for _ in range(2)
        ]
        self.limits = [
            on >= float(rules.must_run),
            on - previous(on, tree, float(self._state.on)) == starts - stops,
            self._lately(rules.min_up_hours, on=True) <= on,
            self._lately(rules.min_down_hours, on=False) <= 1 - on,
        ]
        if self._state.on and not self._state.may_stop:
            self.limits.append(stops[0] == 0)
        self.cost = rules.shutdown_cost * stops + rules.startup_steps[0][1] * starts
        for (_, hot), (hours, cold) in pairwise(rules.startup_steps):
            self.cost += (cold - hot) * cp.pos(starts - self._lately(hours, on=False))

    def _lately(self, hours: float, *, on: bool) -> Any:
        """By period, its switches into that state within so many hours, or in the period itself."""
        clock, state, last = self._clock, self._state, np.arange(len(self._clock)) + 1
        first = np.minimum(np.searchsorted(clock, clock - hours + SOONER, "right"), last - 1)
        columns = np.concatenate([np.arange(a, b) for a, b in zip(first, last, strict=True)])
        ends = np.append(0, np.cumsum(last - first))
        window = sparse.csr_array((np.ones(len(columns)), columns, ends), (len(last),) * 2)
        earlier = (state.on == on) * (clock + state.hours + SOONER < hours)
        return window @ (self._starts if on else self._stops) + earlier.astype(float)

    def within(self, floor: Any, reach: Any, low: Floats, high: Floats) -> list[Any]:
        """Limits on its power less its downward reserves, and on its power plus the upward ones."""
        rules, limits = self._rules, []
        bottom, top = cp.multiply(low, self.on), cp.multiply(high, self.on)
        stops_next = cp.hstack([self._stops, np.zeros(1)])[1:]
        for switch, least, most in (
            (self._starts, rules.startup_min_power, rules.startup_power),
            (stops_next, rules.shutdown_min_power, rules.shutdown_power),
        ):
            limits.append(reach <= top - cp.multiply(np.maximum(high - most, 0), switch))
            raised = np.clip(least - low, 0, 2 * np.abs(high - low) + 1)
            limits.append(floor >= bottom + cp.multiply(raised, switch))
        return limits

    def ramp_room(self, limit: Floats, low: Floats, high: Floats, *, up: bool) -> Any:
        """The largest rise or fall. It is `limit` between two periods on."""
        rules, power = self._rules, self._state.power
        if up:
            start, stop = np.minimum(high, rules.startup_power), -np.append(power, low[:-1])
        else:
            start, stop = -low, np.append(power, np.minimum(high, rules.shutdown_power)[:-1])
        limit = np.minimum(limit, 2 * np.abs([*low, *high, power]).max())
        room = cp.multiply(limit, self.on - self._starts)
        return room + cp.multiply(start, self._starts) + cp.multiply(stop, self._stops)
