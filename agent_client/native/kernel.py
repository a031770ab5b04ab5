"""Exact dynamic programming for the problem in `stages`, on any tree of slots.

Costs are convex and piecewise quadratic, so the derivative of a value function is a rising
polyline of (state, marginal cost) points, vertical past both ends. Adding costs adds polylines
vertically. Choosing a control adds them horizontally.

This file is compiled, as `loader.bind` describes. Polylines are row ranges of one work array, so
nothing allocates.
"""

from typing import Any

from agent_client.model.stages import DOWN, POWER, STATE, UP, Stages
from agent_client.native.active_set import Objective, respond
from agent_client.native.polylines import add_costs, append, read, state_costs
from agent_client.native.soft_limits import COST, as_segments, on_last_segments
from protocol.arrays import Floats, Ints

# A policy row is a solution's with, in POWER's place, the state reached with no control.
DRIFTED = POWER
MAX_CONTROL_POINTS = 8
# A device's form. One that is left out is taken by another solver.
LEFT_OUT, STORE, POWER_IS_STATE, SIMULTANEOUS_STORE = range(-1, 3)


def _control_point(control: Floats, count: int, marginal: float, up: float, down: float) -> int:
    control[count, 0] = max(marginal, control[count - 1, 0]) if count else marginal
    control[count, 1] = up
    control[count, 2] = down
    return count + 1


def _best_controls(
    control: Floats, stage: Any, linear: float, quadratic: float, scale: float, simultaneous: bool
) -> int:
    """Write rows of (marginal cost of the state, best up, best down) and return their count.

    The power `down - up` has the marginal cost `linear + quadratic * power`.
    """
    most_up, most_down = stage.up_limit, stage.down_limit
    up_base, down_base = linear - scale * stage.up_cost, linear + scale * stage.down_cost
    if stage.up_gain == 0.0:
        wanted = up_base / quadratic if quadratic > 0.0 else (most_up if up_base > 0.0 else 0.0)
        return _control_point(control, 0, 0.0, min(max(wanted, 0.0), most_up), 0.0)
    if stage.up_gain < 0.0:
        count = _control_point(control, 0, up_base / stage.up_gain, 0.0, 0.0)
        marginal = (up_base - quadratic * most_up) / stage.up_gain
        return _control_point(control, count, marginal, most_up, 0.0)

    # Above the power `turn`, it pays to lose energy by using both controls at once.
    turn = most_down
    loss = stage.down_gain - stage.up_gain
    if loss > 0.0 and most_up > 0.0 and most_down > 0.0:
        room = (down_base - up_base) * stage.up_gain / loss - up_base
        turn = room / quadratic if quadratic > 0.0 else (most_down if room >= 0.0 else -most_up)
        turn = min(max(turn, -most_up), most_down)
    elif down_base < up_base and most_up > 0.0 and most_down > 0.0:
        turn = -most_up

    count = 0
    if turn > -most_up and most_up > 0.0:
        for power in (-most_up, min(turn, 0.0)):
            marginal = (up_base + quadratic * power) / stage.up_gain
            count = _control_point(control, count, marginal, -power, 0.0)
    if turn > 0.0:
        for power in (0.0, turn):
            marginal = (down_base + quadratic * power) / stage.down_gain
            count = _control_point(control, count, marginal, 0.0, power)
    if turn < most_down and simultaneous:
        corner = most_down - most_up  # Both are at their limits.
        if turn < corner:
            for power in (turn, corner):
                marginal = (down_base + quadratic * power) / stage.down_gain
                count = _control_point(control, count, marginal, most_up, most_up + power)
        for power in (max(turn, corner), most_down):
            marginal = (up_base + quadratic * power) / stage.up_gain
            count = _control_point(control, count, marginal, most_down - power, most_down)
    elif turn < most_down:
        span = most_up + most_down
        gain = stage.up_gain * most_up + stage.down_gain * most_down
        for power in (turn, most_down):
            share = (power + most_up) / span
            marginal = (up_base * most_up + down_base * most_down + quadratic * power * span) / gain
            count = _control_point(
                control, count, marginal, most_up * (1.0 - share), most_down * share
            )
    return count if count else _control_point(control, 0, 0.0, 0.0, 0.0)


def _choose(
    work: Floats, a: int, a_end: int, control: Floats, stage: Any, policy: Floats, p: int
) -> tuple[int, int]:
    """Write the horizontal sum after the polyline, and the policy from row `p`; return both ends.

    The policy leaves out the stretches where the control is saturated.
    """
    i, j, end, count = a, 0, a_end, len(control)
    while i < a_end or j < count:
        saturated = False
        if j == count or (i < a_end and work[i, 1] < control[j, 0]):
            state, marginal = work[i, 0], work[i, 1]
            up = read(control, 0, count, j, 0, marginal, 1)
            down = read(control, 0, count, j, 0, marginal, 2)
            saturated = j == 0 or j == count
            i += 1
        else:
            marginal, up, down = control[j, 0], control[j, 1], control[j, 2]
            if i < a_end and work[i, 1] == marginal:
                state = work[i, 0]
                i += 1
            else:
                state = read(work, a, a_end, i, 1, marginal, 0)
            j += 1
        drifted = state - stage.up_gain * up + stage.down_gain * down
        end = append(work, a_end, end, drifted, marginal)
        if not saturated:
            policy[p, DRIFTED] = work[end - 1, 0]
            policy[p, STATE] = state
            policy[p, UP] = up
            policy[p, DOWN] = down
            p += 1
    return end, p


def _allow_spill(work: Floats, first: int, end: int, spill: float) -> float:
    """Widen the polyline, by two rows, where it crosses zero. Return the state there."""
    row = first
    while row < end and work[row, 1] <= 0.0:
        row += 1
    best = read(work, first, end, row, 1, 0.0, 0)
    for k in range(end - 1, row - 1, -1):
        work[k + 2, 0], work[k + 2, 1] = work[k, 0] + spill, work[k, 1]
    work[row, 0], work[row + 1, 0] = best, best + spill
    work[row, 1] = work[row + 1, 1] = 0.0
    return best


def _follow(policy: Floats, first: int, end: int, stage: Any, drifted: float, out: Floats) -> None:
    row = first
    while row < end and policy[row, DRIFTED] < drifted:
        row += 1
    out[UP] = read(policy, first, end, row, DRIFTED, drifted, UP)
    out[DOWN] = read(policy, first, end, row, DRIFTED, drifted, DOWN)
    if first < row < end:
        state = read(policy, first, end, row, DRIFTED, drifted, STATE)
    else:
        state = drifted + stage.up_gain * out[UP] - stage.down_gain * out[DOWN]
    out[STATE] = min(max(state, stage.low), stage.high)


def _slot_by_slot(
    stages: Stages, segments: Floats, start: float, parent: Ints, objective: Objective, out: Floats
) -> bool:
    """Choose each slot's power alone. That is optimal, and much faster, if no ramp objects."""
    _, linear, quadratic, cost_weight = objective
    for n in range(len(stages)):
        stage = stages[n]
        level = linear[n] + cost_weight * (stage.linear - 2.0 * stage.quadratic * stage.target)
        slope = quadratic[n] + cost_weight * 2.0 * stage.quadratic
        power = stage.low
        for k in range(len(segments)):
            marginal = level + cost_weight * segments[k, 1]
            if marginal + slope * power >= 0.0:
                break
            right = stage.high if k == len(segments) - 1 else min(stage.high, segments[k + 1, 0])
            power = max(power, min(-marginal / slope, right) if slope > 0.0 else right)
        before = start if parent[n] < 0 else out[parent[n], STATE]
        ramp = power - stage.retention * before - stage.drift
        if ramp > stage.up_limit or -ramp > stage.down_limit:
            return False
        if stage.up_cost != 0.0 or stage.down_cost != 0.0:
            return False
        out[n, POWER] = out[n, STATE] = power
        out[n, UP] = max(ramp, 0.0)
        out[n, DOWN] = max(-ramp, 0.0)
    return True


def solve(
    stages: Stages,
    soft_limits: Floats,
    segment_range: Ints,
    form: Ints,
    start: Floats,
    linear: Floats,
    quadratic: Floats,
    out: Floats,
    segments: Floats,
    parent: Ints,
    leaves_first: Ints,
    weight: Floats,
    cost_weights: Floats,
    work: Floats,
    policy: Floats,
    control: Floats,
    spill_above: Floats,
    marks: Ints,
    notes: Floats,
    local: Stages,
    kinks: Floats,
    soft_segments: Floats,
) -> bool:
    """Minimise, for each device, the weighted sum over slots of::

        cost_weight * hourly cost + linear * power + quadratic * power^2 / 2

    `leaves_first` is a depth-first order, reversed. State limits must already be tightened to
    what the device can reach and leave. `soft_limits` has no slots if no device has any.
    Returns False if `work` or `policy` is too small.
    """
    slots, cost_weight = len(parent), cost_weights[0]
    policy_first, policy_end = marks[0], marks[1]
    # A stack of finished subtrees' value functions: where each starts, and whose child it is.
    starts, owners = marks[2], marks[3]
    chain = True
    for n in range(slots):
        chain &= parent[n] == n - 1

    for d in range(len(stages)):
        if form[d] == LEFT_OUT:
            continue
        table, pieces = stages[d], segments[segment_range[d, 0] : segment_range[d, 1]]
        on_state, simultaneous = form[d] == POWER_IS_STATE, form[d] == SIMULTANEOUS_STORE
        objective = weight, linear[d], quadratic[d], cost_weight
        if on_state and _slot_by_slot(table, pieces, start[d], parent, objective, out[d]):
            continue
        plain = chain and not on_state and len(pieces) == 1 and pieces[0, 1] == 0.0
        soft = soft_limits[d]
        is_soft = False
        for n in range(len(soft)):
            is_soft |= soft[n, COST] > 0.0
        if is_soft:
            pieces = soft_segments[:]
            on_last_segments(table, soft, out[d], local, kinks)
            if plain and respond(local, kinks, objective, start[d], notes, out[d]):
                continue
        elif plain and respond(table, kinks[:0], objective, start[d], notes, out[d]):
            continue

        depth = p = 0
        for n in leaves_first:
            stage, scale = table[n], weight[n] * cost_weight
            level = scale * (stage.linear - 2.0 * stage.quadratic * stage.target)
            slope = scale * 2.0 * stage.quadratic
            power_level, power_slope = weight[n] * linear[d, n], weight[n] * quadratic[d, n]
            if on_state:
                level, slope = level + power_level, slope + power_slope
                power_level = power_slope = 0.0

            if is_soft:
                as_segments(soft[n], pieces)
            a = starts[depth]
            if a + 3 * len(pieces) > len(work):
                return False
            a_end = state_costs(work, a, stage, pieces, level, slope, scale)
            while depth > 0 and owners[depth - 1] == n:
                depth -= 1
                b, b_end = starts[depth], starts[depth + 1]
                if 2 * a_end - a + b_end - b > len(work):
                    return False
                a, a_end = a_end, add_costs(work, a, a_end, b, b_end)

            count = _best_controls(control, stage, power_level, power_slope, scale, simultaneous)
            if 2 * a_end - a + count + 2 > len(work) or p + a_end - a + count > len(policy):
                return False
            policy_first[n] = p
            end, p = _choose(work, a, a_end, control[:count], stage, policy, p)
            policy_end[n] = p
            if stage.spill > 0.0:
                spill_above[n] = _allow_spill(work, a_end, end, stage.spill)
                end += 2

            # Restate it in terms of the parent's state.
            top = starts[depth]
            if stage.retention == 0.0:
                top = append(work, top, top, 0.0, 0.0)
            else:
                for k in range(a_end, end):
                    work[top, 0] = (work[k, 0] - stage.drift) / stage.retention
                    work[top, 1] = work[k, 1] * stage.retention
                    top += 1
            owners[depth] = parent[n]
            depth += 1
            starts[depth] = top

        for n in range(slots):
            before = start[d] if parent[n] < 0 else out[d, parent[n], STATE]
            drifted = table[n].retention * before + table[n].drift
            drifted -= min(max(drifted - spill_above[n], 0.0), table[n].spill)
            _follow(policy, policy_first[n], policy_end[n], table[n], drifted, out[d, n])
            out[d, n, POWER] = out[d, n, STATE] if on_state else out[d, n, DOWN] - out[d, n, UP]
    return True
