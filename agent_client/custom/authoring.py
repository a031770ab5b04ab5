"""The interface for writing a custom agent. `gridbid` exports these names."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from agent_client.custom import step_guard
from agent_client.model.scenario_tree import ScenarioTree

Series = Annotated[NDArray[np.float64], "series"]
"""A field that a scenario may give as any series. Inside `model` it has one value a step.

>>> import gridbid
>>> class Town(gridbid.Agent):
...     demand: gridbid.Series
...     def model(self, m):
...         m.inject(-self.demand)
>>> market = gridbid.Scenario(2).add("town", Town, demand=[3, 5])
"""


_ONE_UTILITY = (
    "one utility for the whole run, such as cp.max(x) or cp.sum(x), needs plan mode; give one "
    "entry a step instead. For a peak charge, keep the peak so far in a state, and charge its rise"
)


class ModelError(ValueError):
    """A statement that a convex market cannot use."""


class Model:
    """The steps that an agent plans over, and what it states about them.

    Every vector has one entry a step. Steps may form a tree, so a step's predecessor is not always
    the entry before it: use `state` to look back. This store starts with 4 units of energy:

    >>> import gridbid
    >>> class Store(gridbid.Agent):
    ...     def model(self, m: gridbid.Model):
    ...         power = m.variable(low=-2, high=2)
    ...         energy, before = m.state("energy", initial=4, low=0, high=8)
    ...         m.require(energy == before - m.hours * power)
    ...         m.inject(power)
    """

    steps: int
    """How many entries each vector has."""
    hours: float
    """The length of a step."""
    period: NDArray[np.int64]
    """Each step's period."""
    periods_left: NDArray[np.int64]
    """How many periods of the market follow each step."""

    def __init__(
        self, tree: ScenarioTree, given: Callable[[str], Any], start: Callable[[str, float], Any]
    ) -> None:
        self.steps, self.hours = len(tree), float(tree.hours[0])
        self.period, self.periods_left = given("period"), given("periods_left")
        self._parent, self._start = tree.parent, start
        self._whole, self._total_hours = tree.whole, float(tree.weight.sum())
        self._states: dict[str, Any] = {}
        self._constraints: list[Any] = []
        self._power: list[Any] = []
        self._utility: list[Any] = []
        self._reserves: dict[str, Any] = {}
        self._emissions: list[Any] = []

    def variable(self, low: Any = None, high: Any = None) -> Any:
        """A cvxpy variable with one entry a step, between two numbers or series."""
        import cvxpy as cp

        variable = cp.Variable(self.steps)
        if low is not None:
            self.require(variable >= low)
        if high is not None:
            self.require(variable <= high)
        return variable

    def state(
        self, name: str, initial: float, low: Any = None, high: Any = None
    ) -> tuple[Any, Any]:
        """A variable that carries over in time: its value after each step, and before it."""
        from scipy import sparse

        if not isinstance(name, str) or name in self._states:
            raise ModelError(f"give each state its own name, in quotes, not {name!r}")
        if not np.isfinite(float(initial)):
            raise ModelError(f"the initial value of {name!r} is {initial}; give a finite number")
        after = self._states[name] = self.variable(low, high)
        later = np.flatnonzero(self._parent >= 0)
        back = sparse.csr_array(
            (np.ones(len(later)), (later, self._parent[later])), (self.steps,) * 2
        )
        return after, back @ after + (self._parent < 0) * 1.0 * self._start(name, float(initial))

    def require(self, *constraints: Any) -> None:
        """Add convex cvxpy constraints."""
        import cvxpy as cp

        for constraint in constraints:
            if isinstance(constraint, list | tuple):
                self.require(*constraint)
                continue
            if not isinstance(constraint, cp.Constraint):
                raise ModelError(f"require takes constraints on variables, not {constraint!r:.60}")
            self._inspect(constraint)
            if not constraint.is_dcp():
                raise ModelError("this constraint is not convex by cvxpy's rules (DCP)")
            self._constraints.append(constraint)

    def inject(self, power: Any) -> None:
        """Add to the power that it puts into the grid. Consumption is negative."""
        self._power.append(self._by_step(power, "power"))
        if not self._power[-1].is_affine():
            raise ModelError("power must be linear in the variables, or the market is not convex")

    def offer_reserve(self, name: str, power: Any) -> None:
        """Add to the power that it holds for a reserve. Its own constraints must leave the room."""
        held = self._by_step(power, "a reserve")
        if not isinstance(name, str) or not held.is_affine():
            raise ModelError("offer_reserve takes a name, and a power linear in the variables")
        self._reserves[name] = self._reserves.get(name, 0) + held
        self._constraints.append(held >= 0)

    def emit(self, hourly: Any) -> None:
        """Add to the agent's emissions per hour."""
        self._emissions.append(self._by_step(hourly, "emissions"))
        if not self._emissions[-1].is_affine():
            raise ModelError(
                "emissions must be linear in the variables; bound a curve by a variable"
            )

    def utility(self, hourly: Any) -> None:
        """Add to the agent's utility per hour, not counting market payments. Costs are negative.

        In plan mode, one number that depends on the variables counts once for the whole run.
        For example, `m.utility(-0.4 * cp.max(draw))` is a charge of 0.4 on the peak.
        """
        import cvxpy as cp

        if isinstance(hourly, cp.Expression) and hourly.shape == () and hourly.variables():
            if not self._whole:
                raise ModelError(_ONE_UTILITY)
            hourly = hourly * np.full(self.steps, 1 / self._total_hours)
        self._utility.append(self._by_step(hourly, "utility"))
        if not self._utility[-1].is_concave():
            raise ModelError(
                "this utility is not concave by cvxpy's rules, so the model is not convex"
            )

    def _by_step(self, value: Any, what: str) -> Any:
        import cvxpy as cp

        value = value if isinstance(value, cp.Expression) else cp.Constant(value)
        if value.shape == () and value.is_constant():
            return value * np.ones(self.steps)
        if value.shape != (self.steps,):
            remedy = f"give a vector of m.steps entries, here {self.steps}"
            if value.size == 1:
                remedy = "do not sum over steps, or multiply by np.ones(m.steps) to repeat it"
            raise ModelError(
                f"{what} must have one entry a step, but its shape is {value.shape}; {remedy}"
            )
        self._inspect(value)
        return value

    def _inspect(self, statement: Any) -> None:
        """Refuse what cvxpy would solve, but not as the author meant."""
        if any(v.attributes["boolean"] or v.attributes["integer"] for v in statement.variables()):
            raise ModelError("integer and boolean variables are not convex")
        if not self._whole:
            step_guard.check(statement, self.steps)


class Agent:
    """The base of a custom agent. Its annotated attributes are the fields of its scenario table.

    >>> import gridbid
    >>> class Plant(gridbid.Agent):
    ...     cost: float
    ...     def model(self, m):
    ...         power = m.variable(low=0, high=10)
    ...         m.inject(power)
    ...         m.utility(-self.cost * power)
    >>> market = gridbid.Scenario(1).add("town", "load", demand=4).add("plant", Plant, cost=30)
    >>> round(gridbid.run(market, processes=0).welfare)
    -120
    """

    def model(self, m: Model) -> None:
        """State the agent's variables, constraints, power and utility on `m`."""
        raise ModelError("define model(self, m) in the class")
