"""Finds statements that reach across steps by position.

That is right only for a whole market in one chain. On a tree it would mix branches, and in a
rolling mode it would see one window, and either would give a wrong result without a sign.
"""

import sys
from typing import Any

import numpy as np

MESSAGE = (
    "slices, sums and maxima over steps would mix the branches of a tree, or see only one window; "
    "use a state to look back or to add up, and m.period to pick periods"
)
_METHODS = {"argmax", "argmin", "argsort", "max", "min"}
_METHODS |= {"cumprod", "cumsum", "mean", "prod", "std", "sum", "var"}
_FUNCTIONS = _METHODS | {"amax", "amin", "average", "median", "percentile", "ptp", "quantile"}
_FUNCTIONS |= {"convolve", "diff", "flip", "gradient", "roll", "sort"}


class CrossingError(ValueError):
    def __init__(self) -> None:
        super().__init__(MESSAGE)


def _refuse_in_user_code() -> None:
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller.partition(".")[0] not in ("cvxpy", "numpy", "scipy", "agent_client"):
        raise CrossingError


def _guarded(name: str) -> Any:
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        _refuse_in_user_code()
        return getattr(np.asarray(self), name)(*arguments, **options)

    return method


class Stepwise(np.ndarray):
    """A series that the user's code may use only entry by entry."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | slice):
            _refuse_in_user_code()
        return super().__getitem__(key)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func.__name__ in _FUNCTIONS:
            _refuse_in_user_code()
        return super().__array_function__(func, types, args, kwargs)


for _name in _METHODS:
    setattr(Stepwise, _name, _guarded(_name))


def check(statement: Any, steps: int) -> None:
    """For a cvxpy expression or constraint."""
    if any(variable.shape[:1] != (steps,) for variable in statement.variables()):
        raise CrossingError
    pending = [statement] if hasattr(statement, "curvature") else list(statement.args)
    while pending:
        part = pending.pop()
        pending += part.args
        name = type(part).__name__
        across = name in ("index", "cumsum", "cummax") or (
            not part.shape and name != "special_index"
        )
        if across and any(
            a.shape == (steps,) and (a.variables() or a.parameters()) for a in part.args
        ):
            raise CrossingError
