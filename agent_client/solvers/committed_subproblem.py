"""The subproblem of on/off units once their commitment is fixed, which is convex."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agent_client.devices.commitment import SOONER
from agent_client.devices.generator import Generator
from agent_client.devices.outages import DERATED, FORCED, LIMITED, PLANNED
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import Problem, ReserveRoom
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from agent_client.solvers.subproblem import Review, UnitOutages
from protocol.arrays import Codes, Flags, Floats
from protocol.errors import InputError, of_agent
from protocol.products import Product


class _Scheduled(Generator):
    """A unit whose limits in each period follow from its commitment."""

    fixed: Any
    top: Any  # Of its power and its upward reserves.

    def problem(self, tree: ScenarioTree) -> Problem:
        problem: Problem = self.fixed
        return problem

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        return ReserveRoom(self.fixed.stages["low"], self.top)


class CommittedSubproblem(KernelSubproblem):
    on: Flags

    def __init__(self, free: CommitmentSolver, on: Codes, products: Sequence[Product]) -> None:
        """Raises InputError if `on` breaks a unit's rules."""
        self._free, self.on, facts, tree = free, on.astype(bool), free.facts, free.tree
        was_on = np.column_stack([facts["on"] > 0, self.on[:, :-1]])
        self._hours = self._hours_in_state(was_on)
        self._switching = self._switching_costs(was_on)
        stages = free.rules.committed_stages(self.on)
        self._offline = self._offline_reserve(was_on)
        units = [
            _Scheduled.model_construct(
                **vars(unit), fixed=replace(problem, stages=table[None]), top=table["high"] + more
            )
            for unit, problem, table, more in zip(
                free.units, free.rules.problems, stages, self._offline, strict=True
            )
        ]
        super().__init__(units, tree, facts["power"], products, greedy=False)
        if (unable := free.respond(np.zeros(1), np.zeros(1), on)).any():
            raise self._broken(unable)

    def _broken(self, units: Flags) -> InputError:
        name = self._free.units[int(units.argmax())].name
        return of_agent(name).error("the ISO's commitment breaks its rules")

    def _hours_in_state(self, was_on: Flags) -> Floats:
        """By unit, before each period and after the last."""
        hours = [self._free.facts["hours"]]
        for stays, step in zip((self.on == was_on).T, self._free.tree.hours, strict=True):
            hours.append(stays * hours[-1] + step)
        return np.column_stack(hours)

    def _offline_reserve(self, was_on: Flags) -> Floats:
        """By unit and period, the most that it can hold while it is off."""
        free = self._free
        if all(reserve.is_spinning for reserve in free.reserves):
            return np.zeros(self.on.shape)
        rested = ~was_on * self._hours[:, :-1] + SOONER >= free.facts["min_down_hours"][:, None]
        most: Floats = free.rules.switches["offline"] * (rested & ~self.on)
        return most

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        for place, column in self.reserves.items():
            if self._free.reserves[place].is_spinning:  # It holds none where none is paid for.
                column.linear[self._offline > 0] = 0.0
        return super().respond(linear, quadratic, costs=costs)

    def _switching_costs(self, was_on: Flags) -> Floats:
        """By unit and period. It also checks the minimum times, apart from the kernel."""
        facts, before, switches = self._free.facts, self._hours[:, :-1] + SOONER, self.on != was_on
        least = np.where(was_on, facts["min_up_hours"][:, None], facts["min_down_hours"][:, None])
        if (early := (switches & (before < least) & ~self._free.rules.tripped).any(axis=1)).any():
            raise self._broken(early)
        costs: Floats = (switches & was_on) * facts["shutdown_cost"][:, None]
        for row, period in np.argwhere(switches & self.on).tolist():
            (_, costs[row, period]), *colder = self._free.units[row].rules.startup_steps
            for hours, cost in colder:
                if hours <= before[row, period]:
                    costs[row, period] = cost
        return costs

    def review(self, binding: int) -> Review:
        review = super().review(binding)
        facts, power = self._free.facts, review.carry
        floor, reach = power + facts["slack"], power - facts["slack"]
        for place, column in self.reserves.items():
            upward = self._free.reserves[place].kind == "up"
            reach += column.quantity[:, 0] * upward
            floor -= column.quantity[:, 0] * (not upward)
        switch = self._free.rules.first_switches
        may_stop = (floor >= switch["stop_low"]) & (reach <= switch["stop_high"])
        carry = [self.on[:, 0], self._hours[:, 1], power, may_stop]
        while_off = -self._more.costs() if self._more else 0.0
        utility = np.where(self.on, review.utility, while_off) - self._switching / self.tree.hours
        return Review(utility, [], np.concatenate(carry))

    def outages(self) -> UnitOutages | None:
        rules = self._free.rules
        if not rules.unsteady:
            return None
        limited = np.zeros(self.on.shape, bool)
        for row in rules.unsteady:
            limited[row] = rules.available[row] < rules.units[row].availability.highest
        states = np.select(
            [rules.out & rules.unforeseen, rules.out, rules.unforeseen, limited],
            [FORCED, PLANNED, DERATED, LIMITED],
        )
        return UnitOutages(states.astype(np.uint8), rules.available * ~rules.out)

    def best_profit(
        self, prices: Floats, reserve_prices: dict[int, Floats], emissions_prices: Floats | float
    ) -> Floats:
        paid = np.zeros((len(self._free.reserves), len(self.tree)))
        for place, values in reserve_prices.items():
            paid[place] = values
        self._free.respond(prices + emissions_prices, paid)
        return self._free.profits()
