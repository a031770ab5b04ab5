"""Seeded markets of sites, with every kind of device, limit and charge."""

import numpy as np

from support import heat_pumps
from support.random_markets import KINDS, clock, device, maybe, on_network, series


def _device(rng, market, size, price):
    kind = str(rng.choice([*KINDS, "battery", "room"]))
    if kind == "room":
        fields = heat_pumps.heat_pump(rng, market)
        for key, factor in (("max_power", size / 4), ("heating", 4 / size), ("cooling", 4 / size)):
            if key in fields:
                fields[key] = {"uniform": [factor, 1.2 * factor], "of": fields[key]}
        for key in fields.keys() & {"discomfort_cost", "violation_cost"}:
            fields[key] *= price * size
    else:
        fields = device(rng, market, kind, size * rng.uniform(0.2, 1), price)
    del fields["name"]
    if kind == "generator":
        fields.setdefault("max_power", size)
    for key in fields.keys() & {"demand", "available", "capacity", "price"}:
        fields[key] = {"uniform": [1, 1.5], "of": fields[key]}
    return fields


def site(rng, market, name, size, price, *, retail):
    """Its limits often bind, and now and then it cannot keep them."""
    devices = [_device(rng, market, size, price) for _ in range(rng.integers(1, 6))]
    fields = {"name": name, "kind": "site", "devices": devices}
    if maybe(rng, 0.5):
        fields["count"] = int(rng.integers(2, 5))
    firm = ("thermal_load", "ev", "deferrable_load", "load")
    draws = 0.1 + sum(each["kind"] in firm for each in devices)
    if maybe(rng, 0.7):
        fields["max_import"] = series(rng, market, 0.85 * size * draws, 1.3 * size * draws)
    if maybe(rng, 0.7):
        spills = any(each["kind"] == "generator" for each in devices)
        fields["max_export"] = size * (rng.uniform(0.15, 0.5) + spills)
    if maybe(rng, 0.7):
        fields["import_charge"] = series(rng, market, 0.2 * price, price)
        if maybe(rng, 0.6):
            fields["export_charge"] = price * rng.uniform(-0.2, 0.2)
    if maybe(rng, 0.5):
        fields["peak_charge"] = {"choice": [0, price / 2, 3 * price, 20 * price]}
    if retail:
        fields["retail_price"] = series(rng, market, price, 3 * price)
        if maybe(rng, 0.7):
            fields["retail_export_price"] = price * rng.uniform(0, 1)
    return fields


def market_of_sites(seed):
    """In arbitrary units. Some are on a tree of states, some on a grid, and some span months."""
    rng = np.random.default_rng([seed, 281])
    market = clock(rng, uncertain=seed % 5 == 0)
    price, size = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-3, 3)
    agents = [
        site(rng, market, f"site-{k}", size, price, retail=maybe(rng, 0.2))
        for k in range(rng.integers(1, 5))
    ]
    total = 10 * size * sum(each.get("count", 1) for each in agents)
    supply = {"min_power": -total, "max_power": total, "cost_linear": price * rng.uniform(-0.3, 1)}
    agents += [
        {"name": "supply", "kind": "generator", "cost_quadratic": 5 * price / total} | supply,
        {"name": "town", "kind": "load", "demand": series(rng, market, 0, total / 3)},
        {"name": "backstop", "kind": "generator", "cost_linear": 30 * price},
        {"name": "sink", "kind": "generator", "min_power": -total, "max_power": 0},
    ]
    agents[-1]["cost_linear"] = -2 * price
    if maybe(rng, 0.5):
        market["start"] = "2025-01-31T22:00:00"
    chain = {"uncertainty": market.pop("uncertainty")} if "uncertainty" in market else {}
    document = {"market": market, **chain, "agents": agents}
    if seed % 4 == 1:
        document = on_network(document, seed)
        for agent in (agent for agent in document["agents"] if "count" in agent):
            agent["bus"] = rng.choice(document["network"]["buses"], agent["count"]).tolist()
    return document


def home(market=None, **fields):
    """The case of docs/sites.md: a load of 2, and a job of 6 behind a connection of 6."""
    job = {"kind": "deferrable_load", "max_power": 6, "start": 0, "end": 3, "energy": 6}
    site = {"name": "home", "kind": "site", "max_import": 6, "import_charge": 0.05}
    site["devices"] = [{"kind": "load", "demand": 2}, job]
    grid = {"name": "grid", "kind": "grid", "price": [0.1, 0.2, 0.3]}
    grid |= {"max_import": 99, "max_export": 99}
    return {"market": {"periods": 3, **(market or {})}, "agents": [grid, site | fields]}
