"""The tables of prices, dispatch, states and demand response, and the summary's price figures."""

import numpy as np

from gridbid.results.comfort import ComfortResults
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Probed


class EnergyResults:
    def __init__(self, run: Run) -> None:
        self._run, self._turnover, self._price_moments = run, 0.0, np.zeros(3)
        self._probe: Probed | None = None
        self._comfort = ComfortResults(run.header.agents, run.firsts)

    def add(self, auction: ClearedAuction) -> None:
        run, slots, awards, places = self._run, auction.slots, auction.awards, auction.places
        if run.mode.branches and auction.outcome.path is None:
            parents = ["" if parent < 0 else parent for parent in slots.parent.tolist()]
            places = places | {"parent": parents}
        labels, rows = run.price_rows.get(auction.prefix, ({"bus": run.priced_buses}, run.priced))
        prices, parts = auction.prices[0, rows], auction.grid.price_parts if auction.grid else {}
        parts = {name: values[rows] for name, values in parts.items()}
        run.tables.by_slot(f"{auction.prefix}prices", places, labels, price=prices, **parts)
        auction.write("dispatch", {"agent": run.agents}, power=awards.power)
        auction.private.write(run.tables, auction.prefix, auction.places, run.agents)
        if not auction.prefix:
            traded = np.abs(awards.prices[0] * awards.power).sum(axis=0)
            self._turnover += float(traded @ slots.weight / 2)
            self._price_moments += auction.mean_prices ** np.arange(3)[:, None] @ slots.weight
        if auction.delivers:
            self._comfort.add(auction.prefix, auction.outcome.path, auction.private.rooms)
        self._add_response(auction)

    def _add_response(self, auction: ClearedAuction) -> None:
        outcome, power, count = auction.outcome, auction.awards.power, len(auction.slots)
        if outcome.response is None or outcome.cross_response is None:
            return
        own, cross = (a.reshape(-1, count) for a in (outcome.response, outcome.cross_response))
        buys = np.flatnonzero((power.max(axis=1) <= 0) & (power.min(axis=1) < 0))
        if outcome.consumers is not None:
            buys = np.array(outcome.consumers, np.int64)
        left_out = [self._run.header.agents[row] for row in outcome.unmeasured or ()]
        self._probe = Probed(consumers=len(buys), left_out=left_out)
        auction.write(
            "response", {"agent": [self._run.agents[k] for k in buys]}, du_dprice=own[buys]
        )
        auction.write("cross_response", {"price_period": range(count)}, du_dprice=cross)

    def finish(self, summary: Summary) -> None:
        self._run.tables.add("prices", ["period", "node", "bus", "price"], [])
        self._run.tables.add("dispatch", ["period", "node", "agent", "power"], [])
        summary.turnover = self._turnover / self._run.paths
        if (mass := self._price_moments[0]) > 0:
            mean, square = (self._price_moments[1:] / mass).tolist()
            summary.price_mean, summary.price_variance = mean, max(square - mean**2, 0.0)
        if comfort := self._comfort.totals():
            summary.comfort = comfort
        if self._probe:
            summary.probe = self._probe
