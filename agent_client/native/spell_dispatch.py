"""One period of an on/off unit while it is on: the steps of `commitment_kernel`'s recursion.

A cost is a rising polyline of (power, marginal cost) points, as in `kernel`. Its level, which is
its value at the first point, is kept apart. This file is compiled.
"""

from typing import Any

from agent_client.native.polylines import add_costs, append, copy, state_costs
from agent_client.native.reserve_kernel import (
    BOTTOM,
    COST,
    LESS_TOTAL,
    MOST,
    SHADOW,
    TOP,
    Offered,
    cheapest_power,
    cost_to_go,
)
from protocol.arrays import Floats, Ints

NEVER = 1e300  # The cost of what cannot be done.


def hourly_cost(stage: Any, pieces: Floats, power: float) -> float:
    k = 0
    while k + 1 < len(pieces) and pieces[k + 1, 0] <= power:
        k += 1
    curve = pieces[k, 2] + pieces[k, 1] * (power - pieces[k, 0])
    return float(stage.fixed + (stage.linear + stage.quadratic * power) * power + curve)


def _integral(work: Floats, a: int, a_end: int, power: float) -> float:
    total = 0.0
    for row in range(a + 1, a_end):
        left, right = work[row - 1, 0], work[row, 0]
        if power <= left:
            break
        if right > left:
            step = min(power, right) - left
            rise = (work[row, 1] - work[row - 1, 1]) * step / (right - left)
            total += step * (work[row - 1, 1] + rise / 2)
    return total


def _next_offer(gains: Floats, sides: Ints, side: int, last: int) -> int:
    """The reserve of one side that earns most after `last`, or -1 once none is worth holding."""
    best = -1
    for k in range(len(sides)):
        later = last < 0 or gains[k] < gains[last] or (gains[k] == gains[last] and k > last)
        if sides[k] == side and later and gains[k] >= 0.0 and (best < 0 or gains[k] > gains[best]):
            best = k
    return best


def reserve_gains(prices: Floats, offers: Floats, cost_weight: float, gains: Floats) -> None:
    for k in range(len(gains)):
        gains[k] = prices[k] - cost_weight * offers[k, COST] if offers[k, MOST] > 0.0 else -1.0


def offer_curve(
    curve: Floats, gains: Floats, offers: Floats, sides: Ints, side: int, width: float
) -> int:
    """Write one side's curve, as `reserve_kernel` reads it, and return its rows."""
    count, k = 1, _next_offer(gains, sides, side, -1)
    while k >= 0 and gains[k] > 0.0:
        count, k = count + 2, _next_offer(gains, sides, side, k)
    total, k = 0.0, -1
    for row in range(count - 1, 0, -2):
        k = _next_offer(gains, sides, side, k)
        curve[row, SHADOW] = curve[row - 1, SHADOW] = gains[k]
        curve[row, LESS_TOTAL] = -total
        total += min(offers[k, MOST], width)
        curve[row - 1, LESS_TOTAL] = -total
    curve[0, SHADOW], curve[0, LESS_TOTAL] = 0.0, -total
    return count


def hold_reserves(
    gains: Floats, offers: Floats, sides: Ints, side: int, headroom: float, held: Floats
) -> float:
    """Share out one side's headroom, even at no gain. Returns the hourly cost."""
    cost, k = 0.0, _next_offer(gains, sides, side, -1)
    while k >= 0 and headroom > 0.0:
        held[k] = min(offers[k, MOST], headroom)
        cost, headroom = cost + held[k] * offers[k, COST], headroom - held[k]
        k = _next_offer(gains, sides, side, k)
    return cost


def offline_profit(gains: Floats, offers: Floats, sides: Ints, headroom: float) -> float:
    """What `hold_reserves` would earn in an hour from the reserves whose side is 1."""
    profit, k = 0.0, _next_offer(gains, sides, 1, -1)
    while k >= 0 and headroom > 0.0:
        held = min(offers[k, MOST], headroom)
        profit, headroom = profit + held * gains[k], headroom - held
        k = _next_offer(gains, sides, 1, k)
    return profit


def _earned(curve: Floats, headroom: float) -> float:
    """What the reserves of one side earn in an hour, within so much headroom."""
    total = 0.0
    for row in range(len(curve) - 1, 0, -2):
        step = min(-curve[row - 1, LESS_TOTAL], headroom) + curve[row, LESS_TOTAL]
        total += max(step, 0.0) * curve[row, SHADOW]
    return total


def flat(work: Floats, first: int, low: float, high: float) -> int:
    """Write a cost that is the same at every power between the two."""
    return append(work, first, append(work, first, first, low, 0.0), high, 0.0)


def add_period(
    work: Floats,
    a: int,
    later: Floats,
    stage: Any,
    pieces: Floats,
    price: float,
    weight: float,
    cost_weight: float,
) -> tuple[int, int, float]:
    """Write the period's own cost plus the `later` one, from row `a` on. Also returns its level."""
    scale, low, high = weight * cost_weight, later[0, 0], later[len(later) - 1, 0]
    level = scale * hourly_cost(stage, pieces, low) - weight * price * low
    linear, quadratic = scale * stage.linear - weight * price, 2.0 * scale * stage.quadratic
    b = state_costs(work, a, stage, pieces, linear, quadratic, scale)
    is_flat = later[0, 1] == 0.0 and later[len(later) - 1, 1] == 0.0
    if is_flat and low == stage.low and high == stage.high:
        return a, b, level
    c = copy(later, 0, len(later), work, b)
    return c, add_costs(work, b, c, a, b), level


def best_power(
    work: Floats, a: int, a_end: int, offered: Offered, floor: float, ceiling: float, slack: float
) -> tuple[float, float]:
    """The best power if it and its reserves lie from `floor` to `ceiling`, and its cost."""
    least, most = max(work[a, 0], floor), min(work[a_end - 1, 0], ceiling)
    if least > most + slack:
        return 0.0, NEVER
    ups, downs, weight = offered
    power = max(min(cheapest_power(work, a, a_end, offered, floor, ceiling), most), least)
    earned = _earned(ups, ceiling - power) + _earned(downs, power - floor)
    return power, _integral(work, a, a_end, power) - weight * earned


def after_ramp(stage: Any, before: float, bottom: float, top: float) -> tuple[float, float]:
    """The floor and the ceiling of a unit that was at the power `before`."""
    return max(bottom, before - stage.down_limit), min(top, before + stage.up_limit)


def step_back(
    work: Floats,
    a: int,
    a_end: int,
    stage: Any,
    earlier: Any,
    room: Floats,
    offered: Offered,
    slack: float,
    out: Floats,
) -> tuple[int, float]:
    """Write the same cost in terms of the power a period `earlier`. Returns its points and level.

    It has no points if no such power leads here. `room` is as in `reserve_kernel`.
    """
    low = max(earlier.low, work[a, 0] - stage.up_limit)
    high = min(earlier.high, work[a_end - 1, 0] + stage.down_limit)
    if low > high + slack:
        return 0, NEVER
    low = min(low, earlier.high)
    high = max(low, high)
    floor, ceiling = after_ramp(stage, low, room[BOTTOM], room[TOP])
    _, level = best_power(work, a, a_end, offered, floor, ceiling, 2 * slack)
    if low + stage.up_limit >= room[TOP] and high - stage.down_limit <= room[BOTTOM]:
        return flat(out, 0, low, high), level
    return cost_to_go(work, a, a_end, stage, room, offered, low, high, out), level
