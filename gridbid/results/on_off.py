"""on_off.csv, which has every on/off device's schedule, and the bounds on the welfare."""

from collections.abc import Sequence

import numpy as np

from agent_client.ledger import OnOffEntry
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import OnOffTotals
from gridbid.results.tables import Places, Tables, safe

TABLE = "on_off"
NO_SCHEDULES = (
    "it would balance if its on/off devices could run at part load, but their turns found no real "
    "schedules that do. Ease the limits that bind, shorten minimum times, or add flexibility"
)


class OnOffResults:
    def __init__(self, tables: Tables, agents: Sequence[str]) -> None:
        """`agents` are by row, and safe for a table."""
        self._tables, self._agents, self._devices, self._gaps = tables, agents, 0, np.zeros(3)

    def add(self, places: Places, entries: Sequence[OnOffEntry]) -> None:
        if not entries:
            return
        rows = np.concatenate([entry.agents for entry in entries])
        order, names = np.argsort(rows, kind="stable"), [n for own in entries for n in own.names]
        labels = {"agent": [self._agents[row] for row in rows[order]]}
        labels["device"] = [safe(names[place]) for place in order]
        power, state = (
            np.concatenate([getattr(own, key) for own in entries]).reshape(len(rows), -1)[order]
            for key in ("power", "states")
        )
        self._tables.by_slot(TABLE, places, labels, power=power, state=state)
        self._devices = max(self._devices, len(rows))
        self._gaps += sum(entry.gaps for entry in entries)

    def finish(self, summary: Summary, paths: int) -> None:
        """A rolling run has no bound, since each window plans afresh."""
        if not self._devices:
            return
        lost, by_responses, relaxed = np.maximum(self._gaps, 0).tolist()
        summary.on_off = found = OnOffTotals(devices=self._devices, lost_opportunity=lost / paths)
        if (reached := summary.objective) is not None and not summary.kind_of_mode.rolling:
            gap = min(lost, by_responses, relaxed)
            found.bound, found.relaxed_bound = reached + gap, reached + relaxed
            found.gap = gap / max(abs(reached), 1e-2 * summary.turnover, 1e-9)
