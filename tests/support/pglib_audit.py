"""Holds a folder of results against pglib-uc's MODEL.pdf, by its equations' numbers.

It reads only the day's JSON and the CSV files, and imports nothing of gridbid.
"""

import csv
import json
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

MW = 1e-6  # What rounding may leave in one unit's limits.


def _by_agent(folder, table, key):
    found = defaultdict(list)
    with Path(folder, f"{table}.csv").open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            assert int(row["period"]) == len(found[row["agent"]])
            found[row["agent"]].append(float(row[key]))
    return {name: np.array(values) for name, values in found.items()}


def _check_status(g, u, v, w):
    periods = len(u)
    assert set(u) <= {0, 1}
    if g["unit_on_t0"]:
        assert u[: max(g["time_up_minimum"] - g["time_up_t0"], 0)].all()  # (4)
    else:
        assert not u[: max(g["time_down_minimum"] - g["time_down_t0"], 0)].any()  # (5)
    assert (u >= g["must_run"]).all()  # (11)
    for switches, least, room in ((v, "time_up_minimum", u), (w, "time_down_minimum", 1 - u)):
        span = min(g[least], periods)
        for t in range(span, periods + 1):
            assert switches[t - span : t].sum() <= room[t - 1]  # (13), (14)


def _startup_cost(g, v, w):
    """Each start takes the cheapest category that (7) and (15) allow. Periods count from 1."""
    total, kinds = 0.0, g["startup"]
    for t in np.flatnonzero(v) + 1:
        allowed = [kinds[-1]["cost"]]
        for kind, colder in pairwise(kinds):
            if t >= colder["lag"]:
                permitted = any(w[t - i - 1] for i in range(kind["lag"], colder["lag"]))
            else:
                permitted = t < colder["lag"] - g["time_down_t0"] + 1
            allowed += [kind["cost"]] * bool(permitted)
        total += min(allowed)
    return total


def _unit_cost(g, u, power, r):
    least, most, was_on = g["power_output_minimum"], g["power_output_maximum"], g["unit_on_t0"]
    change = np.diff(u, prepend=was_on)
    v, w = np.maximum(change, 0), np.maximum(-change, 0)  # (6), (12)
    _check_status(g, u, v, w)
    p, first = power - least * u, was_on * (g["power_output_t0"] - least)
    before = np.append(first, p[:-1])
    start, stop = (max(most - g[f"ramp_{way}_limit"], 0) for way in ("startup", "shutdown"))
    assert min(p.min(), r.min()) >= -MW
    assert first <= (most - least) * was_on - stop * w[0] + MW  # (10)
    assert (p + r <= (most - least) * u - start * v + MW).all()  # (17)
    assert ((p + r)[:-1] <= (most - least) * u[:-1] - stop * w[1:] + MW).all()  # (18)
    assert (p + r - before <= g["ramp_up_limit"] + MW).all()  # (8), (19)
    assert (before - p <= g["ramp_down_limit"] + MW).all()  # (9), (20)
    points = [[point[key] for point in g["piecewise_production"]] for key in ("mw", "cost")]
    return u @ np.interp(power, *points) + _startup_cost(g, v, w)  # (1), (21) to (23)


def audited_cost(day_file, folder):
    """Raises AssertionError if a rule is broken."""
    day = json.loads(Path(day_file).read_text())
    power, on = _by_agent(folder, "dispatch", "power"), _by_agent(folder, "commitment", "on")
    held, none = _by_agent(folder, "reserves", "amount"), np.zeros(day["time_periods"])
    units, renewables = day["thermal_generators"], day["renewable_generators"]
    assert on.keys() == units.keys() >= held.keys()
    cost = sum(_unit_cost(g, on[n], power[n], held.get(n, none)) for n, g in units.items())
    for name, plant in renewables.items():  # (24)
        assert (power[name] >= np.array(plant["power_output_minimum"]) - MW).all()
        assert (power[name] <= np.array(plant["power_output_maximum"]) + MW).all()
    allowed = 1e-6 * np.mean(day["demand"])
    supplied = sum(power[name] for name in (*units, *renewables))
    assert np.abs(supplied - day["demand"]).max() <= 1.1 * allowed  # (2)
    assert (sum(held.values(), none) >= np.array(day["reserves"]) - 1.1 * allowed).all()  # (3)
    return cost
