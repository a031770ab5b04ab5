"""metered.csv, and the summary's figures on metered energy and on controllers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gridbid.results.failures import MAX_LISTED
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import ControllerTotals, MeteredTotals
from gridbid.results.tables import Places, Tables
from gridbid.settlement.awards import Awards
from gridbid.settlement.imbalance import imbalances

TABLE = "metered"
_COUNTS = ("auctions", "reviews", "unsettled_auctions", "unreviewed_auctions")
_COLUMNS = ("agent", "awarded", "metered", "imbalance", "price", "payment")


def write_imbalances(tables: Tables, places: Places, names: Sequence[str], awards: Awards) -> None:
    """A row for each reading. The first three figures are energy."""
    if awards.meters is None:
        return
    metered, (energy, prices) = awards.meters.energy, imbalances(awards, awards.meters)
    figures = awards.power * awards.slots.hours, metered, energy, prices[0], prices[0] * energy
    rows = [
        [*(each[slot] for each in places.values()), names[row]]
        + [float(figure[row, slot]) + 0 for figure in figures]
        for slot, row in np.argwhere(~np.isnan(metered.T)).tolist()
    ]
    tables.add(TABLE, [*places, *_COLUMNS], rows)


class ControlResults:
    def __init__(self, run: Run) -> None:
        self._run, self._sums = run, Counter[str]()
        self._unsettled, self._periods = set[int](), set[int]()
        self._energy, self._regret = np.zeros(2), 0.0  # Short, and long.
        self._readings = np.zeros((2, len(run.agents)), int)  # Those there are, and those missing.

    def add(self, auction: ClearedAuction) -> None:
        if found := auction.outcome.controllers:
            self._sums.update(auctions=1, reviews=found.reviews)
            self._sums.update(unsettled_auctions=int(bool(found.unsettled)))
            self._sums.update(unreviewed_auctions=int(bool(found.unreviewed)))
            self._unsettled.update(found.unsettled)
            self._periods.update(auction.slots.period[:1].tolist() if found.unsettled else ())
            self._regret += found.regret
        if auction.delivers and (meters := auction.awards.meters):
            write_imbalances(self._run.tables, auction.places, self._run.agents, auction.awards)
            energy = imbalances(auction.awards, meters).energy
            self._energy += np.maximum([-energy, energy], 0).sum(axis=1) @ auction.slots.probability
            missing = np.isnan(meters.energy)
            self._readings += np.sum([~missing, missing], axis=2)

    def finish(self, summary: Summary) -> None:
        names, paths = self._run.header.agents, self._run.paths
        if self._sums:
            summary.controllers = ControllerTotals(
                **{key: self._sums[key] for key in _COUNTS},
                unsettled_agents=[names[row] for row in sorted(self._unsettled)],
                unsettled_periods=sorted(self._periods)[:MAX_LISTED],
                regret=self._regret / paths,
            )
        read, missing = self._readings
        if read.any():
            short, long = (self._energy / paths).tolist()
            gaps = {names[row]: int(missing[row]) for row in np.flatnonzero(read * missing)}
            summary.metered = MeteredTotals(short=short, long=long, unmetered_periods=gaps)
