"""A user's class as a participant: loading it, running its model, and blaming the right line."""

import hashlib
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from pydantic import Field

from agent_client.custom import authoring, step_guard
from agent_client.devices.base import DeviceModel, Participant
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from protocol.errors import Place, of_agent
from protocol.products import Product

_MATMUL = "* between two vectors is a matrix product in cvxpy; use cp.multiply(a, b)"
BY_VALUE = "<dynamic-code>"  # What newer cloudpickles call the file of the code that they send.


def users_lines(stack: traceback.StackSummary, filename: str) -> list[int | None]:
    return [frame.lineno for frame in stack if frame.filename in (filename, BY_VALUE)]


@contextmanager
def user_errors(where: Place, filename: str) -> Iterator[None]:
    """Turn whatever the user's code raises into an InputError with the user's line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = users_lines(traceback.extract_tb(error.__traceback__), filename)
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
        if isinstance(error, authoring.ModelError | step_guard.CrossingError):
            cause = str(error)
        elif isinstance(error, Warning) and "matrix multiplication" in cause:
            cause = _MATMUL
        place = f"{filename}, line {line}" if line else filename
        raise where.error(f"{place}: {' '.join(cause.split())}") from None


@cache
def _module(filename: str, source: str) -> ModuleType:
    module = ModuleType(f"gridbid_custom_{hashlib.sha256(filename.encode()).hexdigest()[:12]}")
    module.__file__ = filename
    sys.modules[module.__name__] = module
    if (folder := str(Path(filename).parent)) not in sys.path:
        sys.path.append(folder)  # So that it can import the files beside it.
    exec(compile(source, filename, "exec"), vars(module))
    return module


@dataclass(frozen=True)
class AgentClass:
    """A class in a form that can be sent to its process: a file's source, or a pickle."""

    name: str
    filename: str
    source: str
    pickled: bytes | None = None

    def load(self) -> Any:
        if self.pickled:
            import cloudpickle

            return cloudpickle.loads(self.pickled)
        module = _module(self.filename, self.source)
        if not hasattr(module, self.name):
            raise authoring.ModelError(f"defines no class {self.name!r}; check the name")
        return getattr(module, self.name)


@dataclass(frozen=True)
class StatedModel:
    """What one call of the user's `model` stated."""

    power: Any
    hourly: Any
    constraints: list[Any]
    states: dict[str, Any]
    reserves: dict[str, Any]
    emissions: Any  # None if it has none.


class Custom(Participant):
    agent_class: Any
    values: dict[str, Any]
    offered: tuple[str, ...] = ()  # What its model stated when it was read.
    emitting: bool = False
    initial_states: dict[str, float] = Field({})

    def reserve_names(self) -> list[str]:
        return list(self.offered)

    def emits(self) -> bool:
        return self.emitting

    def series(self) -> dict[str, SeriesValues]:
        return {
            name: value for name, value in self.values.items() if isinstance(value, SeriesValues)
        }

    def label(self) -> str:
        return str(self.agent_class.name)

    def code(self) -> str:
        return str(self.agent_class.source)

    def inputs(self, tree: ScenarioTree) -> dict[str, Any]:
        """All that changes from one window to the next, apart from the states."""
        series = {name: tree.values(each) for name, each in self.series().items()}
        inputs = series | {"period": tree.period * tree.span, "periods_left": tree.periods_left}
        if tree.whole:
            return inputs
        return {name: values.view(step_guard.Stepwise) for name, values in inputs.items()}

    def state(
        self, tree: ScenarioTree, inputs: dict[str, Any], start: Callable[[str, float], Any]
    ) -> StatedModel:
        """Run the user's `model`. `start` gives a state's first value, from its initial one."""
        with (
            user_errors(of_agent(self.name), self.agent_class.filename),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("error", r"(?s).*matrix multiplication")
            agent = self.agent_class.load()()
            for name, value in self.values.items():
                setattr(agent, name, inputs[name] if isinstance(value, SeriesValues) else value)
            m = authoring.Model(tree, inputs.__getitem__, start)
            if agent.model(m) is not None or not m._power:
                raise authoring.ModelError(
                    f"{self.label()}.model must call m.inject(power), and return nothing"
                )
            m.utility(np.zeros(m.steps))
            emissions = sum(m._emissions) if m._emissions else None
            power, hourly = sum(m._power), sum(m._utility)
            return StatedModel(power, hourly, m._constraints, m._states, m._reserves, emissions)

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        stated = self.state(tree, self.inputs(tree), lambda _, initial: initial)
        utility = float(tree.hours[0]) * stated.hourly
        return DeviceModel(
            stated.power, utility, stated.constraints, stated.reserves, stated.emissions
        )
