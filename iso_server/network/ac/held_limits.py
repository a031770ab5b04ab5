"""The limits that bind on an AC grid, found for all slots at once by a dual active-set method."""

from typing import NamedTuple

import numpy as np

from iso_server.network.ac.grid import AcGrid
from iso_server.network.ac.limits import Gradients
from iso_server.network.ac.newton import Newton
from protocol.arrays import Complexes, Floats, Ints

MAX_PASSES = 200
DAMPING = 1e-10  # Keeps the system regular when limits depend on each other, as a line's ends do.
IMMOVABLE = 1e-14  # Of the bids' slopes. It keeps it so where no bid can move a limited quantity.


class Held(NamedTuple):
    """By slot and place. An empty place has the key -1."""

    keys: Ints
    duals: Floats

    def compacted(self) -> "Held":
        order = np.argsort(self.keys < 0, axis=1, kind="stable")
        order = order[:, : (self.keys >= 0).sum(axis=1).max()]
        return Held(
            np.take_along_axis(self.keys, order, 1), np.take_along_axis(self.duals, order, 1)
        )

    def gradients(self, grid: AcGrid) -> Gradients:
        directions = np.take_along_axis(grid.directions, self.keys, axis=1)
        return grid.limits.gradients(grid.voltage, self.keys, directions)


class HeldLimits:
    """For one tangent and one set of slopes."""

    def __init__(
        self, grid: AcGrid, newton: Newton, held: Held, slope: Floats, elasticity: float
    ) -> None:
        """A limit may be passed by `elasticity` times its dual."""
        self._grid, self._newton, self._elasticity = grid, newton, elasticity
        self._least = IMMOVABLE * slope.sum(axis=1, keepdims=True) + 1e-200
        self.keys, self.duals = held.keys.copy(), held.duals.copy()
        self._tangents = held.gradients(grid)
        forces = self._tangents.by_bus(grid.circuit.buses)
        self._force = -np.einsum("kti,tk->ti", forces, self.duals)
        # How the voltages and the prices fall with each dual, by place, slot and bus.
        self._falls = np.array(newton.solve(0.0, forces) if len(forces) else [forces] * 2)

    def _step(self, change: Complexes) -> Floats:
        """The change in the duals that meets the held limits, after this change in the voltages."""
        held, place = self.keys >= 0, np.arange(self.keys.shape[1])
        matrix = self._tangents.of(self._falls[0]).transpose(1, 2, 0)
        matrix = matrix * held[:, None] * held[..., None]
        own = np.abs(matrix[:, place, place]) * (1 + DAMPING) + self._least + self._elasticity
        matrix[:, place, place] = np.where(held, own, 1.0)
        excess = self._tangents.of(change) - self._tangents.room - self._elasticity * self.duals
        cases = (excess * held).reshape(-1, *held.shape).transpose(1, 2, 0)
        steps = np.asarray(np.linalg.solve(matrix, cases), float)
        return steps.transpose(2, 0, 1).reshape(excess.shape)

    def estimate(self, missing: Complexes, near: Complexes) -> Complexes:
        """The prices for several cases of missing power, if the same limits bind."""
        change, prices = self._newton.solve(missing, self._force, near)
        if self.keys.size:
            steps = self._step(change).transpose(1, 0, 2)
            prices = prices - (steps @ self._falls[1].transpose(1, 0, 2)).transpose(1, 0, 2)
        return prices

    def _settled(self, found: Complexes) -> Complexes:
        """Meets the held limits, releasing those whose duals would turn negative."""
        while self.keys.size:
            step = self._step(found[0])
            wrong = self.duals + step < 0
            shares = np.where(wrong, self.duals / np.where(wrong, -step, 1.0), 1.0)
            step *= shares.min(axis=1, keepdims=True)
            self.duals = np.maximum(self.duals + step, 0)
            found = found - np.einsum("akti,tk->ati", self._falls, step)
            if not len(slots := np.flatnonzero(wrong.any(axis=1))):
                break
            place = np.where(wrong, shares, np.inf)[slots].argmin(axis=1)
            self.keys[slots, place], self.duals[slots, place] = -1, 0.0
        return found

    def _hold(self, keys: Ints, directions: Complexes) -> None:
        """One more limit in each slot whose key is not -1."""
        grid, slots = self._grid, np.flatnonzero(keys >= 0)
        new = grid.limits.gradients(grid.voltage, keys[:, None], directions[:, None])
        falls = np.array(self._newton.solve(0.0, new.by_bus(grid.circuit.buses)))
        if (self.keys[slots] >= 0).all(axis=1).any():
            self.keys = np.column_stack([self.keys, np.full(len(keys), -1)])
            self.duals = np.column_stack([self.duals, np.zeros(len(keys))])
            pairs = zip(self._tangents, new, strict=True)
            self._tangents = Gradients._make(np.concatenate(pair, axis=-1) for pair in pairs)
            self._falls = np.concatenate([self._falls, falls], axis=1)
        place = self.keys[slots].argmin(axis=1)
        self.keys[slots, place], self._falls[:, place, slots] = keys[slots], falls[:, 0, slots]
        for old, own in zip(self._tangents, new, strict=True):
            old[..., slots, place] = own[..., slots, 0]

    def solve(self, missing: Complexes, near: Complexes, margin: float) -> Complexes:
        """The change in the voltages, and then the prices, at which no limit is broken."""
        grid, limits, slot = self._grid, self._grid.limits, np.arange(len(missing))
        found = np.array(self._newton.solve(missing, self._force, near))
        for _ in range(MAX_PASSES if len(limits.side) else 0):
            found = self._settled(found)
            moved = grid.quantities + limits.changes(grid.voltage, found[0])
            directions = grid.directions.copy()  # A flow may turn round, but a voltage cannot.
            directions[:, : limits.ratings] = limits.directions(moved)[:, : limits.ratings]
            excess, held = limits.excess(moved, directions), self.keys >= 0
            excess[np.nonzero(held)[0], self.keys[held]] = -np.inf
            worst = excess.argmax(axis=1)
            if not (broken := excess[slot, worst] > margin).any():
                break
            self._hold(np.where(broken, worst, -1), directions[slot, worst])
        return found
