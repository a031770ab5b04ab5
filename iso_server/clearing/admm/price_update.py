"""The two ways to move prices: the paper's subgradient step, and ADMM with Anderson mixing.

docs/formulation.md derives both.
"""

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.admm import single_bus
from iso_server.clearing.admm.mixing import PastBids
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Floats
from protocol.bidding import MEMORY, RoundParameters

LEARNING_ROUNDS = 30
SETTLING_ROUNDS = 400
FIRST_MIXED_ROUND = 3
FIRST_SCALE = 1.0  # Until prices have shown their size.
LEAST_SCALE = 1e-6  # Of the opening scale. Without it, zero prices would shrink it for ever.


class Subgradient:
    """The paper's rule: lower the price by a step times the surplus."""

    def __init__(self, balance_solver: BalanceSolver, step: float, *, diminishing: bool) -> None:
        self._balance_solver, self._step, self._diminishing = balance_solver, step, diminishing
        self._round = 0

    def update(self, bids: Bids, prices: Floats) -> tuple[Floats, RoundParameters]:
        """The next round's prices and parameters, from this round's bids and prices."""
        self._round += 1
        step = self._step / np.sqrt(self._round) if self._diminishing else self._step
        # At one bus this is `prices - step * surplus`. A network also projects it.
        offset = self._balance_solver.total(bids.quantity) - prices / step
        slope = np.full(prices.shape, 1 / step)
        return self._balance_solver.balance(offset, slope), RoundParameters(1.0)

    def forget(self) -> None:
        """It remembers no bids."""


class Admm:
    """Announces the prices at which a mixture of the last few rounds' bid lines balance."""

    def __init__(
        self,
        balance_solver: BalanceSolver,
        weight: Floats,
        scale: float,
        *,
        learn: bool = True,
        late_pace: float = 1.0,
    ) -> None:
        """Once the scale is learnt, the pace of the slopes is multiplied by `late_pace`."""
        self._balance_solver, self._weight = balance_solver, weight
        self._learn, self._late_pace = learn, late_pace
        self._scale, self._least_scale = scale, LEAST_SCALE * scale
        self._round = self._usable = 0
        self._past: PastBids | single_bus.CompiledPastBids | None = None

    def update(self, bids: Bids, prices: Floats) -> tuple[Floats, RoundParameters]:
        balance_solver = self._balance_solver
        if self._past is None and single_bus.suits(balance_solver, bids):
            self._past = single_bus.CompiledPastBids(self._weight, bids)
        self._past = self._past or PastBids(balance_solver, self._weight, bids, prices)
        self._round += 1
        self._usable = min(self._usable + 1, MEMORY) if self._round >= FIRST_MIXED_ROUND else 1
        if lines := balance_solver.lines:
            self._usable = min(self._usable, lines.remembered)
        self._past.add(bids, prices, self._usable)
        prices, mix = self._past.balance(bids.slope)
        self._usable = len(mix)
        if self._learn and (self._round <= LEARNING_ROUNDS or self._round % 5 == 0):
            self._rescale(balance_solver.level(prices, self._weight))
        pace = 1 / (1 + (self._round / SETTLING_ROUNDS) ** 2)
        if self._round > LEARNING_ROUNDS:
            pace *= self._late_pace
        if lines := balance_solver.lines:
            lines.bid(self._scale, pace)
        return prices, RoundParameters(self._scale, pace, mix)

    def forget(self) -> None:
        """Leave all earlier bids out of the next mixture."""
        self._usable = 0

    def _rescale(self, price_level: float) -> None:
        """Follow the price level closely at first, and later only if it is far off."""
        ratio, slack = price_level / self._scale, 2 if self._round <= LEARNING_ROUNDS else 10
        if not 1 / slack < ratio < slack:
            factor = min(max(ratio, 0.25 if ratio > 1e-6 else 1e-2), 4)
            self._scale = max(self._scale * factor, self._least_scale)
