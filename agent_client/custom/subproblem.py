"""Best responses of a custom agent, by Clarabel."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from agent_client.custom.programme import Compiler
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.conic import least_scale, likely_step
from agent_client.solvers.subproblem import ITERATIVE_RANGE, ProductColumn, Review, Subproblem
from protocol.arrays import Floats
from protocol.errors import InputError, ShortSightError, of_agent
from protocol.products import Product

NO_PRICE_IS_HIGHER = 1e14


class CustomSubproblem(Subproblem):
    slope_range = ITERATIVE_RANGE

    def __init__(
        self,
        compiler: Compiler,
        tree: ScenarioTree,
        carry: Floats | None,
        products: Sequence[Product] = (),
    ) -> None:
        self._agent, self.tree = compiler.agent, tree
        self._programme = compiler.programme(tree, carry)
        self._solver = solver = self._programme.solver
        self._solution: Any = None
        self._step = solver.typical
        self._columns: list[ProductColumn] = []
        self._units = solver.units[self._programme.columns].reshape(-1, len(tree))
        size, self._bounded = self._measure()
        self.size = np.array([size])
        self.least_scale = least_scale(solver.costs, tree.weight)
        self._add_products(products)

    def _add_products(self, products: Sequence[Product]) -> None:
        stated, nodes = self._programme.statement, len(self.tree)
        traded = {product.name: product for product in products if product.is_reserve}
        reserves = {}
        for name in stated.reserves:
            if name not in traded:
                raise self._error(f"offers {name!r}, which is no reserve here,", "check the name")
            linear, quadratic, held = np.zeros((3, 1, nodes))
            # Nothing says that its model bounds the reserve, so its regret is measured nearby.
            facts = np.ones(1, bool), self.size, np.full(1, np.inf), np.ones(1)
            reserves[traded[name]] = ProductColumn(linear, quadratic, held, *facts)
        self.reserves, self._columns = reserves, list(reserves.values())
        if stated.emissions is not None:
            rate = np.median(self._units[-1:], axis=1)
            self.emissions = ProductColumn.of_emissions(rate, self.size, nodes)
            self._columns.append(self.emissions)

    def _measure(self) -> tuple[float, bool]:
        """Its largest power, and whether it has one, from a few prices with costs set aside."""
        ones, typical = np.ones(len(self.tree)), self._solver.typical
        probes = (ones, -ones, np.where(self.tree.period % 2, ones, -ones))
        found = [self._solve(linear, 0 * ones, False) for linear in probes]
        bounded = all(power is not None for power in found)
        size = max((float(np.abs(power).max()) for power in found if power is not None), default=0)
        return (size if size > 1e-9 * typical else typical), bounded

    def _solve(self, linear: Floats, quadratic: Floats, costs: bool) -> Floats | None:
        """None if there is no bound on what it would earn."""
        solver, weight = self._solver, self.tree.weight
        linears, quadratics = np.zeros((2, *self._units.shape))
        linears[0], quadratics[0], unit = linear, quadratic, np.ones((len(linears), 1))
        for layer, column in enumerate(self._columns, 1):
            linears[layer], quadratics[layer] = column.linear[0], column.quadratic[0]
            unit[layer] = abs(column.unit[0])
        step = (
            likely_step(linear, quadratic, self.size[0], self.least_scale) if quadratic.any() else 0
        )
        self._step = step or solver.typical
        prices = (weight * linears / unit).ravel(), (weight * quadratics / unit**2).ravel()
        found = solver.solve(*prices, self._step, costs=costs)
        if found.status == "unbounded":
            return None
        if found.status == "infeasible":
            refusal = self._error("cannot meet its own constraints", "widen them")
            later = self.tree.period[0] > 0
            raise ShortSightError(*refusal.args, **vars(refusal)) if later else refusal
        if not found.solved:
            raise self._error(f"could not be solved ({found.status})", "check its limits")
        self._solution = found
        if step:
            solver.centre = found.x
        traded = found.x[self._programme.columns].reshape(self._units.shape) * self._units / unit
        for column, values in zip(self._columns, traded[1:], strict=False):
            column.quantity[0] = np.where(np.abs(values) < 1e-10 * self._step, 0.0, values)
        power: Floats = traded[0]
        return power

    def _error(self, what: str, remedy: str) -> InputError:
        first, last = self.tree.period[0], self.tree.period.max()
        return of_agent(self._agent.name).error(
            f"{self._agent.label()} {what} in periods {first} to {last}; {remedy}"
        )

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        power = self._solve(linear[0], quadratic[0], costs)
        if power is None and quadratic.any():
            # A frozen price would draw unlimited power from it, so hold that near its size.
            held = np.where(
                quadratic[0] > 0, quadratic[0], (np.abs(linear[0]) + 1e-9) / self.size[0]
            )
            power = self._solve(linear[0], held, costs)
        if power is None:
            raise self._error("could earn without bound", "give its variables limits")
        # Where nothing is traded, solver noise would otherwise count as the whole imbalance.
        return np.where(np.abs(power) < 1e-10 * self._step, 0.0, power)[None]

    def ceiling(self) -> Floats:
        return np.full((1, len(self.tree)), np.inf if self._bounded else NO_PRICE_IS_HIGHER)

    def review(self, binding: int) -> Review:
        programme = self._programme
        with warnings.catch_warnings(action="ignore"):
            programme.unpack(self._solution)
            utility = np.array(programme.statement.hourly.value, float)[None]
        states = programme.statement.states
        if not np.isfinite(utility).all():
            raise self._error("has a utility that is not finite", "keep it inside its domain")
        if unused := [name for name, variable in states.items() if variable.value is None]:
            raise self._error(f"never constrains the state {unused[0]!r}", "use m.require")
        readings = [(0, name, np.array(variable.value)) for name, variable in states.items()]
        return Review(utility, utility, readings, np.array([row[0] for _, _, row in readings]))
