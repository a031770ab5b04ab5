"""Seeded random markets with reserves, emissions and cyclic stores."""

import numpy as np

from support import in_process
from support.random_markets import maybe, on_network, random_market, series


def offers(rng, reserves, size, price):
    listed = {}
    for reserve in reserves:
        if maybe(rng, 0.6):
            listed[reserve["name"]] = offer = {}
            if maybe(rng, 0.6):
                offer["max"] = size * rng.uniform(0.05, 0.6)
            if maybe(rng, 0.7):
                offer["cost"] = price * rng.uniform(0, 0.3)
    return listed


def add_reserves(rng, market, price):
    """The backstop and the sink can hold any hard requirement, at a high cost."""
    *agents, backstop, sink = market["agents"]
    clock = market["market"] | {"uncertainty": market.get("uncertainty")}
    total, reserves = -sink["min_power"] / 2, []
    for index in range(rng.integers(1, 4)):
        reserve = {"name": f"r{index}", "direction": str(rng.choice(["up", "up", "down"]))}
        reserve["requirement"] = series(rng, clock, 0.01 * total, 0.15 * total)
        if maybe(rng, 0.5):
            reserve["duration_minutes"] = float(rng.choice([10, 30, 240]))
        if maybe(rng, 0.5):
            reserve["shortage_cost"] = price * float(rng.choice([0.2, 2, 20]))
        else:
            last = backstop if reserve["direction"] == "up" else sink
            last.setdefault("reserves", {})[reserve["name"]] = {"cost": price * rng.uniform(1, 5)}
        reserves.append(reserve)
    for agent in agents:
        size = agent.get("max_power", total / len(agents))
        if agent["kind"] in ("generator", "renewable", "battery"):
            agent["reserves"] = offers(rng, reserves, size, price)
        elif agent["kind"] == "load" and "value" in agent:
            upward = [reserve for reserve in reserves if reserve["direction"] == "up"]
            agent["reserves"] = offers(rng, upward, size, price)
    market["reserves"] = reserves


def emitted(market):
    """The expected emissions of a market that has a price on them."""
    _, entry = next(in_process.auctions(in_process.scenario(market)))
    return float((entry.emissions.reshape(-1, len(entry.slots)) @ entry.slots.weight).sum())


def product_market(seed):
    """A third each are chains, trees and networks. A cap binds, and can be met."""
    rng = np.random.default_rng([seed, 3])
    market = random_market(seed, uncertain=seed % 3 == 1)
    price, unit = abs(market["agents"][-1]["cost_linear"]) / 2, 10 ** rng.uniform(-3, 3)
    for agent in market["agents"][:-2]:
        if agent["kind"] == "generator":
            agent["emissions"] = unit * rng.uniform(0.1, 1)
        elif agent["kind"] == "battery" and maybe(rng, 0.3):
            agent |= {"cyclic": True, "initial_energy": None, "final_energy": None}
        elif agent["kind"] == "battery" and maybe(rng, 0.3):
            agent["final_value"] = price * rng.uniform(0, 1.5)
    with_reserves = maybe(rng, 0.75)
    if with_reserves:
        add_reserves(rng, market, price)
    if seed % 3 == 2:
        market = on_network(market, seed)
    if maybe(rng, 0.4) or not with_reserves:
        return capped(market, 3 * price / unit)
    return market | {"emissions": {"price": rng.random() * price / unit}}


def capped(market, high_price):
    """With a cap halfway between what it emits for free and at that price."""
    ends = [emitted(market | {"emissions": {"price": price}}) for price in (0, high_price)]
    return market | {"emissions": {"cap": float(np.mean(ends)) * (1 + 1e-4)}}


def strictly_convex(seed):
    """A capped market with one optimal dispatch: a load, and plants with quadratic costs."""
    rng = np.random.default_rng([seed, 4])
    periods, count = int(rng.integers(2, 25)), int(rng.integers(3, 9))
    demand = rng.uniform(30, 60, periods) * count
    agents = [{"name": "load", "kind": "load", "demand": demand.tolist()}]
    for k in range(count):
        costs = {"cost_linear": rng.uniform(10, 40), "cost_quadratic": rng.uniform(0.05, 0.5)}
        limits = {"max_power": 120, "ramp_up": 45, "ramp_down": 45}
        offer = {"spin": {"max": 20, "cost": rng.uniform(0, 5)}}
        plant = {"name": f"plant {k}", "kind": "generator", "emissions": k / count}
        agents.append(plant | costs | limits | {"reserves": offer})
    reserves = [{"name": "spin", "requirement": 5 * count}]
    return capped({"market": {"periods": periods}, "reserves": reserves, "agents": agents}, 100)
