"""flows.csv, the buses' coordinates, and the summary's figures on congestion and losses."""

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import LossTotals
from gridbid.results.tables import safe

MOST_CONGESTED = 3
COORDINATES = "bus_coordinates"


class CongestionResults:
    def __init__(self, run: Run) -> None:
        self._run, self._rent, network = run, 0.0, run.header.network
        self._at_limit = np.zeros(len(network.branches) if network else 0)  # Rent, by branch.
        self._lost = self._loss_surplus = 0.0
        self._negative = False

    def add(self, auction: ClearedAuction) -> None:
        if (flows := self._run.flows) and auction.flows:
            auction.write("flows", flows.labels, **auction.flows)
        if flows and not auction.prefix:
            rent, chance = auction.flows["rent"], auction.slots.probability
            self._rent += float(rent.sum(axis=0) @ chance)
            self._at_limit += (auction.flows["congested"] * np.abs(rent)) @ chance
        if "loss" in auction.flows and not auction.prefix:
            flows_csv, slots, prices = auction.flows, auction.slots, auction.prices[0]
            self._negative |= bool(prices.min() < -1e-4 * np.abs(prices).max())
            self._lost += float(flows_csv["loss"].sum(axis=0) @ slots.weight)
            self._loss_surplus += float(flows_csv["loss_surplus"].sum(axis=0) @ slots.probability)

    def finish(self, summary: Summary) -> None:
        if not (network := self._run.header.network):
            return
        summary.congestion_rent = self._rent / self._run.paths
        if network.losses or network.is_ac:
            paths = self._run.paths
            summary.losses = LossTotals(
                energy=self._lost / paths, surplus=self._loss_surplus / paths
            )
            if self._negative and self._lost:
                summary.losses.negative_prices = True
        worst = np.argsort(-self._at_limit)[:MOST_CONGESTED]
        branches, least = network.branches, 1e-6 * summary.turnover * self._run.paths
        summary.most_congested = [branches[k].name for k in worst if self._at_limit[k] > least]
        if places := network.coordinates:
            rows = ([safe(bus), *place] for bus, place in places.items())
            self._run.tables.add(COORDINATES, ["bus", "x", "y"], rows)
            summary.bus_coordinates = len(places)
