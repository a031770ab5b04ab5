"""The summary's entries on prices that say less than they seem to."""

from typing import Any

import numpy as np

from gridbid.results.failures import MAX_LISTED
from iso_server.clearing.admm.residuals import TINY_SHARE
from iso_server.records import Outcome, RunHeader
from protocol.arrays import Floats, Ints
from protocol.slots import Slots


class PriceNotes:
    def __init__(self, header: RunHeader, island: Ints) -> None:
        """`island` is each bus's."""
        self._header, self._island = header, island[header.buses]  # By agent.
        self._buses = header.network.buses if header.network else []
        self._periods: set[int] = set()
        self._rows: set[int] = set()
        self._nearest_zero = True
        self._peaks = np.zeros(island.max() + 1)  # By island, the most that any agent traded.
        self._price_sums: list[Floats] = []  # Over each island's agents, by island and slot.
        self._weights: list[Floats] = []

    def add_ties(self, outcome: Outcome, slots: Slots) -> None:
        if outcome.not_unique and not outcome.span:
            self._periods.update(slots.period[outcome.not_unique].tolist())
            self._rows.update(outcome.not_unique_rows or ())
            self._nearest_zero &= bool(outcome.lowest)

    def add_trade(self, slots: Slots, paid: Floats, power: Floats) -> None:
        """Each is by agent and slot."""
        if len(self._peaks) > 1:
            np.maximum.at(self._peaks, self._island, np.abs(power).max(axis=1))
            sums = np.zeros((len(self._peaks), len(slots)))
            np.add.at(sums, self._island, paid)
            self._price_sums.append(sums)
            self._weights.append(slots.weight)

    def summary(self) -> dict[str, Any]:
        return self._not_unique() | self._without_trade()

    def _not_unique(self) -> dict[str, Any]:
        if not (periods := sorted(self._periods)):
            return {}
        first = len(self._buses) or 1  # The row of the first product's price.
        products = [reserve.name for reserve in self._header.reserves or ()] + ["emissions"]
        rows = sorted(self._rows)
        where = {
            "energy": any(row < first for row in rows),
            "buses": [self._buses[row] for row in rows if row < len(self._buses)],
            "products": [products[row - first] for row in rows if row >= first],
        }
        entry = {
            "count": len(periods),
            "periods": periods[:MAX_LISTED],
            "nearest_zero": self._nearest_zero,
        }
        return {"price_not_unique": entry} | ({"price_not_unique_at": where} if rows else {})

    def _without_trade(self) -> dict[str, Any]:
        trades = self._peaks > TINY_SHARE * self._peaks.max()
        kept = trades[self._island]
        if kept.all() or not kept.any():
            return {}
        price = np.hstack(self._price_sums)[trades].sum(axis=0) / kept.sum()
        weight = np.concatenate(self._weights)
        mean = float(np.average(price, weights=weight))
        idle = np.unique(np.array(self._header.buses)[~kept])
        return {
            "buses_without_trade": [self._buses[bus] for bus in idle],
            "traded_price_mean": mean,
            "traded_price_variance": float(np.average((price - mean) ** 2, weights=weight)),
        }
