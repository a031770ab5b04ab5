"""Flows and congestion rent, from an auction's dispatch and prices."""

from collections.abc import Sequence

import numpy as np

from gridbid.results.tables import safe
from iso_server.network.power_flow import PowerFlow
from iso_server.network.topology import Network
from protocol.arrays import Floats


class Flows:
    def __init__(self, network: Network, agent_buses: list[int]) -> None:
        self._flow, self._agent_buses = PowerFlow(network), agent_buses
        self.network, self.island = network, self._flow.island
        index = {name: bus for bus, name in enumerate(network.buses)}
        branches, self._lines = network.branches, len(network.passive)
        self._from = np.array([index[branch.from_bus] for branch in branches], int)
        self._to = np.array([index[branch.to_bus] for branch in branches], int)
        links = network.links
        self._arrives = np.array([1.0] * self._lines + [link.efficiency for link in links])[:, None]
        bounds = [line.bounds for line in network.passive] + [(b.least, b.max_power) for b in links]
        self._low, self._high = np.array(bounds).reshape(-1, 2).T[..., None]
        one_way = (np.arange(len(branches)) >= self._lines)[:, None] & (self._low >= 0)
        self._lopsided = ((self._low != -self._high) & ~one_way).any()
        row = {branch.name: row for row, branch in enumerate(branches)}
        self._controlled = np.array([row[link.name] for link in network.controlled], int)
        self.labels: dict[str, Sequence[object]] = {
            "branch": [safe(branch.name) for branch in branches],
            "from_bus": [safe(branch.from_bus) for branch in branches],
            "to_bus": [safe(branch.to_bus) for branch in branches],
            "limit": [limit if limit < np.inf else "" for limit in self._high[:, 0].tolist()],
        }
        bidders = np.concatenate([agent_buses, self._from[self._lines :], self._to[self._lines :]])
        # An island where no one bids has no price.
        self.priced = np.isin(self._flow.island, self._flow.island[bidders.astype(int)])

    def columns(
        self,
        power: Floats,
        link_flows: Floats,
        prices: Floats,
        hours: Floats,
        day_ahead: dict[str, Floats] | None = None,
    ) -> dict[str, Floats]:
        """With the same periods' `day_ahead` columns, the rent is that of both settlements."""
        links = self._controlled
        link_flows = link_flows.reshape(-1, len(hours))
        injection = np.zeros(prices.shape)
        np.add.at(injection, self._agent_buses, power)
        np.add.at(injection, self._from[links], -link_flows)
        np.add.at(injection, self._to[links], self._arrives[links] * link_flows)
        flow = np.zeros((len(self._from), len(hours)))
        flow[: self._lines] = self._flow.flows(injection)
        flow[links] = link_flows
        spare = np.minimum(self._high - flow, flow - self._low)
        sold, rent = (day_ahead["flow"], day_ahead["rent"]) if day_ahead else (0.0, 0.0)
        margin = self._arrives * prices[self._to] - prices[self._from]
        reverse = np.broadcast_to(0.0 - self._low, flow.shape)
        return {
            "flow": flow,
            "congested": (spare <= 1e-4 * np.abs(flow) + 1e-9).astype(int),
            "rent": rent + (flow - sold) * margin * hours,
            **({"reverse_limit": reverse} if self._lopsided else {}),
        }
