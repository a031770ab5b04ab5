"""outages.csv, and the summary's figures on the outages of on/off units."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from agent_client.devices.outages import DERATED, FORCED, PLANNED
from agent_client.ledger import OutageEntry
from gridbid.results.tables import Tables, safe
from protocol.slots import Slots

KINDS = {PLANNED: "planned", FORCED: "forced", DERATED: "derated"}


class OutageTable:
    def __init__(self, tables: Tables, terminals: Sequence[str], firsts: Sequence[int]) -> None:
        """`firsts` is the row of each agent's first terminal, which is the one that is listed."""
        self._tables, self._names = tables, {row: safe(terminals[row]) for row in firsts}
        self._hours: Counter[str] = Counter()

    def add(self, slots: Slots, path: int | None, entries: Sequence[OutageEntry]) -> None:
        found = []
        for entry in entries:
            states, available = (a.reshape(-1, len(slots)) for a in (entry.states, entry.available))
            for row, slot in np.argwhere(states).tolist():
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
