"""Seeded heat pumps that use every field of `thermal_load`, and markets of them."""

import numpy as np

from support.random_markets import clock, maybe, series


def heat_pump(rng, market, name="home", *, soft=None):
    """Its hard limits can always be kept, since it can hold 21 degrees in any weather."""
    side, size = int(rng.choice([1, -1], p=[0.7, 0.3])), rng.uniform(2, 6)
    soft = maybe(rng, 0.5) if soft is None else soft
    fields = {"name": name, "kind": "thermal_load", "max_power": size, "initial_temperature": 21}
    fields["retention"] = rng.uniform(0.9, 0.98)
    fields["outdoor_temperature"] = series(rng, market, *sorted([21 - side * 5, 21 - side * 20]))
    effect = series(rng, market, 1.1 / size, 1.6 / size)
    if soft and maybe(rng, 0.4):  # It works in reverse at times, or not at all.
        effect = (rng.choice([1, 1, -1, 0], market["periods"]) * 1.2 / size).tolist()
    elif maybe(rng, 0.6):
        fields["final_temperature"] = 21 - side * rng.uniform(0, 1)
    fields["heating" if side > 0 else "cooling"] = effect
    if maybe(rng, 0.5):
        fields["cop_curve"] = [[-7, 2], [7, 3.5], [25, 4], [40, 2]]
    else:
        fields["cop"] = series(rng, market, 2, 4)
    if maybe(rng, 0.7):
        fields["setpoint"] = series(rng, market, 18, 24)
    if "setpoint" not in fields or maybe(rng, 0.5):
        fields["comfort"] = [20, 22]
    fields["discomfort_cost"] = float(rng.choice([0, 0.01, 0.2], p=[0.2, 0.5, 0.3]))
    fields["min_temperature"] = series(rng, market, 18, 21)
    if maybe(rng, 0.7):
        fields["max_temperature"] = series(rng, market, 21, 23)
    if soft:
        fields["violation_cost"] = float(rng.choice([0.01, 0.1, 5]))
    return fields


def batch(rng, market, count):
    """A fleet's table, whose numbers and series differ from room to room."""
    fields = heat_pump(rng, market)
    del fields["name"]
    effect = "heating" if "heating" in fields else "cooling"
    fields[effect] = {"uniform": [1, 1.3], "of": fields[effect]}
    fields["min_temperature"] = {"uniform": [0.9, 1], "of": fields["min_temperature"]}
    fields["retention"] = {"uniform": [0.9, 0.98]}
    if "violation_cost" in fields:
        fields["violation_cost"] = {"choice": [0, 0.05, 2]}
    if "cop_curve" in fields:
        fields["cop_curve"][1][1] = {"uniform": [3, 4]}
    return fields | {"count": count}


def market_of_homes(seed, *, uncertain=False):
    rng = np.random.default_rng([seed, 28])
    public = clock(rng, uncertain=uncertain)
    supplier = {"name": "supplier", "kind": "generator", "cost_linear": 0.05}
    supplier["cost_quadratic"] = rng.uniform(0.002, 0.02)
    town = {"name": "town", "kind": "load", "demand": series(rng, public, 1, 15)}
    fleet = {
        "name": "street",
        "kind": "fleet",
        "devices": [batch(rng, public, 3) for _ in range(2)],
    }
    agents = [supplier, town, fleet, *(heat_pump(rng, public, f"home {k}") for k in range(2))]
    chain = {"uncertainty": public.pop("uncertainty")} if "uncertainty" in public else {}
    return {"market": public, **chain, "agents": agents}
