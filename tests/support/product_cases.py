"""Small markets with reserves and emissions, whose answers can be worked out on paper."""

import sys
import tomllib

from support import EXAMPLES

# An agent of today that claims no feature, as one in another language might.
LACKING = [
    sys.executable,
    "-c",
    "import runpy, protocol.versions as v; v.FEATURES.clear(); "
    "runpy.run_module('gridbid', {}, '__main__')",
]


def example(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text())


def hard_reserve():
    """`example:reserves`, whose plants then have room for only 20 of the 30 in period 2."""
    market = example("reserves")
    del market["reserves"][0]["shortage_cost"]
    return market


def with_both(periods=4, **market):
    """Costs are strictly convex, the reserves bind, and emissions have a price."""
    plant = {"kind": "generator", "max_power": 20, "cost_quadratic": 0.5}
    offers = {"spin": {"max": 4, "cost": 1}, "down": {"cost": 0.5}}
    return {
        "market": {"periods": periods, **market},
        "reserves": [
            {"name": "spin", "requirement": 7, "shortage_cost": 50},
            {"name": "down", "direction": "down", "requirement": 2},
        ],
        "emissions": {"price": 3},
        "agents": [
            {"name": "load", "kind": "load", "demand": [20 + 5 * (t % 4) for t in range(periods)]},
            plant | {"name": "coal", "ramp_up": 6, "emissions": 1.0, "reserves": offers},
            plant | {"name": "gas", "cost_linear": 6, "emissions": 0.4, "reserves": {"spin": {}}},
        ],
    }


def uncertain(market):
    """Demand and the first requirement follow a public chain."""
    chain = {"states": ["low", "high"], "transition": [[0.6, 0.4], [0.3, 0.7]], "initial": "low"}
    market["agents"][0]["demand"] = {"by_state": {"low": 22, "high": 30}}
    market["reserves"][0]["requirement"] = {"by_state": {"low": 5, "high": 9}}
    return market | {"uncertainty": chain}
