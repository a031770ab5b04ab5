"""The reactive power that agents draw. It is part of their connections, so the ISO knows it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from iso_server.network.topology import Network
from protocol.arrays import Floats, Ints
from protocol.market import Strict

Reactive = float | list[float]
Pair = tuple[int, float]


class Connection(Protocol):
    @property
    def bus(self) -> str | None: ...
    @property
    def reactive(self) -> Reactive | None: ...
    @property
    def power_factor(self) -> float | None: ...


class Connections(Strict):
    """What an AC power flow needs to know of the agents.

    Power with a power factor brings reactive power with it, so it has a price of its own. The
    *nodes*, which are the rows of prices, are therefore the buses, and then each pair of a bus and
    a power factor that some agent has.
    """

    buses: list[int]  # Of each further node.
    power_factors: list[float]  # Likewise.
    reactive: dict[str, list[float]]  # The fixed draw at a bus: one number, or one a period.

    @classmethod
    def of(cls, network: Network, agents: Sequence[Connection]) -> "tuple[Connections, Ints]":
        """Also each agent's node."""
        index, further = {name: k for k, name in enumerate(network.buses)}, dict[Pair, int]()
        nodes, drawn = [], dict[str, Floats]()
        for agent in agents:
            assert agent.bus is not None
            node = index[agent.bus]
            if agent.power_factor is not None and abs(agent.power_factor) != 1:
                node = further.setdefault((node, agent.power_factor), len(index) + len(further))
            nodes.append(node)
            if agent.reactive is not None:
                drawn[agent.bus] = drawn.get(agent.bus, 0.0) + np.atleast_1d(agent.reactive)
        own = cls(
            buses=[bus for bus, _ in further],
            power_factors=[factor for _, factor in further],
            reactive={bus: values.tolist() for bus, values in drawn.items()},
        )
        return own, np.array(nodes, np.int64)

    def node_buses(self, network: Network) -> Ints:
        return np.array([*range(len(network.buses)), *self.buses], np.int64)

    def ratios(self, network: Network) -> Floats:
        """By node, the reactive power that goes with a unit of real power."""
        return np.tan(np.arccos([1.0] * len(network.buses) + self.power_factors))
