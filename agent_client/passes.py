"""Compiled passes over a tree of stages, before and after the kernel solves it."""

import numpy as np

from agent_client.compiled import entry
from agent_client.stages import Stages
from protocol.arrays import Floats, Ints


@entry
def tighten(stages: Stages, start: Floats, parent: Ints) -> None:
    """Narrow state limits, in place, to states that can be reached and that have a future.

    This keeps polylines short and finite. If limits conflict, the ones nearer in time win.
    """
    for d in range(len(stages)):
        for n in range(len(parent) - 1, -1, -1):
            stage = stages[d, n]
            if parent[n] < 0 or stage.retention == 0.0:
                continue
            above = stages[d, parent[n]]
            low = (stage.low - stage.drift - stage.up_gain * stage.up_limit) / stage.retention
            fall = stage.spill + stage.down_gain * stage.down_limit
            high = (stage.high - stage.drift + fall) / stage.retention
            above.low = min(max(low, above.low), above.high)
            above.high = min(max(high, above.low), above.high)
        for n in range(len(parent)):
            stage = stages[d, n]
            low = high = start[d]
            if parent[n] >= 0:
                low, high = stages[d, parent[n]].low, stages[d, parent[n]].high
            fall = stage.spill + stage.down_gain * stage.down_limit
            low = stage.retention * low + stage.drift - fall
            high = stage.retention * high + stage.drift + stage.up_gain * stage.up_limit
            stage.low = min(max(stage.low, low), high)
            stage.high = min(max(stage.high, low), high)


@entry
def depth_first(parent: Ints) -> Ints:
    """Each slot's place in a depth-first walk. Parents come before their children."""
    size = np.ones(len(parent) + 1, np.int64)
    for n in range(len(parent) - 1, -1, -1):
        size[parent[n]] += size[n]
    place = np.zeros(len(parent), np.int64)
    free = np.zeros(len(parent) + 1, np.int64)  # The last entry serves the roots.
    for n in range(len(parent)):
        place[n] = free[parent[n]]
        free[parent[n]] += size[n]
        free[n] = place[n] + 1
    return place


@entry
def audit(
    stages: Stages,
    limits: Floats,
    segments: Floats,
    segment_range: Ints,
    start: Floats,
    parent: Ints,
    plan: Floats,
) -> tuple[Floats, Floats]:
    """A plan's hourly costs, and how far it breaks the dynamics or `limits`, as a share.

    `plan` holds the kernel's solution, and `limits` the state limits before tightening.
    """
    costs, breaches = np.empty(stages.shape), np.empty(stages.shape)
    for d in range(len(stages)):
        for n in range(len(parent)):
            stage = stages[d, n]
            _, state, up, down = plan[d, n]
            k = segment_range[d, 0]
            while k + 1 < segment_range[d, 1] and segments[k + 1, 0] <= state:
                k += 1
            off = state - stage.target
            costs[d, n] = (
                stage.fixed
                + (stage.linear + stage.quadratic * off) * off
                + (stage.up_cost * up + stage.down_cost * down)
                + (segments[k, 2] + segments[k, 1] * (state - segments[k, 0]))
            )
            kept = stage.retention * (start[d] if parent[n] < 0 else plan[d, parent[n], 1])
            moved = stage.up_gain * up - stage.down_gain * down
            spilled = kept + stage.drift + moved - state
            breach = max(
                -spilled, spilled - stage.spill, limits[0, d, n] - state, state - limits[1, d, n]
            )
            reach = min(stage.up_gain * stage.up_limit, stage.down_gain * stage.down_limit)
            size = abs(kept) + abs(stage.drift) + abs(moved) + abs(state)
            breaches[d, n] = breach / (size + (reach if reach < 1e14 else 0.0) + 1e-6)
    return costs, breaches
