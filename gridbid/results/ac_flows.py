"""Flows, losses, rent and the parts of prices on an AC grid, from its voltages."""

from collections.abc import Sequence

import numpy as np

from gridbid.results.grid_state import GridState
from gridbid.results.tables import safe
from iso_server.network.ac.circuit import Circuit
from iso_server.network.connections import Connections
from iso_server.network.topology import Network
from iso_server.records import Outcome
from protocol.arrays import Floats

AT_LIMIT, ROUNDING = 1 - 1e-4, 1e-8


class AcFlows:
    def __init__(self, network: Network, agent_nodes: list[int], connections: Connections) -> None:
        self.network, self._agent_nodes = network, agent_nodes
        self._circuit = circuit = Circuit(network, connections)
        self.island, branches = circuit.island[circuit.node_bus], network.branches
        self.slacks = circuit.slacks
        index = {name: bus for bus, name in enumerate(network.buses)}
        self._from = np.array([index[branch.from_bus] for branch in branches], int)
        self._to = np.array([index[branch.to_bus] for branch in branches], int)
        self._varies = any(network.series()) or any(b.in_service == 0 for b in network.passive)
        self.labels: dict[str, Sequence[object]] = {
            "branch": [safe(branch.name) for branch in branches],
            "from_bus": [safe(branch.from_bus) for branch in branches],
            "to_bus": [safe(branch.to_bus) for branch in branches],
        }
        links = [(link.least, link.max_power, link.efficiency) for link in network.links]
        self._links = np.reshape(links, (-1, 3)).T[..., None]
        if not self._varies:
            limits = np.append(circuit.rating[0], self._links[1]).tolist()
            self.labels["limit"] = [most if most < np.inf else "" for most in limits]
        bidders = np.r_[agent_nodes, self._from[circuit.lines :], self._to[circuit.lines :]]
        self.priced = np.isin(self.island, self.island[bidders.astype(int)])
        self.priced[circuit.buses :] = False

    def state(self, outcome: Outcome, day_ahead: dict[str, Floats] | None = None) -> GridState:
        """As `Flows.state`."""
        slots, span, ac = outcome.slots, outcome.span or 1, outcome.ac
        assert slots
        assert ac
        circuit = self._circuit.during(slots.period - (slots.period - slots.period[0]) % span, span)

        def by_slot(values: Floats) -> Floats:
            return values.reshape(-1, len(slots))

        size, angle = by_slot(ac.voltages), by_slot(ac.angles)
        voltage, prices = (size * np.exp(1j * angle)).T, by_slot(outcome.prices)
        current = circuit.end_currents(voltage)
        ends = (voltage[:, circuit.near] * current.conj()).T
        rated = np.abs(current.T if self.network.ratings == "current" else ends)
        (least, most, arrives), links = self._links, by_slot(outcome.link_flows)
        start, end = np.split(ends, 2)
        start, end = np.vstack([start, links]), np.vstack([end, -arrives * links])
        middle = np.vstack([(start - end)[: circuit.lines] / 2, links])
        lost = np.vstack([(start + end)[: circuit.lines], 0 * links])
        apparent = np.vstack([np.maximum(*np.split(rated, 2)), np.abs(links)])
        high = np.vstack([circuit.rating.T, most + np.zeros(links.shape)])
        loading = apparent / np.maximum(high, 1e-200)
        congested = loading >= AT_LIMIT
        congested[circuit.lines :] = np.minimum(most - links, links - least) <= 1e-4 * abs(links)

        energy = prices[circuit.slacks[self.island]]
        loss, of_voltage = energy * by_slot(ac.loss_factors), by_slot(ac.voltage_prices)
        rest = prices - energy - loss - of_voltage
        noise = rest * (np.abs(rest) <= ROUNDING * np.abs(prices).max(axis=0))
        rest, loss = rest - noise, loss + noise
        parts = {"energy": energy, "congestion": rest, "loss": loss}
        parts |= {"voltage": of_voltage, "reactive_price": by_slot(ac.reactive_prices)}

        injection = np.zeros(prices.shape)
        np.add.at(injection, self._agent_nodes, by_slot(outcome.power))
        traded = {"start": start.real, "end": end.real, "injection": injection}
        sold = day_ahead or {}
        moved = {key: (now - sold.get(key, 0.0)) * slots.hours for key, now in traded.items()}
        rent, surplus = self._money(moved, rest + of_voltage, energy + loss, apparent)
        columns = {"limit": high} if self._varies else {}
        columns |= {"flow": middle.real, "congested": congested.astype(int)}
        columns |= {"rent": rent + sold.get("rent", 0.0), "loss": lost.real}
        columns |= {"loss_surplus": surplus + sold.get("loss_surplus", 0.0)}
        columns |= {"reactive": middle.imag, "reactive_loss": lost.imag}
        columns |= {"apparent": apparent, "loading": loading}
        if self._varies:
            columns["in_service"] = np.vstack([circuit.present.T, np.ones(links.shape, int)])
        voltages = {"voltage": size, "angle": np.degrees(angle)}
        limited = apparent[: circuit.lines], high[: circuit.lines]
        return GridState(None, limited[0], columns, parts, limited[1], voltages, traded)

    def _money(
        self, moved: dict[str, Floats], of_limits: Floats, of_losses: Floats, apparent: Floats
    ) -> tuple[Floats, Floats]:
        """Each branch's rent and its surplus on losses, from buying and selling real power.

        What the ISO also keeps or loses, on power factors and shunts, is shared among the lines by
        their flows. The two then add up to all that the ISO keeps.
        """
        lines = self._circuit.lines
        share = np.zeros(apparent.shape)
        share[:lines] = apparent[:lines] + 1e-200
        share /= np.maximum(share.sum(axis=0), 1e-300)

        def earned(at: Floats) -> Floats:
            own = -(at[self._from] * moved["start"] + at[self._to] * moved["end"])
            rest = -(at * moved["injection"]).sum(axis=0) - own.sum(axis=0)
            return np.asarray(own + share * rest)

        rent, surplus = earned(of_limits), earned(of_losses)
        rent[lines:] += surplus[lines:]  # All that a DC link earns is rent.
        surplus[lines:] = 0
        return rent, surplus
