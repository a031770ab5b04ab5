"""Pools: agents of one host at one bus, whose sum is one row of its bids."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from iso_server.bids import too_large
from protocol.arrays import Floats, Ints

ROUNDING = 1e-9  # Of the largest power in a pool's award.


@dataclass(frozen=True)
class Pooling:
    """How one host has pooled its agents."""

    agents: Ints  # Their places in the roster.
    row_of: Ints  # By agent, its row of the host's bid.
    leaders: Ints  # By row, the place in the roster of its first agent.

    @classmethod
    def of(cls, agents: Ints, row_of: Ints, bus: Ints) -> "Pooling | str":
        """Or else why these rows are refused. `bus` is that of each agent in the roster."""
        if len(row_of) != len(agents):
            return "its rows must have one entry for each agent"
        rows, firsts = np.unique(row_of, return_index=True)
        if (rows != np.arange(len(rows))).any() or (np.diff(firsts) < 0).any():
            return "its rows must be numbered from 0, in the order of their first agents"
        if (bus[agents[firsts]][row_of] != bus[agents]).any():
            return "its agents may share a row only if they share a bus"
        return cls(agents, row_of, agents[firsts])

    def fault(self, power: Floats | None, bid: Floats) -> str | None:
        """Why the agents' shares of the last `bid`, which is by row and slot, are refused."""
        rows, slots = bid.shape
        if power is None or len(power) != len(self.agents) * slots:
            return f"its power must have {len(self.agents)} x {slots} entries"
        if not slots:
            return None
        cells = (self.row_of[:, None] * slots + np.arange(slots)).ravel()
        sums = np.bincount(cells, power, rows * slots).reshape(bid.shape)
        allowed = ROUNDING * np.abs(bid).max(axis=1, keepdims=True) + 1e-300
        if too_large(power) or (np.abs(sums - bid) > allowed).any():
            return "its agents' power does not add up to its bid"
        return None


class BidderRows:
    """An auction's rows of bids: one for each pool or other agent, in the roster's order."""

    def __init__(self, bus: Ints, pools: Mapping[str, Pooling]) -> None:
        """`pools` is by the host's key."""
        self.pools, leader = pools, np.arange(len(bus))
        for own in pools.values():
            leader[own.agents] = own.leaders[own.row_of]
        self.leaders, self.of_agent = np.unique(leader, return_inverse=True)
        self.bus = bus[self.leaders]
        self._of_host: dict[str, Ints] = {}

    def of_host(self, key: str, agents: Ints) -> Ints:
        if key not in self._of_host:
            leaders = self.pools[key].leaders if key in self.pools else agents
            self._of_host[key] = self.of_agent[leaders]
        return self._of_host[key]
