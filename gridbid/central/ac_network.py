"""The grid's part of the central problem under AC: the cone relaxation of the branch flow model.

It has squared voltages and currents, and no angles. So its optimum is an upper bound, which a run
reaches if the grid is radial and no line is made to lose more than its flow would.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from agent_client.devices import Participant
from agent_client.devices.converter import Converter, terminals
from gridbid.central.network import TANGENTS, CentralGrid, by_slot
from iso_server.network.topology import Network
from protocol.arrays import Ints

LOWEST_VOLTAGE = 0.5


def _column(values: list[Any]) -> Any:
    return np.array([value or 0.0 for value in values], float)[:, None]


def at_nodes(injections: list[tuple[Participant, Any]]) -> list[tuple[Participant, Any]]:
    """Each agent's injections, with a bus and a power factor in place of each bus."""
    placed = []
    for agent, (bus, power) in injections:
        is_output = isinstance(agent, Converter) and bus != agent.bus
        placed.append((agent, ((bus, None if is_output else agent.power_factor), power)))
    return placed


class CentralAcGrid(CentralGrid):
    def __init__(
        self,
        network: Network,
        agents: list[Participant],
        nodes: list[Any],
        power: Any,
        period: Ints,
    ) -> None:
        """`power` has a row for each of `nodes`, as `at_nodes` gives them."""
        self._agents, self._nodes = agents, nodes
        super().__init__(network, [bus for bus, _ in nodes], power, period)

    def _into_lines(self, network: Network, period: Ints) -> Any:
        lines, buses, times = network.passive, len(network.buses), cp.multiply
        start, end = self._at([b.from_bus for b in lines]), self._at([b.to_bus for b in lines])
        r, x = _column([b.resistance for b in lines]), _column([b.reactance for b in lines])
        # On this base, usual flows are near 1, as the voltages in the same cones are.
        scale = 0.03 / (np.hypot(r, x).mean() * len(lines) ** 0.5)
        self._base, r, x = network.base_power * scale, r * scale, x * scale
        g = _column([line.conductance for line in lines]) / scale / 2
        b = _column([line.charging for line in lines]) / scale / 2
        shape = len(lines), len(period)
        stated = by_slot([1 if b.in_service is None else b.in_service for b in lines], period)
        on = np.broadcast_to(stated > 0, shape)
        p, q, current = (times(1.0 * on, cp.Variable(shape)) for _ in range(3))
        square = cp.Variable((buses, len(period)))
        at_ends = start.T @ square, end.T @ square
        sent = times(_column([line.tap_ratio for line in lines]) ** -2, at_ends[0])
        drop = 2 * (times(r, p) + times(x, q)) - times(r**2 + x**2, current)
        self.limits.append(times(1.0 * on, sent - drop - at_ends[1]) == 0)
        self._series, self._size = (p, q, current, sent), np.hypot(r, x)
        self.cones.append(_within_cone(p, q, current, sent))
        self.tangents.append(current >= 0)
        real = p + times(g * on, sent), times(r, current) - p + times(g * on, at_ends[1])
        reactive = q - times(b * on, sent), times(x, current) - q - times(b * on, at_ends[1])

        joined = sparse.csr_array(start[:, on.any(axis=1)] @ end[:, on.any(axis=1)].T)
        islands, island = connected_components(joined, directed=False)
        self._meshed = bool(on.sum(axis=0).max() > buses - islands)
        slacks = np.unique(island, return_index=True)[1]
        if network.slack is not None:
            slacks[island[self._index[network.slack]]] = self._index[network.slack]
        free = np.setdiff1d(np.arange(buses), slacks)
        self.limits.append(square[slacks] == by_slot([network.slack_voltage or 1], period) ** 2)
        self.limits.append(square[free] >= LOWEST_VOLTAGE**2)
        self._circles: list[tuple[Any, ...]] = []
        if network.enforces_limits:
            self._add_voltage_limits(network, square, free)
            most = by_slot([np.inf if b.limit is None else b.limit for b in lines], period)
            most = np.broadcast_to(most / self._base, shape)
            rated = np.nonzero(np.isfinite(most))
            for own in zip(real, reactive, at_ends, strict=True) if len(rated[0]) else ():
                per_volt = own[2][rated] if network.ratings == "current" else np.ones(len(rated[0]))
                share = (times(1 / most[rated], part[rated]) for part in own[:2])
                self._circles.append((*share, per_volt, np.ones(len(rated[0]))))
                self.cones.append(_within_cone(*self._circles[-1]))

        shunts = np.array([(network.shunts or {}).get(bus, [0, 0]) for bus in network.buses], float)
        taken = self._base * (start @ reactive[0] + end @ reactive[1])
        taken += times(shunts[:, 1:], square) + self._drawn(period)
        self.limits.append(taken[free] / self._base == 0)
        return self._base * (start @ real[0] + end @ real[1]) + times(shunts[:, :1], square)

    def _drawn(self, period: Ints) -> Any:
        """The agents' reactive power, by bus and slot."""
        fixed = by_slot([q or 0.0 for a in self._agents for q in a.reactive_by_bus()], period)
        buses = [terminal.bus for agent in self._agents for terminal in terminals(agent)]
        ratios = np.tan(np.arccos([[factor or 1.0] for _, factor in self._nodes]))
        varying = self._at([bus for bus, _ in self._nodes]) @ cp.multiply(ratios, self._power)
        return self._at(buses) @ fixed - varying

    def _add_voltage_limits(self, network: Network, square: Any, free: Ints) -> None:
        low, high = np.array(network.voltage_limits).T[..., None] ** 2
        self.limits.append(square[free] >= low[free])
        if len(capped := free[np.isfinite(high[free, 0])]):
            self.limits.append(square[capped] <= high[capped])

    def add_tangents(self) -> None:
        if self._power.value is None:
            return
        for cone in (self._series, *self._circles):
            p, q, first, second = cone
            divisor = np.maximum(getattr(second, "value", second), 1e-3)
            for share in TANGENTS:
                a, b = (np.round(share * each.value / divisor, 6) for each in (p, q))
                along = 2 * (cp.multiply(a, p) + cp.multiply(b, q))
                self.tangents.append(first >= along - cp.multiply(a**2 + b**2, second))

    def burns_power(self) -> bool:
        """Whether the last solution may be no AC power flow."""
        if not self.cones:
            return False
        p, q, current, sent = (each.value for each in self._series)
        extra = self._base * (self._size * (current - (p**2 + q**2) / sent)).max()
        return self._meshed or bool(extra > self._noise())


def _within_cone(p: Any, q: Any, first: Any, second: Any) -> Any:
    """`p^2 + q^2 <= first * second`, cell by cell."""
    sides = [cp.vec(each, order="F") for each in (2 * p, 2 * q, first - second, first + second)]
    return cp.SOC(sides[3], cp.vstack(sides[:3]), axis=0)
