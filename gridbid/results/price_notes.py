"""The summary's entries on prices that say less than they seem to."""

import numpy as np

from gridbid.results.failures import MAX_LISTED
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import TiedPeriods, TiedPrices
from iso_server.clearing.admm.residuals import TINY_SHARE
from iso_server.stages.redispatch import ZONAL
from protocol.arrays import Floats
from protocol.products import ALLOWANCES


class PriceNotes:
    def __init__(self, run: Run) -> None:
        island = run.flows.island if run.flows else np.zeros(1, np.int64)
        self._run, self._island = run, island[run.agent_buses]  # By agent.
        self._buses = run.bus_names if run.header.network else []
        self._periods: set[int] = set()
        self._rows: set[int] = set()
        self._nearest_zero = True
        self._peaks = np.zeros(island.max() + 1)  # By island, the most that any agent traded.
        self._price_sums: list[Floats] = []  # Over each island's agents, by island and slot.
        self._weights: list[Floats] = []

    def add(self, auction: ClearedAuction) -> None:
        outcome, slots, awards = auction.outcome, auction.slots, auction.awards
        if outcome.not_unique and (auction.delivers or outcome.stage == ZONAL):
            self._periods.update(slots.period[outcome.not_unique].tolist())
            self._rows.update(outcome.not_unique_rows or ())
            self._nearest_zero &= bool(outcome.lowest)
        if len(self._peaks) > 1 and not auction.prefix:
            np.maximum.at(self._peaks, self._island, np.abs(awards.power).max(axis=1))
            sums = np.zeros((len(self._peaks), len(slots)))
            np.add.at(sums, self._island, awards.prices[0])
            self._price_sums.append(sums)
            self._weights.append(slots.weight)

    def finish(self, summary: Summary) -> None:
        if periods := sorted(self._periods):
            summary.price_not_unique = TiedPeriods(
                count=len(periods), periods=periods[:MAX_LISTED], nearest_zero=self._nearest_zero
            )
        if rows := sorted(self._rows):  # Of the outcomes' `all_prices`.
            names = [*(reserve.name for reserve in self._run.reserves), ALLOWANCES.name]
            products = dict(enumerate(names, len(self._run.buses)))
            summary.price_not_unique_at = TiedPrices(
                energy=any(row not in products for row in rows),
                buses=[*dict.fromkeys(self._buses[row] for row in rows if row < len(self._buses))],
                products=[products[row] for row in rows if row in products],
            )
        trades = self._peaks > TINY_SHARE * self._peaks.max()
        kept = trades[self._island]
        if kept.all() or not kept.any():
            return
        price = np.hstack(self._price_sums)[trades].sum(axis=0) / kept.sum()
        weight = np.concatenate(self._weights)
        summary.traded_price_mean = mean = float(np.average(price, weights=weight))
        summary.traded_price_variance = float(np.average((price - mean) ** 2, weights=weight))
        idle = np.unique(self._run.agent_buses[~kept])
        summary.buses_without_trade = [*dict.fromkeys(self._buses[bus] for bus in idle)]
