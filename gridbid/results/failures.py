"""What the summary says of an auction that did not clear."""

from typing import Any

import numpy as np

from iso_server.records import Outcome, RunHeader
from protocol.slots import Slots

MAX_LISTED = 200


def failure(
    header: RunHeader, outcome: Outcome, slots: Slots, products: list[tuple[int | None, str, float]]
) -> dict[str, Any]:
    """`products` are their shortfalls: a slot, or none for the whole auction, a name and a sum."""
    where: dict[str, Any] = {"path": outcome.path, "period": int(slots.period[0])}
    if outcome.span:
        where["stage"] = "day-ahead"
    if outcome.status != "infeasible":
        return {"failed_auction": where}

    def entry(slot: int | None, short: float, **place: str | None) -> dict[str, Any]:
        known = slot is not None and header.uncertainty and slots.state[slot] >= 0
        return {
            "period": None if slot is None else int(slots.period[slot]),
            "node": slot,
            "state": header.market.chain.states[int(slots.state[slot])] if known else None,
            "bus": None,
            "short": float(f"{short:.6g}"),
        } | place

    network, surplus = header.network, outcome.surplus.reshape(-1, len(slots))
    entries = [
        entry(slot, -surplus[bus, slot], bus=network.buses[bus] if network else None)
        for slot, bus in np.argwhere(surplus.T)[:MAX_LISTED].tolist()
    ]
    entries += [entry(slot, short, product=name) for slot, name, short in products[:MAX_LISTED]]
    if network and outcome.overloads is not None:
        lines, overloads = network.passive, outcome.overloads
        overloaded = np.flatnonzero(overloads)[:MAX_LISTED]
        entries += [entry(0, overloads[line], branch=lines[line].name) for line in overloaded]
    return {"failed_auction": where, "shortfalls": entries}
