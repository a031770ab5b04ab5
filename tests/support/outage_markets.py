"""Seeded rolling markets whose units have planned outages, trips and derates."""

import math

import numpy as np

from support.product_markets import offers
from support.random_markets import device, maybe
from support.unit_markets import on_buses, unit

MODES = ("lookahead", "greedy", "two-settlement")


def _periods_to_stop(fields, hours):
    """Enough for a unit that begins on to serve its minimum time and to ramp right down."""
    if not fields["commitment"]["initially_on"]:
        return 0
    ramp = fields["max_power"] / (fields.get("ramp_down", math.inf) * hours)
    return math.ceil(max(ramp, fields["commitment"].get("min_up_hours", 0) / hours)) + 1


def _cut(rng, limits, fields, first):
    """Lowers a few of the limits, from the period `first` on: to 0, below the minimum or above."""
    least, most = fields["min_power"], fields["max_power"]
    level = rng.choice([0, 0, least * rng.random(), rng.uniform(least, most)])
    span = slice(first, first + int(rng.choice([1, 1, 2, 3, 6, 99])))
    limits[span] = np.minimum(limits[span], level)


def with_outages(rng, fields, clock):
    periods, hours = clock["periods"], clock["step_minutes"] / 60
    rules, forecast = fields["commitment"], np.full(periods, fields["max_power"])
    for _ in range(rng.integers(3)):
        earliest = _periods_to_stop(fields, hours)
        _cut(rng, forecast, fields, int(rng.integers(earliest, max(periods, earliest + 1))))
    if fields["min_power"] and maybe(rng, 0.1):
        forecast[: rng.choice([2, periods])] = 0
    actual = forecast.copy()
    for _ in range(rng.integers(3)):
        _cut(rng, actual, fields, int(rng.integers(periods)))
    if maybe(rng, 0.2):  # A repair ends early, or an outage is put off.
        actual[rng.integers(periods)] = fields["max_power"]
    if maybe(rng, 0.2):
        rules |= {"forced_outage_rate": 0.25, "repair_hours": 3 * hours}
    rules["must_run"] = rules["initially_on"] and maybe(rng, 0.3)
    rules["quick_start"] = maybe(rng, 0.6)
    return fields | {"max_power": {"forecast": forecast.tolist(), "actual": actual.tolist()}}


def _settings(rng, mode, step):
    if mode == "greedy":
        return {}
    settings = {"lookahead": int(rng.integers(1, 4))}
    if mode == "lookahead":
        return settings | {"tail": int(rng.integers(3))}
    span = 1 if step == 360 else int(rng.choice([1, 2, 3]))
    hours = float(rng.choice([24, 36]))
    return settings | {"day_ahead_step_minutes": step * span, "day_ahead_hours": hours}


def outage_market(seed):
    """Load can be shed or a backstop can serve it, and a sink takes any surplus."""
    rng, mode = np.random.default_rng([seed, 22]), MODES[seed % 3]
    step = float(rng.choice([120, 240, 360] if mode == "two-settlement" else [30, 60]))
    clock = {"periods": int(rng.choice([12, 18])), "step_minutes": step}
    size, price = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(0, 2)
    sizes = size * rng.uniform(0.5, 1, rng.integers(2, 4))
    total, units = float(sizes.sum()), []
    for k, each in enumerate(sizes.tolist()):
        units.append(with_outages(rng, unit(rng, clock, each, price, f"u{k}"), clock))
    demand = rng.uniform(0.4 * total, 0.9 * total, clock["periods"]).tolist()
    sheds = maybe(rng, 0.5)
    city = {"name": "city", "kind": "load", "demand": demand}
    agents = [*units, city | ({"value": 40 * price} if sheds else {})]
    if maybe(rng, 0.25):
        agents.append(device(rng, clock, "battery", 0.05 * total, price, "store"))
    settings = {"mode": mode, "seed": seed, **_settings(rng, mode, step)}
    settings |= {"pricing": "convex-hull"} if maybe(rng, 0.25) else {}
    market = {"market": clock | settings, "agents": agents}
    if maybe(rng, 0.4):
        needs = {"requirement": 0.1 * total, "shortage_cost": 5 * price}
        market["reserves"] = [
            {"name": "spin"} | needs,
            {"name": "stand", "spinning": False} | needs,
        ]
        for agent in units:
            agent["reserves"] = offers(rng, market["reserves"], size, price)
    market = on_buses(rng, market, total) if maybe(rng, 0.25) else market
    others = {"sink": {"min_power": -2 * total, "max_power": 0, "cost_linear": -3 * price}}
    if not sheds or len(agents) > len(units) + 1:
        others["backstop"] = {"max_power": 2 * total, "cost_linear": 20 * price}
    for bus in market.get("network", {}).get("buses", [None]):
        for name, fields in others.items():
            place = {} if bus is None else {"bus": bus}
            market["agents"].append({"name": f"{name} {bus}", "kind": "generator"} | fields | place)
    return market
