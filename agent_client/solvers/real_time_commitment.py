"""How units carry their day-ahead commitment into a real-time window.

A unit works its schedule out afresh in every window, from its state and the day-ahead award. So
nothing more need be stored when it starts unplanned, or meets an outage.
"""

import numpy as np

from agent_client.devices.generator import Generator
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO
from agent_client.native import tree_passes
from agent_client.native.loader import bind
from agent_client.solvers.commitment_solver import CommitmentSolver
from protocol.arrays import Flags, Floats

_NO_COSTS = {"cost_linear": ZERO, "cost_quadratic": 0.0, "cost_curve": None}
_FREE_SWITCHES = {"startup_cost": 0.0, "shutdown_cost": 0.0}


def _paid_to_follow(unit: Generator, awarded: Flags) -> Generator:
    """Missing one awarded period costs it more than running in all the others."""
    assert unit.commitment
    changes = {
        "cost_fixed": np.where(awarded, -float(len(awarded)), 1.0),
        "commitment": unit.commitment.model_copy(update=_FREE_SWITCHES),
    }
    return unit.model_copy(update=_NO_COSTS | changes)


def follow(
    window: CommitmentSolver,
    outlook: ScenarioTree,
    carry: Floats | None,
    awarded: Flags,
    *,
    quick_start: bool,
    early_stop: float | None = None,
) -> None:
    """Hold the `window` to the schedule nearest the award that the units' rules allow.

    `awarded` is by unit and node of the `outlook`, which begins with the window and runs to the end
    of the day-ahead auction. A stop that comes after the window limits the power at its end.
    """
    units = window.units
    nearest = CommitmentSolver(list(map(_paid_to_follow, units, awarded)), outlook, carry, ())
    nearest.respond(np.zeros(1), np.zeros(1))
    on, depth = nearest.on > 0, len(window.tree)
    stages = nearest.committed_stages(on)
    bind(
        tree_passes.tighten,
        stages,
        nearest.facts["power"].copy(),
        np.array(outlook.parent, np.int64),
    )()
    quick = np.array([bool(unit.commitment and unit.commitment.is_quick) for unit in units])
    last = stages[:, depth - 1]
    penalty = None
    if early_stop:  # A stop may keep it off for longer than the window shows.
        lasting = np.maximum(window.facts["min_down_hours"] / window.tree.hours.sum(), 1.0)
        penalty = early_stop * lasting * np.array([float(unit.size()) for unit in units])
    ends = np.array([last["low"], last["high"]])
    window.keep_to(on[:, :depth], quick & quick_start, ends, penalty)
