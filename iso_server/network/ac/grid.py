"""The grid model of an AC power flow, as a tangent at some voltages.

Its "buses" are the nodes of `Connections`. The price update does not use its rows, since
`AcBalance` solves all slots at once. The commitment search and the choice among tied prices do.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from iso_server.network.ac.circuit import Circuit
from iso_server.network.ac.limits import Limits
from iso_server.network.ac.newton import Newton, Pattern
from iso_server.network.connections import Connections
from iso_server.network.dc_grid import outside
from iso_server.network.grid_model import BrokenLimits, GridModel, Linearised, Rows
from iso_server.network.topology import Network
from protocol.arrays import Complexes, Floats, Ints

# Early rounds can ask for injections that have no power flow at all. So that the tangent stays
# useful, no voltage moves further in one step, or leaves this range. All are per unit.
LONGEST_STEP, LOWEST, HIGHEST = 0.2, 0.4, 2.0
SUSPECT = 0.75  # Below this voltage, Newton's method may be near the unstable solution.


class AcGrid(GridModel):
    """It begins as the tangent at no load."""

    has_losses = True

    def __init__(self, network: Network, connections: Connections) -> None:
        self.circuit = circuit = Circuit(network, connections)
        ends = [b.from_bus for b in network.links] + [b.to_bus for b in network.links]
        islands = circuit.island[circuit.node_bus] == np.arange(len(circuit.slacks))[:, None]
        super().__init__(1.0 * islands, network.links, [network.buses.index(bus) for bus in ends])
        self.pattern, self.limits = Pattern(circuit), Limits(circuit)
        self.voltage = circuit.no_load()
        self._slots: dict[int, Self] = {}

    def at(self, voltage: Complexes) -> Self:
        grid = copy(self)
        grid.voltage, grid._slots = voltage, {}
        for cached in ("taken", "quantities", "directions", "flow", "delivered"):
            vars(grid).pop(cached, None)
        return grid

    def during(self, period: Ints, span: int = 1) -> Self:
        circuit = self.circuit.during(period, span)
        grid = self.at(circuit.no_load())
        grid.circuit, grid.limits = circuit, Limits(circuit)
        return grid

    def _in_slot(self, slot: int) -> Self:
        if slot not in self._slots:
            own = self.during(self.circuit.period[[slot]], self.circuit.span)
            self._slots[slot] = own.at(self.voltage[[slot]])
        return self._slots[slot]

    @cached_property
    def taken(self) -> Complexes:
        """The power that the grid takes at each bus."""
        return self.voltage * self.circuit.currents(self.voltage).conj()

    @cached_property
    def quantities(self) -> Complexes:
        return self.limits.quantities(self.voltage)

    @cached_property
    def directions(self) -> Complexes:
        return self.limits.directions(self.quantities)

    @cached_property
    def flow(self) -> Newton:
        """The power flow's own equations. A slack bus's "price" is the power that it adds."""
        slope = np.zeros((len(self.voltage), self.buses))
        slope[:, self.circuit.slacks] = 1
        return Newton(self.circuit, self.pattern, self.voltage, slope)

    @cached_property
    def delivered(self) -> Complexes:
        """What a unit of real, and of reactive, power at each bus saves its slack bus."""
        return self.flow.solve(np.where(self.circuit.free, 0 * self.voltage, -1), 0.0)[1]

    def missing(self, power: Floats) -> Complexes:
        """What the nodes inject beyond what the grid takes, by bus."""
        missing = self.circuit.injected(power) - self.taken
        return np.where(self.circuit.free, missing, missing.real)

    def moved(self, change: Complexes, power: Floats) -> Self:
        """The tangent after a step of Newton's method toward these injections."""
        longest = np.abs(change).max(axis=1, keepdims=True)
        voltage = self.voltage + change * (LONGEST_STEP / np.maximum(longest, LONGEST_STEP))
        size = np.abs(voltage)
        voltage *= np.where(self.circuit.free, np.clip(size, LOWEST, HIGHEST) / size, 1.0)
        for slot in np.flatnonzero(size.min(axis=1) < SUSPECT).tolist():
            upper = self.circuit.upper_solution(slot, self.circuit.injected(power)[slot])
            if upper is not None and np.abs(upper).min() > size[slot].min() + 0.01:
                voltage[slot] = upper
        return self.at(voltage)

    def exact(self, power: Floats) -> Floats:
        """The injections nearest to these that have the real power which the grid takes."""
        exact = power.copy()
        exact[:, : self.circuit.buses] -= self.missing(power).real
        return exact

    def _rows(self, by_bus: Complexes, room: Floats, sign: Floats) -> Rows:
        """In a grid of one slot, from the worth of each bus's power and the room at the tangent."""
        fixed = self.taken[0] + 1j * self.circuit.reactive[0]
        return Rows(self.circuit.at_nodes(by_bus), room + (by_bus.conj() @ fixed).real, sign)

    def balance(self, slot: int) -> Rows:
        members, nothing = self.islands[:, : self.circuit.buses], np.zeros(len(self.islands))
        return self._in_slot(slot)._rows(self.delivered[slot] * members, nothing, nothing)

    def broken(
        self, injection: Floats, margin: Floats | float, slots: Ints | None = None
    ) -> dict[int, BrokenLimits]:
        """On the tangent, a rating bounds the part of a flow in line with the present one."""
        power, limits = np.zeros((len(self.voltage), self.buses)), self.limits
        own = slice(None) if slots is None else slots
        power[own] = injection.T
        change = self.flow.solve(self.missing(power), 0.0)[0]
        moved = self.quantities + limits.changes(self.voltage, change)
        low = np.where(np.arange(len(limits.side)) < limits.ratings, -limits.bound, -np.inf)
        along = (moved * self.directions.conj()).real
        return outside(along[own].T, low[own].T, limits.bound[own].T, margin)

    def limit_rows(self, slot: int, keys: Ints, sign: Floats) -> Rows:
        own = self._in_slot(slot)
        tangents = own.limits.gradients(own.voltage, keys[None], own.directions[:, keys])
        by_bus = own.flow.solve(0.0, tangents.by_bus(self.circuit.buses))[1][:, 0]
        room = tangents.room[0] - np.where(sign > 0, 2 * own.limits.bound[0, keys], 0.0)
        return own._rows(by_bus, room, sign)

    def named(self, keys: Ints) -> tuple[Ints, Ints]:
        return np.full(len(keys), -1), self.limits.monitored[keys]

    def linearised(self, injection: Floats) -> Linearised:
        """It takes the whole power flow, since its callers move the tangent far and seldom."""
        grid, power = self, injection.T
        for _ in range(20):
            change = grid.flow.solve(grid.missing(power), 0.0)[0]
            grid = grid.moved(change, power)
            if np.abs(change).max() < 1e-9:
                break
        exact = grid.exact(power)
        drift = 2 * np.abs(grid.voltage - self.voltage).max(axis=1)
        return Linearised(grid, exact.T, np.zeros(injection.shape), drift)

    def least_missed(self, parts: Sequence[tuple[GridModel, Floats]]) -> Floats:
        """The AC equations are not convex, so a bound from their tangents is only local."""
        return np.full(parts[0][1].shape[1], -np.inf)
