"""A custom agent's problem, compiled once for each shape of tree."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.custom.cvxpy_internals import Compiled, InternalsChangedError
from agent_client.custom.participant import Custom, StatedModel
from agent_client.custom.public_solver import PublicSolver
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.conic import ConicSolver
from agent_client.solvers.conic_data import Solution
from protocol.arrays import Floats, Ints
from protocol.errors import InputError, of_agent

MAX_SHAPES = 128
# Compiling with parameters takes memory that grows faster than the problem does.
MAX_PARAMETRISED_STEPS = 1000


@dataclass(frozen=True)
class Programme:
    """A problem that minimises minus the utility. Prices go into `columns` of its solver.

    Those are the power at each node, then each reserve, then any emissions.
    """

    statement: StatedModel
    solver: ConicSolver | PublicSolver
    columns: Ints
    compiled: Compiled | None

    def unpack(self, solution: Solution) -> None:
        """Give the statement's variables their values. The public route has done so already."""
        if self.compiled and isinstance(self.solver, ConicSolver):
            self.compiled.unpack(self.solver.units * solution.x, solution.duals)


class _Template:
    """With `parametrised`, series and first states are cvxpy parameters, so it can be reused."""

    def __init__(
        self, agent: Custom, tree: ScenarioTree, carry: Floats | None, *, parametrised: bool
    ) -> None:
        self._agent = agent
        inputs = agent.inputs(tree)
        self._starts: list[tuple[Any, float]] = []
        self._inputs: dict[str, Any] = {}
        if parametrised:
            series = agent.series().items()
            signed = {name for name, each in series if min(map(np.min, each.tables)) < 0}
            self._inputs = {k: cp.Parameter(len(tree), nonneg=k not in signed) for k in inputs}

        def start(_: str, initial: float) -> Any:
            self._starts.append((cp.Parameter(), initial))
            if parametrised:
                return self._starts[-1][0]
            return initial if carry is None else float(carry[len(self._starts) - 1])

        self._statement = stated = agent.state(tree, self._inputs or inputs, start)
        emitted = [] if stated.emissions is None else [stated.emissions]
        traded = [stated.power, *stated.reserves.values(), *emitted]
        self._powers = (len(traded) - len(emitted)) * len(tree)
        self._priced = cp.Variable(len(traded) * len(tree))
        link = self._priced == (cp.hstack(traded) if len(traded) > 1 else stated.power)
        objective = cp.Minimize(-tree.weight @ stated.hourly)
        self.problem = cp.Problem(objective, [link, *stated.constraints])

    def filled(self, tree: ScenarioTree, carry: Floats | None) -> Programme:
        for name, values in self._agent.inputs(tree).items():
            if name in self._inputs:
                self._inputs[name].value = np.asarray(values)
        for index, (parameter, initial) in enumerate(self._starts):
            parameter.value = initial if carry is None else carry[index]
        try:
            compiled = Compiled(self.problem)
            columns = compiled.columns(self._priced)
        except InternalsChangedError as error:
            _warn_once(str(error))
            public = PublicSolver(self.problem, self._priced)
            return Programme(self._statement, public, np.arange(self._priced.size), None)
        except Exception as error:
            raise of_agent(self._agent.name).error(
                f"cvxpy cannot compile {self._agent.label()}: {error}"
            ) from None
        solver = ConicSolver(compiled.data, columns, self._powers)
        return Programme(self._statement, solver, columns, compiled)


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger("gridbid").warning(
        "cvxpy %s works otherwise than gridbid expects (%s), so custom agents are solved by a "
        "slower route that needs their numbers near 1; upgrade gridbid",
        cp.__version__,
        cause,
    )


class Compiler:
    def __init__(self, agent: Custom) -> None:
        self.agent = agent
        self._templates: dict[bytes, _Template] = {}
        self._reusable = True

    def programme(self, tree: ScenarioTree, carry: Floats | None) -> Programme:
        shape = tree.parent.tobytes() + tree.weight.tobytes()
        if shape not in self._templates and (template := self._parametrised(tree)):
            if len(self._templates) == MAX_SHAPES:
                self._templates.clear()
            self._templates[shape] = template
        template = self._templates.get(shape)
        template = template or _Template(self.agent, tree, carry, parametrised=False)
        return template.filled(tree, carry)

    def _parametrised(self, tree: ScenarioTree) -> _Template | None:
        """None for a model that computes on its series, which is compiled for each window."""
        if not self._reusable or len(tree) > MAX_PARAMETRISED_STEPS:
            return None
        try:
            template = _Template(self.agent, tree, None, parametrised=True)
        except InputError:
            template = None
        self._reusable = template is not None and template.problem.is_dcp(dpp=True)
        return template if self._reusable else None
