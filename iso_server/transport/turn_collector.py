"""Calls one agent's turn, and checks its bid."""

from typing import Any

import numpy as np

from iso_server.bids import LARGEST_BID, too_large
from iso_server.transport.bid_collector import AgentHost, Caller
from protocol.messages import Reply, Turn, TurnBid


def call_turn(
    caller: Caller, host: AgentHost, place: int, terms: dict[str, Any], *, repair: bool
) -> TurnBid:
    """Only this host hears the `terms`, which are those of a `Turn` that have a number a slot."""
    slots, found = len(terms["prices"]), list[TurnBid]()

    def accept(_: AgentHost, bid: Reply) -> str | None:
        if not isinstance(bid, TurnBid):
            return "a turn's bid was due"
        if len(bid.change) != slots or too_large(np.append(bid.change, bid.ask)):
            return f"its change must have one entry for each slot, within {LARGEST_BID:g}"
        found.append(bid)
        return None

    def compose(run: str, seq: int, _: list[int]) -> Turn:
        return Turn(run=run, seq=seq, agent=place, repair=repair or None, **terms)

    caller.call(compose, accept, frozenset([host.key]))
    return found[0]
