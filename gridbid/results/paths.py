"""paths.csv, and statistics over the simulated paths."""

from typing import Any

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Estimate, PathMeans


def estimate(values: list[float]) -> Estimate:
    error = float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
    return Estimate(mean=float(np.mean(values)), standard_error=error)


class Paths:
    """Takes periods as they come, and keeps one row for each path that is complete."""

    def __init__(self, run: Run) -> None:
        self._run, self.committed_periods = run, 0
        self._welfare, self._prices, self._surplus = 0.0, list[float](), list[float]()
        self._rows: list[dict[str, Any]] = []

    def add(self, auction: ClearedAuction) -> None:
        if auction.outcome.path is None or not auction.delivers:
            return
        self._welfare += auction.welfare
        self._prices += auction.mean_prices.tolist()
        self._surplus += auction.awards.power.sum(axis=0).tolist()
        self.committed_periods += len(auction.slots)
        if len(self._prices) == (market := self._run.header.market).periods:
            self._rows.append(
                {
                    "path": auction.outcome.path,
                    "welfare": self._welfare,
                    "price_mean": float(np.mean(self._prices)),
                    "price_variance": float(np.var(self._prices)),
                    "rms_imbalance": float(np.sqrt(np.mean(np.square(self._surplus)))),
                    "max_imbalance": float(np.abs(self._surplus).max()),
                    "storage_needed": float(np.ptp(np.cumsum([0, *self._surplus]) * market.hours)),
                }
            )
            self._welfare, self._prices, self._surplus = 0.0, [], []

    def finish(self, summary: Summary) -> None:
        run, rows = self._run, self._rows
        columns = ["welfare"] * run.known + ["price_mean", "price_variance"]
        columns += ["rms_imbalance", "max_imbalance", "storage_needed"] * run.mode.stationary
        if rows:
            header = ["path", *columns]
            run.tables.add("paths", header, ([row[key] for key in header] for row in rows))
        if run.mode.has_paths:
            means = {key: estimate([row[key] for row in rows]) for key in columns if rows}
            summary.paths = PathMeans(count=len(rows), **means)
            summary.committed_periods = self.committed_periods
