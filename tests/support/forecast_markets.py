"""Seeded markets of several days with forecast errors, and an audit of their units."""

from itertools import groupby

import numpy as np

from support.product_markets import offers
from support.random_markets import KINDS, device, maybe
from support.unit_markets import on_buses, unit


def erring(rng, periods, low, high, error):
    forecast = rng.uniform(low, high, periods)
    actual = forecast * rng.uniform(1 - error, 1 + error, periods)
    return {"forecast": forecast.tolist(), "actual": actual.tolist()}


def forecast_market(seed, *, units=3, error=0.4):
    """Two or three days in long steps. A valued load and a sink let every period balance."""
    rng = np.random.default_rng([seed, 15])
    step, span = [(240, 1), (120, 2), (360, 1), (120, 3)][rng.integers(4)]
    periods = span * int(rng.integers(1440 // (step * span) + 2, 3 * 1440 // (step * span) + 1))
    clock = {"periods": periods, "step_minutes": float(step)}
    size, price = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(0, 2)
    total = size * max(units, 1)
    agents = [unit(rng, clock, size * rng.uniform(0.6, 1), price, f"u{k}") for k in range(units)]
    for agent in agents:
        agent["commitment"]["quick_start"] = maybe(rng, 0.6)
    demand = erring(rng, periods, 0.3 * total, 0.7 * total, error)
    wind = erring(rng, periods, 0, 0.3 * total, min(2 * error, 1))
    plant = {"kind": "generator", "max_power": (0.1 if units else 1) * total}
    agents += [
        {"name": "city", "kind": "load", "demand": demand, "value": 40 * price},
        {"name": "wind", "kind": "renewable", "available": wind},
        plant | {"name": "plant", "cost_linear": 2 * price, "cost_quadratic": price / total},
    ]
    # A device's windows may not share a day-ahead step.
    kinds = [kind for kind in KINDS if span == 1 or kind not in ("ev", "deferrable_load")]
    for name in ["other", "more"][: rng.integers(3)]:
        kind = "battery" if maybe(rng, 0.4) else str(rng.choice(kinds))
        agents.append(device(rng, clock, kind, 0.03 * total, price, name))
    settings = {"mode": "two-settlement", "day_ahead_step_minutes": float(step * span)}
    settings |= {"lookahead": int(rng.integers(1, 5))}
    settings |= {"day_ahead_hours": float(rng.choice([24, 36, 48]))}
    market = {"market": clock | settings, "agents": agents}
    if units and maybe(rng, 0.3):
        market["market"]["pricing"] = "convex-hull"
    if maybe(rng, 0.4):
        needed = erring(rng, periods, 0, 0.05 * total, error)
        market["reserves"] = [{"name": "up", "requirement": needed, "shortage_cost": 5 * price}]
        for agent in agents:
            if agent["kind"] == "generator":
                agent["reserves"] = offers(rng, market["reserves"], size, price)
    market = on_buses(rng, market, total) if maybe(rng, 0.5) else market
    last_resorts = {
        "sink": {"min_power": -2 * total, "max_power": 0, "cost_linear": -10 * price},
        "import": {"max_power": total, "cost_linear": 100 * price},
    }
    for bus in market.get("network", {}).get("buses", [None]):
        for name, fields in last_resorts.items():
            place = {} if bus is None else {"bus": bus}
            market["agents"].append({"name": f"{name} {bus}", "kind": "generator"} | fields | place)
    return market


def audit_unit(fields, on, power, hours):
    """Asserts every rule of one unit's table over a whole run. It shares no code with gridbid."""
    rules, slack = fields["commitment"], 1e-6 * fields["max_power"]
    before = fields.get("initial_power")
    was_on = rules.get("initially_on", bool(before))
    for now, (state, output) in enumerate(zip(on, power, strict=True)):
        least, most = (fields["min_power"], fields["max_power"]) if state else (0, 0)
        assert least - slack <= output <= most + slack, now
        assert state or not rules.get("must_run"), now
        if state and not was_on:
            assert output <= rules.get("startup_power", np.inf) + slack, now
        if was_on and before is not None and state:
            assert output - before <= fields.get("ramp_up", np.inf) * hours + slack, now
            assert before - output <= fields.get("ramp_down", np.inf) * hours + slack, now
        if was_on and before is not None and not state:
            assert before <= rules.get("shutdown_power", np.inf) + slack, now
        was_on, before = state, output
    first = rules.get("initially_on", bool(fields.get("initial_power")))
    lengths = [rules.get("initial_hours", np.inf), *[hours] * len(on)]
    steps = groupby(zip([first, *map(bool, on)], lengths, strict=True), lambda step: step[0])
    spells = [(state, sum(length for _, length in spell)) for state, spell in steps]
    for state, length in spells[:-1]:
        assert length >= rules.get("min_up_hours" if state else "min_down_hours", 0) - 1e-9
