"""Counts the rounds of a commitment search, and keeps its best cost and its lower bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from iso_server.transport.block_collector import BlockBids, BlockCollector, BlockRequest
from protocol.arrays import Codes


class SearchEndedError(Exception):
    """The commitment search has used all its rounds, or cannot go on."""


@dataclass(frozen=True)
class CostBounds:
    """The best cost so far, and a lower bound. Cost is minus welfare, and infinite if unknown."""

    cost: float = math.inf
    bound: float = -math.inf
    size: float = 0.0  # What the gap is a share of, if that is more than the size of the cost.

    @property
    def gap(self) -> float:
        if math.isinf(self.cost) or math.isinf(self.bound):
            return math.inf
        return max(self.cost - self.bound, 0.0) / max(abs(self.cost), self.size, 1e-200)


class BlockSource(Protocol):
    """The agents' block bids, as `BlockCollector` gives them."""

    forms: Codes
    periods: int
    segment: int | None

    def collect(self, request: BlockRequest) -> BlockBids: ...


class Rounds:
    def __init__(
        self, collector: BlockCollector, most: int, on_round: Callable[[int, CostBounds], None]
    ) -> None:
        self.collector, self.most, self._on_round = collector, most, on_round
        self.bounds = CostBounds()
        self.trace: list[tuple[float, float]] = []  # The cost and the bound before each round.

    @property
    def count(self) -> int:
        return len(self.trace)

    def collect(self, request: BlockRequest, source: BlockSource | None = None) -> BlockBids:
        if self.count >= self.most:
            raise SearchEndedError
        bids = (source or self.collector).collect(request)
        self.trace.append((self.bounds.cost, self.bounds.bound))
        self._on_round(self.count, self.bounds)
        return bids
