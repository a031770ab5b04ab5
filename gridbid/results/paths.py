"""Statistics over simulated paths."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridbid.results.tables import Tables
from protocol.arrays import Floats


@dataclass
class _Sums:
    welfare: float = 0.0
    prices: list[float] = field(default_factory=list)
    surplus: list[float] = field(default_factory=list)


def mean_and_error(values: list[float]) -> dict[str, float | None]:
    error = float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
    return {"mean": float(np.mean(values)), "standard_error": error}


class Paths:
    """Takes periods as they come, and keeps one row for each path that is complete."""

    def __init__(self, periods: int, hours: float) -> None:
        self._periods, self._hours = periods, hours
        self._open = _Sums()
        self.committed_periods = 0
        self._rows: list[dict[str, float]] = []

    def add(self, path: int, welfare: float, prices: Floats, surplus: Floats) -> None:
        sums = self._open
        sums.welfare += welfare
        sums.prices += prices.tolist()
        sums.surplus += surplus.tolist()
        self.committed_periods += len(prices)
        if len(sums.prices) == self._periods:
            stored = np.cumsum([0, *sums.surplus]) * self._hours
            self._rows.append(
                {
                    "path": path,
                    "welfare": sums.welfare,
                    "price_mean": float(np.mean(sums.prices)),
                    "price_variance": float(np.var(sums.prices)),
                    "rms_imbalance": float(np.sqrt(np.mean(np.square(sums.surplus)))),
                    "max_imbalance": float(np.abs(sums.surplus).max()),
                    "storage_needed": float(np.ptp(stored)),
                }
            )
            self._open = _Sums()

    def write(self, tables: Tables, *, welfare: bool, imbalance: bool) -> dict[str, Any]:
        """Writes paths.csv, and returns each column's mean and standard error."""
        columns = ["welfare"] * welfare + ["price_mean", "price_variance"]
        columns += ["rms_imbalance", "max_imbalance", "storage_needed"] * imbalance
        if not self._rows:
            return {"count": 0}
        header = ["path", *columns]
        tables.add("paths", header, ([row[key] for key in header] for row in self._rows))
        means = {key: mean_and_error([row[key] for row in self._rows]) for key in columns}
        return {"count": len(self._rows), **means}
