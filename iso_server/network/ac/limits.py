"""The limits of an AC grid, each of which bounds the size of one complex quantity.

For a rating, that is the power or the current at one end of a line. For a voltage, it is the bus's
voltage times the grid's stiffness, which puts it in units of power too.
"""

from typing import NamedTuple

import numpy as np

from iso_server.network.ac.circuit import Circuit
from protocol.arrays import Complexes, Floats, Ints

COLLAPSE = 0.5  # Per unit. No grid runs below this voltage, so it is a limit in every market.


class Gradients(NamedTuple):
    """Some limits' tangents, by slot. Each depends on the voltages of two buses."""

    buses: Ints  # The near buses, and then the far ones.
    weights: Complexes  # Likewise.
    room: Floats

    def of(self, change: Complexes) -> Floats:
        """How far these changes in the voltages, by slot and bus, move each limited quantity."""
        at = change[..., np.arange(self.buses.shape[1])[:, None], self.buses]
        return np.asarray((at * self.weights.conj()).real.sum(axis=-3))

    def by_bus(self, buses: int) -> Complexes:
        """By limit, slot and bus."""
        slot, limit = np.indices(self.room.shape)
        dense = np.zeros((*self.room.shape[::-1], buses), complex)
        for bus, weight in zip(self.buses, self.weights, strict=True):
            dense[limit, slot, bus] += weight
        return dense


class Limits:
    """At some voltages. The ratings come first, then the high voltages, and then the low ones."""

    def __init__(self, circuit: Circuit) -> None:
        network, (slots, lines) = circuit.network, circuit.rating.shape
        low, high = np.array(network.voltage_limits).T
        rated = np.array([line.limit is not None for line in network.passive], bool)
        if not network.enforces_limits:
            low[:], high[:], rated[:] = 0, np.inf, False
        self.ends = ends = np.flatnonzero(np.tile(rated, 2))
        capped = np.flatnonzero(circuit.free & np.isfinite(high))
        bus = np.append(capped, np.flatnonzero(circuit.free))
        self.ratings, self.stiffness = len(ends), circuit.stiffness
        self.monitored = np.append(ends % max(lines, 1), lines + bus)  # A line, or then a bus.
        self.side = np.repeat([1.0, -1.0], [len(ends) + len(capped), circuit.free.sum()])
        self._buses = np.array([np.r_[circuit.near[ends], bus], np.r_[circuit.far[ends], bus]])

        def with_voltages(of_ratings: Floats | Complexes, others: Floats | float) -> Complexes:
            return np.hstack([of_ratings, np.broadcast_to(others, (slots, len(bus)))])

        self._own = with_voltages(circuit.own[:, ends], self.stiffness)
        self._mutual = with_voltages(circuit.mutual[:, ends], 0.0)
        volts = np.append(high[capped], -np.maximum(low[circuit.free], COLLAPSE))
        self.bound = with_voltages(np.tile(circuit.rating, 2)[:, ends], volts * self.stiffness).real
        self._on_power = np.arange(len(self.side)) < len(ends) * (network.ratings != "current")

    def _current(self, voltage: Complexes) -> Complexes:
        near, far = self._buses
        return np.asarray(self._own * voltage[:, near] + self._mutual * voltage[:, far])

    def _factor(self, voltage: Complexes, others: float) -> Complexes:
        return np.where(self._on_power, voltage[:, self._buses[0]], others)

    def quantities(self, voltage: Complexes) -> Complexes:
        return np.asarray(self._factor(voltage, 1.0) * self._current(voltage).conj())

    def changes(self, voltage: Complexes, change: Complexes) -> Complexes:
        """Of the quantities, on the tangent."""
        moved = self._factor(change, 0.0) * self._current(voltage).conj()
        return moved + self._factor(voltage, 1.0) * self._current(change).conj()

    def directions(self, quantities: Complexes) -> Complexes:
        """In which each quantity nears its limit."""
        size = np.abs(quantities)
        unit: Complexes = np.where(size > 0, quantities / np.maximum(size, 1e-300), 1.0)
        return np.asarray(unit * self.side)

    def excess(self, quantities: Complexes, directions: Complexes) -> Floats:
        return np.asarray((quantities * directions.conj()).real - self.bound)

    def gradients(self, voltage: Complexes, keys: Ints, directions: Complexes) -> Gradients:
        """Of the limits with these keys, by slot, along their directions. A key of -1 is none."""
        slot, buses = np.arange(len(keys))[:, None], self._buses[:, keys]
        own, mutual, on_power = (
            self._own[slot, keys],
            self._mutual[slot, keys],
            self._on_power[keys],
        )
        near, far = voltage[slot, buses]
        current, factor = own * near + mutual * far, np.where(on_power, near, 1.0)
        turned = directions.conj() * factor
        weights = [on_power * directions * current + turned * own.conj(), turned * mutual.conj()]
        room = np.where(keys >= 0, self.bound[slot, keys] - (turned * current.conj()).real, 0.0)
        return Gradients(buses, np.array(weights) * (keys >= 0), room)
