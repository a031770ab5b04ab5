"""On/off devices, one after another, each take their best schedule. This file is compiled."""

import math

from agent_client.model.stages import Stages
from agent_client.native.on_off.costs import ROUNDING, Terms, is_needed, load_cost, run_through
from agent_client.native.on_off.rooms import schedule_room
from protocol.arrays import Floats

# Columns of `rules`. HELD counts the periods for which it has been on, or minus those off.
START, IS_JOB, LEAST_ON, LEAST_OFF, HELD, IS_REAL = range(6)
GAIN, ASK = range(2)  # What a change saves the device in all, and what it adds to its own costs.
CAUTION, MORE_CAUTION = 2.0, 300.0  # The second is for a search that broke a hard limit.


def _run_job(
    stages: Stages, terms: Terms, span: tuple[int, int], served: float, load: Floats
) -> float:
    """The cost of running flat out from the span's start. A `load` that has rows is written."""
    cost = 0.0
    for n in range(span[0], span[1]):
        stage = stages[n]
        if stage.high - served <= ROUNDING * stage.high:
            break
        power = min(stage.up_limit, (stage.high - served) / stage.up_gain)
        served += stage.up_gain * power
        cost += load_cost(terms, n, power) - load_cost(terms, n, 0.0)
        cost += terms[0][n] * stage.linear * served
        if len(load):
            load[n] = power
    return cost


def _schedule_jobs(stages: Stages, start: float, terms: Terms, load: Floats) -> None:
    """Try every start for each job. One that need not start within these slots may wait."""
    first = 0
    while first < len(stages):
        end = first + 1
        while end < len(stages) and stages[end].retention > 0.0:
            end += 1
        served = stages[first].retention * start
        best, least = first, math.inf
        for begin in range(first, end + 1):
            cost = _run_job(stages, terms, (begin, end), served, load[:0])
            if cost < least - ROUNDING * abs(cost):
                best, least = begin, cost
            if begin < end and (served > 0.0 or stages[begin].low > ROUNDING * stages[begin].high):
                break
        for n in range(first, end):
            load[n] = 0.0
        _run_job(stages, terms, (best, end), served, load)
        first = end


def take_turns(
    stages: Stages,
    soft: Floats,
    rules: Floats,
    meter: Floats,
    load: Floats,
    states: Floats,
    found: Floats,
    weight: Floats,
    market: Floats,
    moved: Floats,
    offsets: Floats,
    value: Floats,
    kept: Floats,
    trial: Floats,
) -> bool:
    """Replace each device's `load` and `states` with a better real schedule, if there is one.

    `moved` is kept up to date, so that each device sees the prices that those before it leave.
    `meter` may have one row for all. `found` must start at 0.
    """
    for d in range(len(stages)):
        table, start = stages[d], rules[d, START]
        if not is_needed(table, market, moved, load[d]):
            continue
        terms = weight, market, meter[min(d, len(meter) - 1)], moved
        for n in range(len(moved)):
            moved[n] -= load[d, n]
        before = run_through(table, soft[d], start, terms, load[d], states[d])
        for caution in (CAUTION, MORE_CAUTION):
            if rules[d, IS_JOB]:
                _schedule_jobs(table, start, terms, trial[0])
            else:
                plan, work = (states[d], offsets), (value, kept)
                schedule_room(table, soft[d], rules[d], terms, plan, caution, work, trial[0])
            after = run_through(table, soft[d], start, terms, trial[0], trial[1])
            if after[0] == 0.0:
                break
        cheaper = after[0] <= before[0] and after[1] < before[1] - ROUNDING * abs(before[1])
        if cheaper or after[0] < before[0] or not rules[d, IS_REAL]:
            found[d, GAIN], found[d, ASK] = before[1] - after[1], after[2] - before[2]
            rules[d, IS_REAL] = 1.0
            for n in range(len(moved)):
                load[d, n], states[d, n] = trial[0, n], trial[1, n]
        for n in range(len(moved)):
            moved[n] += load[d, n]
    return True
