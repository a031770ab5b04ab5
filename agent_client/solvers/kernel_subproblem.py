"""The subproblem of built-in devices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.fleet import Fleet
from agent_client.model.comfort import Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from agent_client.model.stages import STATE
from agent_client.native.kernel import POWER_IS_STATE
from agent_client.offers.offer import TRUTHFUL, Offer, Offered
from agent_client.solvers.energy_limits import EnergyLimits
from agent_client.solvers.kernel_solver import KernelSolver, row_slices
from agent_client.solvers.on_off import Moved, OnOffDevices
from agent_client.solvers.reserve_solver import ReserveSolver
from agent_client.solvers.subproblem import (
    ITERATIVE_RANGE,
    Placed,
    ProductColumn,
    Review,
    Subproblem,
)
from protocol.arrays import Flags, Floats
from protocol.errors import UNFORESEEN, InputError, Place, ShortSightError, of_agent
from protocol.market import NO_LIMIT
from protocol.products import Product

LARGEST_BREACH = 1e-8
SOLVER_BREACH = 1e-5  # Of a store that an iterative solver takes.


class KernelSubproblem(Subproblem):
    """Built-in devices, and fleets of them, solved exactly.

    `_solver` responds. `_truth` audits its plans for the true devices, and `_asking` for the
    offered ones. All three are one solver unless an offer or a greedy rule sets them apart.
    """

    def __init__(
        self,
        members: Sequence[Participant],
        tree: ScenarioTree,
        carry: Floats | None,
        products: Sequence[Product] = (),
        offer: Offer = TRUTHFUL,
    ) -> None:
        """`members` are single devices, or one fleet."""
        self.tree, self._fleet = tree, isinstance(members[0], Fleet)
        devices = [member for member in members if isinstance(member, Device)]
        counts = [1] * len(devices)
        if isinstance(members[0], Fleet):
            devices = [batch.stacked for batch in members[0].batches]
            counts = [batch.count for batch in members[0].batches]
        slices, self.size = row_slices(counts), np.empty(sum(counts))
        self.devices = list(zip(devices, slices, strict=True))
        on_off, held = OnOffDevices.count(self.devices), None
        if on_off and carry is not None:
            carry, held = np.split(carry, [-on_off])
        self._cycle_starts: Floats | None = None
        self._cyclic = any(device.is_cyclic() for device in devices)
        if self._cyclic and (carry is not None or offer.greedy):
            carry, starts = (None, self._lowest_starts()) if carry is None else np.split(carry, 2)
            self._cycle_starts = starts
            self.devices = [(d.started_at(starts[rows, None]), rows) for d, rows in self.devices]
        offered = self._apply(offer, carry)
        self._offered = list(zip(offered, slices, strict=True))
        self._bidding = [(each.device, rows) for each, rows in self._offered]
        for device, rows in self._bidding:
            self.size[rows] = np.ravel(device.size())
        shared = tree.parent, tree.weight, carry, counts
        self._truth = KernelSolver([each.true_problem for each in offered], *shared)
        self._asking = self._solver = self._truth
        if any(each.problem is not each.true_problem for each in offered):
            self._asking = self._solver = KernelSolver([each.problem for each in offered], *shared)
        if any(each.rule for each in offered):
            self._solver = KernelSolver([each.rule or each.problem for each in offered], *shared)
        self._truth.start = self._asking.start = self._solver.start  # A cyclic store may choose it.
        if tree.beyond or offer.greedy:
            self._size_up()
        heeds = [not each.rule or each.device.greedy_heeds_prices for each in offered]
        self._heeds = None if all(heeds) else np.repeat(heeds, counts)[:, None] * 1.0
        self._add_products(products)
        self._totals = self._energy_limits()
        if on_off:
            self.on_off = OnOffDevices(self.devices, self._solver, tree, held)
            if offer.greedy:
                self.on_off.follow_rule()

    def _apply(self, offer: Offer, carry: Floats | None) -> Sequence[Offered[Any]]:
        return [
            offer.apply(device, self.tree, None if carry is None else carry[rows, None])
            for device, rows in self.devices
        ]

    def _size_up(self) -> None:
        """Sizes come from forecasts, which the present actual may far exceed."""
        solver = self._asking
        controls = np.maximum(solver.stages["up_limit"][:, 0], solver.stages["down_limit"][:, 0])
        levels = np.abs(solver.aims[:, :, 0]).max(axis=0)
        reach = np.where(solver.form == POWER_IS_STATE, levels, controls)
        np.maximum(self.size, reach, out=self.size, where=reach < NO_LIMIT)

    def _lowest_starts(self) -> Floats:
        """A store that only follows a fixed rule has no level to prefer, and starts empty."""
        starts = np.zeros(len(self.size))
        for device, rows in self.devices:
            starts[rows, None] = np.clip(0.0, *device.start_range(self.tree))
        return starts

    def _add_products(self, products: Sequence[Product]) -> None:
        self._more: ReserveSolver | None = None
        self._allowed: float | Floats = LARGEST_BREACH
        if any(device.emits() for device, _ in self._bidding):
            rate = np.empty(len(self.size))
            for device, rows in self._bidding:
                rate[rows] = np.ravel(device.emission_rate())
            self.emissions = ProductColumn.of_emissions(rate, self.size, len(self.tree))
            self._emits_by_power = self.emissions.offered[:, None].copy()
        devices = (device for device, _ in self._bidding)
        if any(d.reserve_offers() or d.chooses_start() or d.beyond_stages() for d in devices):
            self._more = more = ReserveSolver(
                self._solver, self._offered, self.size, self.tree, products, self.emissions
            )
            self.reserves, self.least_scale = more.columns, more.least_scale
            if more.in_programme.any():
                self.slope_range = ITERATIVE_RANGE
                self._allowed = np.where(more.in_programme, SOLVER_BREACH, LARGEST_BREACH)[:, None]
                if self.emissions:
                    self._emits_by_power[more.in_programme] = False

    def _energy_limits(self) -> EnergyLimits | None:
        if not (limited := [device for device, _ in self._bidding if device.run_totals()]):
            return None
        if not self.tree.whole:
            name, field = limited[0].name, limited[0].run_totals()[0]
            raise InputError(f"agent {name!r}: {field}: limits the whole run; use --mode plan")
        limits = np.empty((len(self.size), 2))
        for device, rows in self._bidding:
            limits[rows, :1], limits[rows, 1:] = device.energy_range()
        solver = self._solver
        plans = [solver.solution, self._more.held] if self._more else [solver.solution]
        return EnergyLimits(solver, self._run_kernels, plans, limits, self.tree.weight)

    def inputs(self) -> tuple[Floats, Floats]:
        if self.emissions or self._totals or self._heeds is not None:
            return super().inputs()  # The solver's own arrays then get other terms than these.
        return self._solver.linear, self._solver.quadratic

    @property
    def kernel(self) -> KernelSolver | None:
        further = self.emissions or self._totals or self._more or self._heeds is not None
        return None if further else self._solver

    def fixed(self) -> Flags:
        fixed = self._solver.fixed()
        if self.on_off and self.on_off.is_kept:
            fixed[self.on_off.rows] = True
        return fixed

    def take_turn(self, row: int, market: Floats) -> Moved:
        assert self.on_off
        place = int(np.searchsorted(self.on_off.rows, row))
        return self.on_off.take_turn(
            slice(None) if self._fleet else slice(place, place + 1), market
        )

    def keep_schedules(self, load: Floats) -> None:
        assert self.on_off
        self.on_off.keep(load)

    def on_off_prices(self, prices: Floats) -> Floats:
        assert self.on_off
        return prices.take(self.on_off.rows, axis=0)

    def on_off_names(self) -> list[str]:
        assert self.on_off
        return [
            f"{device.kind} {row + 1}" if self._fleet else device.kind
            for device, rows in self.on_off.placed
            for row in range(rows.start, rows.stop)
        ]

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        if (emissions := self.emissions) is None:
            return self._by_rule(linear, quadratic, costs=costs)
        emits = self._emits_by_power
        linear = linear + emits * emissions.linear
        quadratic = quadratic + emits * emissions.quadratic
        power = self._by_rule(linear, quadratic, costs=costs)
        np.copyto(emissions.quantity, power, where=emits | ~emissions.offered[:, None])
        return power

    def _by_rule(self, linear: Floats, quadratic: Floats, *, costs: bool) -> Floats:
        if self._heeds is None:
            return self._solve(linear, quadratic, costs=costs)
        # A fixed rule is as binding as a limit, so it holds even when costs are set aside.
        power = self._solve(linear * self._heeds, quadratic * self._heeds, costs=True)
        if costs:
            return power
        ruled = power.copy()
        return np.where(self._heeds, self._solve(linear, quadratic, costs=False), ruled)

    def _solve(self, linear: Floats, quadratic: Floats, *, costs: bool) -> Floats:
        solver = self._solver
        if linear is not solver.linear:
            solver.linear[:], solver.quadratic[:] = linear, quadratic
        if self._totals:
            self._totals.respond(costs=costs)
        else:
            self._run_kernels(costs)
        if self._more and (failure := self._more.respond_stores(costs=costs)):
            raise self._unsolved(*failure)
        return solver.power

    def _run_kernels(self, costs: bool) -> None:
        self._solver.respond(self._solver.linear, self._solver.quadratic, costs=costs)
        if self._more:
            self._more.respond()

    def _owner(self, row: int) -> tuple[Device, Place]:
        """A row's device, and where in the scenario a message about it points."""
        index = next(k for k, (_, rows) in enumerate(self.devices) if row < rows.stop)
        device, rows = self.devices[index]
        where = of_agent(device.name)
        return device, where.batch(index).of_device(row - rows.start) if self._fleet else where

    def _unsolved(self, row: int, status: str) -> Exception:
        device, _ = self._owner(row)
        if status == "infeasible" and device.chooses_start():
            return self._stuck(row, int(self.tree.period.max()))
        return of_agent(device.name).error(
            "found no best response for its store; "
            "give it finite limits of a size that it could reach"
        )

    def _stuck(self, row: int, period: int) -> Exception:
        device, where = self._owner(row)
        field, remedy = device.stuck(period)
        stated = next(each.true_device for each, rows in self._offered if row < rows.stop)
        remedy += ", or lower offer.withhold" * bool(stated.stated_offer.withhold)
        message, path = f"{field}: {remedy}", (field,) * field.isidentifier()  # It may be a list.
        fields = {"path": path, "period": period, "related": tuple(device.series())}
        if device.may_be_surprised():
            return where.error(ShortSightError(message + UNFORESEEN, **fields))
        if self.tree.period[0] > 0 and (device.depends_on_state() or device.is_cyclic()):
            return where.error(ShortSightError(message, **fields))
        return where.error(InputError(message, **fields))

    def ceiling(self) -> Floats:
        ceiling = np.empty((len(self.size), len(self.tree)))
        for each, rows in self._offered:
            ceiling[rows] = each.device.price_ceiling(self.tree, each.problem)
        return ceiling

    def _utility(self, costs: Floats, devices: Sequence[Placed]) -> Floats:
        """Of the last response to these devices, where `costs` are those of their stages."""
        return -costs - self._more.costs(devices) if self._more else -costs

    def review(self, binding: int) -> Review:
        costs, breaches = self._truth.audit(self._solver.solution)
        asked, states = costs, self._solver.states()
        if self._asking is not self._truth:
            asked, beyond_offer = self._asking.audit(self._solver.solution)
            breaches = np.maximum(breaches, beyond_offer)
        broken = ~(breaches[:, :binding] <= self._allowed)
        if broken.any():
            node, row = np.argwhere(broken.T)[0]
            raise self._stuck(row, int(self.tree.period[node]))
        if self._totals and (breach := self._totals.breach(LARGEST_BREACH)):
            row, field, remedy = breach
            raise self._owner(row)[1].inside(field).error(remedy)
        readings = []
        for index, (device, rows) in enumerate(self.devices):
            if device.state_name:
                values = device.reading(states[rows])
                if self._fleet:
                    name = f"mean_{device.state_name}_{index + 1}"
                    readings.append((0, name, values.mean(axis=0)))
                else:
                    readings.append((index, device.state_name, values[0]))
        carry = states[:, 0]
        if self._cyclic:
            began = self._truth.start if self._cycle_starts is None else self._cycle_starts
            carry = np.append(carry, began)
        if self.on_off:
            carry = np.append(carry, self.on_off.carry())
        utility = offered = self._utility(costs, self.devices)
        if self._asking is not self._truth:
            offered = self._utility(asked, self._bidding)
        return Review(utility, offered, readings, carry)

    def unearned(self) -> Floats:
        value = np.zeros((len(self.size), len(self.tree)))
        for device, rows in self.devices:
            if device.state_name:
                value[rows] = device.edge_value(self.tree)
        value *= self._solver.states()
        return value

    def not_offered(self) -> Floats:
        value = self.unearned()
        for each, rows in self._offered:
            value[rows] *= each.cost_factor
        return value

    def outturn(self, power: Floats) -> list[tuple[int, str, Floats]]:
        sums: dict[tuple[int, str], Floats] = {}
        for index, (device, rows) in enumerate(self.devices):
            if uncurtailed := device.uncurtailed():
                (name, series), used = uncurtailed, np.abs(power[rows, 0])
                sides = SeriesValues(series.table, series.times), series
                forecast, actual = (self.tree.values(side)[..., 0] + 0 * used for side in sides)
                figures = np.sum([forecast, actual, np.maximum(actual - used, 0)], axis=1)
                key = 0 if self._fleet else index, name
                sums[key] = sums.get(key, 0) + figures
        return [(row, name, figures) for (row, name), figures in sums.items()]

    def comfort(self, binding: int) -> list[tuple[int, Comfort]]:
        return self._comfort_at(self._solver.solution[:, :binding, STATE])

    def missed_targets(self) -> list[str]:
        states = self._solver.states()[:, :1]
        return [
            f"{self._owner(rows.start)[1]}: {missed}"
            for device, rows in self.devices
            if (missed := device.missed_target(states[rows]))
        ]
