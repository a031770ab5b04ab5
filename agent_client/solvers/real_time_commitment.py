"""How units carry their day-ahead commitment into a real-time window.

A unit works its schedule out afresh in every window, from its state and the day-ahead award. So
nothing more need be stored when it starts unplanned, or meets an outage.
"""

import numpy as np

from agent_client.native import tree_passes
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.unit_rules import Overrides, UnitRules
from protocol.arrays import Flags
from protocol.blocks import FREE, OFF, ON
from protocol.native.loader import bind


def nearest_schedule(outlook: UnitRules) -> CommitmentSolver:
    """The schedule nearest the award that the rules allow, of units that are `paid_to_follow` it.

    The `outlook` begins with the window, and runs to the end of the day-ahead auction.
    """
    nearest = CommitmentSolver(outlook, ())
    nearest.yield_to_outages()
    nearest.respond(np.zeros(1), np.zeros(1))
    return nearest


def follow(
    window: CommitmentSolver, nearest: CommitmentSolver, *, quick_start: bool, early_stop: bool
) -> None:
    """Hold the `window` to the `nearest` schedule, but for any quick starts and early stops."""
    rules, outlook = window.rules, nearest.rules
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


def _end_on_schedule(rules: UnitRules, nearest: CommitmentSolver, units: Flags) -> None:
    """These units end the window at a power from which they can follow the rest of the schedule."""
    on, depth, outlook = nearest.on > 0, len(rules.tree), nearest.rules
    stages = outlook.committed_stages(on)
    start, parent = nearest.facts["power"].copy(), np.array(nearest.tree.parent, np.int64)
    bind(tree_passes.tighten, stages, start, parent)()
    last, end = rules.stages[:, -1], rules.switches[:, -1]
    for name in ("low", "high"):
        last[name][units] = end[f"stop_{name}"][units] = stages[name][units, depth - 1]
    spell_end = depth - 1 + np.logical_and.accumulate(on[:, depth:], axis=1).sum(axis=1)
    stop_time = outlook.switches["stop_time"][np.arange(len(on)), spell_end]
    end["stop_time"][units] = np.maximum(end["stop_time"], stop_time)[units]
