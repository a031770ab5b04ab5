"""A unit's limits over the whole run: when it is out, and what that means for its other rules."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from agent_client.devices.commitment import SLACK, Commitment, UnitState
from agent_client.devices.outages import Outages, below_forecast, forecast
from agent_client.devices.schedules import Schedule, by_period, table_of
from agent_client.devices.unit_outlook import UnitOutlook
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from protocol.arrays import Flags
from protocol.market import MAX_PERIODS, Market


@dataclass(eq=False)
class Availability:
    rules: Commitment
    least: SeriesValues
    most: SeriesValues
    ramps: list[Schedule]  # Up, and down.
    initial_power: float | None
    _outlooks: dict[bool, UnitOutlook] = field(default_factory=dict)

    @cached_property
    def initial_state(self) -> UnitState:
        return self.rules.initial_state(self.initial_power, float(self.least.table[0].max()))

    @cached_property
    def varies_in_time(self) -> bool:
        return any(len(table) > 1 for table in (*self.least.tables, *self.most.tables))

    @cached_property
    def highest(self) -> float:
        """Of its `max_power`."""
        return float(self.most.table.max())

    @cached_property
    def may_be_out(self) -> bool:
        below = (most < least for most in self.most.tables for least in self.least.tables)
        return self.rules.forced_outage_rate > 0 or any(map(np.any, below))

    @cached_property
    def is_steady(self) -> bool:
        """Whether it has the same limits throughout, and is never out."""
        cells = sum(table.size for table in (*self.least.tables, *self.most.tables))
        return cells == 2 and not self.may_be_out

    @cached_property
    def unprepared(self) -> int:
        """How many leading periods are too early to prepare for an outage in. At least one is."""
        out = (self.most.foreseen().table < self.least.foreseen().table).all(axis=(1, 2))
        return MAX_PERIODS if out.all() else max(int(out.argmin()), 1)

    def outages(self, tree: ScenarioTree) -> Outages:
        least, most = self.least, self.most
        forced = np.zeros(len(tree), bool) if tree.forced_out is None else tree.forced_out
        out = forced | (tree.values(most) < tree.values(least))
        planned = forecast(most, tree).max(axis=1) < forecast(least, tree).min(axis=1)
        unforeseen = np.where(out, ~planned, below_forecast(most, tree))
        sudden = unforeseen & (tree.trips | (tree.parent < 0))
        return Outages(out, unforeseen, sudden | forced | (out & (tree.period < self.unprepared)))

    def outlook(self, tree: ScenarioTree) -> UnitOutlook:
        """Each series is taken in the state of the Markov chains that asks least of the unit."""
        if tree.trips not in self._outlooks:
            periods = tree.market_periods
            hours = np.resize(tree.hours, periods)
            least, most = (
                limit.foreseen() if tree.trips else limit for limit in (self.least, self.most)
            )
            limits = [by_period(least, periods, np.min), by_period(most, periods, np.max)]
            limits += [by_period(rate, periods, np.max) * hours for rate in self.ramps]
            self._outlooks[tree.trips] = UnitOutlook(self.rules, np.vstack(limits), hours)
        return self._outlooks[tree.trips]

    def must_run(self, tree: ScenarioTree, state: UnitState, out: Flags) -> Flags:
        """By node, where `must_run` keeps it on. It is off at the other nodes."""
        if not self.may_be_out:
            return ~out
        low, high = tree.values(self.least), tree.values(self.most)
        return self.outlook(tree).must_run(state, int(tree.period[0]), low, high, out)

    def notes(self, market: Market) -> Iterator[str]:
        least, most, power = self.least.table, self.most.table, self.initial_power
        if (most < least).all():
            yield "max_power is below min_power in every period, so the unit is out and stays off."
        if not (state := self.initial_state).on or (most < least).all():
            return
        low, high = least[0].min(), most[0].max()
        may_stop_at_once = state.may_stop and state.hours >= self.rules.min_up_hours
        if high < low and not may_stop_at_once:
            yield (
                "it begins on, but is out in period 0, since max_power is below min_power there. "
                "It trips at once, whatever its min_up_hours and shutdown_power."
            )
        if power is None or high < low:
            return
        rise, fall = (table_of(rate)[0].max() * market.hours for rate in self.ramps)
        if max(low - power - rise, power - fall - high) > SLACK * max(abs(low), abs(high)):
            yield (
                f"initial_power is {power:g}, and from there it cannot ramp to its limits "
                f"({low:g} to {high:g}) in period 0, so it must stop at once; check initial_power."
            )
