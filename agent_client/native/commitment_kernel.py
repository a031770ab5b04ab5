"""An on/off unit's most profitable schedule, by exact dynamic programming over its spells.

Going back in time, each period in which a spell might end has a *candidate*: the cost of running
until then, as a convex function of the present power. Candidates soon differ only by a constant.
They then share one *shape*, and those that can never win are dropped, so the work is about linear
in the periods. This file is compiled.
"""

from typing import Any

from agent_client.model.stages import Stages
from agent_client.native.polylines import copy
from agent_client.native.reserve_kernel import BOTTOM, TOP, Offered
from agent_client.native.spell_dispatch import (
    NEVER,
    add_period,
    after_ramp,
    best_power,
    flat,
    hold_reserves,
    hourly_cost,
    offer_curve,
    offline_profit,
    reserve_gains,
    step_back,
)
from protocol.arrays import Floats, Ints
from protocol.blocks import OFF, ON

CLOCK, WEIGHT, REPEATS = range(3)  # Rows by period. The clock has one more entry, for the end.
# Rows of figures by period: the best cost from a start, from a stop, and from being long off.
_STARTED, _STOPPED, _COLD, _OFFSET, _GO_ON, _START, _LEVEL, _LEAST, _RIPE = range(9)
# What it earns in a period off in which it is free to start, and when a spell's time is up.
_OFFLINE, _STOP_TIME = 9, 10
# Rows of indices: the choices behind the first three, and the candidates and their shapes.
_SPELL_END, _RESTART, _COLD_RESTART, _END, _SHAPE, _MOVED, _FIRST = range(7)
FIGURES, INDICES = 11, 8
_SOONER = 1e-9  # Hours.
# What decides when a unit switches: itself, its start-up steps, its orders, and the times and
# the cost weight of the call.
Rules = tuple[Any, Floats, Ints, Floats, float]


def _startup_cost(steps: Floats, hours_off: float) -> float:
    k = 0
    while k + 1 < len(steps) and steps[k + 1, 0] <= hours_off + _SOONER:
        k += 1
    return float(steps[k, 1])


def _rest(
    rules: Rules, since: float, first: int, figures: Floats, indices: Ints
) -> tuple[float, int]:
    """The best cost and start, from period `first` on, of a unit off since that time."""
    unit, steps, orders, times, cost_weight = rules
    periods, best, restart, earned = len(orders), NEVER, len(orders), 0.0
    for s in range(first, periods):
        hours = times[CLOCK, s] - since
        if hours + _SOONER >= unit.min_down_hours:
            if hours + _SOONER >= steps[len(steps) - 1, 0]:
                if figures[_COLD, s] - earned <= best:
                    return figures[_COLD, s] - earned, indices[_COLD_RESTART, s]
                return best, restart
            cost = cost_weight * times[REPEATS, s] * _startup_cost(steps, hours) - earned
            if cost + figures[_STARTED, s] < best:
                best, restart = cost + figures[_STARTED, s], s
            earned += figures[_OFFLINE, s]
        if orders[s] == ON:
            return best, restart
    return (-earned, periods) if best >= -earned else (best, restart)


def _file_shape(shapes: Floats, firsts: Ints, count: int, points: int) -> int:
    """The shape that was just written after the `count` others, or an equal one among them."""
    new = firsts[count]
    firsts[count + 1] = new + points
    for k in range(count):
        same = firsts[k + 1] - firsts[k] == points
        for row in range(points if same else 0):
            for column in range(2):
                ours, theirs = shapes[new + row, column], shapes[firsts[k] + row, column]
                same = same and abs(ours - theirs) <= 1e-13 * abs(ours)
        if same:
            return k
    return count


def _drop_losers(
    candidates: int, count: int, ripe_from: float, figures: Floats, indices: Ints
) -> int:
    """Within a shape, a later end that costs no more wins, as does a cheaper one that is ripe.

    Candidates are in falling order of their ends. A ripe one has run for its minimum time.
    """
    figures[_LEAST, :count] = figures[_RIPE, :count] = NEVER
    for c in range(candidates):
        shape, end = indices[_SHAPE, c], indices[_END, c]
        if shape >= 0 and figures[_STOP_TIME, end] >= ripe_from:
            figures[_RIPE, shape] = min(figures[_RIPE, shape], figures[_OFFSET, c])
    kept = 0
    for c in range(candidates):
        shape, offset = indices[_SHAPE, c], figures[_OFFSET, c]
        if shape >= 0 and offset < figures[_LEAST, shape] and offset <= figures[_RIPE, shape]:
            figures[_LEAST, shape] = figures[_OFFSET, kept] = offset
            indices[_SHAPE, kept], indices[_END, kept] = shape, indices[_END, c]
            kept += 1
    return kept


def _best_end(
    candidates: int, row: int, ripe_from: float, figures: Floats, indices: Ints
) -> tuple[float, int]:
    """Among the ripe candidates, with each shape's cost in `row`."""
    best, end = NEVER, 0
    for c in range(candidates):
        cost = figures[_OFFSET, c] + figures[row, indices[_SHAPE, c]]
        if figures[_STOP_TIME, indices[_END, c]] >= ripe_from and cost < best:
            best, end = cost, indices[_END, c]
    return best, end


def _limits(switch: Any, stage: Any, starts: bool, stops: bool) -> tuple[float, float]:
    """On its power and its reserves, in a period that may begin or end a spell."""
    bottom, top = stage.low, stage.high
    if starts:
        bottom, top = max(bottom, switch.start_low), min(top, switch.start_high)
    if stops:
        bottom, top = max(bottom, switch.stop_low), min(top, switch.stop_high)
    return bottom, top


def _offered(curves: Floats, counts: Ints, t: int, weight: float) -> Offered:
    return curves[2 * t, : counts[t, 0]], curves[2 * t + 1, : counts[t, 1]], weight


def _choose_spells(rules: Rules, model: Any, shapes: Floats, figures: Floats, indices: Ints) -> int:
    """Fill in the best costs and choices by period. Returns the candidates left, or -1 for room."""
    unit, steps, orders, times, cost_weight = rules
    table, switches, pieces, prices, curves, counts, room, work = model
    periods, spare, slack = len(table), curves.shape[1], unit.slack
    figures[_COLD, periods], indices[_COLD_RESTART, periods] = 0.0, periods
    candidates = count = indices[_FIRST, 0] = indices[_FIRST + 1, 0] = 0
    for t in range(periods - 1, -1, -1):
        stage, weight = table[t], times[WEIGHT, t]
        offered = _offered(curves, counts, t, weight)
        now, firsts = shapes[t % 2], indices[_FIRST + t % 2]
        earlier, earlier_firsts = shapes[1 - t % 2], indices[_FIRST + 1 - t % 2]
        ending, stop_cost = -1, 0.0
        if t + 1 < periods:
            stop_cost = cost_weight * times[REPEATS, t + 1] * unit.shutdown_cost
            stop_cost += figures[_STOPPED, t + 1]
        bottom, top = _limits(switches[t], stage, False, True)
        if orders[t] == OFF:
            candidates = count = 0
        elif stop_cost < NEVER / 2 and top >= bottom - slack:
            firsts[count + 1] = flat(now, firsts[count], bottom, max(top, bottom))
            indices[_END, candidates], indices[_SHAPE, candidates] = t, count
            figures[_OFFSET, candidates] = stop_cost
            ending, candidates, count = count, candidates + 1, count + 1

        filed = 0
        for k in range(count):
            later = now[firsts[k] : firsts[k + 1]]
            needed = 16 * (len(later) + 3 * len(pieces) + 2 * spare)
            if needed > len(work) or earlier_firsts[filed] + needed > len(earlier):
                return -1
            a, a_end, level = add_period(
                work, spare, later, stage, pieces, prices[t], weight, cost_weight
            )
            room[BOTTOM], room[TOP] = _limits(switches[t], stage, False, k == ending)
            floor, ceiling = _limits(switches[t], stage, True, k == ending)
            _, cost = best_power(work, a, a_end, offered, floor, ceiling, slack)
            figures[_START, k], indices[_MOVED, k] = level + cost, -1
            if t == 0:
                floor, ceiling = after_ramp(stage, unit.power, room[BOTTOM], room[TOP])
                _, cost = best_power(work, a, a_end, offered, floor, ceiling, slack)
                figures[_GO_ON, k] = level + cost
            elif orders[t - 1] != OFF:
                out = earlier[earlier_firsts[filed] :]
                points, cost = step_back(
                    work, a, a_end, stage, table[t - 1], room, offered, slack, out
                )
                if points:
                    indices[_MOVED, k] = _file_shape(earlier, earlier_firsts, filed, points)
                    figures[_LEVEL, k], filed = level + cost, max(filed, indices[_MOVED, k] + 1)

        ripe_from = times[CLOCK, t] + unit.min_up_hours - _SOONER
        started, end = _best_end(candidates, _START, ripe_from, figures, indices)
        figures[_STARTED, t], indices[_SPELL_END, t] = started, end
        started += cost_weight * times[REPEATS, t] * steps[len(steps) - 1, 1]
        figures[_COLD, t], indices[_COLD_RESTART, t] = started, t
        figures[_STOPPED, t] = NEVER
        if orders[t] != ON:
            if figures[_COLD, t + 1] - figures[_OFFLINE, t] <= started:
                figures[_COLD, t] = figures[_COLD, t + 1] - figures[_OFFLINE, t]
                indices[_COLD_RESTART, t] = indices[_COLD_RESTART, t + 1]
            figures[_STOPPED, t], indices[_RESTART, t] = _rest(
                rules, times[CLOCK, t], t + 1, figures, indices
            )
            if unit.min_down_hours <= _SOONER:
                figures[_STOPPED, t] -= figures[_OFFLINE, t]
        if t > 0:
            for c in range(candidates):
                figures[_OFFSET, c] += figures[_LEVEL, indices[_SHAPE, c]]
                indices[_SHAPE, c] = indices[_MOVED, indices[_SHAPE, c]]
            count = filed
            candidates = _drop_losers(candidates, count, ripe_from, figures, indices)
    return candidates


def _dispatch(
    rules: Rules,
    model: Any,
    first: int,
    last: int,
    going_on: bool,
    kept: Floats,
    marks: Ints,
    out: Floats,
) -> bool:
    """Write the power in one spell, and its floor and ceiling. False if it runs out of room."""
    unit, _, _, times, cost_weight = rules
    table, switches, pieces, prices, curves, counts, room, work = model
    spare, slack = curves.shape[1], unit.slack
    later, store = kept[0], kept[1]
    bottom, top = _limits(switches[last], table[last], False, True)
    points = flat(later, 0, bottom, max(top, bottom))
    marks[last + 1] = 0
    for t in range(last, first - 1, -1):
        stage, weight, stored = table[t], times[WEIGHT, t], marks[t + 1]
        needed = 16 * (points + 3 * len(pieces) + 2 * spare)
        if needed > len(work) or stored + needed > len(store):
            return False
        a, a_end, _ = add_period(
            work, spare, later[:points], stage, pieces, prices[t], weight, cost_weight
        )
        marks[t] = copy(work, a, a_end, store, stored)
        if t > first:
            room[BOTTOM], room[TOP] = _limits(switches[t], stage, False, t == last)
            offered = _offered(curves, counts, t, weight)
            points, _ = step_back(work, a, a_end, stage, table[t - 1], room, offered, slack, later)
    power = unit.power
    for t in range(first, last + 1):
        starts = t == first and not going_on
        floor, ceiling = _limits(switches[t], table[t], starts, t == last)
        if not starts:
            floor, ceiling = after_ramp(table[t], power, floor, ceiling)
        a_end = copy(store, marks[t + 1], marks[t], work, spare)
        offered = _offered(curves, counts, t, times[WEIGHT, t])
        power, _ = best_power(work, spare, a_end, offered, floor, ceiling, NEVER)
        out[0, t], out[1, t], out[2, t] = power, floor, ceiling
    return True


def _first_spell(
    rules: Rules, candidates: int, figures: Floats, indices: Ints
) -> tuple[float, int, int]:
    """From its present state: the best cost, and the first start, or else where running on ends."""
    unit, _, _, times, cost_weight = rules
    if not unit.on:
        cost, start = _rest(rules, -unit.hours, 0, figures, indices)
        return cost, start, -1
    ripe_from = unit.min_up_hours - unit.hours - _SOONER
    cost, end = _best_end(candidates, _GO_ON, ripe_from, figures, indices)
    if ripe_from <= 0.0 and unit.may_stop:
        stopping = cost_weight * times[REPEATS, 0] * unit.shutdown_cost + figures[_STOPPED, 0]
        if stopping < cost:
            return stopping, indices[_RESTART, 0], -1
    return cost, 0, end


def schedule(
    units: Any,
    stages: Stages,
    switches: Stages,
    ranges: Ints,
    offers: Floats,
    orders: Ints,
    prices: Floats,
    on: Ints,
    supply: Floats,
    costs: Floats,
    segments: Floats,
    startup_steps: Floats,
    sides: Ints,
    offline_sides: Ints,
    reserve_prices: Floats,
    times: Floats,
    cost_weights: Floats,
    work: Floats,
    shapes: Floats,
    curves: Floats,
    counts: Ints,
    figures: Floats,
    indices: Ints,
    gains: Floats,
) -> bool:
    """Write each unit's `on`, its `supply` by period of power and each reserve, and its `costs`.

    The first cost is NEVER for one that cannot follow its `orders`. `ranges` gives its rows of
    `segments` and of `startup_steps`. `offline_sides` is 1 for each reserve that a unit may
    hold while off, and 0 for the rest. Returns False if `work` or `shapes` is too small.
    """
    periods, cost_weight, room = stages.shape[1], cost_weights[0], cost_weights[1:]
    for d in range(len(units)):
        unit, table, switch, own = units[d], stages[d], switches[d], offers[d]
        pieces = segments[ranges[d, 0] : ranges[d, 1]]
        steps = startup_steps[ranges[d, 2] : ranges[d, 3]]
        for t in range(periods):
            reserve_gains(reserve_prices[t], own, cost_weight, gains[t])
            width = table[t].high - table[t].low
            for way in range(2):
                curve = curves[2 * t + way]
                counts[t, way] = offer_curve(curve, gains[t], own, sides, 1 - 2 * way, width)
            hourly = offline_profit(gains[t], own, offline_sides, switch[t].offline)
            figures[_OFFLINE, t] = times[WEIGHT, t] * hourly
            figures[_STOP_TIME, t] = switch[t].stop_time
        rules = unit, steps, orders[d], times, cost_weight
        model = table, switch, pieces, prices[d], curves, counts, room, work
        candidates = _choose_spells(rules, model, shapes, figures, indices)
        if candidates < 0:
            return False
        best, start, end = _first_spell(rules, candidates, figures, indices)
        on[d], supply[d], costs[d] = 0, 0.0, 0.0
        if best > NEVER / 2:
            costs[d, 0] = NEVER
            continue

        cost, off_since, plan = costs[d], 0.0 if unit.on else -unit.hours, figures[_OFFSET:]
        if unit.on and end < 0:
            cost[0] += times[REPEATS, 0] * unit.shutdown_cost
        while start < periods:
            going_on = end >= 0
            if not going_on:
                end, hours_off = indices[_SPELL_END, start], times[CLOCK, start] - off_since
                cost[start] += times[REPEATS, start] * _startup_cost(steps, hours_off)
            if not _dispatch(rules, model, start, end, going_on, shapes, indices[_END], plan):
                return False
            for t in range(start, end + 1):
                power, held = plan[0, t], supply[d, t, 1:]
                on[d, t], supply[d, t, 0] = 1, power
                hourly = hourly_cost(table[t], pieces, power)
                hourly += hold_reserves(gains[t], own, sides, 1, plan[2, t] - power, held)
                hourly += hold_reserves(gains[t], own, sides, -1, power - plan[1, t], held)
                cost[t] += times[WEIGHT, t] * hourly
            start, off_since, end = end + 1, times[CLOCK, end + 1], -1
            if start < periods:
                cost[start] += times[REPEATS, start] * unit.shutdown_cost
                start = indices[_RESTART, start]
        off_since = 0.0 if unit.on else -unit.hours
        for t in range(periods):
            if on[d, t]:
                off_since = times[CLOCK, t + 1]
            elif times[CLOCK, t] - off_since + _SOONER >= unit.min_down_hours:
                held, most = supply[d, t, 1:], switch[t].offline
                cost[t] += times[WEIGHT, t] * hold_reserves(
                    gains[t], own, offline_sides, 1, most, held
                )
    return True
