"""State limits that may be passed at a cost. This file is compiled.

`soft` has a row for each slot, with the columns of `SoftLimits`.
"""

import math

from agent_client.model.stages import STATE, Stages
from protocol.arrays import Floats

LOW, HIGH, COST = range(3)
NEAR = 1e-13  # As a share of the state.


def as_segments(row: Floats, segments: Floats) -> None:
    """Write one slot's cost as a curve of three segments."""
    segments[0, 1], segments[1, 1], segments[2, 1] = -row[COST], 0.0, row[COST]
    segments[1, 0], segments[2, 0] = row[LOW], row[HIGH]


def on_last_segments(
    stages: Stages, soft: Floats, last: Floats, local: Stages, kinks: Floats
) -> None:
    """Write stages that keep each state on the segment where it last lay, for the active set.

    `kinks` gets the rise in marginal cost at each end of that segment. It is infinite where the end
    is a hard limit.
    """
    for n in range(len(stages)):
        local[n] = stages[n]
        stage, low, high, cost = local[n], soft[n, LOW], soft[n, HIGH], soft[n, COST]
        state = min(max(last[n, STATE], stage.low), stage.high)
        near = NEAR * abs(state)
        if state < low - near or stage.high < low:
            low, high, stage.linear = -math.inf, low, stage.linear - cost
        elif state > high + near or stage.low > high:
            low, high, stage.linear = high, math.inf, stage.linear + cost
        kinks[n, 0] = cost if low > stage.low else math.inf
        kinks[n, 1] = cost if high < stage.high else math.inf
        stage.low, stage.high = max(stage.low, low), min(stage.high, high)
