"""Markets of on/off devices, and an audit of their schedules that shares no code with gridbid."""

from collections import defaultdict
from itertools import groupby

import numpy as np

from support import rows


def day(periods=96):
    """Outdoor temperatures and a household's demand."""
    hour = np.arange(periods) * 24 / periods
    outdoor = 2 - 4 * np.cos((hour - 3) / 24 * 2 * np.pi)
    demand = 0.4 + 0.5 * np.exp(-((hour - 8) ** 2) / 4) + 0.9 * np.exp(-((hour - 18.5) ** 2) / 6)
    return outdoor, demand


def heat_pumps(count, periods=96, seed=0, **fields):
    """A batch whose numbers are all listed, so that the audit can read them."""
    rng = np.random.default_rng([seed, 29])
    drawn = {"heating": (0.11, 0.16), "retention": (0.965, 0.98), "max_power": (2.5, 4)}
    drawn |= {"initial_temperature": (20, 21.5), "discomfort_cost": (0.02, 0.06)}
    return {
        "kind": "thermal_load",
        **{key: {"each": rng.uniform(*ends, count).tolist()} for key, ends in drawn.items()},
        "outdoor_temperature": day(periods)[0].tolist(),
        "cop_curve": [[-7, 2.4], [7, 4]],
        "setpoint": 21,
        "min_temperature": 19.5,
        "max_temperature": 23,
        "final_temperature": 20.5,
        "on_off": True,
        "min_up_hours": 0.5,
        "min_down_hours": 0.5,
    } | fields


def one_of(batch, place):
    own = {k: v["each"][place] for k, v in batch.items() if isinstance(v, dict) and "each" in v}
    return {key: value for key, value in (batch | own).items() if key != "count"}


def street(count, periods=96, seed=0, minutes=15, **fields):
    """So many homes, and a supplier whose price rises with their load."""
    supplier = {"name": "supplier", "kind": "generator", "cost_linear": 0.08}
    supplier["cost_quadratic"] = 0.03 / count
    homes = {"name": "homes", "kind": "load", "demand": (count * day(periods)[1]).tolist()}
    pumps = heat_pumps(count, periods, seed, **fields) | {"count": count}
    agents = [supplier, homes, {"name": "pumps", "kind": "fleet", "devices": [pumps]}]
    return {"market": {"periods": periods, "step_minutes": minutes}, "agents": agents}


def schedules(folder="out"):
    """By agent and device, its load in each period."""
    found = defaultdict(list)
    for row in rows("on_off", folder):
        found[row["agent"], row["device"]].append(-float(row["power"]))
    return {key: np.array(load) for key, load in found.items()}


def temperatures(pump, load, hours):
    """`load` may hold many schedules, with the periods last."""
    outdoor, kept = np.array(pump["outdoor_temperature"]), pump["retention"] ** hours
    heat = pump["heating"] * np.interp(outdoor, *np.transpose(pump["cop_curve"])) * load
    settles_at, room = outdoor + heat / (1 - pump["retention"]), [pump["initial_temperature"]]
    for period in range(len(outdoor)):
        room.append(kept * room[-1] + (1 - kept) * settles_at[..., period])
    return np.stack(room[1:], axis=-1)


def keeps_minimum_times(pump, on, hours):
    """It has long been off before the run, and the run's end may cut a spell short."""
    spells = [(state, len([*same]) * hours) for state, same in groupby(on)]
    least = {True: pump["min_up_hours"], False: pump["min_down_hours"]}
    return all(time >= least[state] - 1e-9 for state, time in spells[not on[0] : -1])


def audit_pump(pump, load, hours=0.25):
    """Returns the cost of its discomfort."""
    assert set(load) <= {0, pump["max_power"]}
    assert keeps_minimum_times(pump, load > 0, hours)
    room = temperatures(pump, load, hours)
    beyond = np.maximum(
        np.maximum(pump["min_temperature"] - room, room - pump["max_temperature"]), 0
    )
    assert "violation_cost" in pump or beyond.max() < 1e-6
    assert room[-1] >= pump.get("final_temperature", 0) - 1e-6
    hourly = pump["discomfort_cost"] * (room - pump["setpoint"]) ** 2
    return hours * (hourly + pump.get("violation_cost", 0) * beyond).sum()


def feeder(per_bus, buses=4, periods=96, *, limit=None, voltage=None, seed=0):
    """A chain of buses with a street at each. `limit` is per home, and `voltage` makes it AC."""
    names, demand = [f"bus {k}" for k in range(buses + 1)], day(periods)[1]
    price = (0.1 + 0.2 * demand).tolist()
    agents = [{"name": "grid", "kind": "grid", "bus": names[0], "price": price, "max_import": 1e5}]
    lines = []
    for k, bus in enumerate(names[1:]):
        pumps = heat_pumps(per_bus, periods, seed + k) | {"count": per_bus}
        agents.append({"name": f"pumps {k}", "kind": "fleet", "bus": bus, "devices": [pumps]})
        agents.append({"name": f"homes {k}", "kind": "load", "bus": bus})
        agents[-1]["demand"] = (per_bus * demand).tolist()
        lines.append({"name": bus, "from_bus": names[k], "to_bus": bus, "reactance": 0.01})
        lines[-1] |= {"limit": limit * per_bus * (buses - k)} if limit else {}
        lines[-1] |= {"resistance": 0.02 / buses**2 * 2} if voltage else {}
    network = {"buses": names, "lines": lines, "base_power": per_bus}
    network |= {"power_flow": "ac", "voltage": [voltage, 1.05]} if voltage else {}
    return {
        "market": {"periods": periods, "step_minutes": 15},
        "network": network,
        "agents": agents,
    }
