"""The subproblem of built-in devices."""

from collections.abc import Sequence

import numpy as np

from agent_client.devices import Device, Participant
from agent_client.devices.fleet import Fleet
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from agent_client.native.kernel import POWER_IS_STATE
from agent_client.solvers.energy_limits import EnergyLimits
from agent_client.solvers.kernel_solver import KernelSolver
from agent_client.solvers.reserve_solver import NoResponseError, ReserveSolver
from agent_client.solvers.subproblem import ITERATIVE_RANGE, Column, Review, Subproblem, shed_by
from protocol.arrays import Flags, Floats
from protocol.errors import UNFORESEEN, InputError, Place, ShortSightError, of_agent
from protocol.market import NO_LIMIT
from protocol.products import Product

LARGEST_BREACH = 1e-8
SOLVER_BREACH = 1e-5  # Of a store that an iterative solver takes.


class KernelSubproblem(Subproblem):
    """Built-in devices, and fleets of them, solved exactly."""

    def __init__(
        self,
        members: Sequence[Participant],
        tree: ScenarioTree,
        carry: Floats | None,
        products: Sequence[Product] = (),
        *,
        greedy: bool,
    ) -> None:
        """`members` are single devices, or one fleet."""
        self.tree, self._fleet = tree, isinstance(members[0], Fleet)
        devices = [member for member in members if isinstance(member, Device)]
        self._counts = [1] * len(devices)
        if isinstance(members[0], Fleet):
            devices = [batch.stacked for batch in members[0].batches]
            self._counts = [batch.count for batch in members[0].batches]
        self._firsts = np.cumsum([0, *self._counts])
        self._levels: Floats | None = None
        self._cyclic = any(device.is_cyclic() for device in devices)
        if self._cyclic and (carry is not None or greedy):
            carry, self._levels = (
                (None, self._lowest_levels(devices)) if carry is None else np.split(carry, 2)
            )
            devices = [
                device.started_at(self._levels[self._rows(index), None])
                if device.is_cyclic()
                else device
                for index, device in enumerate(devices)
            ]
        self._devices = devices
        problems = [device.problem(tree) for device in devices]
        self.size = np.empty(self._firsts[-1])
        for index, device in enumerate(devices):
            self.size[self._rows(index)] = np.ravel(device.size())
        self._truth = self._solver = KernelSolver(
            problems, tree.parent, tree.weight, carry, self._counts
        )
        if tree.beyond or greedy:
            self._size_up()
        self._heeds: Floats | None = None
        if greedy:
            rules = [
                device.greedy_problem(tree, self._truth.start[self._rows(index), None])
                for index, device in enumerate(devices)
            ]
            chosen = [rule or problem for rule, problem in zip(rules, problems, strict=True)]
            self._solver = KernelSolver(chosen, tree.parent, tree.weight, carry, self._counts)
            heeds = [not h or d.greedy_heeds_prices for h, d in zip(rules, devices, strict=True)]
            self._heeds = np.repeat(heeds, self._counts)[:, None] * 1.0
        self._add_products(products)
        self._totals = self._energy_limits()

    def _size_up(self) -> None:
        """Sizes come from forecasts, which the present actual may far exceed."""
        solver = self._truth
        controls = np.maximum(solver.stages["up_limit"][:, 0], solver.stages["down_limit"][:, 0])
        levels = np.abs(solver.aims[:, :, 0]).max(axis=0)
        reach = np.where(solver.form == POWER_IS_STATE, levels, controls)
        np.maximum(self.size, reach, out=self.size, where=reach < NO_LIMIT)

    def _lowest_levels(self, devices: Sequence[Device]) -> Floats:
        """A store that only follows a fixed rule has no level to prefer, and starts empty."""
        levels = np.zeros(self._firsts[-1])
        for index, device in enumerate(devices):
            levels[self._rows(index), None] = np.clip(0.0, *device.start_range(self.tree))
        return levels

    def _add_products(self, products: Sequence[Product]) -> None:
        placed = [(device, self._rows(index)) for index, device in enumerate(self._devices)]
        self._more: ReserveSolver | None = None
        self._allowed: float | Floats = LARGEST_BREACH
        if any(device.emits() for device in self._devices):
            rate = np.empty(len(self.size))
            for device, rows in placed:
                rate[rows] = np.ravel(device.emission_rate())
            self.emissions = Column.of_emissions(rate, self.size, len(self.tree))
            self._emits_by_power = self.emissions.offered[:, None].copy()
        if any(d.reserve_offers() or d.chooses_start() or d.beyond_stages() for d in self._devices):
            self._more = more = ReserveSolver(
                self._solver, placed, self.size, self.tree, products, self.emissions
            )
            self.reserves, self.least_scale = more.columns, more.least_scale
            if more.in_programme.any():
                self.slope_range = ITERATIVE_RANGE
                self._allowed = np.where(more.in_programme, SOLVER_BREACH, LARGEST_BREACH)[:, None]
                if self.emissions:
                    self._emits_by_power[more.in_programme] = False

    def _energy_limits(self) -> EnergyLimits | None:
        if not (limited := [device for device in self._devices if device.run_totals()]):
            return None
        if not self.tree.whole:
            name, field = limited[0].name, limited[0].run_totals()[0]
            raise InputError(f"agent {name!r}: {field}: limits the whole run; use --mode plan")
        limits = np.empty((len(self.size), 2))
        for index, device in enumerate(self._devices):
            rows = self._rows(index)
            limits[rows, :1], limits[rows, 1:] = device.energy_range()
        solver = self._solver
        plans = [solver.solution, self._more.held] if self._more else [solver.solution]
        return EnergyLimits(solver, self._solve_again, plans, limits, self.tree.weight)

    def inputs(self) -> tuple[Floats, Floats]:
        if self.emissions or self._totals:  # Terms are added to these, which must not change.
            return super().inputs()
        return self._truth.linear, self._truth.quadratic

    @property
    def kernel(self) -> KernelSolver | None:
        further = self.emissions or self._totals or self._more or self._heeds is not None
        return None if further else self._solver

    def fixed(self) -> Flags:
        return self._solver.fixed()

    def _rows(self, index: int) -> slice:
        return slice(self._firsts[index], self._firsts[index + 1])

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        if (emissions := self.emissions) is None:
            return self._by_rule(linear, quadratic, costs=costs)
        emits = self._emits_by_power
        linear, quadratic = (
            linear + emits * emissions.linear,
            quadratic + emits * emissions.quadratic,
        )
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
        if self._totals:
            solver.linear[:], solver.quadratic[:] = linear, quadratic
            self._totals.respond(costs=costs)
        else:
            solver.respond(linear, quadratic, costs=costs)
            if self._more:
                self._more.respond()
        if self._more:
            try:
                self._more.respond_stores(costs=costs)
            except NoResponseError as error:
                raise self._unsolved(error) from None
        return solver.power

    def _solve_again(self, costs: bool) -> None:
        self._solver.respond(self._solver.linear, self._solver.quadratic, costs=costs)
        if self._more:
            self._more.respond()

    def _owner(self, row: int) -> tuple[Device, Place]:
        """A row's device, and how a message begins that is about it."""
        index = int(np.searchsorted(self._firsts, row, "right")) - 1
        device = self._devices[index]
        where = of_agent(device.name)
        return device, where.batch(index).of_device(
            int(row - self._firsts[index])
        ) if self._fleet else where

    def _unsolved(self, error: NoResponseError) -> Exception:
        device, _ = self._owner(error.row)
        if error.infeasible and device.chooses_start():
            return self._stuck(error.row, int(self.tree.period.max()))
        return of_agent(device.name).error(
            "found no best response for its store; "
            "give it finite limits of a size that it could reach"
        )

    def _stuck(self, row: int, period: int) -> Exception:
        device, where = self._owner(row)
        field, remedy = device.stuck(period)
        message, path = f"{field}: {remedy}", (field,) * field.isidentifier()  # It may be a list.
        fields = {"path": path, "period": period, "related": tuple(device.series())}
        random = any(levels.table[0].size > 1 for levels in device.series().values())
        if device.may_be_surprised():
            return where.error(ShortSightError(message + UNFORESEEN, **fields))
        if self.tree.period[0] > 0 and (random or device.is_cyclic()):
            return where.error(ShortSightError(message, **fields))
        return where.error(InputError(message, **fields))

    def ceiling(self) -> Floats:
        ceiling = np.empty((len(self.size), len(self.tree)))
        for index, device in enumerate(self._devices):
            ceiling[self._rows(index)] = device.price_ceiling(self.tree)
        return ceiling

    def review(self, binding: int) -> Review:
        costs, breaches = self._truth.audit(self._solver.solution)
        states = self._solver.states()
        broken = ~(breaches[:, :binding] <= self._allowed)
        if broken.any():
            node, row = np.argwhere(broken.T)[0]
            raise self._stuck(row, int(self.tree.period[node]))
        if self._totals and (breach := self._totals.breach(LARGEST_BREACH)):
            row, field, remedy = breach
            raise self._owner(row)[1].inside(field).error(remedy)
        readings = []
        for index, device in enumerate(self._devices):
            if device.state_name:
                values = device.reading(states[self._rows(index)])
                if self._fleet:
                    name = f"mean_{device.state_name}_{index + 1}"
                    readings.append((0, name, values.mean(axis=0)))
                else:
                    readings.append((index, device.state_name, values[0]))
        carry = states[:, 0]
        if self._cyclic:
            carry = np.append(carry, self._truth.start if self._levels is None else self._levels)
        return Review(-costs - self._more.costs() if self._more else -costs, readings, carry)

    def unearned(self) -> Floats:
        value = np.zeros((len(self.size), len(self.tree)))
        for index, device in enumerate(self._devices):
            if device.state_name:
                value[self._rows(index)] = device.edge_value(self.tree)
        value *= self._solver.states()
        return value

    def shed(self, power: Floats) -> Floats | None:
        return shed_by(self._devices, self._firsts.tolist(), self.tree, power)

    def outturn(self, power: Floats) -> list[tuple[int, str, Floats]]:
        sums: dict[tuple[int, str], Floats] = {}
        for index, device in enumerate(self._devices):
            if uncurtailed := device.uncurtailed():
                (name, series), used = uncurtailed, np.abs(power[self._rows(index), 0])
                sides = SeriesValues(series.table, series.times), series
                forecast, actual = (self.tree.values(side)[..., 0] + 0 * used for side in sides)
                figures = np.sum([forecast, actual, np.maximum(actual - used, 0)], axis=1)
                key = 0 if self._fleet else index, name
                sums[key] = sums.get(key, 0) + figures
        return [(row, name, figures) for (row, name), figures in sums.items()]

    def missed_targets(self) -> list[str]:
        states = self._solver.states()[:, :1]
        return [
            f"{self._owner(self._firsts[index])[1]}: {missed}"
            for index, device in enumerate(self._devices)
            if (missed := device.missed_target(states[self._rows(index)]))
        ]
