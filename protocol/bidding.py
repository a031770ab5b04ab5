"""The public rule that turns best responses into supply functions. See docs/formulation.md.

Arrays have one row a device and one column a node of its plan.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats

MEMORY = 10  # The most bids that the ISO may mix.
RELAXATION = 0.6
FIRST_SLOPE = 0.3
FADE = 0.5
SHRINK, GROW = 0.5, 2.0
# A slope below this share of the first may grow faster: its unit has just come off a limit.
STIFF, STIFF_GROW = 1e-2, 9.0
FIRMING = 0.5  # In a `firm` round, the factor for a slope that is above the first.

# Returns the power that minimises `cost + linear * power + quadratic * power^2 / 2`.
Respond = Callable[[Floats, Floats], Floats]


class SlopeRange(NamedTuple):
    """How far a slope may move, as multiples of the first."""

    stiffest: float
    softest: float
    # A further factor for a bid that stands still, or a huge idle limit would hold prices back.
    idle: float
    # And one for a device whose size is a restart's limit, which may be far above its own trade.
    capped: float = 1.0


EXACT_RANGE = SlopeRange(1e-5, 1e5, 1e-12)


@dataclass(frozen=True)
class RoundParameters:
    """What the ISO announces in a round, besides the prices."""

    scale: float  # The order of magnitude of prices.
    pace: float = 1.0  # How fast slopes may still change.
    mix: Floats = field(default_factory=lambda: np.zeros(0))  # Of the last bids, oldest first.
    # If given, bidders start afresh from their last quantities, with sizes of at most this.
    size_limit: float | None = None
    firm: bool = False  # Prices are right, and only the balance is left, so soft slopes stiffen.
    repeat: bool = False  # Bidders give the mixed bid again, as after trial prices.

    @property
    def relaxation(self) -> float:
        return -1.0 if self.repeat else RELAXATION

    @property
    def slope_steps(self) -> tuple[float, float, float, float]:
        """The least that a slope may be multiplied by, and the most: if stiff, usual or soft."""
        pace, grow = self.pace, 1 + GROW * self.pace
        return 1 / (1 + SHRINK * pace), 1 + STIFF_GROW * pace, grow, FIRMING if self.firm else grow


class History:
    """The last few values of an array."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._rows = np.zeros((MEMORY, *shape))
        self._count = 0

    def add(self, value: Floats, keep: int = MEMORY) -> None:
        """So many values are kept, with this one. Fewer than MEMORY are stored oldest first."""
        if keep <= min(self._count, MEMORY - 1):
            self._rows[: keep - 1], self._count = self._rows[self.places(keep - 1)], keep - 1
        self._rows[self._count % MEMORY] = value
        self._count += 1

    @property
    def stored(self) -> Floats:
        """The values, in the order of storage, which `places` decodes."""
        return self._rows[: self._count]

    def places(self, count: int) -> list[int]:
        """Where the last `count` values are stored, oldest first."""
        return [index % MEMORY for index in range(self._count - count, self._count)]

    def mixed(self, weights: Floats) -> Floats:
        stored = self.stored
        spread = np.zeros(len(stored))
        spread[self.places(len(weights))] = weights
        mixture: Floats = (spread @ stored.reshape(len(stored), -1)).reshape(stored.shape[1:])
        return mixture


class Bidder:
    """Bids for a batch of devices through one auction."""

    def __init__(self, size: Floats, anchor: Floats, scale: float) -> None:
        """`size` is each device's typical power, and `anchor` a first guess at its plan."""
        self.size = self._own_size = np.maximum(size, 1e-12)[:, None]
        self.quantity = self.price = self._anchor = anchor
        self.slope = np.broadcast_to(FIRST_SLOPE * self.size / scale, anchor.shape).copy()
        self._scale = scale
        self._moves = np.zeros((2, *anchor.shape))
        self.quantities, self.prices = History(anchor.shape), History(anchor.shape)

    def bid(self, respond: Respond, prices: Floats, parameters: RoundParameters) -> None:
        """Set `quantity`, `price` and `slope` for the round."""
        if parameters.size_limit is not None:
            self._restart(parameters.size_limit)
        if len(parameters.mix) and parameters.size_limit is None:
            along = self.slope * (prices - self.prices.mixed(parameters.mix))
            self._anchor = self.quantities.mixed(parameters.mix) + parameters.relaxation * along
        else:
            self.price = prices
        if parameters.scale != self._scale:
            self.slope = self.slope * (self._scale / parameters.scale)
            self._scale = parameters.scale

        quadratic = 1 / self.slope
        quantity = respond(-prices - self._anchor * quadratic, quadratic)
        price = prices - (quantity - self._anchor) * quadratic
        self._adapt(quantity, price, parameters)
        self.quantity, self.price = quantity, price
        self.quantities.add(quantity)
        self.prices.add(price)

    def _restart(self, size_limit: float) -> None:
        traded = np.abs(self.quantity).max(axis=1, keepdims=True)
        self.size = np.maximum(np.minimum(self._own_size, size_limit), traded)
        self.slope = np.repeat(FIRST_SLOPE * self.size / self._scale, self.slope.shape[1], axis=1)
        self._anchor, self._moves = self.quantity, np.zeros_like(self._moves)

    def _adapt(self, quantity: Floats, price: Floats, parameters: RoundParameters) -> None:
        """Move each slope toward the secant of recent bids. A device at a limit thus stiffens."""
        self._moves *= FADE
        self._moves[0] += (quantity - self.quantity) ** 2
        self._moves[1] += (price - self.price) ** 2
        noise = 1e-9 * self._scale
        slope = self.slope
        secant = np.sqrt((self._moves[0] + (noise * slope) ** 2) / (self._moves[1] + noise**2))
        self.size = np.maximum(self.size, np.abs(quantity).max(axis=1, keepdims=True))
        first = FIRST_SLOPE / self._scale
        shrink, stiff_grow, grow, soft_grow = parameters.slope_steps
        np.maximum(secant, slope * shrink, out=secant)
        most = np.where(slope < first * self.size * STIFF, stiff_grow, grow)
        if parameters.firm:
            most[slope > first * self.size] = soft_grow
        np.minimum(secant, slope * most, out=secant)
        stiffest, softest, idle, _ = EXACT_RANGE
        held = np.where(
            quantity == self.quantity, np.maximum(np.abs(quantity), idle * self.size), self.size
        )
        self.slope = np.clip(secant, first * held * stiffest, first * self.size * softest)
