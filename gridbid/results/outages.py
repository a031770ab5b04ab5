"""outages.csv, which lists the outages of on/off units."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from agent_client.devices.outages import DERATED, FORCED, PLANNED
from agent_client.ledger import OutageEntry
from gridbid.results.tables import Tables
from protocol.slots import Slots

KINDS = {PLANNED: "planned", FORCED: "forced", DERATED: "derated"}


class OutageTable:
    def __init__(self, tables: Tables, terminals: Sequence[str], firsts: Sequence[int]) -> None:
        """`firsts` is the row of each agent's first terminal, which is the one that is listed."""
        self._tables, self._names = tables, {row: terminals[row] for row in firsts}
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
        header = self._tables.places(slots, path)
        places = list(zip(*header.values(), strict=True))
        rows = [[*places[slot], self._names[agent], *rest] for slot, agent, *rest in sorted(found)]
        self._tables.add("outages", [*header, "agent", "kind", "available"], rows)
        for slot, _, kind, _ in found:
            self._hours[kind] += slots.weight[slot]

    def hours(self, paths: int) -> dict[str, float]:
        """Hours of each kind, summed over the units, as means over the paths."""
        return {k: float(self._hours[k]) / paths for k in KINDS.values()} if self._hours else {}
