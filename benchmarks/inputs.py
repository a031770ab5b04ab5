"""The scenarios that the benchmarks make for themselves."""

import json
from datetime import datetime, timedelta

import numpy as np

import gridbid

EMISSION_RATES = {"STEAM": 1.0, "CT": 0.6, "CC": 0.4}  # Tonnes per MWh, by a unit's name.


def one_segment(day):
    """A pglib-uc day as the PyPSA peer states it."""
    data = json.loads(day.read_text())
    market = gridbid.Scenario(data["time_periods"]).add("demand", "load", demand=data["demand"])
    for name, unit in data["thermal_generators"].items():
        size = max(unit["power_output_maximum"], 1e-9)
        market.add(
            name,
            "generator",
            max_power=size,
            min_power=unit["must_run"] * unit["power_output_minimum"],
            cost_linear=unit["piecewise_production"][-1]["cost"] / size,
            ramp_up=unit["ramp_up_limit"],
            ramp_down=unit["ramp_down_limit"],
        )
    for name, farm in data["renewable_generators"].items():
        low, high = (farm[f"power_output_{end}"] for end in ("minimum", "maximum"))
        market.add(name, "renewable", available=high, must_take=low)
    return market


def fleet(devices, path, fleets=1):
    """The fleet example, with its whole market scaled to this many devices."""
    market, factor = gridbid.load("example:fleet"), devices / 1000
    aggregator = market.agent("aggregator")
    for batch in aggregator["devices"]:
        batch["count"] = round(batch["count"] * factor / fleets)
    market.agents += [aggregator | {"name": f"aggregator {k}"} for k in range(2, fleets + 1)]
    for name, field in (
        ("other demand", "demand"),
        ("solar", "available"),
        ("supply", "max_power"),
    ):
        market.agent(name)[field] = np.multiply(market.agent(name)[field], factor)
    market.agent("supply")["cost_quadratic"] /= factor
    market.save(path)
    return path


def with_products(day, path):
    """An RTS day with a reserve of a tenth of its load, and a cap at 80% of what it would emit."""
    market = gridbid.load(day)
    for agent in market.agents:
        for technology, rate in EMISSION_RATES.items():
            if f"_{technology}_" in agent["name"]:
                offer = {"max": agent["ramp_up"] / 6, "cost": 5 * rate}
                agent |= {"emissions": rate, "reserves": {"spin": offer}}
    requirement = np.multiply(market.agent("demand")["demand"], 0.1)
    market.reserves, market.emissions = [{"name": "spin", "requirement": requirement}], {"price": 0}
    emitted = gridbid.run(market, processes=2).summary["emissions"]["total"]
    market.emissions = {"cap": 0.8 * emitted}
    market.save(path)
    return path


def town(periods, path):
    """The town for many days, each with its own demand and sun."""
    market, rng = gridbid.load("example:town"), np.random.default_rng(0)
    days = -(-periods // 24)
    for name, field, low in (
        ("homes", "demand", 0.85),
        ("solar", "available", 0.3),
        ("offices", "heat_gain", 1),
    ):
        day = market.agent(name)[field]
        market.agent(name)[field] = np.outer(rng.uniform(low, 1, days), day).ravel()[:periods]
    buses = market.agent("buses")
    for field in ("arrive", "depart"):
        buses[field] = buses[field] + 24 * np.arange(periods // 24)
    market.market |= {"periods": periods, "mode": "lookahead"}
    market.save(path)
    return path


def crowd(agents, **load_fields):
    """A day of 48 periods, with this many ramping plants and loads."""
    market, rng = gridbid.Scenario(48), np.random.default_rng(0)
    for number in range(agents // 2):
        market.add(f"load-{number}", "load", demand=rng.uniform(20, 60, 48), **load_fields)
        costs = {"cost_linear": rng.uniform(10, 60), "ramp_up": 10, "ramp_down": 10}
        market.add(f"plant-{number}", "generator", max_power=80, **costs)
    return market


def series(mebibytes, columns, path):
    """A CSV file of that size, with a row a minute."""
    cells = [f"{100 + 7.31 * k % 900:.2f}" for k in range(columns + 101)]
    rows = [",".join(cells[k : k + columns]) for k in range(101)]
    with path.open("w") as file:
        file.write(f"time,{','.join(f'c{k}' for k in range(columns))}\n")
        for k in range(mebibytes * 2**20 // (21 + len(rows[0]))):
            time = datetime(2005, 1, 1) + timedelta(minutes=k)
            file.write(f"{time.isoformat()},{rows[k % 101]}\n")
    return path


def with_units(days, path):
    """Two settlements for two units, a battery and a wind farm whose forecast errs."""
    rng, hour = np.random.default_rng(0), np.arange(24 * days)
    market = gridbid.Scenario(len(hour), mode="two-settlement", gap=0.05)
    demand = 150 + 50 * np.sin((hour - 9) * np.pi / 12) * rng.uniform(0.7, 1, days).repeat(24)
    wind = rng.uniform(10, 60, days).repeat(24)
    actual = wind * rng.uniform(0.4, 1.4, len(hour))
    market.add("city", "load", demand=demand, value=2000)
    market.add("wind", "renewable", available={"forecast": wind, "actual": actual})
    market.add("battery", "battery", max_power=15, capacity=45, initial_energy=20)
    for name, least, most, cost, hours in (("coal", 40, 140, 25, 8), ("gas", 10, 80, 60, 1)):
        rules = {"min_up_hours": hours, "startup_cost": 5 * most}
        market.add(name, "generator", min_power=least, max_power=most, cost_linear=cost)
        market.agent(name)["commitment"] = rules
    market.save(path)
    return path
