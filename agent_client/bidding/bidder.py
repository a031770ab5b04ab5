"""Bids for a batch of devices through one auction, in arrays that compiled code works on."""

from collections.abc import Callable

import numpy as np

from agent_client.native import bid_rule as rule
from agent_client.native import threads
from agent_client.native.loader import bind
from protocol import bidding
from protocol.arrays import Flags, Floats
from protocol.bidding import MEMORY, RoundParameters, SlopeRange

STEPS = MEMORY - 1
# Past this many, steps are kept in single precision. They shrink as the auction converges, and
# their rounding with them.
LARGE_CELLS = 100_000


class Bidder:
    """Arrays have a row for each device. `prices` may have one row for all."""

    def __init__(
        self,
        size: Floats,
        anchor: Floats,
        scale: float,
        slope_range: SlopeRange,
        prices: Floats,
        linear: Floats,
        quadratic: Floats,
        fixed: Flags | None = None,
    ) -> None:
        """Each bid reads `prices`, and writes the leading columns of `linear` and `quadratic`.

        Where a device is `fixed`, it has only one power to choose from.
        """
        devices, nodes = anchor.shape
        self._own_size = np.maximum(size, 1e-12)
        self.size = self._own_size.copy()
        self.quantity, anchor = np.array(anchor, order="C"), np.array(anchor, order="C")
        self.price, self._response = np.zeros((2, devices, nodes))
        self.slope = np.repeat(bidding.FIRST_SLOPE * self.size[:, None] / scale, nodes, axis=1)
        self._scale, self._count, self._range = scale, 0, slope_range
        self._terms = terms = np.zeros(rule.WEIGHTS + STEPS)
        constants = bidding.STIFF, bidding.FIRST_SLOPE, bidding.FADE
        terms[rule.STIFFEST : rule.WEIGHTS] = *slope_range[:3], *constants
        self._anchor, self._moves = anchor, np.zeros((devices, 2, nodes))
        fixed = np.zeros(anchor.shape, bool) if fixed is None else np.ascontiguousarray(fixed)
        precision = np.float32 if anchor.size > LARGE_CELLS else np.float64
        self._propose, self._revise = [], []
        for rows in threads.shares(devices, nodes):
            heard = prices[rows] if len(prices) > 1 else prices
            state = [array[rows] for array in (anchor, self.quantity, self.price, self.slope)]
            shared = (terms, heard, *state, *np.empty((2, STEPS, *state[0].shape), precision))
            self._propose.append(bind(rule.propose, *shared, linear[rows], quadratic[rows]))
            own = (self._response, self._moves, self.size, fixed)
            self._revise.append(bind(rule.revise, *shared, *(a[rows] for a in own)))
        self._lines = (prices, self.quantity, self.price, self.slope, self.size)

    def propose(self, parameters: RoundParameters) -> None:
        """Write the proximal problem that the devices are to solve in this round."""
        mix, count, weights, older = parameters.mix.tolist(), self._count, [0.0] * STEPS, 0.0
        if len(mix) > min(count, MEMORY):
            raise ValueError("the ISO mixes more bids than were made")
        if parameters.size_limit is not None:
            self._restart(parameters.size_limit)
            mix = []
        # The mixture is the last bid, less each step by the weight of the bids before it.
        for index, weight in enumerate(mix[:-1], count - len(mix) + 1):
            weights[index % STEPS] = older = older + weight
        scale, terms = parameters.scale, self._terms
        steps = parameters.relaxation, *parameters.slope_steps
        terms[: rule.STIFFEST] = scale, self._scale / scale, *steps, count % STEPS, len(mix)
        terms[rule.WEIGHTS :] = weights
        self._scale, self._count = scale, count + 1
        threads.run(self._propose)

    def revise(self, response: Floats) -> None:
        """Set `quantity`, `price` and `slope` from that problem's solution."""
        self._response[:] = response
        threads.run(self._revise)

    def _restart(self, size_limit: float) -> None:
        traded = np.abs(self.quantity).max(axis=1)
        self.size[:] = np.maximum(np.minimum(self._own_size, size_limit), traded)
        self.slope[:] = bidding.FIRST_SLOPE * self.size[:, None] / self._scale
        self._anchor[:], self._moves[:] = self.quantity, 0
        capped = self._range.capped if (self._own_size > size_limit).all() else 1.0
        self._terms[rule.STIFFEST] = self._range.stiffest * capped

    def summed(self) -> Callable[[], Floats]:
        """A function that gives the rows of `bid_rule.add_up` for the last bid."""
        sums = np.zeros((4, self.quantity.shape[1]))
        add_up = bind(rule.add_up, *self._lines, sums)

        def total() -> Floats:
            add_up()
            return sums

        return total
