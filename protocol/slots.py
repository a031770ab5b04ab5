"""The slots of an auction: what is priced. A day is a chain of them, a price policy a tree."""

from typing import Self

import numpy as np
from pydantic import model_validator

from protocol.arrays import Floats, Ints, WireFloats, WireInts
from protocol.market import Market, MarkovChain, Strict

MAX_SLOTS = 110_000
MAX_CELLS = 5_000_000  # Devices times the nodes that they plan over.
MAX_FLEET_CELLS = 25_000_000  # The same, with the devices in fleets.
UNKNOWN = -1
BEYOND_USE = 1e300  # Nodes are counted no further.


class Slots(Strict):
    """Parallel arrays, one entry a slot. Parents come before their children."""

    parent: WireInts  # -1 for a slot that follows the present.
    period: WireInts
    hours: WireFloats
    probability: WireFloats  # Times the period's weight, in a market that has weights.
    state: WireInts  # Of the public chain, or UNKNOWN where one price serves every state.

    @model_validator(mode="after")
    def _a_forest(self) -> Self:
        count = len(self.parent)
        if not 0 < count <= MAX_SLOTS:
            raise ValueError(f"an auction has 1 to {MAX_SLOTS} slots")
        if any(len(a) != count for a in (self.period, self.hours, self.probability, self.state)):
            raise ValueError("the slots' arrays differ in length")
        if (self.parent < -1).any() or (self.parent >= np.arange(count)).any():
            raise ValueError("a slot must come after its parent")
        if (self.period < 0).any() or (self.state < UNKNOWN).any():
            raise ValueError("a slot's period or state is negative")
        if (self.weight <= 0).any() or (self.hours <= 0).any():
            raise ValueError("a slot's duration and probability must be positive")
        return self

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def weight(self) -> Floats:
        """Expected hours: what turns a slot's power into expected energy."""
        return self.hours * self.probability

    def head(self, count: int) -> "Slots":
        return Slots.model_construct(None, **{name: array[:count] for name, array in self})


def chain(market: Market, first: int, count: int, state: int, span: int = 1) -> Slots:
    """`count` slots of `span` periods each, of which only the first has a known state."""
    states = np.full(count, UNKNOWN if market.uncertainty else state)
    states[0] = state
    period = first + span * np.arange(count)
    return Slots(
        parent=np.arange(count) - 1,
        period=period,
        hours=span * market.hours_of(period),
        probability=market.weights_of(period),
        state=states,
    )


def by_period(market: Market, slots: Slots, span: int) -> Slots:
    """The periods that a chain of day-ahead slots covers."""
    return chain(market, int(slots.period[0]), span * len(slots), int(slots.state[0]))


def averaged(values: Floats, span: int) -> Floats:
    """Over each `span` periods, along the first axis."""
    means: Floats = values.reshape(-1, span, *values.shape[1:]).mean(axis=1)
    return means


def tree(market: Market, first: int, depth: int, state: int) -> Slots:
    """One slot for each possible history of the public chain, period by period."""
    parents, states, chances = [np.array([-1])], [np.array([state])], [np.ones(1)]
    offset = 0
    for matrix in market.transitions(market.chain, first + np.arange(depth - 1)):
        above, below = np.nonzero(matrix[states[-1]])
        parents.append(offset + above)
        offset += len(states[-1])
        chances.append(chances[-1][above] * matrix[states[-1][above], below])
        states.append(below)
    period = first + np.repeat(np.arange(depth), [len(level) for level in states])
    return Slots(
        parent=np.concatenate(parents),
        period=period,
        hours=market.hours_of(period),
        probability=np.concatenate(chances) * market.weights_of(period),
        state=np.concatenate(states),
    )


def level_sizes(law: MarkovChain, depth: int) -> list[int]:
    """The most nodes in each level of a tree, from any state and at any time of day."""
    follows = (law.matrix > 0).astype(float)
    below, sizes = np.ones(len(follows)), []
    for _ in range(depth):
        sizes.append(int(below.max()))
        if below.max() < BEYOND_USE:
            below = follows @ below
    return sizes


def tree_size(market: Market) -> int:
    """The nodes of the public chain's tree over the whole run."""
    law = market.chain
    level, nodes = np.eye(len(law.states))[law.first], 1
    for matrix in market.transitions(law, np.arange(market.periods - 1)):
        level = level @ (matrix > 0)
        if (nodes := nodes + int(level.sum())) > BEYOND_USE:
            break
    return nodes


def beliefs(market: Market, law: MarkovChain, parent: Ints, period: Ints, state: Ints) -> Floats:
    """Each node's distribution over a chain's states, given its nearest known ancestor."""
    belief: Floats = np.eye(len(law.states))[state]
    if len(law.states) > 1:
        unknown = np.flatnonzero(state == UNKNOWN)
        for node, matrix in zip(unknown, market.transitions(law, period[unknown] - 1), strict=True):
            belief[node] = belief[parent[node]] @ matrix
    return belief
