"""What a schedule costs one on/off device in its turn. This file is compiled.

`market` has a row for each slot, with the columns below. `meter` has the device's own price in its
first column, and then pairs of a load and the further price of any load above it. `moved` is how
far the load of the agent's other on/off devices has risen in this turn, less this one's old load.
"""

from typing import Any

from agent_client.model.stages import Stages
from protocol.arrays import Floats

# A rise in load beyond MOST costs ABOVE for each unit, and one short of LEAST costs BELOW.
# IS_REPAIR is the same in every slot.
PRICE, IMPACT, MOST, ABOVE, LEAST, BELOW, IS_REPAIR = range(7)
ROUNDING = 1e-9
Terms = tuple[Floats, Floats, Floats, Floats]  # `weight`, `market`, `meter` and `moved`.


def meter_cost(meter: Floats, load: float) -> float:
    cost = meter[0] * load
    for k in range(1, len(meter), 2):
        cost += meter[k + 1] * max(load - meter[k], 0.0)
    return float(cost)


def load_cost(terms: Terms, n: int, load: float) -> float:
    weight, market, meter, moved = terms
    rise = moved[n] + load
    cost = market[n, PRICE] * load + market[n, IMPACT] * rise * rise / 2
    cost += market[n, ABOVE] * max(rise - market[n, MOST], 0.0)
    cost += market[n, BELOW] * max(market[n, LEAST] - rise, 0.0)
    return float(weight[n] * (cost + meter_cost(meter[n], load)))


def is_needed(stages: Stages, market: Floats, moved: Floats, load: Floats) -> bool:
    """A repair is only for a device that could ease a broken limit. Here `moved` includes it."""
    needed = not market[0, IS_REPAIR]
    for n in range(len(stages)):
        if market[n, ABOVE] > 0.0 and moved[n] > market[n, MOST]:
            needed |= load[n] > 0.0
        if market[n, BELOW] > 0.0 and moved[n] < market[n, LEAST]:
            needed |= load[n] < stages[n].up_limit
    return needed


def state_cost(stage: Any, soft: Floats, n: int, state: float) -> float:
    """For an hour. `soft` has no rows if the device has no soft limits."""
    off = state - stage.target
    cost = (stage.linear + stage.quadratic * off) * off
    if len(soft):
        cost += soft[n, 2] * max(max(soft[n, 0] - state, state - soft[n, 1]), 0.0)
    return float(cost)


def breach(stage: Any, state: float) -> float:
    return float(max(max(stage.low - state, state - stage.high) - ROUNDING * abs(state), 0.0))


def run_through(
    stages: Stages, soft: Floats, start: float, terms: Terms, load: Floats, states: Floats
) -> tuple[float, float, float]:
    """Write a schedule's states. Return its breach of hard limits, its cost, and its own part."""
    weight, _, meter, _ = terms
    state, beyond, cost, own = start, 0.0, 0.0, 0.0
    for n in range(len(stages)):
        stage = stages[n]
        states[n] = state = stage.retention * state + stage.drift + stage.up_gain * load[n]
        held = weight[n] * state_cost(stage, soft, n, state)
        beyond += breach(stage, state)
        cost += held + load_cost(terms, n, load[n])
        own += held + weight[n] * meter_cost(meter[n], load[n])
    return beyond, cost, own
