"""What the live page is told: the ISO's status, and how the run ended. No ledger's figure is."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from gridbid.report import wording
from gridbid.report.charts import block_for, in_blocks
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import CentralCheck
from iso_server.status import ClockStatus, LatestRound, LiveStatus

MOST_NAMED = 300  # Agents in each state.
MOST_LATE = 10
MOST_PERIODS = 800
_VERDICTS = {
    True: "The central check agrees.",
    False: "The central check DISAGREES, so do not rely on this result.",
    None: "The central check could not confirm this result.",
}


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]


def _latest(latest: LatestRound) -> dict[str, Any]:
    figures = {"imbalance": latest.imbalance, "mean_price": latest.mean_price}
    if search := latest.search:
        figures |= {"cost": search.cost, "bound": search.bound, "gap": search.gap}
    known = dict(zip(figures, _numbers(figures.values()), strict=True))
    return {"activity": latest.activity, **known}


def _clock(clock: ClockStatus) -> dict[str, Any]:
    missed = Counter(clock.missed)
    return vars(clock) | {"missed": missed.most_common(MOST_LATE), "missed_in_all": missed.total()}


def of_status(status: LiveStatus) -> dict[str, Any]:
    """As live.js takes it."""
    block, named = block_for(len(status.prices), MOST_PERIODS), Counter[str]()
    agents = []
    for name, presence in status.agents.items():
        state = "finished" if status.ended and presence not in ("lost", "revoked") else presence
        named[state] += 1
        agents += [[name, state]] * (named[state] <= MOST_NAMED)
    counts = ("step", "steps", "tolerance", "rounds", "settled")
    shown = {key: getattr(status, key) for key in counts} | {
        "recent": [_numbers(column) for column in np.array(status.recent).reshape(-1, 6).T],
        "prices": _numbers(in_blocks(status.prices, block)),
        "periods": len(status.prices),
        "block": block,
        "agents": agents,
        "counts": named,
    }
    shown |= {"clock": _clock(status.clock)} if status.clock else {}
    latest = status.latest and _latest(status.latest)
    return {"status": shown, "latest": latest, "ended": status.ended}


def _outcome(summary: Summary) -> str:
    if summary.reason:  # That may quote an agent.
        return "The market did NOT clear."
    return wording.outcome(summary.model_copy(update={"welfare": None}))


def while_checking(summary: Summary) -> str:
    return f"{_outcome(summary)} It is now being checked against a central solve."


def _verdict(summary: Summary, central: CentralCheck) -> str:
    """Only the verdict, since the central welfare comes from the agents' private models."""
    if summary.status == "cleared":
        return _VERDICTS[None if central.welfare is None else central.agrees]
    if central.welfare is not None:
        return "The central check did find a dispatch that balances."
    if central.status == "infeasible":
        return "The central check also finds that no dispatch balances."
    return "The central check reached no verdict."


def ending(summary: Summary) -> dict[str, Any]:
    verdict = f" {_verdict(summary, summary.central)}" if summary.central else ""
    return {"headline": _outcome(summary) + verdict, "failed": summary.failed}


def stopped(checked: Summary | None) -> dict[str, Any]:
    """The ending of a run that was cut short. `checked` is the summary, if a check had begun."""
    headline = "The run stopped. Its terminal says why."
    if checked:
        headline = f"{_outcome(checked)} The run stopped before the central check had a verdict."
    return {"headline": headline, "failed": True}
