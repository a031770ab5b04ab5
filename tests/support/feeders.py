"""Random feeders, and an audit by a dense AC power flow that shares no code with gridbid."""

import numpy as np
from scipy.optimize import lsq_linear

from support import column
from support.grid_audit import at, by_node

PRICES = ("price", "reactive_price")


def two_ends(demand=0.475, **network):
    """On paper: 0.5 leaves at 1 per unit, and 0.475 arrives at 0.95."""
    line = {"name": "ab", "from_bus": "a", "to_bus": "b", "resistance": 0.1, "reactance": 0}
    return {
        "market": {"periods": len(demand) if isinstance(demand, list) else 1},
        "network": {"buses": ["a", "b"], "base_power": 1, "power_flow": "ac", "lines": [line]}
        | network,
        "agents": [
            {"name": "upstream", "kind": "grid", "bus": "a", "price": 50, "max_import": 10},
            {"name": "town", "kind": "load", "bus": "b", "demand": demand},
        ],
    }


def branches(network):
    return network.get("lines", []) + network.get("transformers", [])


class AcFlow:
    """One period. The grid is one island."""

    def __init__(self, network, period):
        self.buses = [str(bus) for bus in network["buses"]]
        self.slack = self.buses.index(str(network.get("slack", self.buses[0])))
        self.held, self.ends = at(network.get("slack_voltage"), period, 1), {}
        self.matrix = np.zeros((len(self.buses),) * 2, complex)
        for line in (b for b in branches(network) if at(b.get("in_service"), period, 1)):
            y = 1 / complex(line.get("resistance", 0), line["reactance"])
            both = y + complex(line.get("conductance", 0), line.get("charging", 0)) / 2
            t = line.get("tap_ratio", 1) * np.exp(1j * np.radians(line.get("phase_shift", 0)))
            own = np.array([[both / abs(t) ** 2, -y / t.conjugate()], [-y / t, both]])
            pair = [self.buses.index(str(line[end])) for end in ("from_bus", "to_bus")]
            self.ends[line["name"]] = pair, own * network.get("base_power", 100)
            self.matrix[np.ix_(pair, pair)] += self.ends[line["name"]][1]
        for bus, (real, reactive) in network.get("shunts", {}).items():
            self.matrix[(self.buses.index(bus),) * 2] += complex(real, -reactive)

    def voltages(self, injected):
        free = np.arange(len(self.buses)) != self.slack
        impedance = np.linalg.inv(self.matrix[free][:, free])
        idle = -impedance @ self.matrix[free, self.slack] * self.held
        own = idle
        for _ in range(500):
            last, own = own, idle + impedance @ (injected[free] / own).conj()
            if np.abs(own - last).max() < 1e-14:
                return np.insert(own, self.slack, self.held)
        raise AssertionError("the dispatch has no power flow")


def _limits(network, flow, voltage, period):
    """By name, each limited quantity as a share of its limit, less 1. Above 0, it is broken."""
    found = {}
    for k, bus in ((k, bus) for k, bus in enumerate(flow.buses) if k != flow.slack):
        low, high = network.get("bus_voltages", {}).get(bus) or network.get("voltage", (0.5, 9))
        found[bus, "low"], found[bus, "high"] = low - abs(voltage[k]), abs(voltage[k]) - high
    for line in (b for b in branches(network) if b["name"] in flow.ends and "limit" in b):
        for end, size in enumerate(_apparent(network, flow, voltage, line["name"])):
            found[line["name"], end] = size / at(line["limit"], period) - 1
    return found if network.get("enforce_limits", True) else {}


def _apparent(network, flow, voltage, name):
    pair, own = flow.ends[name]
    per_current = 1 if network.get("ratings") == "current" else voltage[pair]
    return np.abs(per_current * (own @ voltage[pair]))


def _unexplained(network, flow, injected, period, prices, step):
    """The share of the prices that marginal losses and the limits that bind do not account for.

    If it is 0 and no agent has regret, the dispatch meets the conditions of a local optimum.
    """

    def effects(injected):
        voltage = flow.voltages(injected)
        taken = voltage * (flow.matrix @ voltage).conj()
        left = (injected - taken)[flow.slack].real
        return np.array([left, *_limits(network, flow, voltage, period).values()])

    each = np.eye(len(injected))
    moves = step * np.vstack([each, 1j * each])
    slopes = np.array([effects(injected + move) - effects(injected - move) for move in moves])
    binding = slopes[:, 1:][:, effects(injected)[1:] > -1e-4]
    rows = np.column_stack([slopes[:, 0], -binding])
    rows /= np.abs(rows).max(axis=0).clip(1e-300)
    least = np.append(-np.inf, np.zeros(binding.shape[1]))
    return np.linalg.norm(lsq_linear(rows, prices, (least, np.inf), "bvls").fun)


def audit(market, folder="out", prefix="", *, prices=False):
    """The worst errors, as shares of the most power that is traded, a limit or the top price."""
    network, agents = market["network"], {agent["name"]: agent for agent in market["agents"]}
    dispatch = by_node(f"{prefix}dispatch", "agent", "power", folder)
    stated = by_node(f"{prefix}voltages", "bus", "voltage", folder)
    apparent = by_node(f"{prefix}flows", "branch", "apparent", folder)
    size = max(sum(map(abs, powers.values())) / 2 for powers in dispatch.values())
    worst = dict.fromkeys(("balance", "voltages", "flows", "limits", "prices"), 0.0)
    stated_prices = [by_node(f"{prefix}prices", "bus", k, folder) for k in PRICES]
    top = max(np.abs(column(f"{prefix}prices", "price", folder)))

    def note(kind, error):
        worst[kind] = max(worst[kind], float(error))

    for node, powers in dispatch.items():
        flow, period = AcFlow(network, node[1]), node[1]
        injected = np.zeros(len(flow.buses), complex)
        for name, power in powers.items():
            own = agents[name]
            drawn = at(own.get("reactive"), period, 0)
            drawn -= power * np.tan(np.arccos(own.get("power_factor", 1)))
            injected[flow.buses.index(str(own["bus"]))] += complex(power, -drawn)
        voltage = flow.voltages(injected)
        taken = voltage * (flow.matrix @ voltage).conj()
        note("balance", abs((taken - injected)[flow.slack].real) / size)
        for k, bus in enumerate(flow.buses):
            note("voltages", abs(abs(voltage[k]) - stated[node][bus]))
        for name in flow.ends:
            most = _apparent(network, flow, voltage, name).max()
            note("flows", abs(most - apparent[node][name]) / size)
        note("limits", max(_limits(network, flow, voltage, period).values(), default=0))
        if prices:
            own = [table[node][bus] for table in stated_prices for bus in flow.buses]
            error = _unexplained(network, flow, injected, period, own, 1e-4 * size)
            note("prices", error / top / len(own))
    return worst


def assert_physical(market, folder="out", prefix="", *, prices=False):
    worst = audit(market, folder, prefix, prices=prices)
    assert max(worst.values()) <= 1e-5, worst
    parts = ("energy", "congestion", "loss", "voltage")
    total = np.sum([column(f"{prefix}prices", part, folder) for part in parts], axis=0)
    assert np.allclose(total, column(f"{prefix}prices", "price", folder))


def random_feeder(seed):
    """Loads may be shed and panels curtailed, so some dispatch keeps its limits."""
    rng = np.random.default_rng([seed, 33])
    count, periods = int(rng.integers(3, 25)), int(rng.integers(1, 7))
    unit, money = 10.0 ** rng.integers(-2, 4), 10.0 ** rng.integers(-2, 2)
    buses, uniform = [f"n{k}" for k in range(count)], rng.uniform

    def series(low, high):
        return uniform(low, high, periods).tolist()

    def line(name, start, end):
        z, angle = uniform(0.05, 1.0) / count, uniform(0.2, 1.3)
        own = {"name": name, "from_bus": buses[start], "to_bus": buses[end]}
        own |= {"resistance": z * np.cos(angle), "reactance": z * np.sin(angle)}
        own |= {"charging": uniform(0, 0.02) / count} if rng.random() < 0.5 else {}
        most = series(0.2 * unit, 0.7 * unit)
        return own | ({"limit": most if seed % 2 else most[0]} if rng.random() < 0.3 else {})

    lines = [line(f"l{k}", rng.integers(max(1, k - 4), k), k) for k in range(2, count)]
    for k in range(rng.integers(1, 4) * (seed % 3 == 2)):
        lines.append(line(f"tie {k}", *rng.choice(np.arange(1, count), 2, replace=False)))
        lines[-1] |= {"in_service": rng.integers(0, 2, periods).tolist()} if k else {}
    head = {"name": "head", "from_bus": "n0", "to_bus": "n1", "resistance": 0.004}
    head |= {"reactance": 0.02, "tap_ratio": uniform(0.99, 1.01), "conductance": 0.001}
    head |= {"phase_shift": float(rng.choice([0, 30, 150])), "limit": uniform(0.5, 1.5) * unit}
    network = {"buses": buses, "base_power": unit, "power_flow": "ac", "lines": lines}
    network |= {"transformers": [head], "slack_voltage": series(0.995, 1.01)}
    network["voltage"] = [uniform(0.94, 0.97), uniform(1.03, 1.05)]
    network["shunts"] = {buses[-1]: [0.002 * unit, uniform(-0.02, 0.02) * unit]}
    network["ratings"] = str(rng.choice(["power", "current"]))
    price = series((-20 if seed % 5 == 4 else 20) * money, 120 * money)
    upstream = {"name": "upstream", "kind": "grid", "bus": "n0", "price": price}
    agents = [upstream | {"max_import": 9 * unit, "max_export": 9 * unit}]
    size = unit / count

    def add(kind, bus, **fields):
        factor = {"power_factor": float(rng.choice([0.85, 0.95, -0.9]))}
        own = {"name": f"{kind} {len(agents)}", "kind": kind, "bus": bus} | fields
        agents.append(own | (factor if rng.random() < 0.4 else {}))

    for bus in (bus for bus in buses[1:] if rng.random() < 0.85):
        fixed = {"reactive": series(0, 0.04 * size)} if rng.random() < 0.5 else {}
        add("load", bus, demand=series(0, 2 * size), value=uniform(300, 900) * money, **fixed)
        if (chance := rng.random()) < 0.3:
            add("renewable", bus, available=series(0, 10 * size))
        elif chance < 0.45:
            costs = {"cost_linear": uniform(40, 200) * money}
            costs |= {"cost_quadratic": uniform(0, 9) * money / size} if seed % 2 else {}
            add("generator", bus, max_power=3 * size, **costs)
        elif chance < 0.65:
            store = {"capacity": 4 * size, "initial_energy": 2 * size, "charge_efficiency": 0.9}
            add("battery", bus, max_power=2 * size, **store)
    return {"market": {"periods": periods}, "network": network, "agents": agents}
