"""Seeded markets with enough like plants and loads at each bus to form pools."""

import numpy as np

CHAIN = {"states": ["a", "b"], "transition": [[0.6, 0.4], [0.3, 0.7]], "initial": "a"}


def plant(rng, periods, uncertain):
    most, cost = float(rng.uniform(5, 30)), float(rng.choice([20, 35, rng.uniform(-10, 80)]))
    fields = {"kind": "generator", "max_power": most, "cost_linear": cost}
    match rng.integers(8):
        case 0:
            fields["cost_quadratic"] = float(10 ** rng.uniform(-9, 0))
        case 1:
            powers = np.sort(rng.uniform(0, 1.2 * most, 4))
            costs = np.cumsum(np.diff(powers, prepend=0) * np.sort(rng.uniform(0, 30, 4)))
            fields["cost_curve"] = np.column_stack([powers, costs]).tolist()
            fields["cost_quadratic"] = float(rng.choice([0, 0.2]))
        case 2:
            fields |= {"min_power": most / 5, "cost_fixed": 7.0}
        case 3:
            fields["cost_linear"] = rng.uniform(5, 70, periods).tolist()
            fields["max_power"] = (most * rng.integers(0, 2, periods)).tolist()
        case 4:
            available = rng.uniform(0, most, periods).tolist()
            if uncertain:
                available = {"by_state": {"a": available, "b": most / 3}}
            return {"kind": "renewable", "available": available}
        case 5:
            fields["ramp_up"] = most / 3  # It cannot join a pool.
    return fields | {"emissions": float(rng.choice([0, 0.4, 0.9]))}


def load(rng, periods):
    fields = {"kind": "load", "demand": rng.uniform(8, 20, periods).tolist()}
    firm = {"demand": rng.uniform(0, 3, periods).tolist()}
    elastic = {"elasticity": -0.3, "reference_price": 40.0}
    return fields | [firm, elastic, {"value": float(rng.uniform(30, 300))}][rng.integers(3)]


def pooled_market(seed, *, uncertain=False, network=True):
    rng = np.random.default_rng(seed)
    periods, buses = int(rng.integers(2, 5 if uncertain else 9)), ["n", "s"][: 1 + seed % 2]
    market, agents = {"market": {"periods": periods}}, []
    for bus in buses if network else buses[:1]:
        own = [plant(rng, periods, uncertain) for _ in range(rng.integers(22, 32))]
        own += [load(rng, periods) for _ in range(rng.integers(8, 20))]
        own.append({"kind": "generator", "cost_linear": 500.0})
        own.append({"kind": "grid", "price": -50.0, "max_import": 0, "max_export": 200})
        store = {"max_power": 25, "capacity": 50, "initial_energy": 20, "charge_efficiency": 0.9}
        own += [{"kind": "battery", **store}] * int(rng.integers(2))
        agents += [each | ({"bus": bus} if network and len(buses) > 1 else {}) for each in own]
    if network and len(buses) > 1:
        line = {"name": "ns", "from_bus": "n", "to_bus": "s", "reactance": 0.1, "limit": 15}
        market["network"] = {"buses": buses, "lines": [line]}
    if seed % 3 == 0:
        market["emissions"] = {"price": 25}
    if uncertain:
        market["uncertainty"] = CHAIN
    order = rng.permutation(len(agents))
    return market | {"agents": [agents[k] | {"name": f"agent {k}"} for k in order]}
