"""Best responses of the stores that the kernel cannot take.

A reserve ties a store's power to its energy, a cycle ties its last slot to its first, and emissions
tie each slot to the one before. The kernel also has no place for `StoreTerms`. So these stores are
quadratic programmes.
"""

from dataclasses import replace

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import DOWN, POWER, STATE, UP, Stages
from agent_client.model.stores import most_gain, most_loss
from agent_client.native import tree_passes
from agent_client.solvers.conic import ConicSolver, least_scale, likely_step
from agent_client.solvers.storage_programme import Stores, programme
from protocol.arrays import Floats
from protocol.native.loader import bind

BATCH = 16  # Devices in one programme.


def _within_reach(stores: Stores, start: Floats, tree: ScenarioTree) -> Stages:
    """The stages with state limits that can be met. The audit reports any that had to give way."""
    stage, moves = stores.stage.copy(), stores.stage.copy()
    moves["up_gain"] = moves["down_gain"] = 1.0
    moves["up_limit"] = most_gain(stage, stores.terms.least_power)
    moves["down_limit"] = most_loss(
        stage, stores.terms.most_power, simultaneous=stores.simultaneous
    )
    bind(tree_passes.tighten, moves, start.copy(), np.array(tree.parent, np.int64))()
    # Only limits that gave way are moved: narrower ones would repeat other rows of the programme.
    stage["low"] = np.minimum(stage["low"], moves["low"])
    stage["high"] = np.maximum(stage["high"], moves["high"])
    return stage


class StorageSolver:
    """`held`, `drawn`, `spill` and `level` are those of the last response."""

    def __init__(self, stores: Stores, tree: ScenarioTree, size: float) -> None:
        if stores.start is not None:
            stage, room = _within_reach(stores, stores.start, tree), stores.room
            empty, full = np.minimum(room.empty, stage["low"]), np.maximum(room.full, stage["high"])
            stores = replace(stores, stage=stage, room=replace(room, empty=empty, full=full))
        self._stores, self._weight, self._size = stores, tree.weight, size
        self._names, self.emits = stores.by_node, stores.emits
        priced = np.arange(len(stores.priced) * stores.stage.size)
        self._solver = ConicSolver(programme(stores, tree), priced)
        self.least_scale = least_scale(self._solver.costs, tree.weight)
        self.held = self.drawn = self.level = self.spill = np.zeros(0)

    def respond(self, linear: Floats, quadratic: Floats, out: Floats, *, costs: bool) -> str:
        """Prices have a layer for each of the stores' `priced`. Returns the solver's status.

        `out` gets the plan, as the kernel would write it.
        """
        solver, stores, stage, weight = self._solver, self._stores, self._stores.stage, self._weight
        step = likely_step(linear, quadratic, self._size, self.least_scale) or solver.typical
        found = solver.solve(
            (weight * linear).ravel(), (weight * quadratic).ravel(), step, costs=costs
        )
        if not found.solved:
            return found.status
        if quadratic.any():
            solver.centre = found.x
        x = found.x * solver.units
        x[np.abs(x) < 1e-11 * min(step, max(solver.typical, np.abs(x).max()))] = 0.0
        cells = len(self._names) * stage.size
        layers = x[:cells].reshape(-1, *stage.shape)
        named = dict(zip(self._names, layers, strict=True))
        up = named["up"] - np.minimum(named["down"], 0)
        out[..., UP] = np.clip(up, 0, stage["up_limit"])
        out[..., DOWN] = np.clip(named["down"], 0, stage["down_limit"])
        out[..., POWER] = out[..., DOWN] - out[..., UP]
        out[..., STATE] = np.clip(named["energy"], stage["low"], stage["high"])
        self.held = np.maximum(layers[1 : 1 + len(stores.reserves)], 0)
        self.drawn, self.spill = (named.get(name, np.zeros(1)) for name in ("drawn", "spill"))
        if stores.start is None:
            self.level = np.clip(x[cells:], *stores.levels)
        return found.status
