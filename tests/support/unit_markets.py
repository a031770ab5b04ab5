"""Seeded on/off units, and small markets of them."""

import numpy as np

from gridbid.central import planner
from support import in_process
from support.product_markets import offers
from support.random_markets import KINDS, device, maybe, series


def unit(rng, market, size, price, name="unit"):
    """Its initial state always has a way forward."""
    least = size * float(rng.choice([0, 0.3, 0.5, 1], p=[0.1, 0.45, 0.4, 0.05]))
    step = market.get("step_minutes", 60) / 60
    fields = {"name": name, "kind": "generator", "min_power": least, "max_power": size}
    fields["cost_fixed"] = price * size * rng.uniform(0, 0.3)
    fields["cost_linear"] = price * rng.uniform(0.4, 2)
    if maybe(rng, 0.15):
        fields["cost_quadratic"] = price * rng.uniform(0.05, 0.5) / size
    if maybe(rng, 0.4):
        powers = np.linspace(0.2 * size, size, rng.integers(2, 5))
        slopes = np.sort(rng.uniform(0, price, len(powers) - 1))
        costs = np.cumsum([0.1 * price * size, *(slopes * np.diff(powers))])
        fields["cost_curve"] = np.column_stack([powers, costs]).tolist()
    for ramp in ("ramp_up", "ramp_down"):
        if maybe(rng, 0.6):
            fields[ramp] = size * rng.uniform(0.1, 0.7) / step
    start = price * size * step * rng.uniform(0, 1.5)
    rules = {"startup_cost": start, "initially_on": maybe(rng, 0.5)}
    if maybe(rng, 0.4):
        rules["startup_cost"] = [[step, start], [2.5 * step, 1.5 * start], [4 * step, 3 * start]]
    for key in ("min_up_hours", "min_down_hours", "initial_hours"):
        if maybe(rng, 0.7):
            rules[key] = step * float(rng.choice([1, 2, 2.5, 3, 5]))
    for key in ("startup_power", "shutdown_power"):
        if maybe(rng, 0.6):
            rules[key] = least + (size - least) * float(rng.choice([0, 0.4]))
    if maybe(rng, 0.3):
        rules["shutdown_cost"] = start * rng.random()
    if rules["initially_on"] and maybe(rng, 0.8):
        fields["initial_power"] = rng.uniform(least, size)
    if rules["initially_on"] and maybe(rng, 0.1):
        rules["must_run"] = True
    return fields | {"commitment": rules}


def on_buses(rng, market, size):
    count = int(rng.integers(2, 5))
    pairs = [(int(rng.integers(bus)), bus) for bus in range(1, count)]
    pairs += [rng.choice(count, 2, replace=False).tolist() for _ in range(rng.integers(0, 3))]
    network = {"buses": list(range(count)), "lines": [], "links": []}
    for index, (start, end) in enumerate(pairs):
        branch = {"name": f"{index}", "from_bus": start, "to_bus": end}
        limit = size * rng.uniform(0.15, 0.7)
        if maybe(rng, 0.2):
            network["links"].append(branch | {"max_power": limit})
        else:
            network["lines"].append(branch | {"limit": limit, "reactance": rng.uniform(0.02, 0.3)})
    agents = [agent | {"bus": int(rng.integers(count))} for agent in market["agents"]]
    return market | {"network": network, "agents": agents}


def unit_market(seed, periods=None, units=6):
    """Up to 8 periods by default, in any units of measure. Some have no schedule at all."""
    rng = np.random.default_rng([seed, 14])
    clock = {"periods": int(rng.integers(1, 9)), "step_minutes": float(rng.choice([60, 60, 30]))}
    clock["periods"] = periods or clock["periods"]
    size, price = 10 ** rng.uniform(-1, 4), 10 ** rng.uniform(-2, 3)
    sizes = size * rng.uniform(0.3, 1, rng.integers(2, units + 1))
    agents = [unit(rng, clock, each, price, f"unit-{k}") for k, each in enumerate(sizes.tolist())]
    total = float(sizes.sum())
    city = {"name": "city", "kind": "load", "demand": series(rng, clock, 0.4 * total, 0.75 * total)}
    agents.append(city | ({"value": price * float(rng.choice([5, 50]))} if seed % 4 else {}))
    if maybe(rng, 0.4):
        agents.append(device(rng, clock, "battery", 0.1 * total, price, "store"))
    if maybe(rng, 0.4):
        agents.append(device(rng, clock, str(rng.choice(KINDS)), 0.2 * total, price, "other"))
    market = {"market": clock, "agents": agents}
    if maybe(rng, 0.4):
        market["reserves"] = reserves = []
        for name in ["up", "down", "up"][: rng.integers(1, 4)]:
            reserve = {"name": f"r{len(reserves)}", "direction": name}
            reserve["requirement"] = series(rng, clock, 0, 0.06 * total)
            reserves.append(reserve | ({"shortage_cost": 3 * price} if maybe(rng, 0.6) else {}))
        for agent in agents:
            if agent["kind"] in ("generator", "battery"):
                agent["reserves"] = offers(rng, reserves, size, price)
    if maybe(rng, 0.25):
        for agent in agents[: len(sizes)]:
            agent["emissions"] = rng.uniform(0.1, 1)
        hours = clock["periods"] * clock["step_minutes"] / 60
        cap = {"cap": total * hours * rng.uniform(0.25, 0.4)}
        market["emissions"] = cap if maybe(rng, 0.6) else {"price": price * rng.random()}
    return on_buses(rng, market, total) if maybe(rng, 0.3) else market


def matches_a_milp(market):
    best = planner.optimum(in_process.scenario(market, gap=1e-6), 60)
    built = in_process.scenario(market, gap=1e-4)
    outcome, entry = next(in_process.auctions(built))
    if best.status == "infeasible":
        assert outcome.status == "infeasible"
        return
    assert (best.status, outcome.status) == ("optimal", "cleared")
    welfare, tender = (
        in_process.welfare(entry) - in_process.social_cost(built, outcome, entry),
        outcome.commitment,
    )
    size = max(abs(best.welfare), 1e-2 * in_process.turnover(outcome))
    assert abs(welfare - best.welfare) <= 1e-4 * size
    assert tender.gap <= 1e-4
    # Nor is any bound on the way, or the hull's, below a welfare that can be reached.
    assert -max(tender.bound, *tender.trace[1::2]) >= best.welfare - 1e-6 * size
    assert -tender.hull_bound >= best.welfare - 1e-6 * size


def cost_of_schedule(model, tree, on, *pinned):
    """By the unit's cvxpy model. Each of `pinned` is an expression and its values.

    Missing them by 1e-6 costs 0.01, which a solver finds more surely than so thin a band.
    """
    import cvxpy as cp

    from gridbid.central.solver import maximise

    missed = sum(cp.norm1(expression - values) for expression, values in pinned)
    limits = [*model.constraints, model.on == on]
    return -maximise(tree.probability @ model.utility - 1e4 * missed, limits).welfare


def lumpy_market(seed):
    """A few large units under reserves, a cap or both, so that the convex hull is loose."""
    rng = np.random.default_rng([seed, 23])
    periods, step = int(rng.choice([8, 12, 12, 16, 24])), float(rng.choice([60, 120]))
    sizes = np.sort(rng.uniform(150, 500, rng.integers(3, 7)))[::-1].round()
    total, costs = sizes.sum(), np.sort(rng.uniform(15, 80, len(sizes)))
    swing = np.sin(2 * np.pi * (np.arange(periods) / periods + rng.random()))
    demand = total * (0.5 + 0.17 * swing + rng.normal(0, 0.02, periods))
    wind = total * rng.uniform(0.03, 0.1, periods)
    agents = [
        {"name": "city", "kind": "load", "demand": (0.8 * demand).tolist(), "value": 1000},
        {"name": "works", "kind": "load", "demand": (0.2 * demand).tolist(), "value": 3000},
        {"name": "wind", "kind": "renewable", "available": wind.tolist()},
    ]
    reserves = [
        {"name": "spin", "requirement": 0.055 * total, "shortage_cost": 200},
        {"name": "down", "direction": "down", "requirement": 0.02 * total, "shortage_cost": 150},
    ] * (seed % 3 != 1)
    for k, (size, cost) in enumerate(zip(sizes.tolist(), costs.tolist(), strict=True)):
        least = size * rng.uniform(0.2, 0.45)
        rules = {"startup_cost": size * rng.uniform(10, 60)}
        rules |= {f"min_{way}_hours": float(rng.choice([1, 3, 6])) for way in ("up", "down")}
        plant = {"name": f"g{k}", "kind": "generator", "min_power": least, "max_power": size}
        plant |= {"cost_linear": cost, "cost_fixed": size * rng.uniform(1, 3.5)}
        plant |= {"cost_quadratic": 0.1 * cost / size} if maybe(rng, 0.3) else {}
        if maybe(rng, 0.3):
            plant["ramp_up"] = plant["ramp_down"] = size * rng.uniform(0.2, 0.6)
        plant |= {"initial_power": 1.1 * least} if k < len(sizes) / 2 else {}
        plant["reserves"] = {
            each["name"]: {"max": size * rng.uniform(0.1, 0.35), "cost": rng.uniform(1, 7)}
            for each in reserves
            if maybe(rng, 0.65)
        }
        agents.append(plant | {"emissions": 1 - 0.6 * k / len(sizes), "commitment": rules})
    if maybe(rng, 0.3):
        store = {"max_power": 0.05 * total, "capacity": 0.2 * total, "initial_energy": 0.1 * total}
        agents.append({"name": "store", "kind": "battery"} | store)
    market = {"market": {"periods": periods, "step_minutes": step}, "agents": agents}
    market["reserves"] = reserves
    if seed % 3:
        market["emissions"] = {"cap": (demand - wind).sum() * step / 60 * rng.uniform(0.68, 0.85)}
    return market


def converter_market(seed, *, on_off=True):
    """Power and heat, joined by converters that are on/off units, beside an on/off plant."""
    rng = np.random.default_rng([seed, 24])
    clock = {"periods": int(rng.choice([2, 4, 6, 14])), "step_minutes": float(rng.choice([30, 60]))}
    size, price = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(0, 2)
    agents = [unit(rng, clock, size, 2 * price, "plant") | {"bus": "power"}]
    for name, bus, outputs in (
        ("chp", "gas", {"power": 0.4, "heat": series(rng, clock, 0.3, 0.5)}),
        ("pump", "power", {"heat": series(rng, clock, 2, 3), "power": 0.05}),
    ):
        table = unit(rng, clock, size * (1.5 if bus == "gas" else 0.3), 0.2 * price, name)
        table = table if on_off else {"name": name, "max_power": table["max_power"]}
        agents.append(table | {"kind": "converter", "bus": bus, "outputs": outputs})
    agents[1]["emissions"] = agents[0]["emissions"] = 0.5
    agents.append({"name": "gas", "kind": "generator", "bus": "gas", "cost_linear": 0.5 * price})
    for bus in ("power", "heat"):
        demand = series(rng, clock, 0.3 * size, 1.2 * size)
        agents += [
            {"name": bus, "kind": "load", "bus": bus, "demand": demand, "value": 10 * price},
            {"name": f"{bus} sink", "kind": "generator", "bus": bus}
            | {"min_power": -4 * size, "max_power": 0},
        ]
    market = {"market": clock, "network": {"buses": ["power", "heat", "gas"]}, "agents": agents}
    if seed % 3:
        cap = size * clock["periods"] * clock["step_minutes"] / 60
        market["emissions"] = {"cap": cap} if seed % 3 == 1 else {"price": price}
    return market
