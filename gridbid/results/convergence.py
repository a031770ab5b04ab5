"""convergence.csv, and the summary's rounds and certificate."""

import numpy as np

from gridbid.results.run import Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Certificate
from iso_server.clearing.auction import TRACED_PRICES
from iso_server.records import Outcome

_TRACED = ["imbalance", "gap", "consumer_norm", *(f"price_{k}" for k in range(TRACED_PRICES))]


class Convergence:
    def __init__(self, run: Run) -> None:
        self._run, self._rounds = run, list[int]()
        self._imbalance, self._worst = 0.0, np.zeros(2)

    def add(self, step: int, outcome: Outcome) -> None:
        if self._run.mode.stationary and outcome.path is not None:
            return  # A replay of long-run policies holds no rounds, and need not balance.
        trace = outcome.trace.reshape(-1, len(_TRACED))
        self._rounds.append(outcome.rounds)
        if len(trace):
            self._worst = np.maximum(self._worst, trace[-1, :2])
        if outcome.slots:
            surplus = outcome.surplus.reshape(-1, len(outcome.slots))
            self._imbalance = max(self._imbalance, float(np.abs(surplus).sum(axis=0).max()))
        rows = ([step, k, *(f"{x:.7g}" for x in row)] for k, row in enumerate(trace.tolist(), 1))
        self._run.tables.add("convergence", ["auction", "round", *_TRACED], rows)

    def finish(self, summary: Summary, regret: float) -> None:
        rounds, summary.tolerance = self._rounds, self._run.header.settings.tolerance
        summary.rounds, summary.most_rounds = sum(rounds), max(rounds, default=0)
        summary.auctions, summary.max_imbalance = len(rounds), self._imbalance if rounds else None
        imbalance, gap = self._worst.tolist() if rounds else (None, None)
        known = regret if self._run.known and rounds else None
        summary.certificate = Certificate(regret=known, imbalance=imbalance, price_gap=gap)
