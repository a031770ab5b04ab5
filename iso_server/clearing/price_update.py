"""The two ways to move prices: the paper's subgradient step, and ADMM with Anderson mixing.

docs/formulation.md derives both.
"""

from typing import Protocol

import numpy as np

from iso_server.bids import Bids
from iso_server.network.balance import BalanceSolver
from protocol.arrays import Floats
from protocol.bidding import MEMORY, History, RoundParameters

LEARNING_ROUNDS = 30
SETTLING_ROUNDS = 400
# Under a cap, an emitter has two slopes for one power, and at full pace they chase each other.
CAPPED_PACE = 0.4
FIRST_MIXED_ROUND = 3
RIDGE = 0.1
FIRST_SCALE = 1.0  # Until prices have shown their size.
LEAST_SCALE = 1e-6  # Of the opening scale. Without it, zero prices would shrink it for ever.


class PriceUpdate(Protocol):
    def update(self, bids: Bids, prices: Floats) -> tuple[Floats, RoundParameters]:
        """The next round's prices, from this round's."""

    def forget(self) -> None:
        """Mix no bid from before the next update."""


class Subgradient:
    """The paper's rule: lower the price by a step times the surplus."""

    def __init__(self, balance_solver: BalanceSolver, step: float, *, diminishing: bool) -> None:
        self._balance_solver, self._step, self._diminishing = balance_solver, step, diminishing
        self._round = 0

    def update(self, bids: Bids, prices: Floats) -> tuple[Floats, RoundParameters]:
        self._round += 1
        step = self._step / np.sqrt(self._round) if self._diminishing else self._step
        # At one bus this is `prices - step * surplus`. A network also projects it.
        offset = self._balance_solver.total(bids.quantity) - prices / step
        return self._balance_solver.balance(
            offset, np.full(prices.shape, 1 / step)
        ), RoundParameters(1.0)

    def forget(self) -> None:
        pass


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
        self._late_pace = late_pace
        self._balance_solver, self._weight, self._learn = balance_solver, weight, learn
        self._scale, self._least_scale = scale, LEAST_SCALE * scale
        self._round = self._usable = 0
        self._history: tuple[History, History] | None = None

    def update(self, bids: Bids, prices: Floats) -> tuple[Floats, RoundParameters]:
        balance_solver, slope = self._balance_solver, bids.slope
        quantity = balance_solver.total(bids.quantity)
        if self._history is None:
            self._history = History(quantity.shape), History(slope.shape)
            self._work = np.empty((MEMORY, *slope.shape))
        quantities, bid_prices = self._history
        quantities.add(quantity)
        bid_prices.add(bids.price)
        self._round += 1
        self._usable = min(self._usable + 1, MEMORY) if self._round >= FIRST_MIXED_ROUND else 1
        if lines := balance_solver.lines:
            self._usable = min(self._usable, lines.remembered)

        # Every remembered bid is judged with today's slopes, or the mixing chases stale ones.
        total_slope, recent = balance_solver.total(slope), bid_prices.places(self._usable)
        past, past_quantities = bid_prices.stored, quantities.stored
        if lines:  # So few are mixed that copying them saves time.
            past, past_quantities, recent = (
                past[recent],
                past_quantities[recent],
                [*range(len(recent))],
            )
        work = np.multiply(past, slope, out=self._work[: len(past)])
        offsets = (past_quantities - balance_solver.total(work))[recent]
        if self._usable > 1:
            estimates = np.zeros(past_quantities.shape)
            estimates[recent] = balance_solver.estimate(offsets, total_slope)
            np.subtract(past, balance_solver.spread(estimates), out=work)
            work *= np.sqrt(slope * self._weight)
            errors = work.reshape(len(work), -1)
            gram = (errors @ errors.T)[np.ix_(recent, recent)]
            mix = anderson(gram + lines.errors if lines else gram)
            offset = np.tensordot(mix, offsets[-len(mix) :], 1)
            prices = balance_solver.balance(offset, total_slope, mix)
        else:
            mix, prices = np.ones(1), balance_solver.balance(offsets[0], total_slope)
        self._usable = len(mix)
        self._rescale(balance_solver.level(prices, self._weight))
        pace = 1 / (1 + (self._round / SETTLING_ROUNDS) ** 2)
        if self._round > LEARNING_ROUNDS:
            pace *= self._late_pace
        if lines := balance_solver.lines:
            lines.bid(self._scale, pace)
        return prices, RoundParameters(self._scale, pace, mix)

    def forget(self) -> None:
        self._usable = 0

    def _rescale(self, price_level: float) -> None:
        """Follow the price level closely at first, and later only if it is far off."""
        early = self._round <= LEARNING_ROUNDS
        ratio, slack = price_level / self._scale, 2 if early else 10
        if self._learn and (early or self._round % 5 == 0) and not 1 / slack < ratio < slack:
            factor = min(max(ratio, 0.25 if ratio > 1e-6 else 1e-2), 4)
            self._scale = max(self._scale * factor, self._least_scale)


def anderson(gram: Floats) -> Floats:
    """Weights, adding up to 1, for the mixture of errors that is smallest.

    `gram` holds their inner products, oldest first. If the last error has doubled, start afresh.
    """
    last = gram[-1, -1]
    if not 0 < last < 4 * gram[-2, -2]:
        return np.ones(1)
    toward = last - gram[-1, :-1]
    differences = gram[:-1, :-1] - last + toward + toward[:, None]
    differences += (RIDGE * last + 1e-12 * gram.trace()) * np.eye(len(toward))
    older = np.linalg.solve(differences, toward)
    return np.append(older, 1 - older.sum())
