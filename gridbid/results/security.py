"""contingencies.csv and interfaces.csv, and the summary's list of the outages that bind."""

from collections import Counter

import numpy as np

from gridbid.results.grid_state import GridState
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import BindingOutage
from gridbid.results.tables import safe
from iso_server.network.topology import Network
from iso_server.records import GridLimits

CONTINGENCIES, INTERFACES = "contingencies", "interfaces"
MOST_BINDING = 3
_COLUMNS = ("outage", "branch", "flow", "limit", "shadow_price")


def table_names(network: Network) -> list[str]:
    return [CONTINGENCIES] * bool(network.contingencies) + [INTERFACES] * bool(network.interfaces)


class SecurityResults:
    def __init__(self, run: Run) -> None:
        self._run, self._network = run, run.header.network
        self._lines = [line.name for line in self._network.passive] if self._network else []
        self._worth: Counter[tuple[int, int]] = Counter()  # By outage and line.

    def add(self, auction: ClearedAuction) -> None:
        network, priced = self._network, auction.outcome.shadow_prices
        if not (network and priced and auction.grid and (grid := auction.grid.grid)):
            return
        if network.contingencies:
            self._contingencies(auction, auction.grid, priced)
        if interfaces := network.interfaces:
            lines, state = len(self._lines), auction.grid
            flow, own = state.monitored[lines:], priced.monitored >= lines
            price, columns = np.zeros(flow.shape), priced.columns(auction.outcome.span or 1)
            price[priced.monitored[own, None] - lines, columns[own]] = priced.amount[own, None]
            limit = np.broadcast_to(grid.ratings.high[lines:], flow.shape)
            labels = {"interface": [safe(interface.name) for interface in interfaces]}
            auction.write(INTERFACES, labels, flow=flow, limit=limit, shadow_price=price)

    def _contingencies(self, auction: ClearedAuction, state: GridState, own: GridLimits) -> None:
        columns, after, rows = own.columns(auction.outcome.span or 1), own.outage >= 0, []
        binding = columns[after], own.outage[after], own.monitored[after], own.amount[after]
        assert state.grid
        flows = state.monitored
        limits = np.broadcast_to(
            state.grid.ratings.emergency, (2, *flows[: len(self._lines)].shape)
        )
        for periods, outage, line, price in zip(*(each.tolist() for each in binding), strict=True):
            contingencies = state.grid.topology(periods[0]).contingencies
            share = contingencies.lodf(np.array([line]), np.array([outage])).item()
            for k in periods:
                flow, (low, high) = flows[line, k] + share * flows[outage, k], limits[:, line, k]
                limit = high if high - flow <= flow - low else 0.0 - low
                rows.append((k, outage, line, float(flow), float(limit), price))
                if not auction.prefix:
                    self._worth[outage, line] += price * abs(limit) * auction.slots.weight[k]
        places, names = auction.places, self._lines
        cells = (
            [
                *(place[k] for place in places.values()),
                safe(names[outage]),
                safe(names[line]),
                *rest,
            ]
            for k, outage, line, *rest in sorted(rows)
        )
        self._run.tables.add(auction.prefix + CONTINGENCIES, [*places, *_COLUMNS], cells)

    def finish(self, summary: Summary) -> None:
        if self._network and self._network.contingencies:
            summary.binding_outages = [
                BindingOutage(outage=self._lines[outage], branch=self._lines[line])
                for (outage, line), _ in self._worth.most_common(MOST_BINDING)
            ]
