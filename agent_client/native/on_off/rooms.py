"""The schedule of a heat pump that is on or off. This file is compiled.

A backward pass values each temperature on a grid, in each mode. A forward pass then keeps the
most promising schedules, with their exact temperatures, so the grid affects only the choice among
schedules and never their feasibility. A mode counts the periods for which the device has been on,
and then those for which it has been off, each up to its minimum time.
"""

import math

from agent_client.model.stages import Stages
from agent_client.native.on_off.costs import Terms, breach, load_cost, state_cost
from protocol.arrays import Floats

STATE, COST, RANK, PARENT = range(4)  # Columns of a partial schedule.
COLUMNS = 4
FORBIDDEN = 1e6  # Times the cost of a breach on the grid.
Grid = tuple[Floats, Floats, float]  # Its centre in each slot, its offsets, and their unit.
Modes = tuple[int, int]  # The least periods on, and off.


def _next_mode(mode: int, on: int, modes: Modes) -> int:
    """-1 if the device may not switch yet."""
    up, down = modes
    last = up - 1 if mode < up else up + down - 1  # Of the modes that are as on or off as this.
    if (mode < up) == (on > 0):
        return min(mode + 1, last)
    if mode < last:
        return -1
    return 0 if on else up


def _backward(
    stages: Stages,
    soft: Floats,
    terms: Terms,
    grid: Grid,
    modes: Modes,
    steep: float,
    value: Floats,
) -> None:
    """`value` is by slot, grid point and mode: the cost of all later slots."""
    (centre, offsets, unit), count = grid, modes[0] + modes[1]
    for k in range(len(offsets)):
        for mode in range(count):
            value[len(stages) - 1, k, mode] = 0.0
    for n in range(len(stages) - 1, 0, -1):
        stage, weight = stages[n], terms[0][n]
        for on in range(2):
            paid, cell = load_cost(terms, n, on * stage.up_limit), 0
            for k in range(len(offsets)):
                state = stage.retention * (centre[n - 1] + unit * offsets[k]) + stage.drift
                state += on * stage.up_gain * stage.up_limit
                place = (state - centre[n]) / unit
                while cell < len(offsets) - 2 and offsets[cell + 1] < place:
                    cell += 1
                share = (place - offsets[cell]) / (offsets[cell + 1] - offsets[cell])
                cost = paid + weight * state_cost(stage, soft, n, state)
                cost += steep * breach(stage, state)
                for mode in range(count):
                    after = _next_mode(mode, on, modes)
                    if after < 0:
                        continue
                    later = value[n, cell, after]
                    total = cost + later + share * (value[n, cell + 1, after] - later)
                    if not on or mode < modes[0] - 1 or total < value[n - 1, k, mode]:
                        value[n - 1, k, mode] = total


def _later_cost(value: Floats, offsets: Floats, place: float, mode: int) -> float:
    cell, last = 0, len(offsets) - 1
    while last - cell > 1:
        middle = (cell + last) // 2
        cell, last = (middle, last) if offsets[middle] <= place else (cell, middle)
    share = (place - offsets[cell]) / (offsets[last] - offsets[cell])
    return float(value[cell, mode] + share * (value[last, mode] - value[cell, mode]))


def _forward(
    stages: Stages,
    soft: Floats,
    terms: Terms,
    grid: Grid,
    modes: Modes,
    steep: float,
    value: Floats,
    kept: Floats,
    width: float,
) -> None:
    """`kept` is by slot boundary and place, and holds the start.

    A schedule's place follows from its mode and from its temperature, in bands of this `width`. The
    bands wrap around after the heat of one period. That keeps a schedule that will end just within
    a limit, which the grid is too coarse to foresee.
    """
    (centre, offsets, unit), bands = grid, kept.shape[1] // (modes[0] + modes[1])
    for n in range(len(stages)):
        stage, now, new = stages[n], kept[n], kept[n + 1]
        for row in range(len(new)):
            new[row, RANK] = math.inf
        for on in range(2):
            paid = load_cost(terms, n, on * stage.up_limit)
            for row in range(len(now)):
                mode = _next_mode(row // bands, on, modes) if now[row, RANK] < math.inf else -1
                if mode < 0:
                    continue
                state = stage.retention * now[row, STATE] + stage.drift
                state += on * stage.up_gain * stage.up_limit
                cost = now[row, COST] + paid + terms[0][n] * state_cost(stage, soft, n, state)
                cost += FORBIDDEN * steep * breach(stage, state)
                rank = cost + _later_cost(value[n], offsets, (state - centre[n]) / unit, mode)
                at = mode * bands + int(min(abs(state) / width, 1e15)) % bands
                if rank < new[at, RANK]:
                    new[at, STATE], new[at, COST], new[at, RANK] = state, cost, rank
                    new[at, PARENT] = row


def schedule_room(
    stages: Stages,
    soft: Floats,
    rules: Floats,
    terms: Terms,
    plan: tuple[Floats, Floats],
    caution: float,
    work: tuple[Floats, Floats],
    load: Floats,
) -> None:
    """Write the best schedule found. `plan` holds the grid's centre and its offsets.

    On the grid, a degree beyond a hard limit costs `caution` times the most that it could save.
    """
    start, modes, held = rules[0], (int(rules[2]), int(rules[3])), rules[4]
    step = dearest = 0.0
    for n in range(len(stages)):
        stage, centre = stages[n], plan[0][n]
        reach = abs(stage.up_gain) * stage.up_limit
        step = max(step, reach)
        paid = abs(load_cost(terms, n, stage.up_limit) - load_cost(terms, n, 0.0))
        felt = 2 * stage.quadratic * (abs(centre - stage.target) + reach) * reach
        dearest = max(dearest, paid + terms[0][n] * felt)
    step = step if step > 0.0 else 1.0
    steep = caution * (dearest if dearest > 0.0 else 1.0) / step
    grid, (value, kept) = (plan[0], plan[1], step * max(modes[0], modes[1]) / 2), work
    _backward(stages, soft, terms, grid, modes, steep, value)
    bands = kept.shape[1] // (modes[0] + modes[1])
    mode = min(held, modes[0]) - 1 if held > 0 else modes[0] + min(-held, modes[1]) - 1
    row = int(mode) * bands
    for place in range(kept.shape[1]):
        kept[0, place, RANK] = math.inf
    kept[0, row, STATE], kept[0, row, COST], kept[0, row, RANK] = start, 0.0, 0.0
    _forward(stages, soft, terms, grid, modes, steep, value, kept, step / bands)
    for place in range(kept.shape[1]):
        row = place if kept[len(stages), place, RANK] < kept[len(stages), row, RANK] else row
    for n in range(len(stages), 0, -1):
        load[n - 1] = stages[n - 1].up_limit if row // bands < modes[0] else 0.0
        row = int(kept[n, row, PARENT])
