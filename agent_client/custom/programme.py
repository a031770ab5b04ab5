"""A custom agent's problem, compiled once for each shape of outlook."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.custom.participant import Custom, Statement
from agent_client.outlook import Outlook
from protocol.arrays import Floats, Ints
from protocol.errors import InputError

MOST_SHAPES = 128
# Compiling with parameters takes memory that grows faster than the problem does.
MOST_PARAMETRISED_STEPS = 1000


@dataclass(frozen=True)
class Programme:
    """Conic data that minimise minus the utility. Prices go straight into `columns` of them."""

    problem: Any
    statement: Statement
    power: Any
    data: dict[str, Any]
    chain: Any
    inverse: Any
    columns: Ints


class _Template:
    """With `parametrised`, series and first states are cvxpy parameters, so it can be reused."""

    def __init__(
        self, agent: Custom, outlook: Outlook, carry: Floats | None, *, parametrised: bool
    ) -> None:
        self._agent = agent
        inputs = agent.inputs(outlook)
        self._starts: list[tuple[Any, float]] = []
        self._inputs: dict[str, Any] = {}
        if parametrised:
            signed = {name for name, levels in agent.series().items() if levels.table.min() < 0}
            self._inputs = {k: cp.Parameter(len(outlook), nonneg=k not in signed) for k in inputs}

        def start(_: str, initial: float) -> Any:
            self._starts.append((cp.Parameter(), initial))
            if parametrised:
                return self._starts[-1][0]
            return initial if carry is None else float(carry[len(self._starts) - 1])

        self._statement = stated = agent.state(outlook, self._inputs or inputs, start)
        self._power = cp.Variable(len(outlook))
        self.problem = cp.Problem(
            cp.Minimize(-outlook.weight @ stated.hourly),
            [self._power == stated.power, *stated.constraints],
        )

    def filled(self, outlook: Outlook, carry: Floats | None) -> Programme:
        for name, values in self._agent.inputs(outlook).items():
            if name in self._inputs:
                self._inputs[name].value = np.asarray(values)
        for index, (parameter, initial) in enumerate(self._starts):
            parameter.value = initial if carry is None else carry[index]
        try:
            data, chain, inverse = self.problem.get_problem_data(cp.CLARABEL, solver_opts={})
        except Exception as error:
            raise InputError(
                f"agent {self._agent.name!r}: cvxpy cannot compile {self._agent.label()}: {error}"
            ) from None
        first = data[cp.settings.PARAM_PROB].var_id_to_col[self._power.id]
        columns = first + np.arange(len(outlook))
        return Programme(self.problem, self._statement, self._power, data, chain, inverse, columns)


class Compiler:
    def __init__(self, agent: Custom) -> None:
        self.agent = agent
        self._templates: dict[bytes, _Template] = {}
        self._reusable = True

    def programme(self, outlook: Outlook, carry: Floats | None) -> Programme:
        shape = outlook.parent.tobytes() + outlook.weight.tobytes()
        if shape not in self._templates and (template := self._parametrised(outlook)):
            if len(self._templates) == MOST_SHAPES:
                self._templates.clear()
            self._templates[shape] = template
        template = self._templates.get(shape)
        template = template or _Template(self.agent, outlook, carry, parametrised=False)
        return template.filled(outlook, carry)

    def _parametrised(self, outlook: Outlook) -> _Template | None:
        """None for a model that computes on its series, which is compiled for each window."""
        if not self._reusable or len(outlook) > MOST_PARAMETRISED_STEPS:
            return None
        try:
            template = _Template(self.agent, outlook, None, parametrised=True)
        except InputError:
            template = None
        self._reusable = template is not None and template.problem.is_dcp(dpp=True)
        return template if self._reusable else None
