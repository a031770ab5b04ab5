"""Exact dynamic programming for a device whose state is its power, and which also holds reserves.

With `y` the power that it would drift to, and `U` and `D` its upward and downward reserves::

    power + U <= min(top, y + up_limit),   power - D >= max(bottom, y - down_limit)

For a given `y`, each side is limited either by the level or by the ramp. So `y` has up to three
ranges. In each, reserve is a convex cost on the power or on the ramp alone, as in `kernel`, and
the value function's pieces are joined afterwards.
"""

from typing import Any

from agent_client.model.stages import DOWN, POWER, STATE, UP, Stages
from agent_client.native.polylines import add_costs, append, clip, convolve, copy, read, state_costs
from protocol.arrays import Floats, Ints

MOST, COST = range(2)  # Of an offer.
BOTTOM, TOP = range(2)
# An offer curve's rows: a shadow price on headroom, minus the total held at it, and each reserve.
SHADOW, LESS_TOTAL, AMOUNTS = range(3)
NO_RAMP = 1e12
Offered = tuple[Floats, Floats, float]  # A slot's upward and downward curves, and its weight.


def _offer_curve(
    curve: Floats, side: int, reserves: Any, n: int, width: float, cost_weight: float
) -> int:
    """Write what the reserves of one side hold as headroom gets scarcer. Returns the rows."""
    sides, offers, linear, quadratic = reserves
    curve[0, SHADOW], count = 0.0, 1
    for writing in (False, True):
        for k in range(len(sides)):
            most = min(offers[k, MOST], width) if sides[k] == side else 0.0
            gain = -linear[k, n] - cost_weight * offers[k, COST] if most > 0.0 else 0.0
            slope = max(quadratic[k, n], 1e-10 * gain / most) if gain > 0.0 else 1.0
            if writing:
                for row in range(count):
                    held = min(max((gain - curve[row, SHADOW]) / slope, 0.0), most)
                    curve[row, AMOUNTS + k] = held
                    curve[row, LESS_TOTAL] = (curve[row, LESS_TOTAL] if k else 0.0) - held
                continue
            for shadow in (gain, gain - slope * most):
                if shadow > 0.0:
                    row = count
                    while curve[row - 1, SHADOW] > shadow:
                        curve[row, SHADOW] = curve[row - 1, SHADOW]
                        row -= 1
                    curve[row, SHADOW] = shadow
                    count += 1
    return count


def _with_reserve(
    work: Floats, a: int, a_end: int, curve: Floats, edge: float, side: int, weight: float
) -> tuple[int, int]:
    """Add what is lost as the variable nears `edge`, from below if `side` is 1, or from above."""
    count = len(curve)
    if count == 1:
        return a, a_end
    for row in range(count):  # The first rows of `work` are kept free for this.
        source = row if side > 0 else count - 1 - row
        work[row, 0] = edge + side * curve[source, LESS_TOTAL]
        work[row, 1] = side * weight * curve[source, SHADOW]
    return a_end, add_costs(work, a, a_end, 0, count)


def cheapest_power(
    work: Floats, a: int, a_end: int, offered: Offered, floor: float, ceiling: float
) -> float:
    """Where the cost is least, if reserves hold the room up to `ceiling` and down to `floor`."""
    ups, downs, weight = offered
    a, a_end = _with_reserve(work, a, a_end, ups, ceiling, 1, weight)
    a, a_end = _with_reserve(work, a, a_end, downs, floor, -1, weight)
    row = a
    while row < a_end and work[row, 1] < 0.0:
        row += 1
    return read(work, a, a_end, row, 1, 0.0, 0)


def cost_to_go(
    work: Floats,
    a: int,
    a_end: int,
    stage: Any,
    room: Floats,
    offered: Offered,
    low: float,
    high: float,
    value: Floats,
) -> int:
    """Write the marginal cost of `y` between `low` and `high`, and return its points."""
    ups, downs, weight = offered
    up_by_ramp_below = room[TOP] - stage.up_limit
    down_by_ramp_above = room[BOTTOM] + stage.down_limit
    first = min(up_by_ramp_below, down_by_ramp_above)
    second = max(up_by_ramp_below, down_by_ramp_above)
    count, left = 0, low
    for corner in (first, second, high):
        right = min(corner, high)
        if right <= left:
            continue
        up_by_ramp, down_by_ramp = right <= up_by_ramp_below, left >= down_by_ramp_above
        s, s_end = a, a_end
        if not up_by_ramp:
            s, s_end = _with_reserve(work, s, s_end, ups, room[TOP], 1, weight)
        if not down_by_ramp:
            s, s_end = _with_reserve(work, s, s_end, downs, room[BOTTOM], -1, weight)
        # The cost of `y - power`, which is minus the ramp.
        t = s_end
        t_end = append(work, t, append(work, t, t, -stage.up_limit, 0.0), stage.down_limit, 0.0)
        if up_by_ramp:
            t, t_end = _with_reserve(work, t, t_end, ups, -stage.up_limit, -1, weight)
        if down_by_ramp:
            t, t_end = _with_reserve(work, t, t_end, downs, stage.down_limit, 1, weight)
        count = clip(work, t_end, convolve(work, s, s_end, t, t_end), left, right, value, count)
        left = right
    return count if count else append(value, 0, 0, low, 0.0)


def _share_out(curve: Floats, headroom: float, held: Floats) -> None:
    row, count = 0, len(curve)
    while row < count and curve[row, LESS_TOTAL] < -headroom:
        row += 1
    for k in range(len(held)):
        held[k] += read(curve, 0, count, row, LESS_TOTAL, -headroom, AMOUNTS + k)


def solve(
    rows: Ints,
    stages: Stages,
    segment_range: Ints,
    start: Floats,
    linear: Floats,
    quadratic: Floats,
    out: Floats,
    room: Floats,
    offers: Floats,
    sides: Ints,
    reserve_linear: Floats,
    reserve_quadratic: Floats,
    held: Floats,
    segments: Floats,
    parent: Ints,
    leaves_first: Ints,
    weight: Floats,
    cost_weights: Floats,
    work: Floats,
    value: Floats,
    kept: Floats,
    curves: Floats,
    marks: Ints,
) -> bool:
    """As `kernel.solve`, for the devices in `rows`. Reserves' arrays are by reserve, device, node.

    `sides` is 1 for an upward reserve and -1 for a downward one.
    """
    cost_weight, spare = cost_weights[0], curves.shape[1]
    kept_first, kept_end, starts, owners = marks[0], marks[1], marks[2], marks[3]
    for d in rows:
        table, pieces = stages[d], segments[segment_range[d, 0] : segment_range[d, 1]]
        own, reserves = room[d], (sides, offers[d], reserve_linear[:, d], reserve_quadratic[:, d])
        depth = stored = 0
        starts[0] = spare
        for n in leaves_first:
            stage, scale = table[n], weight[n] * cost_weight
            level = scale * (stage.linear - 2.0 * stage.quadratic * stage.target + stage.up_cost)
            level += weight[n] * linear[d, n]
            slope = scale * 2.0 * stage.quadratic + weight[n] * quadratic[d, n]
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
            if a_end + 8 * (a_end - a + 2 * spare) > len(work) or stored + a_end - a > len(kept):
                return False
            kept_first[n] = stored
            kept_end[n] = stored = copy(work, a, a_end, kept, stored)

            count = append(value, 0, 0, 0.0, 0.0)
            linked = parent[n] >= 0 and stage.retention != 0.0
            if linked and min(stage.up_limit, stage.down_limit) < NO_RAMP:
                offered = _offered(curves, reserves, n, own[n], weight[n], cost_weight)
                above = table[parent[n]]
                low = stage.retention * above.low + stage.drift
                high = stage.retention * above.high + stage.drift
                count = cost_to_go(work, a, a_end, stage, own[n], offered, low, high, value)
            top = starts[depth]
            for row in range(count):  # In terms of the parent's state.
                work[top, 0] = (value[row, 0] - stage.drift) / stage.retention if linked else 0.0
                work[top, 1] = (value[row, 1] - scale * stage.up_cost) * stage.retention
                top += 1
            owners[depth] = parent[n]
            depth += 1
            starts[depth] = top

        for n in range(len(parent)):
            stage = table[n]
            before = start[d] if parent[n] < 0 else out[d, parent[n], STATE]
            drifted = stage.retention * before + stage.drift
            least, most = drifted - stage.down_limit, drifted + stage.up_limit
            floor, ceiling = max(own[n, BOTTOM], least), min(own[n, TOP], most)
            ups, downs, _ = offered = _offered(curves, reserves, n, own[n], weight[n], cost_weight)
            a = a_end = spare
            for row in range(kept_first[n], kept_end[n]):
                a_end = append(work, a, a_end, kept[row, 0], kept[row, 1])
            power = min(max(cheapest_power(work, a, a_end, offered, floor, ceiling), least), most)
            out[d, n, POWER] = out[d, n, STATE] = power
            out[d, n, UP], out[d, n, DOWN] = max(power - drifted, 0.0), max(drifted - power, 0.0)
            for k in range(len(sides)):
                held[k, d, n] = 0.0
            _share_out(ups, ceiling - power, held[:, d, n])
            _share_out(downs, power - floor, held[:, d, n])
    return True


def _offered(
    curves: Floats, reserves: Any, n: int, room: Floats, weight: float, cost_weight: float
) -> Offered:
    """Write the upward and the downward curve of one device at node `n`."""
    width = room[TOP] - room[BOTTOM]
    ups = _offer_curve(curves[0], 1, reserves, n, width, cost_weight)
    downs = _offer_curve(curves[1], -1, reserves, n, width, cost_weight)
    return curves[0, :ups], curves[1, :downs], weight
