"""The future as one device plans over it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from agent_client.model.series import SeriesValues
from protocol.arrays import Flags, Floats, Ints
from protocol.market import Market, MarkovChain
from protocol.slots import UNKNOWN, Slots, averaged, beliefs

# A tail at one frozen price, or none; or all that a day-ahead auction has priced.
Beyond = Literal["frozen price", "day ahead"]


@dataclass(frozen=True)
class ScenarioTree:
    """A tree of nodes, each with a belief about the public and the private state.

    The first `len(slot)` nodes lie in the auction's slots. The rest are the tail beyond them.
    """

    parent: Ints
    period: Ints
    hours: Floats
    probability: Floats
    public: Floats
    private: Floats
    periods_left: Ints  # In the market, after each node.
    slot: Ints
    share: Floats  # Of its slot's probability.
    stationary: bool = False  # Then periods mean nothing.
    span: int = 1  # A day ahead, one period here stands for so many of the market's.
    beyond: Beyond | None = None  # In a window that plans ahead: what is known past its slots.
    drawdown: bool = False  # Stores need keep nothing for that time.
    forced_out: Flags | None = None  # By node, where the unit knows of a random outage of its own.
    trips: bool = False  # An outage that was not forecast overrides a plant's rules at every node.
    cycle: int | None = None  # In a market with no end, the periods after which series repeat.

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def market_periods(self) -> int:
        return self.cycle or int(self.period[0] + self.periods_left[0]) + 1

    @property
    def weight(self) -> Floats:
        return self.hours * self.probability

    @property
    def final(self) -> Flags:
        final: Flags = self.periods_left == 0
        return final

    @property
    def leaves(self) -> Flags:
        leaves: Flags = self.period == self.period.max()
        return leaves

    @property
    def in_tail(self) -> Flags:
        return np.arange(len(self)) >= len(self.slot)

    @property
    def edge(self) -> Flags:
        """The last nodes whose prices are set, now or a day ahead, unless the market ends there."""
        last = self.period[-1 if self.beyond == "day ahead" else len(self.slot) - 1]
        edge: Flags = (self.period == last) & ~self.final
        return edge

    @property
    def whole(self) -> bool:
        """Whether it is every period of the market, in one chain."""
        return bool(
            self.period[0] == 0 and self.periods_left[0] == len(self) - 1 and self.final[-1]
        )

    @property
    def rolling(self) -> bool:
        """Whether it is a window that stops short of the market's end."""
        return bool(self.periods_left.min() > 0) and not self.stationary

    def values(self, series: SeriesValues) -> Floats:
        """A series at each node: its conditional mean, where a state is not known."""
        values = self._expected(series.table)
        if series.actual is not None:
            values = np.where(self.parent < 0, self._expected(series.actual), values)
        return np.asarray(values * series.times)

    def _expected(self, table: Floats) -> Floats:
        periods, public, private = table.shape
        rows: Floats = table[self.period % periods]
        if public > 1:
            rows = (rows * self.public[:, :, None]).sum(axis=1, keepdims=True)
        if private > 1:
            rows = (rows * self.private[:, None, :]).sum(axis=2, keepdims=True)
        return rows[:, 0, 0]

    def coarsened(self, span: int) -> "ScenarioTree":
        """A chain of periods with no tail, as a chain of day-ahead steps."""
        steps = np.arange(len(self) // span)
        return ScenarioTree(
            steps - 1,
            self.period[::span] // span,
            self.hours[::span] * span,
            self.probability[::span],
            averaged(self.public, span),
            averaged(self.private, span),
            self.periods_left[::span] // span,
            steps,
            self.share[::span],
            span=span,
        )

    def sure_to_come(self, rate: SeriesValues, decay: Floats) -> Floats:
        """The energy that `rate` is sure to add after each node, as it stands at the market's end.

        `decay` is the logarithm of the share that a store keeps from one period to the next.
        """
        least = rate.table.min(axis=(1, 2))
        if not least.any():
            return np.zeros(1)
        left = np.arange(self.periods_left.max() + 1)
        backwards = np.resize(least[::-1], len(left))
        added = np.exp(decay[..., :1] * left) * backwards * self.hours[0] * rate.times
        coming: Floats = (np.cumsum(added, axis=-1) - added)[..., self.periods_left]
        return coming

    @classmethod
    def of(
        cls,
        slots: Slots,
        market: Market,
        law: MarkovChain | None = None,
        now: int = 0,
        *,
        branch: bool = False,
        tail: int = 0,
    ) -> "ScenarioTree":
        """The tree of a device whose own chain, if it has one, is in the state `now`.

        With `branch`, each slot has a node for every private history. Otherwise it has one.
        """
        if law and branch:
            arrivals = market.transitions(law, np.maximum(slots.period - 1, 0))
            parent, slot, own, share = _histories(slots.parent, arrivals, now)
        else:
            parent, slot, share = slots.parent, np.arange(len(slots)), np.ones(len(slots))
            own = np.where(parent < 0, now, UNKNOWN)
        source, later = np.arange(len(slot)), np.zeros(len(slot), int)
        if tail:
            leaves = np.flatnonzero(slots.period[slot] == slots.period[-1])
            added = len(slot) + np.arange(len(leaves) * (tail - 1))
            parent = np.concatenate([parent, leaves, added])
            source = np.concatenate([source, np.tile(leaves, tail)])
            later = np.concatenate([later, np.repeat(np.arange(tail) + 1, len(leaves))])
        at = slot[source]
        period = slots.period[at] + later

        def believed(chain: MarkovChain | None, states: Ints) -> Floats:
            if chain is None:
                return np.ones((len(parent), 1))
            return beliefs(market, chain, parent, period, np.where(later, UNKNOWN, states))

        return cls(
            parent,
            period,
            slots.hours[at],
            slots.probability[at] * share[source],
            believed(market.uncertainty, slots.state[at]),
            believed(law, own[source]),
            np.full(len(period), market.periods) if market.endless else market.periods - 1 - period,
            slot,
            share,
            cycle=market.periods if market.endless else None,
        )


def _histories(parents: Ints, arrivals: list[Floats], now: int) -> tuple[Ints, Ints, Ints, Floats]:
    """The product of a tree of slots and a private chain: parent, slot, state and share.

    `arrivals` has the chain's matrix into each slot.
    """
    layers: list[tuple[Ints, Ints, Floats]] = []
    starts = [0]
    for above, matrix in zip(parents.tolist(), arrivals, strict=True):
        if above < 0:
            layers.append((np.array([-1]), np.array([now]), np.ones(1)))
        else:
            _, states, shares = layers[above]
            node, state = np.nonzero(matrix[states])
            layers.append((starts[above] + node, state, shares[node] * matrix[states[node], state]))
        starts.append(starts[-1] + len(layers[-1][0]))
    parent, state, share = map(np.concatenate, zip(*layers, strict=True))
    return parent, np.repeat(np.arange(len(parents)), np.diff(starts)), state, share
