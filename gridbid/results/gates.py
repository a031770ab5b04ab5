"""gates.csv and late.csv, which say how each auction of a live market closed."""

from collections import Counter

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import GateTotals
from iso_server.records import RunHeader

GATE_TABLES = ["gates", "late"]


def as_settled(header: RunHeader, periods: int) -> RunHeader:
    """A live market may stop at any period, so its results are of those that it settled."""
    if not header.settings.is_live:
        return header
    market = header.market.model_copy(update={"periods": max(periods, 1)})
    return header.model_copy(update={"market": market})


class GateResults:
    def __init__(self, run: Run, stated_periods: int) -> None:
        self._run, self._stated = run, stated_periods
        self._counts, self._longest_delay = Counter[str](), 0.0

    def add(self, auction: ClearedAuction) -> None:
        outcome, run = auction.outcome, self._run
        if (closure := outcome.closure) is None:
            return
        late = [run.agents[row] for row in closure.late if run.header.agents[row] not in run.far]
        cut = 0.0 if outcome.cut is None else float(np.abs(outcome.cut).sum())
        when = {key: auction.places[key][0] for key in ("period", "time") if key in auction.places}
        row = when | {
            "result": closure.result,
            "rounds": outcome.rounds,
            "imbalance": closure.imbalance,
            "price_gap": closure.gap,
            "moved": closure.moved,
            "cut": cut,
            "late": len(late),
            "delay": round(closure.delay, 6),
        }
        run.tables.add("gates", [*row], [[*row.values()]])
        run.tables.add("late", [*when, "agent"], ([*when.values(), name] for name in late))
        counts, early = self._counts, closure.result != "converged"
        allowed = run.header.settings.tolerance * np.abs(outcome.power).sum() + 1e-9
        counts.update(["periods", closure.result.replace(" ", "_")])
        counts["cut_to_balance"] += early and cut > 0
        counts["unbalanced"] += early and bool(np.abs(outcome.surplus).sum() > allowed)
        counts["missed_deadlines"] += len(late)
        counts["late_gates"] += closure.delay > 0
        self._longest_delay = max(self._longest_delay, closure.delay)

    def finish(self, summary: Summary) -> None:
        header = self._run.header
        if header.settings.is_live:
            stopped = bool(header.market.endless) or self._counts["periods"] < self._stated
            counts = {name: self._counts[name] for name in GateTotals.model_fields}
            given = {"longest_delay": self._longest_delay, "stopped": stopped}
            summary.live = GateTotals.model_validate(counts | given)
