"""The future as one device plans over it."""

from dataclasses import dataclass

import numpy as np

from agent_client.series import Levels
from protocol.arrays import Flags, Floats, Ints
from protocol.market import Market
from protocol.slots import UNKNOWN, Slots


@dataclass(frozen=True)
class Outlook:
    """A tree of nodes, each with a belief about the public and the private state."""

    parent: Ints
    period: Ints
    hours: Floats
    probability: Floats
    public: Floats
    private: Floats
    final: Flags  # Nodes in the market's last period.

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def weight(self) -> Floats:
        return self.hours * self.probability

    def values(self, series: Levels) -> Floats:
        """A series at each node: its conditional mean, where a state is not known."""
        periods, public, private = series.table.shape
        rows = series.table[self.period if periods > 1 else np.zeros(len(self), int)]
        if public > 1:
            rows = (rows * self.public[:, :, None]).sum(axis=1, keepdims=True)
        if private > 1:
            rows = (rows * self.private[:, None, :]).sum(axis=2, keepdims=True)
        return rows[:, 0, 0]

    @classmethod
    def of(cls, slots: Slots, market: Market) -> "Outlook":
        """The outlook of a device with no randomness of its own."""
        return cls(
            slots.parent,
            slots.period,
            slots.hours,
            slots.probability,
            beliefs(slots.parent, slots.state, market.chain.matrix),
            np.ones((len(slots), 1)),
            slots.period == market.periods - 1,
        )


def beliefs(parent: Ints, state: Ints, transition: Floats) -> Floats:
    """Each node's distribution over a chain's states, given its nearest known ancestor."""
    belief: Floats = np.eye(len(transition))[state]
    for node in np.flatnonzero(state == UNKNOWN):
        belief[node] = belief[parent[node]] @ transition
    return belief
