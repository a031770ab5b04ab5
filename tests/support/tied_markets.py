"""Seeded linear markets that are full of ties, and each price's range by linear programming.

Capacities and limits are multiples of ten, so demand often fills a plant or a line exactly.
"""

import numpy as np
from scipy.optimize import linprog

PERIODS = 4
RING = (3, [(0, 1), (1, 2), (0, 2)])
# Buses and lines: one bus, two islands, a chain, a ring, and a pair of buses beside an island.
GRIDS = ((1, []), (2, []), (3, [(0, 1), (1, 2)]), RING, (3, [(0, 1)]))


def tied_market(seed):
    """Offers may be zero, negative or a hair apart, in any units of power and money."""
    rng = np.random.default_rng([seed, 22])
    (count, ends), agents = GRIDS[seed % len(GRIDS)], []
    power, price = 10.0 ** rng.choice([0, 0, -3, 3], 2)
    for bus in range(count):
        sizes = 10 * rng.integers(1, 6, rng.integers(2, 6))
        offers = np.sort(rng.uniform(-30, 120, len(sizes)).round(1))
        offers[0] *= rng.random() < 0.8
        for plant in range(1, len(sizes)):
            if rng.random() < 0.4:
                offers[plant] = offers[plant - 1] * (1 + rng.choice([5e-3, 1e-3, 1e-4]))
        for plant, (size, offer) in enumerate(zip(sizes, offers, strict=True)):
            fields = {"max_power": size * power, "cost_linear": offer * price}
            agents.append({"name": f"{bus}-{plant}", "kind": "generator", "bus": str(bus)} | fields)
        steps = np.append(0, np.cumsum(sizes[np.argsort(offers)]))
        demand = rng.choice(steps, PERIODS) + rng.choice([0, 0, 5, 10], PERIODS)
        fields = {"demand": (demand * power).tolist(), "value": 1000 * price}
        agents.append({"name": f"load-{bus}", "kind": "load", "bus": str(bus)} | fields)
    lines = [
        {"name": f"{a}{b}", "from_bus": str(a), "to_bus": str(b), "reactance": 0.1}
        | {"limit": 10 * rng.integers(1, 4) * power}
        for a, b in ends
    ]
    network = {"buses": [str(bus) for bus in range(count)], "lines": lines}
    if count == 1:
        agents = [{key: agent[key] for key in agent if key != "bus"} for agent in agents]
    market = {"market": {"periods": PERIODS}, "agents": agents}
    return market | ({"network": network} if count > 1 else {})


def price_ranges(market):
    """The least and the greatest optimal price, each by bus and period.

    They are the slopes of the least cost as a bus's demand falls and rises by a little.
    """
    network = market.get("network", {"buses": ["0"], "lines": []})
    agents, lines, buses = market["agents"], network["lines"], len(network["buses"])
    unit = min(agent["max_power"] for agent in agents if "max_power" in agent)
    money = agents[-1]["value"] / 1000
    cost = [agent.get("cost_linear", agent.get("value")) / money for agent in agents]
    # The columns are each agent's supply or shed load, the flows and the angles.
    first_angle = len(agents) + len(lines)
    rows = np.zeros((buses + len(lines), first_angle + buses))
    rows[[int(agent.get("bus", 0)) for agent in agents], range(len(agents))] = 1
    for k, line in enumerate(lines):
        a, b = int(line["from_bus"]), int(line["to_bus"])
        rows[[a, b, buses + k], len(agents) + k] = -1, 1, 1
        rows[buses + k, [first_angle + a, first_angle + b]] = -1, 1
    cost += [0] * (len(lines) + buses)
    others = [(-line["limit"] / unit, line["limit"] / unit) for line in lines]
    others += [(None, None)] * buses
    ends, step = np.zeros((2, buses, PERIODS)), 1e-2
    for period in range(PERIODS):
        most = [a["max_power"] if "max_power" in a else a["demand"][period] for a in agents]
        bounds = [(0, limit / unit) for limit in most] + others
        demand = np.zeros(len(rows))
        demand[:buses] = [a["demand"][period] / unit for a in agents if "demand" in a]
        least = linprog(cost, A_eq=rows, b_eq=demand, bounds=bounds).fun
        for side, way in enumerate((-step, step)):
            for bus in range(buses):
                moved = demand + way * (np.arange(len(rows)) == bus)
                found = linprog(cost, A_eq=rows, b_eq=moved, bounds=bounds)
                ends[side, bus, period] = (
                    (found.fun - least) / way if found.success else way * np.inf
                )
    return ends * money
