"""A store's best response from the last one's active limits. This file is compiled.

Between rounds, few stores change which limits they are at. Given those, the optimum takes one
backward and one forward pass (a Riccati recursion), and the forward pass checks every optimality
condition. So a response is either exact or left to the kernel, which takes ten times as long.

`marginal` is what a unit more of the state costs from a slot on. Slots must form a chain.
"""

import math

from agent_client.model.stages import DOWN, POWER, STATE, UP, Stages
from protocol.arrays import Floats

ATTEMPTS = 3
ROUNDING = 1e-13
IDLE, SOME_UP, ALL_UP, SOME_DOWN, ALL_DOWN = range(5)
FREE, AT_LOW, AT_HIGH = range(3)
# Columns of `notes`. With `RISE` at -1, the state is held at `BASE`.
# Otherwise `marginal = BASE + RISE * state`. The control takes `SHIFT + GIVE * marginal` from it.
CONTROL, LIMIT, BASE, RISE, SHIFT, GIVE = range(6)
NOTES = 6
FAILED, REVISED, OPTIMAL = range(3)
# What `kernel.solve` minimises for one device: `weight`, `linear`, `quadratic` and `cost_weight`.
Objective = tuple[Floats, Floats, Floats, float]


def _guess(stages: Stages, objective: Objective, last: Floats, notes: Floats) -> bool:
    """False if this is no store that the recursion can take."""
    _, _, quadratic, _ = objective
    for n in range(len(stages)):
        stage, up, down, state = stages[n], last[n, UP], last[n, DOWN], last[n, STATE]
        positive = min(quadratic[n], min(stage.up_gain, stage.down_gain))
        if not positive > 0.0 or stage.retention < 0.0 or stage.spill > 0.0 or min(up, down) > 0.0:
            return False
        control = IDLE
        if up > 0.0:
            control = ALL_UP if up >= stage.up_limit else SOME_UP
        elif down > 0.0:
            control = ALL_DOWN if down >= stage.down_limit else SOME_DOWN
        near = ROUNDING * abs(state)
        limit = AT_HIGH if state >= stage.high - near else FREE
        notes[n, CONTROL], notes[n, LIMIT] = control, AT_LOW if state <= stage.low + near else limit
    return True


def _backward(stages: Stages, objective: Objective, notes: Floats) -> None:
    weight, linear, quadratic, costs = objective
    base = rise = 0.0
    for n in range(len(stages) - 1, -1, -1):
        stage, scale, control = stages[n], weight[n] * costs, notes[n, CONTROL]
        if rise >= 0.0 and notes[n, LIMIT] != FREE:
            base, rise = stage.low if notes[n, LIMIT] == AT_LOW else stage.high, -1.0
        elif rise >= 0.0:
            base += scale * (stage.linear - 2.0 * stage.quadratic * stage.target)
            rise += scale * 2.0 * stage.quadratic
        shift = give = 0.0
        if control == ALL_UP:
            shift = -stage.up_gain * stage.up_limit
        elif control == ALL_DOWN:
            shift = stage.down_gain * stage.down_limit
        elif control != IDLE:
            gain = stage.up_gain if control == SOME_UP else stage.down_gain
            wear = -stage.up_cost if control == SOME_UP else stage.down_cost
            rate = gain / (weight[n] * quadratic[n])
            shift, give = -rate * (weight[n] * linear[n] + scale * wear), rate * gain
        notes[n, BASE], notes[n, RISE], notes[n, SHIFT], notes[n, GIVE] = base, rise, shift, give

        # Restate it in terms of the parent's state.
        kept = stage.retention
        if kept == 0.0:
            base = rise = 0.0
        elif rise >= 0.0:
            share = kept / (1.0 + rise * give)
            base, rise = share * (base + rise * (stage.drift - shift)), share * rise * kept
        elif give > 0.0:
            share = kept / give
            base, rise = share * (stage.drift - shift - base), share * kept
        else:
            base = (base + shift - stage.drift) / kept


def _forward(
    stages: Stages, kinks: Floats, objective: Objective, start: float, notes: Floats, out: Floats
) -> int:
    """Write the plan. Where it breaks a condition, revise `notes` for another attempt."""
    weight, linear, quadratic, costs = objective
    state, verdict = start, OPTIMAL
    # What the slots before allow this one's marginal to be, and the slots that set those bounds.
    least, most, by_least, by_most = -math.inf, math.inf, -1, -1
    held = True  # Whether the last state was held, so that the marginals need not agree.
    for n in range(len(stages)):
        stage, scale, control = stages[n], weight[n] * costs, notes[n, CONTROL]
        base, rise, shift, give = notes[n, BASE], notes[n, RISE], notes[n, SHIFT], notes[n, GIVE]
        drifted = stage.retention * state + stage.drift
        known, marginal = rise >= 0.0 or give > 0.0, 0.0
        if rise >= 0.0:
            marginal = (base + rise * (drifted - shift)) / (1.0 + rise * give)
        elif known:
            marginal = (drifted - shift - base) / give
        if known:
            if held and not least <= marginal <= most:
                verdict = _release(notes, by_least if marginal < least else by_most)
            least = most = marginal
            by_least = by_most = -1

        up = down = 0.0
        between = control in (SOME_UP, SOME_DOWN)
        if between:
            # Into a held state, the balance of energy is exact where the marginal may not be.
            taken = shift + give * marginal if rise >= 0.0 else drifted - base
            if control == SOME_UP:
                up = -taken / stage.up_gain
                if not 0.0 <= up <= stage.up_limit:
                    notes[n, CONTROL], verdict = IDLE if up < 0.0 else ALL_UP, REVISED
            else:
                down = taken / stage.down_gain
                if not 0.0 <= down <= stage.down_limit:
                    notes[n, CONTROL], verdict = IDLE if down < 0.0 else ALL_DOWN, REVISED
        elif control == ALL_UP:
            up = stage.up_limit
        elif control == ALL_DOWN:
            down = stage.down_limit
        state = drifted + stage.up_gain * up - stage.down_gain * down
        near = ROUNDING * (abs(drifted) + abs(state))
        if rise < 0.0:
            if not abs(state - base) <= near:
                return FAILED
            state = base

        # Each control that is at a limit bounds the marginal. It pays to rise below `rises`.
        price = weight[n] * (linear[n] + quadratic[n] * (down - up))
        rises = (price - scale * stage.up_cost) / stage.up_gain
        falls = (price + scale * stage.down_cost) / stage.down_gain
        floor = falls if control == ALL_DOWN else -math.inf
        ceiling = rises if control == ALL_UP else math.inf
        if stage.up_limit > 0.0 and control != ALL_UP:
            floor = max(floor, rises)
        if stage.down_limit > 0.0 and control != ALL_DOWN:
            ceiling = min(ceiling, falls)
        if floor > ceiling:
            return FAILED  # It pays to use both controls at once.
        if not between and (floor > most or ceiling < least):
            rising = control == ALL_UP or (control == IDLE and floor > most)
            notes[n, CONTROL], verdict = SOME_UP if rising else SOME_DOWN, REVISED
        elif not between:
            if floor > least:
                least, by_least = floor, -1
            if ceiling < most:
                most, by_most = ceiling, -1

        if not stage.low - near <= state <= stage.high + near:
            if rise < 0.0:
                return FAILED
            notes[n, LIMIT], verdict = AT_LOW if state < stage.low else AT_HIGH, REVISED
        out[n, POWER], out[n, STATE] = down - up, min(max(state, stage.low), stage.high)
        out[n, UP], out[n, DOWN] = up, down

        # Take away this slot's own cost. At a limit, the limit's shadow price covers a difference.
        own = scale * (stage.linear + 2.0 * stage.quadratic * (state - stage.target))
        least, most, held = least - own, most - own, rise < 0.0
        if held and state <= stage.low + near:
            soft = len(kinks) > 0 and kinks[n, 0] < math.inf
            most, by_least = most + scale * kinks[n, 0] if soft else math.inf, n
        if held and state >= stage.high - near:
            soft = len(kinks) > 0 and kinks[n, 1] < math.inf
            least, by_most = least - scale * kinks[n, 1] if soft else -math.inf, n
        kept = stages[n + 1].retention if n + 1 < len(stages) else 0.0
        if kept > 0.0:
            least, most = least / kept, most / kept
            continue
        # Nothing later depends on this state.
        if held and not least <= 0.0 <= most:
            verdict = _release(notes, by_least if least > 0.0 else by_most)
        least, most, held = -math.inf, math.inf, True
    return verdict


def _release(notes: Floats, slot: int) -> int:
    """Free the state whose shadow price has the wrong sign, if it is known which."""
    if slot >= 0:
        notes[slot, LIMIT] = FREE
    return REVISED


def respond(
    stages: Stages, kinks: Floats, objective: Objective, start: float, notes: Floats, out: Floats
) -> bool:
    """Replace the last solution in `out`. If it returns False, `out` holds nothing of use.

    Unless `kinks` is empty, it holds the largest shadow price of each slot's two limits.
    """
    if not _guess(stages, objective, out, notes):
        return False
    for _ in range(ATTEMPTS):
        _backward(stages, objective, notes)
        verdict = _forward(stages, kinks, objective, start, notes, out)
        if verdict != REVISED:
            return verdict == OPTIMAL
    return False
