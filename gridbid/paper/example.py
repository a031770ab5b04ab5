"""The paper's numerical example. docs/paper.md lists the values that it leaves open."""

from typing import Any

import numpy as np

from gridbid.scenario.document import Table

PERIODS = 24
ROOMS = SUPPLIERS = 5
MID_COMFORT = 22.5


def market(
    seed: int,
    a: float = 1.0,
    rooms: list[float] | None = None,
    suppliers: list[float] | None = None,
) -> Table:
    """One draw of the parameters. `rooms` and `suppliers` list equally likely W and V."""
    rng = np.random.default_rng(seed)
    outcomes = [(w, v) for w in rooms or [0.0] for v in suppliers or [0.0]]
    states = [f"outcome-{number}" for number in range(len(outcomes))]

    def noise(column: int, level: float) -> Any:
        levels = {state: level + pair[column] for state, pair in zip(states, outcomes, strict=True)}
        return {"by_state": levels} if len(states) > 1 else level

    holding = (a - 1) * MID_COMFORT + 1
    agents: list[Table] = []
    for number in range(ROOMS):
        comfort = [rng.uniform(20, 21), rng.uniform(24, 25)]
        agents.append(
            {
                "name": f"room-{number}",
                "kind": "thermal_load",
                "retention": a,
                "heat_gain": noise(0, 1.0),
                "cooling": 1,
                "max_power": 3 + 28.5 * (a - 1),
                "comfort": comfort,
                "utility": 2,
                "initial_temperature": sum(comfort) / 2 + rng.uniform(-0.5, 0.5),
            }
        )
    for number in range(SUPPLIERS):
        agents.append(
            {
                "name": f"supplier-{number}",
                "kind": "generator",
                "retention": a,
                "disturbance": noise(1, 0.0),
                "initial_power": holding,
                "ramp_up": rng.uniform(0.5, 1.5),
                "cost_quadratic": rng.uniform(0.9, 1.1),
                "cost_linear": rng.uniform(0.1, 0.3),
                "cost_fixed": rng.uniform(0.5, 1),
                "ramp_cost": rng.uniform(0.1, 0.5),
            }
        )
    document: Table = {"market": {"periods": PERIODS}, "agents": agents}
    if len(states) > 1:
        even = [[1 / len(states)] * len(states)] * len(states)
        document["uncertainty"] = {
            "states": states,
            "transition": even,
            "initial": states[seed % len(states)],
        }
    return document


def stochastic(seed: int) -> Table:
    """With two values of W drawn from [-0.5, 0.5], and two of V from [-0.2, 0.2]."""
    rng = np.random.default_rng([seed, 1])
    return market(seed, 1.0, rng.uniform(-0.5, 0.5, 2).tolist(), rng.uniform(-0.2, 0.2, 2).tolist())
