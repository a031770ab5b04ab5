"""Bids for a batch of devices through one auction, in arrays that compiled code works on."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agent_client.native import bid_rule as rule
from agent_client.native import threads
from protocol.arrays import Flags, Floats
from protocol.bidding import FIRST_SLOPE, MEMORY, RoundParameters, SlopeRange
from protocol.native.loader import bind

# Past this many, steps are kept in single precision. They shrink as the auction converges, and
# their rounding with them.
LARGE_CELLS = 100_000


class CompiledBidder:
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
        solution: Floats | None = None,
    ) -> None:
        """Each bid reads `prices`, and writes the leading columns of `linear` and `quadratic`.

        Where a device is `fixed`, it has only one power to choose from. If the responses are the
        first entries of a `solution` by device and node, they are read from there.
        """
        devices, nodes = anchor.shape
        self._own_size = np.maximum(size, 1e-12)
        self.size = self._own_size.copy()
        self.quantity, anchor = np.array(anchor, order="C"), np.array(anchor, order="C")
        self.price = np.zeros((devices, nodes))
        self._response = np.zeros((devices, nodes, 1)) if solution is None else solution
        self.slope = np.repeat(FIRST_SLOPE * self.size[:, None] / scale, nodes, axis=1)
        self._range, self.call = slope_range, np.zeros(rule.MIX + MEMORY)
        self._terms = terms = np.zeros(rule.WEIGHTS + rule.STEPS)
        terms[: rule.COUNT] = *slope_range[:3], scale
        self._anchor, self._moves = anchor, np.zeros((devices, 2, nodes))
        fixed = np.zeros(anchor.shape, bool) if fixed is None else np.ascontiguousarray(fixed)
        precision = np.float32 if anchor.size > LARGE_CELLS else np.float64
        self.begin = self.checking(prices)
        self.proposals: list[Callable[[], int]] = []
        self.revisions: list[Callable[[], int]] = []
        for rows in threads.shares(devices, nodes):
            heard = prices[rows] if len(prices) > 1 else prices
            state = [array[rows] for array in (anchor, self.quantity, self.price, self.slope)]
            shared = (terms, heard, *state, *np.empty((2, rule.STEPS, state[0].size), precision))
            problem = linear[rows], quadratic[rows], anchor[rows].ravel(), self.slope[rows].ravel()
            self.proposals.append(bind(rule.propose, *shared, *problem))
            own = (self._response, self._moves, self.size, fixed)
            self.revisions.append(bind(rule.revise, *shared, *(a[rows] for a in own)))
        self._sums = np.zeros((4, nodes))
        self._lines = (prices, self.quantity, self.price, self.slope, self.size, self._sums)

    def checking(self, prices: Floats) -> Callable[[], int]:
        """A call that begins a round from `call`, if that and these prices are valid."""
        return bind(rule.begin, self.call, prices, self._terms)

    def propose(self, parameters: RoundParameters) -> None:
        """Write the proximal problem that the devices are to solve in this round."""
        mix = parameters.mix.tolist()
        if len(mix) > min(self._terms[rule.COUNT], MEMORY):
            raise ValueError("the ISO mixes more bids than were made")
        if parameters.size_limit is not None:
            self._restart(parameters.size_limit)
            mix = []
        call = parameters.scale, parameters.pace, parameters.firm, parameters.repeat, len(mix), *mix
        self.call[: len(call)] = call
        if not self.begin():
            raise ValueError("the ISO's prices are not finite")
        threads.run(self.proposals)

    def revise(self, response: Floats | None = None) -> None:
        """Set `quantity`, `price` and `slope` from that problem's solution."""
        if response is not None:
            self._response[:, :, 0] = response
        threads.run(self.revisions)

    def forget(self) -> None:
        """Free the memory of past bids. No more can be made."""
        self.proposals, self.revisions = [], []
        del self._anchor, self._moves

    def _restart(self, size_limit: float) -> None:
        traded = np.abs(self.quantity).max(axis=1)
        self.size[:] = np.maximum(np.minimum(self._own_size, size_limit), traded)
        self.slope[:] = FIRST_SLOPE * self.size[:, None] / self._terms[rule.SCALE]
        self._anchor[:], self._moves[:] = self.quantity, 0
        capped = self._range.capped if (self._own_size > size_limit).all() else 1.0
        self._terms[rule.STIFFEST] = self._range.stiffest * capped

    def sums(self) -> Floats:
        """The rows of `bid_rule.add_up`, for the last bid."""
        self._add_up()
        return self._sums

    @cached_property
    def _add_up(self) -> Callable[[], int]:
        return bind(rule.add_up, *self._lines)
