"""Compiled passes over a tree of stages, before and after the kernel solves it."""

from typing import Any

from agent_client.model.stages import Stages
from protocol.arrays import Floats, Ints


def _reach(stage: Any) -> tuple[float, float]:
    """How far the controls can raise the state, and how far they can lower it."""
    up, fall = stage.up_gain * stage.up_limit, stage.spill + stage.down_gain * stage.down_limit
    return (0.0, fall - up) if stage.up_gain < 0.0 else (up, fall)


def tighten(stages: Stages, start: Floats, parent: Ints) -> bool:
    """Narrow state limits, in place, to states that can be reached and that have a future.

    This keeps polylines short and finite. If limits conflict, the ones nearer in time win.
    """
    for d in range(len(stages)):
        for n in range(len(parent) - 1, -1, -1):
            stage = stages[d, n]
            if parent[n] < 0 or stage.retention == 0.0:
                continue
            above = stages[d, parent[n]]
            rise, fall = _reach(stage)
            low = (stage.low - stage.drift - rise) / stage.retention
            high = (stage.high - stage.drift + fall) / stage.retention
            above.low = min(max(low, above.low), above.high)
            above.high = min(max(high, above.low), above.high)
        for n in range(len(parent)):
            stage = stages[d, n]
            low = high = start[d]
            if parent[n] >= 0:
                low, high = stages[d, parent[n]].low, stages[d, parent[n]].high
            rise, fall = _reach(stage)
            low = stage.retention * low + stage.drift - fall
            high = stage.retention * high + stage.drift + rise
            stage.low = min(max(stage.low, low), high)
            stage.high = min(max(stage.high, low), high)
    return True


def leaves_first(parent: Ints, zeros: Ints, order: Ints) -> bool:
    """Write the reverse of a depth-first walk. Parents come before their children."""
    below, free = zeros[0], zeros[1]  # Their last entries serve the roots.
    for n in range(len(parent) - 1, -1, -1):
        below[parent[n]] += below[n] + 1
    for n in range(len(parent)):
        place = free[parent[n]]
        free[parent[n]] += below[n] + 1
        free[n] = place + 1
        order[len(parent) - 1 - place] = n
    return True


def audit(
    stages: Stages,
    limits: Floats,
    segments: Floats,
    segment_range: Ints,
    start: Floats,
    parent: Ints,
    plan: Floats,
    costs: Floats,
    breaches: Floats,
) -> bool:
    """Write a plan's hourly costs, and how far it breaks the dynamics or `limits`, as a share.

    `plan` holds the kernel's solution, and `limits` the state limits before tightening.
    """
    for d in range(len(stages)):
        largest = 0.0
        for n in range(len(parent)):
            stage = stages[d, n]
            state, up, down = plan[d, n, 1], plan[d, n, 2], plan[d, n, 3]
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
            reach = min(abs(stage.up_gain) * stage.up_limit, stage.down_gain * stage.down_limit)
            size = abs(kept) + abs(stage.drift) + abs(moved) + abs(state)
            largest = max(largest, size)
            # Controls round in proportion to their limits. States are clipped, so a huge limit on
            # power excuses no state.
            breaches[d, n] = max(
                max(-spilled, spilled - stage.spill)
                / (size + (reach if reach < 1e14 else 0.0) + 1e-6),
                max(limits[0, d, n] - state, state - limits[1, d, n]) / (largest + 1e-6),
            )
    return True
