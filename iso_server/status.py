"""How a run stands, for those who watch it. It holds only what the ISO knows."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from iso_server.clearing.admm.residuals import Residuals
from iso_server.commitment.rounds import CostBounds
from iso_server.records import Outcome
from protocol.arrays import Floats, Ints

KEPT_ROUNDS = 400
STATUS_SECONDS = 0.25


@dataclass(frozen=True)
class LatestRound:
    """An auction's own figures after a round. One that it does not have is not finite."""

    activity: Literal["clearing", "commitment search", "infeasibility test"]
    imbalance: float
    mean_price: float
    search: CostBounds | None  # It still holds while the committed units are dispatched.


@dataclass(frozen=True)
class ClockStatus:
    """What a live market adds."""

    time: str | None  # By the market's own clock, if it has a start.
    speed: float
    endless: bool
    seconds_to_gate: float | None  # None until the clock has started.
    results: dict[str, int]  # How many gates closed with each result.
    cut: int  # How many of them cut demand or supply.
    longest_delay: float  # Seconds past a gate, of any auction that was held.
    missed: dict[str, int]  # By agent, the deadlines that it has missed, if any.


@dataclass(frozen=True)
class LiveStatus:
    step: int
    steps: int
    tolerance: float
    rounds: int  # So far, over all auctions.
    # The last few: imbalance, price gap, commitment gap, and the least, mean and greatest price.
    recent: list[tuple[float, ...]]
    settled: int  # Periods, of the present path.
    prices: Floats  # By period: the mean that it was settled at, or NaN.
    agents: dict[str, str]  # Each is waiting, connected, slow, late, silent, lost or revoked.
    latest: LatestRound | None = None  # None until the auction under way has had a round.
    ended: bool = False  # No further status will come.
    clock: ClockStatus | None = None


class StatusLog:
    """The ISO's thread adds to it, and another may read it at any time."""

    def __init__(self, periods: int, bus: Ints) -> None:
        """`bus` is each agent's. Prices are those that agents see, as in a run's summary."""
        self.bus = bus
        self.rounds = self.settled = self._earlier_rounds = 0
        self.recent: deque[tuple[float, ...]] = deque(maxlen=KEPT_ROUNDS)
        self.prices = np.full(periods, np.nan)
        self.current: LatestRound | None = None  # Of the auction under way.
        self.last: LatestRound | None = None  # Of any auction.

    def add_round(self, state: Residuals | CostBounds, prices: Floats | None) -> None:
        """The residuals of a proof, which has no `prices`, say nothing of the market."""
        row = [math.nan] * 6
        if isinstance(state, CostBounds):
            row[2] = state.gap
        elif prices is not None:
            row[:2] = state.imbalance, state.gap
        if prices is not None:
            prices = prices[self.bus]
            row[3:] = float(prices.min()), float(prices.mean()), float(prices.max())
        self.recent.append(tuple(row))
        self.rounds += 1
        if isinstance(state, CostBounds):
            latest = LatestRound("commitment search", math.nan, math.nan, state)
        elif prices is None:
            latest = LatestRound("infeasibility test", math.nan, math.nan, None)
        else:
            search = self.current.search if self.current else None
            latest = LatestRound("clearing", row[0], row[4], search)
        self.current = self.last = latest

    def add_outcome(self, outcome: Outcome, *, stationary: bool) -> None:
        """The slots of a `stationary` auction are states, and not periods."""
        self.current = None
        self.rounds = self._earlier_rounds = self._earlier_rounds + outcome.rounds
        settles = outcome.status == "cleared" and not (stationary or outcome.span)
        settles &= outcome.stage != "redispatch"  # The zonal auction has set the prices.
        if (slots := outcome.slots) is None or not settles:
            return
        periods, place = np.unique(slots.period, return_inverse=True)
        paid = outcome.prices.reshape(-1, len(slots))[self.bus].mean(axis=0) * slots.probability
        shown = periods % len(self.prices)  # A market with no end shows its latest cycle.
        self.prices[shown[0] :] = np.nan
        self.prices[shown] = np.bincount(place, paid) / np.bincount(place, slots.probability)
        self.settled = int(periods[-1]) + 1
