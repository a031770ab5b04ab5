"""How units carry their day-ahead commitment into a real-time window.

A unit works its schedule out afresh in every window, from its state and the day-ahead award. So
nothing more need be stored when it starts unplanned, or meets an outage.
"""

import numpy as np

from agent_client.devices.generator import Generator
from agent_client.model.series import ZERO
from agent_client.native import tree_passes
from agent_client.native.loader import bind
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.unit_rules import Overrides, UnitRules
from protocol.arrays import Flags
from protocol.blocks import FREE, OFF, ON

_NO_COSTS = {"cost_linear": ZERO, "cost_quadratic": 0.0, "cost_curve": None}
_FREE_SWITCHES = {"startup_cost": 0.0, "shutdown_cost": 0.0}


def paid_to_follow(unit: Generator, awarded: Flags) -> Generator:
    """Missing one awarded period costs it more than running in all the others."""
    changes = {
        "cost_fixed": np.where(awarded, -float(len(awarded)), 1.0),
        "commitment": unit.rules.model_copy(update=_FREE_SWITCHES),
    }
    return unit.model_copy(update=_NO_COSTS | changes)


def follow(
    window: CommitmentSolver,
    outlook: UnitRules,
    *,
    quick_start: bool,
    early_stop: float | None = None,
) -> None:
    """Hold the `window` to the schedule nearest the award that the units' rules allow.

    The `outlook` has the same units, each `paid_to_follow` its award. It begins with the window and
    runs to the end of the day-ahead auction. With `early_stop`, a price, units may miss periods.
    """
    rules, nearest = window.rules, CommitmentSolver(outlook, ())
    nearest.yield_to_outages()
    nearest.respond(np.zeros(1), np.zeros(1))
    for row in np.flatnonzero(outlook.overrides).tolist():
        rules.override(row, Overrides(outlook.overrides[row]))
    on, own = nearest.on[:, : len(window.tree)] > 0, rules.orders.copy()
    quick = quick_start & np.array([unit.rules.is_quick for unit in window.units])
    spare = np.where(quick[:, None] & (own != OFF), FREE, OFF)
    rules.orders[:] = np.where(on, own if early_stop else ON, spare)
    held = on[:, -1] & ~quick
    _end_on_schedule(rules, nearest, held)
    if quick[rules.unsteady].any():  # To prepare for an outage, one may have to keep to its award.
        _end_on_schedule(rules, nearest, on[:, -1] & window.without_schedule())
    if early_stop:  # A stop may keep it off for longer than the window shows.
        lasting = np.maximum(window.facts["min_down_hours"] / window.tree.hours.sum(), 1.0)
        penalty = early_stop * lasting * np.array([float(unit.size()) for unit in window.units])
        window.charge_for_being_off(on * np.outer(penalty, window.tree.weight))


def _end_on_schedule(rules: UnitRules, nearest: CommitmentSolver, units: Flags) -> None:
    """These units end the window at a power from which they can follow the rest of the schedule."""
    on, depth, outlook = nearest.on > 0, len(rules.tree), nearest.rules
    stages = outlook.committed_stages(on)
    bind(
        tree_passes.tighten,
        stages,
        nearest.facts["power"].copy(),
        np.array(nearest.tree.parent, np.int64),
    )()
    last, end = rules.stages[:, -1], rules.switches[:, -1]
    for name in ("low", "high"):
        last[name][units] = end[f"stop_{name}"][units] = stages[name][units, depth - 1]
    spell_end = depth - 1 + np.logical_and.accumulate(on[:, depth:], axis=1).sum(axis=1)
    stop_time = outlook.switches["stop_time"][np.arange(len(on)), spell_end]
    end["stop_time"][units] = np.maximum(end["stop_time"], stop_time)[units]
