"""Standing bids: those of agents, such as fixed loads, that would bid the same at any prices.

The ISO fills them in itself, and does not wake a host that has no others. Results are thus the
same however the agents are packed into hosts.
"""

import numpy as np

from iso_server.bids import Bids
from protocol.arrays import Floats, Ints
from protocol.bidding import EXACT_RANGE, FIRST_SLOPE, RoundParameters
from protocol.messages import Bid


class StandingBids:
    """One auction's standing bids. Hosts are known by their keys."""

    def __init__(self, bus: Ints) -> None:
        """`bus` is each agent's bus."""
        self._bus, self.stands = bus, np.zeros(len(bus), bool)
        self._promised: dict[str, tuple[Ints, Floats]] = {}  # Places in its bid, and quantities.
        self._hosts: set[str] = set()
        self._first: tuple[Ints, Floats, Floats] | None = None
        self.resting: frozenset[str] = frozenset()
        self.awake: frozenset[str] | None = None  # Unless all are.

    def fault(self, key: str, bid: Bid, quantity: Floats) -> str | None:
        """Why the bid is refused, if it is. `quantity` has a row for each of the host's agents."""
        if bid.standing is not None:
            if self._first:
                return "only its first bid may say that it stands"
            if len(bid.standing) != len(quantity) or bid.standing.max() > 1:
                return "its standing must have a 0 or a 1 for each agent"
            if bid.offers and bid.standing.all():
                return "it has offers, so it cannot stand"
        elif self._first and self.has_changed(key, quantity):
            return "its standing bid has changed"
        return None

    def has_changed(self, key: str, quantity: Floats) -> bool:
        if key not in self._promised:
            return False
        places, promised = self._promised[key]
        if (now := quantity.take(places, axis=0)).tobytes() == promised.tobytes():
            return False
        return bool((np.abs(now - promised) > 1e-9 * np.abs(promised)).any())

    def note(self, key: str, rows: Ints, bid: Bid, quantity: Floats) -> None:
        """Record an accepted bid."""
        if self._first:
            return
        self._hosts.add(key)
        if bid.standing is not None and len(places := np.flatnonzero(bid.standing)):
            self.stands[rows[places]], self._promised[key] = True, (places, quantity[places])
            if len(places) == len(rows):
                self.resting |= {key}

    def fill(self, bids: Bids, prices: Floats, parameters: RoundParameters) -> None:
        """Add the standing bids to a round's bids, once the others are in."""
        scale = parameters.scale
        if self._first is None:
            rows = np.flatnonzero(self.stands)
            self._first = rows, bids.quantity[rows], bids.slope[rows] * scale
            self.awake = frozenset(self._hosts - self.resting) if self.resting else None
        rows, quantity, slope = self._first
        if parameters.size_limit is not None:  # A restart stiffens them, as it does the others.
            held = np.maximum(np.abs(quantity), EXACT_RANGE.idle * parameters.size_limit)
            np.minimum(slope, FIRST_SLOPE * EXACT_RANGE.stiffest * held, out=slope)
        if len(rows):
            bids.quantity[rows], bids.slope[rows] = quantity, slope / scale
            bids.price[rows], bids.dual_residual[rows] = prices[self._bus[rows]], 0.0
