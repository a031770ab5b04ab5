"""Flows, losses and congestion rent, from an auction's dispatch and prices."""

from collections.abc import Sequence

import numpy as np

from gridbid.results.ac_flows import AcFlows
from gridbid.results.grid_state import GridState
from gridbid.results.price_parts import PriceParts
from gridbid.results.tables import safe
from iso_server.network.connections import Connections
from iso_server.network.dc_grid import DcGrid
from iso_server.network.lossy_grid import resistances
from iso_server.network.topology import Network
from iso_server.records import Outcome
from protocol.arrays import Floats


class Flows:
    def __init__(self, network: Network, agent_buses: list[int]) -> None:
        self._grid, self._agent_buses = DcGrid(network), agent_buses
        self.network, self.island = network, self._grid.island
        self.slacks = self._grid.flow.references
        self._parts = PriceParts(network) if network.losses or network.contingencies else None
        index = {name: bus for bus, name in enumerate(network.buses)}
        branches, self._lines = network.branches, len(network.passive)
        self._from = np.array([index[branch.from_bus] for branch in branches], int)
        self._to = np.array([index[branch.to_bus] for branch in branches], int)
        links = network.links
        self._arrives = np.array([1.0] * self._lines + [link.efficiency for link in links])[:, None]
        row, chosen = {branch.name: row for row, branch in enumerate(branches)}, self._grid.links
        self._controlled = np.array([row[link.name] for link in chosen], int)
        self._link_bounds = np.array([(b.least, b.max_power) for b in chosen]).reshape(-1, 2).T
        low, high = self._bounds(self._grid)
        one_way = (np.arange(len(branches)) >= self._lines)[:, None] & (low >= 0)
        self._varies = self._grid.varies
        self._lopsided = ((low != -high) & ~one_way).any()
        self._lopsided |= self._varies and any(b.reverse_limit is not None for b in network.passive)
        self.labels: dict[str, Sequence[object]] = {
            "branch": [safe(branch.name) for branch in branches],
            "from_bus": [safe(branch.from_bus) for branch in branches],
            "to_bus": [safe(branch.to_bus) for branch in branches],
        }
        if not self._varies:
            self.labels["limit"] = [most if most < np.inf else "" for most in high[:, 0].tolist()]
        bidders = np.concatenate([agent_buses, self._from[self._lines :], self._to[self._lines :]])
        # An island where no one bids has no price.
        self.priced = np.isin(self.island, self.island[bidders.astype(int)])

    def _bounds(self, grid: DcGrid) -> Floats:
        """The least and then the greatest flow, by branch and slot."""
        ratings, lines = grid.ratings, self._lines
        bounds = np.zeros((2, len(self._from), ratings.out.shape[1]))
        bounds[:, :lines] = np.where(ratings.out, 0.0, [ratings.low[:lines], ratings.high[:lines]])
        bounds[:, self._controlled] = self._link_bounds[..., None]
        return bounds

    def state(self, outcome: Outcome, day_ahead: dict[str, Floats] | None = None) -> GridState:
        """With the same periods' `day_ahead` columns, the rent is that of both settlements.

        A day-ahead outcome must have been spread over the periods.
        """
        slots, span, links = outcome.slots, outcome.span or 1, self._controlled
        assert slots
        grid = self._grid.during(slots.period - (slots.period - slots.period[0]) % span, span)
        by_slot = outcome.power, outcome.link_flows, outcome.prices
        power, link_flows, prices = (each.reshape(-1, len(slots)) for each in by_slot)
        net = np.zeros(prices.shape)
        np.add.at(net, self._agent_buses, power)
        np.add.at(net, self._from[links], -link_flows)
        np.add.at(net, self._to[links], self._arrives[links] * link_flows)
        if outcome.losses is not None:
            net -= outcome.losses.reshape(net.shape)
        flow, monitored = np.zeros((len(self._from), len(slots))), grid.flows(net)
        flow[: self._lines] = monitored[: self._lines] * ~grid.ratings.out + 0
        flow[links] = link_flows
        parts = self._parts.of(grid, flow[: self._lines], prices) if self._parts else {}
        low, high = (np.broadcast_to(each, flow.shape) for each in self._bounds(grid))
        present = np.ones(flow.shape, int)
        present[: self._lines] = ~grid.ratings.out
        congested = present * (np.minimum(high - flow, flow - low) <= 1e-4 * np.abs(flow) + 1e-9)
        if priced := outcome.shadow_prices:
            after = priced.outage >= 0
            congested[priced.monitored[after, None], priced.columns(span)[after]] = 1
        columns = {"limit": high} if self._varies else {}
        columns |= {"flow": flow, "congested": congested}
        columns |= self._money(flow, prices, parts, slots.hours, day_ahead or {})
        columns |= {"reverse_limit": 0.0 - low} if self._lopsided else {}
        columns |= {"in_service": present} if self._varies else {}
        limits = np.where(monitored < 0, -grid.ratings.low, grid.ratings.high)
        return GridState(grid, monitored, columns, parts, limits)

    def _money(
        self,
        flow: Floats,
        prices: Floats,
        parts: dict[str, Floats],
        hours: Floats,
        sold: dict[str, Floats],
    ) -> dict[str, Floats]:
        """What each branch earns by buying at one end and selling at the other."""
        moved = flow - sold.get("flow", 0.0)
        rent = moved * (self._arrives * prices[self._to] - prices[self._from]) * hours
        if not self.network.losses:
            return {"rent": sold.get("rent", 0.0) + rent}
        lines, loss, surplus = slice(self._lines), np.zeros(flow.shape), np.zeros(flow.shape)
        loss[lines] = resistances(self.network)[:, None] * flow[lines] ** 2
        lost = loss - sold.get("loss", 0.0)

        def earned(at: Floats) -> Floats:
            sending, receiving = at[self._from], at[self._to]
            hourly = moved * (receiving - sending) - lost * (sending + receiving) / 2
            return np.asarray(hourly * hours)[lines]

        rent[lines] = earned(parts["congestion"])
        surplus[lines] = earned(parts["energy"] + parts["loss"])
        rent, surplus = rent + sold.get("rent", 0.0), surplus + sold.get("loss_surplus", 0.0)
        return {"rent": rent, "loss": loss, "loss_surplus": surplus}


AnyFlows = Flows | AcFlows


def flows_of(network: Network, agent_buses: list[int], connections: Connections | None) -> AnyFlows:
    if connections is None:
        return Flows(network, agent_buses)
    return AcFlows(network, agent_buses, connections)
