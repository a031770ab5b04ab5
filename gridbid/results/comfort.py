"""The summary's account of rooms that left their comfort bands. It comes from the ledgers alone."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from agent_client.ledger import RoomsEntry
from agent_client.model.comfort import Comfort
from gridbid.results.failures import MAX_LISTED
from gridbid.results.summary_entries import ComfortTotals
from protocol.arrays import Codes
from protocol.errors import listing


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def warning(found: ComfortTotals) -> str:
    count, agents = found.rooms_outside, listing(found.agents)
    who = f"{count:,} of {found.rooms:,} rooms, in {agents}, left the comfort band"
    if found.rooms == 1:
        who = f"the room of {agents} left its comfort band"
    hours, degrees = _figure(found.hours_outside / count), _figure(found.degree_hours / count)
    return (
        f"WARNING: {who}, for {hours} h and {degrees} degree-hours{' on average' * (count > 1)}. "
        f"Temperatures ran from {found.lowest:.1f} to {found.highest:.1f}. To keep a band, give it "
        "as min_temperature and max_temperature, with a high violation_cost or none."
    )


class ComfortResults:
    def __init__(self, names: Sequence[str], firsts: Sequence[int]) -> None:
        """`names` are by terminal, and `firsts` is the row of each agent's first."""
        self._names = [names[firsts[bisect_right(firsts, row) - 1]] for row in range(len(names))]
        self._prefix, self._paths = "", set[int | None]()
        # For each host, by its first row with rooms: its last entry, its flags and its totals.
        self._hosts: dict[int, tuple[RoomsEntry, Codes, Comfort]] = {}

    def add(self, prefix: str, path: int | None, entries: Sequence[RoomsEntry]) -> None:
        """An auction that delivers. Where one has weighed every path, its replays do not count."""
        if not entries or (self._hosts and prefix != self._prefix):
            return
        self._prefix = prefix
        self._paths.add(path)
        for entry in entries:
            outside, key = entry.outside, int(entry.agents[0])
            totals = Comfort(entry.hours_outside, entry.degree_hours, entry.lowest, entry.highest)
            if earlier := self._hosts.get(key):
                outside, totals = earlier[1] | outside, earlier[2].then(totals)
            self._hosts[key] = entry, outside, totals

    def totals(self) -> ComfortTotals | None:
        if not self._hosts:
            return None
        entries, flags, parts = zip(*self._hosts.values(), strict=True)
        by_agent, rows = Comfort.joined(parts), np.concatenate([own.agents for own in entries])
        worst = [k for k in np.lexsort((rows, -by_agent.degree_hours)) if by_agent.degree_hours[k]]
        return ComfortTotals(
            rooms=sum(int(own.rooms.sum()) for own in entries),
            rooms_outside=sum(int(np.unpackbits(own).sum()) for own in flags),
            hours_outside=float(by_agent.hours_outside.sum()) / len(self._paths),
            degree_hours=float(by_agent.degree_hours.sum()) / len(self._paths),
            lowest=float(by_agent.lowest.min()),
            highest=float(by_agent.highest.max()),
            agents=[*dict.fromkeys(self._names[rows[k]] for k in worst)][:MAX_LISTED],
        )
