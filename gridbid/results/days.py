"""days.csv, and the summary's figures, of a market with two settlements."""

from collections import Counter
from typing import Any

import numpy as np

from agent_client.ledger import Outturn
from gridbid.results.tables import Tables
from iso_server.records import Outcome
from protocol.arrays import Codes, Floats
from protocol.market import Market
from protocol.slots import Slots

TABLES = ("days", "forecasts")
_PRIVATE = ("day_ahead_welfare", "welfare", "demand", "shed", "available", "curtailed")
_PRICES = ("day_ahead_price", "price")
_STARTS = ("starts", "real_time_starts")


class Days:
    """Takes each day's day-ahead auction, and then its periods. It keeps only one day."""

    def __init__(self, market: Market, tables: Tables, *, private: bool, units: bool) -> None:
        self._market, self._tables, self._private, self._units = market, tables, private, units
        self._place: dict[str, object] = {}
        self._day: Counter[str] = Counter()
        self._run: Counter[str] = Counter()
        self._ahead: dict[str, Floats] = {}
        self._awarded: dict[int, Codes] = {}  # By unit.
        self._was_on: dict[int, int] = {}
        self._first = self._number = 0

    def begin(self, outcome: Outcome, slots: Slots, welfare: float, **by_period: Floats) -> None:
        """`by_period` has the day-ahead price and rent."""
        self._close()
        self._first = first = int(slots.period[0])
        self._number, self._was_on = (self._number + 1, self._was_on) if first else (0, {})
        self._place = {"path": outcome.path, "day": self._number}
        if self._market.start:
            self._place["time"] = self._market.time(first)
        self._ahead = by_period | {"day_ahead_welfare": np.full(len(slots), welfare / len(slots))}
        if units := outcome.commitment:
            rows = units.on.reshape(-1, len(slots))
            self._awarded = dict(zip(units.units.tolist(), rows, strict=True))

    def add(
        self, outcome: Outcome, slots: Slots, welfare: float, price: float, outturn: Outturn | None
    ) -> None:
        column, hours = int(slots.period[0]) - self._first, float(slots.hours[0])
        found: dict[str, Any] = {"periods": 1, "welfare": welfare, "price": price}
        self._day.update(found | {key: float(row[column]) for key, row in self._ahead.items()})
        if outturn:
            energy = (outturn.figures.reshape(-1, 3) * hours).tolist()
            for series, (_, actual, lost) in zip(outturn.series, energy, strict=True):
                self._day.update(
                    {series: actual, "shed" if series == "demand" else "curtailed": lost}
                )
        if units := outcome.commitment:
            now = dict(zip(units.units.tolist(), units.on.tolist(), strict=True))
            started = [unit for unit, on in now.items() if on > self._was_on.get(unit, 1)]
            unplanned = [unit for unit in started if not self._awarded[unit][column]]
            self._day.update(starts=len(started), real_time_starts=len(unplanned))
            self._was_on = now

    def _figures(self, sums: Counter[str], paths: int = 1) -> dict[str, float]:
        totals = [*_PRIVATE * self._private, *_STARTS * self._units]
        return {f"{key}_mean": sums[key] / sums["periods"] for key in _PRICES} | {
            key: sums[key] / paths if paths > 1 else sums[key] for key in totals
        }

    def _close(self) -> None:
        if self._day:
            row = self._place | self._figures(self._day)
            self._tables.add("days", list(row), [list(row.values())])
            self._run.update(self._day)
            self._day.clear()

    def summary(self, paths: int, *, known: bool) -> dict[str, Any]:
        """Means over paths. Without every ledger, what only agents know is left out."""
        self._close()
        if not self._run:
            return {}
        figures = self._figures(self._run, paths)
        figures["day_ahead_congestion_rent"] = self._run["day_ahead_rent"] / paths
        unknown = ("price_mean", "welfare", *_PRIVATE * (not known))
        return {key: value for key, value in figures.items() if key not in unknown}
