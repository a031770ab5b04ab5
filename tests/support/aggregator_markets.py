"""Seeded markets whose agents are dealt among nested aggregators."""

import numpy as np

from support.random_markets import maybe, on_network, random_market, series


def flat_market(seed):
    """Every fourth has a public chain, and every fifth is on a network."""
    market = random_market(seed, uncertain=seed % 4 == 3)
    return on_network(market, seed) if seed % 5 == 4 else market


def with_aggregators(market, seed):
    """At each bus, up to four, of which each but the first is usually inside an earlier one."""
    rng, tables = np.random.default_rng([seed, 4]), []
    for bus in dict.fromkeys(agent.get("bus") for agent in market["agents"]):
        here = [agent["name"] for agent in market["agents"] if agent.get("bus") == bus]
        names = [name for name in here if not name.startswith(("sink", "backstop"))]
        names = rng.permutation(names).tolist()
        own = []
        for number in range(min(int(rng.integers(2, 5)), len(names))):
            table = {"name": f"aggregator {bus} {number}", "members": [names.pop()]}
            if number == 1 or (number and maybe(rng, 0.7)):
                own[rng.integers(number)]["members"].append(table["name"])
            own.append(table)
        for name in names:
            if maybe(rng, 0.85):
                own[rng.integers(len(own))]["members"].append(name)
        tables += own
    return market | {"aggregators": tables}


def with_limits(market, seed):
    """Most aggregators get limits, and dear last resorts with which their members can keep them."""
    rng, market = np.random.default_rng([seed, 5]), with_aggregators(market, seed)
    clock = market["market"] | {"uncertainty": market.get("uncertainty")}
    agents, by_name = [*market["agents"]], {agent["name"]: agent for agent in market["agents"]}
    backstop, sink = agents[-2:]
    size = -sink["min_power"] / 2
    for number, table in enumerate(market["aggregators"]):
        if number and maybe(rng, 0.25):
            continue
        first = by_name[table["members"][0]]
        place = {"bus": first["bus"]} if "bus" in first else {}
        for field, resort in (("max_import", backstop), ("max_export", sink)):
            if field == "max_import" or maybe(rng, 0.7):
                most = size * 10 ** rng.uniform(-2.5, -0.7)
                table[field] = series(rng, clock, 0.5 * most, most)
                own = {"name": f"{field} of {number}", "cost_linear": 1.5 * resort["cost_linear"]}
                agents.append(resort | own | place)
                table["members"].append(own["name"])
    return market | {"agents": agents}


def street(periods=2, max_import=25, **settings):
    """A plant at 20, and behind an aggregator some homes and an engine that costs u^2."""
    limit = {} if max_import is None else {"max_import": max_import}
    return {
        "market": {"periods": periods, **settings},
        "aggregators": [{"name": "street", "members": ["homes", "engine"], **limit}],
        "agents": [
            {"name": "plant", "kind": "generator", "max_power": 100, "cost_linear": 20},
            {"name": "homes", "kind": "load", "demand": [20, 40] * (periods // 2)},
            {"name": "engine", "kind": "generator", "max_power": 50, "cost_quadratic": 1},
        ],
    }
