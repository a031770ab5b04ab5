"""The control problem that every built-in device reduces to.

In each slot a device moves one scalar state with two controls, ``up`` and ``down``::

    state = retention * parent's state + drift + up_gain * up - down_gain * down - spilled
    low <= state <= high
    up, down >= 0 and up / up_limit + down / down_limit <= 1
    0 <= spilled <= spill

With ``d = state - target``, the slot's hourly cost is::

    fixed + linear * d + quadratic * d^2 + curve(state) + up_cost * up + down_cost * down

The power it injects is either the state (a generator) or ``down - up`` (a store). A `simultaneous`
store has ``up <= up_limit`` and ``down <= down_limit`` in place of the shared limit. `up_gain`
may be negative only where `down_limit` is 0.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Floats

# Stands in for "no limit". Inputs stop at 1e12, so it never binds.
UNLIMITED = 1e15

STAGE = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("retention", "drift", "spill", "low", "high"),
            *("up_gain", "up_limit", "up_cost", "down_gain", "down_limit", "down_cost"),
            *("target", "fixed", "linear", "quadratic"),
        )
    ]
)
Stages = NDArray[Any]
POWER, STATE, UP, DOWN = range(4)  # Columns of a solution.
_PLACE = {name: place for place, name in enumerate(STAGE.names or ())}
_UNSET = {"low": -UNLIMITED, "high": UNLIMITED, "up_gain": 1.0, "down_gain": 1.0}
_COSTS = ("up_cost", "down_cost", "fixed", "linear", "quadratic")
_DEFAULTS = np.array([_UNSET.get(name, 0.0) for name in _PLACE])


def stages(slots: int, **fields: float | Floats) -> Stages:
    """One stage for each device and slot.

    Fields left out are 0, except gains (1) and state limits (none).
    """
    columns = [value for value in fields.values() if isinstance(value, np.ndarray)]
    table = np.empty((*np.broadcast(np.empty((1, slots)), *columns).shape, len(_PLACE)))
    table[:] = _DEFAULTS
    for name, value in fields.items():
        table[..., _PLACE[name]] = value
    return table.view(STAGE)[..., 0]


class SoftLimits(NamedTuple):
    """State limits that may be passed, at an hourly `cost` for each unit beyond them."""

    low: Any
    high: Any
    cost: Any

    def hourly(self, state: Floats) -> Floats:
        costs: Floats = self.cost * np.maximum(np.maximum(self.low - state, state - self.high), 0)
        return costs


@dataclass(frozen=True)
class Problem:
    """The stages of a device, or of a fleet of one kind, over the nodes of one auction."""

    stages: Stages
    power_is_state: bool
    start: float | Floats = 0.0
    # Convex, as rows of (state, cost). Its end segments extend without limit.
    curve: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    simultaneous: bool = False
    # The state limits that it must keep, where those of the stages are tighter, as a precaution.
    limits: tuple[Any, Any] | None = None
    # By device, whether the first stage's upper limit was not forecast, and so overrides its ramp.
    derated: Any = None
    soft: SoftLimits | None = None  # Only for a store with no curve.

    def altered(self, **fields: float | Floats) -> "Problem":
        table = np.empty(np.broadcast(self.stages, *fields.values()).shape, STAGE)
        # Copying plain floats is many times faster than records.
        table.view(float)[:] = np.ascontiguousarray(self.stages).view(float)
        for name, value in fields.items():
            table[name] = value
        return replace(self, stages=table)

    def with_costs_times(self, factor: float | Floats) -> "Problem":
        """A curve is the same for every node and device, so it needs a single factor."""
        costs = {name: self.stages[name] * factor for name in _COSTS}
        soft = self.soft and self.soft._replace(cost=self.soft.cost * factor)
        return replace(self.altered(**costs), curve=self.curve * [1.0, np.max(factor)], soft=soft)

    def marked_up(self, markup: float | Floats) -> "Problem":
        """With so much more cost for each unit of energy injected."""
        name = "linear" if self.power_is_state else "down_cost"
        return self.altered(**{name: self.stages[name] + markup})

    def segments(self) -> Floats:
        """The curve as rows of (where a segment starts, its slope, the cost there)."""
        if len(self.curve) < 2:
            return np.array([[0.0, 0.0, self.curve[0, 1] if len(self.curve) else 0.0]])
        rise = self.curve[1:] - self.curve[:-1]
        slopes = np.maximum.accumulate(rise[:, 1] / rise[:, 0])
        return np.column_stack([self.curve[:-1, 0], slopes, self.curve[:-1, 1]])


@dataclass(frozen=True)
class ReserveRoom:
    """The powers that a device's reserves may reach down and up to, and a store's energies."""

    bottom: float | Floats
    top: float | Floats
    empty: float | Floats = 0.0
    full: float | Floats = 0.0


def power_only(slots: int, **fields: float | Floats) -> Problem:
    """The problem of a device with no memory, whose state is just its power."""
    return Problem(stages(slots, up_limit=UNLIMITED, down_limit=UNLIMITED, **fields), True)
