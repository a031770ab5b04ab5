"""One agent with its controller, its source of feedback, or both."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from agent_client.bidding.groups import Group, Horizon
from agent_client.control import measuring
from agent_client.control.authoring import TOLD, Award
from agent_client.control.measuring import ReadingError
from agent_client.control.records import AgentState, Measurement
from agent_client.control.sources import Files, Hook, Moment, Source
from agent_client.control.user_code import UserCode
from agent_client.custom.controlled import Controlled, FeedbackFiles
from agent_client.devices import Participant
from agent_client.model.series import SeriesValues
from protocol.arrays import Floats
from protocol.errors import InputError, of_agent
from protocol.market import Market
from protocol.messages import Terms
from protocol.metering import MAX_BACKLOG

log = logging.getLogger("gridbid")

HALVINGS = 14
T = TypeVar("T")


class AgentLoop:
    def __init__(self, agent: Participant, row: int, seed: int, market: Market) -> None:
        """`row` is that of its first terminal, which is the one that is metered."""
        self.agent, self.row, self.seed, self._market = agent, row, seed, market
        self._where, given = of_agent(agent.name), agent.feedback
        self.controller: UserCode | None = None
        if isinstance(agent, Controlled):
            plain = {k: v for k, v in agent.values.items() if not isinstance(v, SeriesValues)}
            self.controller = UserCode(agent.agent_class, plain, self._where)
        where = self._where.inside("feedback")
        if cause := measuring.obstacle(agent):
            raise where.error(cause)
        if isinstance(given, FeedbackFiles):
            self._source: Source = Files(given, market, where)
        else:
            code = UserCode(given.source, given.parameters, where) if given else self.controller
            assert code
            self._source = Hook(code)
        self._unmetered: list[int] = []
        self._last_faults: dict[str, int] = {}  # By sensor, the period.
        self._revised, self._warned_in = agent, -2

    def restore(self, state: AgentState) -> None:
        self._unmetered = list(state.unmetered)
        if self.controller:
            self.controller.restore(state.controller)
        if self.agent.feedback:
            self._source.restore(state.source)

    def state(self) -> AgentState:
        return AgentState(
            controller=self.controller.state() if self.controller else None,
            source=self._source.state() if self.agent.feedback else None,
            unmetered=self._unmetered,
        )

    def hear(self, award: Award) -> None:
        self._source.awarded(award)
        if self.controller and self.agent.feedback:
            self.controller.call(lambda controller: controller.awarded(award))
        self._unmetered = [*self._unmetered, award.period][-MAX_BACKLOG:]

    def read_meter(self, now: Moment) -> dict[int, float]:
        """By period, the energy that has become known of those that are over."""
        over = (period for period in self._unmetered if period < now.under_way)
        asked = {t: self._tried("meter", partial(self._source.meter, t, now), now) for t in over}
        found = {period: energy for period, energy in asked.items() if energy is not None}
        self._unmetered = [period for period in self._unmetered if period not in found]
        return found

    def _tried(self, sensor: str, read: Callable[[], T], now: Moment) -> T | None:
        """A live agent must go on bidding, so there a sensor's fault is only a missing reading."""
        try:
            found = read()
        except InputError as error:
            if not now.live:
                raise
            if self._last_faults.get(sensor, -2) < now.period - 1:
                log.warning("%s; it goes without that reading for as long as this lasts", error)
            self._last_faults[sensor] = now.period
            return None
        return found

    def _state_sizes(self) -> dict[str, int]:
        """A controller's states are those of its attributes that are numbers."""
        if not self.controller:
            return {
                k: v.rows.stop - v.rows.start for k, v in measuring.states_of(self.agent).items()
            }
        own = self.controller.call(lambda each: vars(type(each)) | vars(each))
        hidden = (*TOLD, "timeout_seconds", *self.agent.series())
        numeric = (name for name, value in own.items() if isinstance(value, Real))
        return {name: 1 for name in numeric if name not in hidden and not name.startswith("_")}

    def measure(self, now: Moment, before: Measurement, last_start: Floats | None) -> Measurement:
        """`before` has the forecasts that were revised earlier, from this period on."""
        return (
            self._tried("measure", partial(self._measured, now, before, last_start), now) or before
        )

    def _measured(self, now: Moment, before: Measurement, last_start: Floats | None) -> Measurement:
        if (reading := self._source.measure(now)) is None:
            return before
        period = now.period
        facts = self.agent, self._state_sizes(), (reading.period, period), self._market
        try:
            found = measuring.updated(before, reading.values, *facts)
        except ReadingError as error:
            self._source.refuse(period, error)
            return before
        oldest = now.under_way if self.controller else period - 1
        if reading.period < oldest:  # Only its forecasts still hold.
            return found.model_copy(update={"states": {}})
        if self.controller:
            states = {name: float(value[0]) for name, value in found.states.items()}
            self.controller.call(lambda controller: vars(controller).update(states))
        elif reading.period < period and found.states:
            earlier = np.zeros(0) if last_start is None else last_start
            return found.model_copy(update={"earlier_start": earlier})
        return found

    def revise(self, period: int, measured: Measurement) -> None:
        self._revised = measuring.with_forecasts(
            self.agent, measured.forecasts, period, self._market
        )

    def prepare(self, group: Group, terms: Terms) -> None:
        """Give the agent its latest forecasts, and a controller the auction's steps."""
        group.replace_member(self._revised)
        if self.controller:
            tree = group.tree(terms.model_copy(update={"tail": 0}))
            told: dict[str, Any] = {
                name: tree.values(each) for name, each in group.seen(terms)[0].series().items()
            }
            told |= {"period": int(terms.slots.period[0]), "step_hours": float(tree.hours[0])}
            self.controller.call(lambda controller: vars(controller).update(told))

    def start(self, group: Group, horizon: Horizon, measured: Measurement) -> Floats | None:
        """The state to plan from: the measured one, or the nearest that keeps within its limits."""
        if self.controller or not measured.states:
            return horizon.carry
        agent, expected = group.seen(horizon.terms)[0], horizon.carry
        initial = partial(measuring.initial_state, agent, group.tree(horizon.terms))
        expected = initial() if expected is None else expected
        if (earlier := measured.earlier_start) is None:
            actual = measuring.with_states(agent, expected, measured.states)
        else:  # Its model says how the period under way will move it.
            if not len(earlier):
                earlier = np.append(first := initial(), expected[len(first) :])
            actual = measuring.with_states(agent, earlier, measured.states) + expected - earlier
        if horizon.carry is None:
            expected, actual = [measuring.first_carry(agent, s, actual) for s in (expected, actual)]
        if _can_start(group, horizon, actual) or not _can_start(group, horizon, expected):
            return actual
        for _ in range(HALVINGS):
            middle = (expected + actual) / 2
            fits = _can_start(group, horizon, middle)
            expected, actual = (middle, actual) if fits else (expected, middle)
        if (period := int(horizon.terms.slots.period[0])) > self._warned_in + 1:
            log.warning(
                "%s: in period %d, it cannot keep within its own limits from the measured state. "
                "It plans from the nearest state from which it can, for as long as that lasts",
                self._where,
                period,
            )
        self._warned_in = period
        return expected


def _can_start(group: Group, horizon: Horizon, state: Floats) -> bool:
    try:
        subproblem = group.subproblem(replace(horizon, carry=state))
        linear, quadratic = subproblem.inputs()
        quadratic[:] = 1 / np.maximum(subproblem.size, 1e-12)[:, None]
        subproblem.respond(linear, quadratic)
        subproblem.review(int(np.searchsorted(subproblem.tree.slot, horizon.terms.binds or 1)))
    except InputError:
        return False
    return True
