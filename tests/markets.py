"""Seeded random devices and markets, as scenario tables."""

import numpy as np

KINDS = [
    "load",
    "renewable",
    "generator",
    "battery",
    "thermal_load",
    "ev",
    "deferrable_load",
    "grid",
]


def maybe(rng, chance):
    return rng.random() < chance


def series(rng, market, low, high):
    """A number, a list or, in a market with uncertainty, a series by state."""

    def plain():
        if maybe(rng, 0.2):
            return float(rng.uniform(low, high))
        return rng.uniform(low, high, market["periods"]).tolist()

    if market.get("uncertainty") and maybe(rng, 0.6):
        return {"by_state": {state: plain() for state in market["uncertainty"]["states"]}}
    return plain()


def load(rng, market, size, price):
    fields = {"demand": series(rng, market, 0.3 * size, size)}
    if maybe(rng, 0.6):
        fields["value"] = price * float(rng.choice([0.8, 3, 50]))
    return fields


def renewable(rng, market, size, price):
    fields = {"available": series(rng, market, 0.1 * size, size)}
    if maybe(rng, 0.3):
        fields["must_take"] = series(rng, market, 0, 0.1 * size)
    if maybe(rng, 0.5):
        fields["cost_linear"] = price * rng.uniform(-0.3, 0.1)
    return fields


def generator(rng, market, size, price):
    fields = {"cost_linear": price * rng.uniform(0.2, 2), "cost_fixed": price * size * rng.random()}
    if maybe(rng, 0.85):
        fields["max_power"] = size
    if maybe(rng, 0.3):
        fields["min_power"] = size * rng.uniform(0, 0.2)
    if maybe(rng, 0.4):
        fields["cost_quadratic"] = price * rng.uniform(0.01, 1) / (size or 1)
    if size and maybe(rng, 0.4):
        powers = np.linspace(0, size, rng.integers(2, 6))
        slopes = np.sort(rng.uniform(0, price, len(powers) - 1))
        costs = np.concatenate([[0], np.cumsum(slopes * np.diff(powers))])
        fields["cost_curve"] = np.column_stack([powers, costs]).tolist()
    for ramp in ("ramp_up", "ramp_down"):
        if maybe(rng, 0.6):
            fields[ramp] = size * rng.uniform(0.1, 0.6)
    if maybe(rng, 0.6):
        fields["initial_power"] = size * rng.uniform(0.2, 0.8)
    if maybe(rng, 0.2):
        fields["ramp_cost"] = price * rng.uniform(-0.1, 0.3)
    if maybe(rng, 0.2):
        fields["retention"] = rng.uniform(0.8, 1.04)
        fields["disturbance"] = series(rng, market, -0.03 * size, 0.03 * size)
    return fields


def battery(rng, market, size, price):
    capacity = size * float(rng.choice([0, 0.5, 2, 4, 8], p=[0.04, 0.16, 0.3, 0.3, 0.2]))
    share = float(rng.choice([0, 1, rng.random()]))
    fields = {"max_power": size, "capacity": capacity, "initial_energy": share * capacity}
    if maybe(rng, 0.7):
        fields["charge_efficiency"] = rng.uniform(0.8, 1)
        fields["discharge_efficiency"] = rng.uniform(0.8, 1)
    if maybe(rng, 0.5):
        fields["wear_cost"] = price * rng.uniform(0, 0.1)
    if maybe(rng, 0.3):
        fields["final_energy"] = min(capacity, share * capacity * rng.random() + 0.1 * size)
    if maybe(rng, 0.2):
        fields["self_discharge"] = rng.uniform(0, 0.01)
    if maybe(rng, 0.2):
        fields["inflow"] = series(rng, market, 0, 1.5 * size)
    if maybe(rng, 0.2):
        fields["max_charge"] = size * rng.uniform(0.6, 1.5)
    return fields


def windows(rng, market):
    """Starts, ends and hours of up to three windows, which may touch."""
    starts, ends, at = [], [], 0
    while at < market["periods"] and (not starts or (len(starts) < 3 and maybe(rng, 0.6))):
        starts.append(int(rng.integers(at, market["periods"])))
        at = int(rng.integers(starts[-1], market["periods"])) + 1
        ends.append(at)
    return starts, ends, (np.array(ends) - starts) * market["step_minutes"] / 60


def ev(rng, market, size, price):
    arrive, depart, hours = windows(rng, market)
    comes_with = 6 * size * rng.random(len(hours))
    due = np.minimum(comes_with + hours * size * rng.uniform(-0.2, 0.9, len(hours)), 6 * size)
    return {
        "max_power": size,
        "max_discharge": size * float(rng.choice([0, 0.5, 1])),
        "capacity": 6 * size,
        "arrive": arrive,
        "depart": depart,
        "arrival_energy": comes_with.tolist(),
        "departure_energy": np.maximum(due, 0).tolist(),
        "charge_efficiency": rng.uniform(0.9, 1),
        "wear_cost": price * rng.uniform(0, 0.1),
    }


def deferrable_load(rng, market, size, price):
    start, end, hours = windows(rng, market)
    energy = hours * size * rng.choice([0.1, 0.5, 1], len(hours))
    return {"max_power": size, "start": start, "end": end, "energy": energy.tolist()}


def grid(rng, market, size, price):
    fields = {"price": series(rng, market, 0.5 * price, 2 * price), "max_import": size}
    if maybe(rng, 0.7):
        fields["max_export"] = series(rng, market, 0, size)
    if maybe(rng, 0.5):
        fields["export_price"] = series(rng, market, -0.2 * price, 0.5 * price)
    return fields


def thermal_load(rng, market, size, price):
    retention = float(rng.choice([1, 0, rng.uniform(0.7, 1), 1.02], p=[0.3, 0.05, 0.6, 0.05]))
    sign = float(rng.choice([1, -1, 0], p=[0.6, 0.35, 0.05]))
    holding = 22 * (1 - retention)
    return {
        "heat_gain": series(rng, market, holding + 0.2 * sign, holding + sign + 0.01)
        if sign >= 0
        else series(rng, market, holding - 1, holding - 0.2),
        "cooling": sign * rng.uniform(0.8, 3) / (size or 1),
        "max_power": size,
        "comfort": [20, 24],
        "initial_temperature": rng.uniform(19, 25),
        "retention": retention,
        "discomfort_cost": price
        * size
        * float(rng.choice([0, 0.02, 0.2, 2], p=[0.04, *[0.32] * 3])),
        "utility": price * size * rng.uniform(0, 0.2),
    }


def device(rng, market, kind, size, price, name="device"):
    return {"name": name, "kind": kind, **globals()[kind](rng, market, size, price)}


def clock(rng, *, uncertain):
    """A market's public part: a short tree, or a chain of up to two days."""
    market = {
        "periods": int(rng.integers(1, 6) if uncertain else rng.choice([1, 2, 6, 12, 24, 24, 48])),
        "step_minutes": int(rng.choice([15, 30, 60, 60, 120])),
    }
    if uncertain:
        count = int(rng.integers(2, 4))
        rows = rng.uniform(0.05, 1, (count, count))
        if maybe(rng, 0.3):
            rows[0, -1] = 0
        market["uncertainty"] = {
            "states": ["a", "b", "c"][:count],
            "transition": (rows / rows.sum(axis=1, keepdims=True)).tolist(),
            "initial": "a",
        }
    return market


def random_market(seed, *, uncertain=False, backstop=True):
    """A market in arbitrary units. With `backstop`, dear last resorts make sure it can balance."""
    rng = np.random.default_rng(seed)
    market = clock(rng, uncertain=uncertain)
    price, power = 10 ** rng.uniform(-2, 4), 10 ** rng.uniform(-2, 4)
    kinds = ["load", "generator", *rng.choice(KINDS, rng.integers(0, 20)).tolist()]
    sizes = power * 10 ** rng.uniform(-1.5, 0, len(kinds))
    sizes[0] = power
    agents = [
        device(rng, market, kind, float(size), price, f"{kind}-{index}")
        for index, (kind, size) in enumerate(zip(kinds, sizes, strict=True))
    ]
    if backstop:
        total = 2 * float(sizes.sum())
        dear = {"cost_linear": price * float(rng.choice([3, 30, 1000]))}
        if maybe(rng, 0.7):
            dear["max_power"] = total
        sink = {"min_power": -total, "max_power": 0, "cost_linear": -price * rng.uniform(0.5, 5)}
        agents.append({"name": "backstop", "kind": "generator", **dear})
        agents.append({"name": "sink", "kind": "generator", **sink})
    uncertainty = market.pop("uncertainty", None)
    return {"market": market, "agents": agents} | (
        {"uncertainty": uncertainty} if uncertain else {}
    )
