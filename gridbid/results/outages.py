"""The outages of on/off units: outages.csv, and the buy-backs that uplift does not cover."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from agent_client.devices.outages import DERATED, FORCED, PLANNED
from agent_client.ledger import OutageEntry
from gridbid.results.tables import Tables, safe
from protocol.arrays import Floats, Ints
from protocol.slots import Slots

KINDS = {PLANNED: "planned", FORCED: "forced", DERATED: "derated"}


def excused_buy_back(
    position: Floats,
    bought: Floats,
    upward: Sequence[bool],
    outages: Sequence[OutageEntry],
    first_terminal: Ints,
) -> Floats:
    """By product and terminal, the part of what was `bought` back that uplift does not cover.

    That is all of it for a unit that is out. A derated one is short of as much energy and upward
    reserve as its day-ahead `position` had above its limit.
    """
    out, available = np.zeros(len(first_terminal), bool), np.full(len(first_terminal), np.inf)
    for own in (each for each in outages if not each.uplift):
        out[own.agents] = np.isin(own.states, (PLANNED, FORCED))
        available[own.agents] = np.abs(own.available)
    signs = np.outer([1, *upward], np.ones(len(out)))
    signs[0] = np.sign(position[0])
    short = np.maximum((signs * position).sum(axis=0) - available, 0)
    given_back = np.maximum(signs * bought, 0)
    share = np.minimum(short / np.maximum(given_back.sum(axis=0), 1e-200), 1)
    return np.where(out, bought, share[first_terminal] * signs * given_back)


class OutageTable:
    def __init__(self, tables: Tables, terminals: Sequence[str], firsts: Sequence[int]) -> None:
        """`firsts` is the row of each agent's first terminal, which is the one that is listed."""
        self._tables, self._names = tables, {row: safe(terminals[row]) for row in firsts}
        self._hours: Counter[str] = Counter()

    def add(self, slots: Slots, path: int | None, entries: Sequence[OutageEntry]) -> None:
        found = []
        for entry in entries:
            states, available = (a.reshape(-1, len(slots)) for a in (entry.states, entry.available))
            for row, slot in np.argwhere(np.isin(states, list(KINDS))).tolist():
                if (agent := int(entry.agents[row])) in self._names:
                    found.append((slot, agent, KINDS[states[row, slot]], abs(available[row, slot])))
        if not found:
            return
        header, places = self._tables.places(slots, path)
        rows = [[*places[slot], self._names[agent], *rest] for slot, agent, *rest in sorted(found)]
        self._tables.add("outages", [*header, "agent", "kind", "available"], rows)
        for slot, _, kind, _ in found:
            self._hours[kind] += slots.weight[slot]

    def summary(self, paths: int) -> dict[str, Any]:
        """Hours of each kind, summed over the units, as means over the paths."""
        hours = {kind: float(self._hours[kind]) / paths for kind in KINDS.values()}
        return {"outage_hours": hours} if self._hours else {}
