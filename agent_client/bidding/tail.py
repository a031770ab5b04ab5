"""The prices that a group plans with past an auction's slots."""

from dataclasses import dataclass

import numpy as np

from agent_client.solvers.subproblem import Subproblem
from protocol.arrays import Floats
from protocol.market import NO_LIMIT


@dataclass(frozen=True)
class Tail:
    """With an `award`, the price moves against any deviation from it: by `level` at full power.

    At fixed prices, a store could trade away the energy that the award counts on, at no loss.
    """

    prices: Floats  # By agent, and node or else one for all.
    award: Floats | None = None  # By device and node.
    level: float = 0.0

    def terms(
        self, subproblem: Subproblem, emissions_price: float | Floats
    ) -> tuple[Floats, Floats]:
        """By device and node, a device earns `price * u - curvature * u^2 / 2` in the tail."""
        prices = subproblem.held_down(self.prices, emissions_price)
        if self.award is None:
            return prices, np.zeros(1)
        size = subproblem.size
        size = np.where(size < NO_LIMIT, size, np.abs(self.award).max(axis=1))
        curvature = subproblem.tree.in_tail * self.level / np.where(size > 0, size, 1.0)[:, None]
        return prices + curvature * self.award, curvature
