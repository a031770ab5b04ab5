"""What a host's ledger keeps of its rooms' comfort: totals for each agent, and a bit a room."""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

import numpy as np

from agent_client.ledger import RoomsEntry
from agent_client.model.comfort import Comfort


def rooms_entry(found: Iterable[tuple[int, Comfort]]) -> RoomsEntry | None:
    """Each of `found` is an agent's row, and some of its rooms. An agent's come together."""
    by_agent = {
        row: Comfort.joined([own for _, own in batches])
        for row, batches in groupby(found, itemgetter(0))
    }
    if not by_agent:
        return None
    counts = np.array([len(own.lowest) for own in by_agent.values()])
    rooms, firsts = Comfort.joined([*by_agent.values()]), np.cumsum(counts) - counts
    return RoomsEntry(
        agents=np.array([*by_agent]),
        rooms=counts,
        outside=np.packbits(rooms.hours_outside > 0),
        hours_outside=np.add.reduceat(rooms.hours_outside, firsts),
        degree_hours=np.add.reduceat(rooms.degree_hours, firsts),
        lowest=np.minimum.reduceat(rooms.lowest, firsts),
        highest=np.maximum.reduceat(rooms.highest, firsts),
    )
