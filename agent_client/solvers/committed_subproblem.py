"""The subproblem of on/off units once their commitment is fixed, which is convex."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent_client.devices.commitment import SOONER
from agent_client.devices.generator import Generator
from agent_client.devices.outages import DERATED, FORCED, LIMITED, PLANNED
from agent_client.model.stages import ReserveRoom
from agent_client.offers.offer import Offer, Offered
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from agent_client.solvers.subproblem import Placed, Review, UnitOutages
from protocol.arrays import Codes, Flags, Floats
from protocol.errors import InputError, of_agent
from protocol.products import Product

_LIMITS = ("low", "high", "up_limit", "down_limit")


class CommittedSubproblem(KernelSubproblem):
    on: Flags

    def __init__(self, free: CommitmentSolver, on: Codes, products: Sequence[Product]) -> None:
        """Raises InputError if `on` breaks a unit's rules."""
        self._free, self.on, facts = free, on.astype(bool), free.facts
        self._was_on = np.column_stack([facts["on"] > 0, self.on[:, :-1]])
        self._hours = self._hours_in_state()
        self._check_minimum_times()
        self._offline = self._offline_reserve()
        units = [each.true_device for each in free.rules.offered]
        super().__init__(units, free.tree, facts["power"], products)
        if (unable := free.respond(np.zeros(1), np.zeros(1), on)).any():
            raise self._broken(unable)

    def _apply(self, offer: Offer, carry: Floats | None) -> list[Offered[Generator]]:
        """The units as they were offered in block bids, within the limits of their commitment."""
        rules, offered = self._free.rules, []
        stages = rules.committed_stages(self.on)
        for unit, own, more in zip(rules.offered, stages, self._offline, strict=True):
            limits = {name: own[name] for name in _LIMITS}
            true = problem = unit.true_problem.altered(**limits)
            if unit.problem is not unit.true_problem:
                problem = unit.problem.altered(**limits)
            room = ReserveRoom(own["low"], own["high"] + more)
            offered.append(replace(unit, true_problem=true, problem=problem, room=room))
        return offered

    def _broken(self, units: Flags) -> InputError:
        name = self._free.units[int(units.argmax())].name
        return of_agent(name).error("the ISO's commitment breaks its rules")

    def _hours_in_state(self) -> Floats:
        """By unit, before each period and after the last."""
        hours = [self._free.facts["hours"]]
        for stays, step in zip((self.on == self._was_on).T, self._free.tree.hours, strict=True):
            hours.append(stays * hours[-1] + step)
        return np.column_stack(hours)

    def _offline_reserve(self) -> Floats:
        """By unit and period, the most that it can hold while it is off."""
        free = self._free
        if all(reserve.is_spinning for reserve in free.reserves):
            return np.zeros(self.on.shape)
        hours_off = ~self._was_on * self._hours[:, :-1] + SOONER
        rested = hours_off >= free.facts["min_down_hours"][:, None]
        most: Floats = free.rules.switches["offline"] * (rested & ~self.on)
        return most

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        for reserve, column in self.reserves.items():
            if reserve.is_spinning:  # A unit that is off may hold none, so it is paid for none.
                column.linear[self._offline > 0] = 0.0
        return super().respond(linear, quadratic, costs=costs)

    def _check_minimum_times(self) -> None:
        """This repeats the kernel's own check, independently."""
        facts, was_on = self._free.facts, self._was_on
        least = np.where(was_on, facts["min_up_hours"][:, None], facts["min_down_hours"][:, None])
        early = (self.on != was_on) & (self._hours[:, :-1] + SOONER < least)
        if (broken := (early & ~self._free.rules.tripped).any(axis=1)).any():
            raise self._broken(broken)

    def _utility(self, costs: Floats, devices: Sequence[Placed]) -> Floats:
        switching = np.zeros(self.on.shape)
        for row, period in np.argwhere(self.on != self._was_on).tolist():
            unit, hours = devices[row][0], self._hours[row, period] + SOONER
            assert isinstance(unit, Generator)
            switching[row, period] = unit.rules.switching_cost(hours, start=self.on[row, period])
        return (
            super()._utility(np.where(self.on, costs, 0.0), devices) - switching / self.tree.hours
        )

    def review(self, binding: int) -> Review:
        review = super().review(binding)
        facts, power = self._free.facts, review.carry
        floor, reach = power + facts["slack"], power - facts["slack"]
        for reserve, column in self.reserves.items():
            upward = reserve.kind == "up"
            reach += column.quantity[:, 0] * upward
            floor -= column.quantity[:, 0] * (not upward)
        switch = self._free.rules.first_switches
        may_stop = (floor >= switch["stop_low"]) & (reach <= switch["stop_high"])
        carry = [self.on[:, 0], self._hours[:, 1], power, may_stop]
        offered = review.offered - self._free.surcharges / self.tree.weight
        return Review(review.utility, offered, [], np.concatenate(carry))

    def not_offered(self) -> Floats:
        """The charge for stopping early."""
        charge: Floats = self._free.surcharges * ~self.on / self.tree.weight
        return -charge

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
        self, prices: Floats, reserve_prices: dict[Product, Floats], emissions_prices: Floats
    ) -> Floats:
        paid = np.zeros((len(self._free.reserves), len(self.tree)))
        for reserve, values in reserve_prices.items():
            paid[self._free.reserves.index(reserve)] = values
        self._free.respond(prices + emissions_prices, paid)
        return self._free.profits()
