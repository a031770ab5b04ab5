"""A network as admittances, with what each slot of an auction fixes.

Voltages are complex and per unit. Admittances are multiplied by the base power, so that powers are
in the market's own unit. In this package, arrays begin with the slots and end with the buses.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from iso_server.network.connections import Connections
from iso_server.network.ratings import Ratings
from iso_server.network.topology import Network
from protocol.arrays import Complexes, Flags, Floats, Ints
from protocol.errors import InputError

SWEEPS, SETTLED = 60, 1e-7


def islands_of(network: Network, present: Flags) -> Ints:
    """By bus, its island while only these lines are present."""
    index, buses = {name: k for k, name in enumerate(network.buses)}, len(network.buses)
    ends = np.array([[index[b.from_bus], index[b.to_bus]] for b in network.passive], np.int64)
    graph = sparse.coo_array(
        (np.ones(present.sum()), tuple(ends.reshape(-1, 2)[present].T)), (buses, buses)
    )
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def ever_present(network: Network) -> Flags:
    stated = (line.in_service for line in network.passive)
    return np.array([each is None or np.any(each) for each in stated], bool)


class _Impedance(NamedTuple):
    """For one set of lines in service."""

    factors: SuperLU  # Of the admittance matrix, with each slack bus's row holding its voltage.
    no_load: Complexes  # The voltages with no injections, and the slack buses at 1.


class Circuit:
    """Each line is a pi section, behind an ideal transformer at its `from_bus`.

    Its *ends* are all the from ends, and then all the to ends. The current into an end is
    `own * V[near] + mutual * V[far]`. Until `during` is called, there is one slot, in period 0.
    """

    def __init__(self, network: Network, connections: Connections) -> None:
        lines, base = network.passive, network.base_power
        index = {name: k for k, name in enumerate(network.buses)}
        self.network, self.buses, self.lines = network, len(index), len(lines)
        start = np.array([index[line.from_bus] for line in lines], np.int64)
        end = np.array([index[line.to_bus] for line in lines], np.int64)
        self.near, self.far = np.append(start, end), np.append(end, start)
        self.island = islands_of(network, ever_present(network))
        self.slacks: Ints = np.unique(self.island, return_index=True)[1]
        if network.slack is not None:
            self.slacks[self.island[index[network.slack]]] = index[network.slack]
        self.free = ~np.isin(np.arange(self.buses), self.slacks)

        self.impedance = np.array([complex(b.resistance or 0, b.reactance) for b in lines]) / base
        ratio = np.array([b.tap_ratio * np.exp(1j * np.radians(b.phase_shift)) for b in lines])
        half = np.array([complex(b.conductance or 0, b.charging or 0) for b in lines]) * base / 2
        series = 1 / self.impedance
        self.through = np.append(series / ratio, -series)  # By end: gives the series current.
        self._own = np.append((series + half) / np.abs(ratio) ** 2, series + half)
        self._mutual = np.append(-series / ratio.conj(), -series / ratio)
        self.shunt = np.zeros(self.buses, complex)
        for bus, (real, reactive) in (network.shunts or {}).items():
            self.shunt[index[bus]] = complex(real, -reactive)
        self._at_buses = _summing(self.near, self.buses)

        self.node_bus = connections.node_buses(network)
        self.per_power = 1 + 1j * connections.ratios(network)  # By node, in a unit of real power.
        self._of_nodes = _summing(self.node_bus, self.buses)
        self._reactive = [(index[bus], np.array(v)) for bus, v in connections.reactive.items()]
        self._ratings, self._impedances = Ratings(network), dict[bytes, _Impedance]()
        self._set_slots(np.zeros(1, np.int64), 1)

    def _set_slots(self, period: Ints, span: int) -> None:
        self.period, self.span, covered = period, span, period[:, None] + np.arange(span)
        ratings, shape = self._ratings.during(period, span), (len(period), self.lines)
        self.present = np.broadcast_to(~ratings.out.T, shape)
        self.rating = np.broadcast_to(ratings.high.T, shape)
        both = np.tile(self.present, 2)
        self.own, self.mutual = self._own * both, self._mutual * both
        held = np.atleast_1d(self.network.slack_voltage or 1.0)
        self.slack_voltage: Floats = held.take(covered, mode="clip").mean(axis=1)
        self.reactive = np.zeros((len(period), self.buses))
        for bus, values in self._reactive:
            self.reactive[:, bus] = values.take(covered, mode="clip").mean(axis=1)

    def during(self, period: Ints, span: int = 1) -> Self:
        circuit = copy(self)
        circuit._set_slots(period, span)
        return circuit

    def end_currents(self, voltage: Complexes) -> Complexes:
        return np.asarray(self.own * voltage[:, self.near] + self.mutual * voltage[:, self.far])

    def currents(self, voltage: Complexes) -> Complexes:
        """What each bus sends into the lines and its shunt."""
        return np.asarray(self.end_currents(voltage) @ self._at_buses + self.shunt * voltage)

    def at_buses(self, by_node: Floats | Complexes) -> Complexes:
        flat = by_node.reshape(-1, by_node.shape[-1]) @ self._of_nodes
        return np.asarray(flat).reshape(*by_node.shape[:-1], self.buses)

    def injected(self, power: Floats) -> Complexes:
        """The complex power by bus, from the real power by node."""
        return self.at_buses(power * self.per_power) - 1j * self.reactive

    def at_nodes(self, prices: Complexes) -> Floats:
        """The price of a unit of real power at each node, from the buses' complex prices."""
        return np.asarray((prices[..., self.node_bus] * self.per_power.conj()).real)

    def _impedance(self, slot: int) -> _Impedance:
        if (key := self.present[slot].tobytes()) not in self._impedances:
            each, free = np.arange(self.buses), self.free[self.near]
            values = self.own[slot] * free, self.mutual[slot] * free
            entries = np.concatenate([*values, np.where(self.free, self.shunt, 1)])
            places = np.r_[self.near, self.near, each], np.r_[self.near, self.far, each]
            try:
                factors = splu(sparse.csc_array((entries, places), (self.buses,) * 2))
            except RuntimeError:
                raise InputError(
                    "network: its impedances cancel, so voltages are undefined; check negative "
                    "reactances, charging and shunts"
                ) from None
            self._impedances[key] = _Impedance(factors, factors.solve(~self.free + 0j))
        return self._impedances[key]

    def no_load(self) -> Complexes:
        own = [self._impedance(slot).no_load for slot in range(len(self.period))]
        return np.asarray(own * self.slack_voltage[:, None])

    @cached_property
    def stiffness(self) -> float:
        """About the power, spread over all buses, that would move the weakest one by 1 per unit."""
        factors, no_load = self._impedance(0)
        moved = np.abs(factors.solve(self.free * no_load / np.abs(no_load))).max()
        return float(self.buses / moved) if moved else 1.0

    def upper_solution(self, slot: int, injected: Complexes) -> Complexes | None:
        """One slot's power flow by a fixed-point iteration, or None if that does not settle.

        Unlike Newton's method, it is never drawn to the second, unstable solution at low voltage.
        """
        factors, no_load = self._impedance(slot)
        voltage = start = no_load * self.slack_voltage[slot]
        for _ in range(SWEEPS):
            last, voltage = voltage, start + factors.solve(self.free * (injected / voltage).conj())
            if np.abs(voltage - last).max() < SETTLED:
                return np.asarray(voltage)
        return None


def _summing(bus: Ints, buses: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(bus)), (np.arange(len(bus)), bus)), (len(bus), buses))
