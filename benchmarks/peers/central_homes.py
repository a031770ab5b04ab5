"""The homes on their feeder as one cone programme, handed straight to Clarabel: `SCENARIO`.

The grid is the usual second-order cone relaxation of a radial feeder's branch flows.
"""

import sys

import clarabel
import numpy as np
from scipy import sparse
from sparse_programme import Programme, series

from gridbid import importers
from gridbid.scenario import building

scenario = building.build(importers.read(sys.argv[1]))
(upstream, homes), network, dt = scenario.agents, scenario.network, scenario.market.hours
load, panels, car, second = (batch.stacked for batch in homes.batches)
p, t = Programme(), np.arange(scenario.market.periods)
shape, first, last = (len(homes.site_names), len(t)), t == 0, t == t[-1]

# A car that only charges needs no state: its total lies between two bounds.
plugged = (car.arrive[0] <= t) & (t < car.depart[0])
plug = p.variable(shape, 0, plugged * car.max_power)
needed = np.maximum(car.departure_energy[0] - car.arrival_energy[0], 0)
total = p.variable((shape[0], 1), needed, car.capacity - car.arrival_energy[0])
p.add("equal", [(-1.0, total), *((dt * car.charge_efficiency, plug[:, [k]]) for k in t)], 0.0)
power = [(-1.0, plug), (1.0, p.variable(shape, 0, series(panels.available)))]
if second.kind == "battery":
    charge, discharge = (p.variable(shape, 0, np.inf, cost) for cost in (0, dt * second.wear_cost))
    energy = p.variable(shape, last * second.initial_energy, second.capacity)
    flows = [(-dt * second.charge_efficiency, charge), (dt, discharge)]
    p.dynamics(energy, 1.0, flows, first * second.initial_energy)
    p.add("under", [(1.0, charge), (1.0, discharge)], second.max_power)
    power += [(-1.0, charge), (1.0, discharge)]
else:
    kept, middle = second.retention**dt, sum(second.comfort) / 2
    draw, least = p.variable(shape, 0, second.max_power), second.final_temperature - middle
    excess = p.variable(
        shape, np.where(last, least, -np.inf), np.inf, 0, 2 * dt * second.discomfort_cost
    )
    gained = (1 - kept) * (series(second.outdoor_temperature) - middle)
    gained = gained + first * kept * (second.initial_temperature - middle)
    heat = (1 - kept) / (1 - second.retention) * second.heating * second.cop
    p.dynamics(excess, kept, [(-heat, draw)], gained)
    power.append((-1.0, draw))
bought = p.variable(shape, 0, series(homes.max_import), dt * series(homes.import_charge))
sold = p.variable(shape, 0, series(homes.max_export), dt * series(homes.export_charge))
p.add("equal", [*power, (1.0, bought), (-1.0, sold)], series(load.demand))

# Per unit: the power into each line, its squared current, and each bus's squared voltage.
lines, base, place = network.lines, network.base_power, network.buses.index
start, end = (np.array([place(getattr(b, key)) for b in lines]) for key in ("from_bus", "to_bus"))
r, x = (np.array([[getattr(b, key)] for b in lines]) for key in ("resistance", "reactance"))
real, reactive, current = (p.variable((len(lines), len(t)), -np.inf, np.inf) for _ in range(3))
square = p.variable((len(network.buses), len(t)), *np.square(network.voltage))
drop = [(2 * r, real), (2 * x, reactive), (-(r**2) - x**2, current)]
p.add("equal", [(1.0, square[end]), (-1.0, square[start]), *drop], 0.0)
p.add("equal", [(1.0, square[:1])], 1.0)
limits = -series(upstream.max_export) / base, series(upstream.max_import) / base
supply = p.variable((1, len(t)), *limits, dt * base * series(upstream.price))
drawn = p.variable(square.shape, -np.inf, np.inf)
free_reactive = p.variable((1, len(t)), -np.inf, np.inf)


def summed(rows, *terms):
    """A row for each of `rows` and each period. A term is a factor, columns, and their rows."""
    parts = [
        (
            np.broadcast_to(factor, own.shape).ravel(),
            (at[:, None] * len(t) + t).ravel(),
            own.ravel(),
        )
        for factor, own, at in terms
    ]
    data, *where = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((data, where), (rows * len(t), p.count))


def cones(size, *parts):
    """A cone for each line and period. Each of its parts is some terms of (factor, columns)."""
    lines = np.arange(len(parts[-1][0][1]))
    terms = [(f, own, size * lines + k) for k, part in enumerate(parts) for f, own in part]
    order = np.arange(size * len(lines) * len(t)).reshape(-1, size, len(t)).swapaxes(1, 2)
    return -summed(size * len(lines), *terms)[order.ravel()]


buses, every, at = len(square), np.arange(len(square)), np.array([*map(place, homes.site_buses)])
balances = [summed(buses, (-1.0, drawn, every), (1 / base, bought, at), (-1 / base, sold, at))]
ratio = np.tan(np.arccos(homes.power_factor))
for flow, lost, fed, share in ((real, r, supply, 1.0), (reactive, x, free_reactive, ratio)):
    arrives = (1.0, flow, end), (-lost, current, end), (1.0, fed, every[:1])
    balances.append(summed(buses, *arrives, (-1.0, flow, start), (-share, drawn, every)))
sides = ([(1.0, square[start]), (sign, current)] for sign in (1.0, -1.0))
curved = [cones(4, *sides, [(2.0, real)], [(2.0, reactive)])]
for lost in (0, 1):  # The rating of the first line, at each end.
    ends = ([(1.0, own[:1]), (-lost * z[:1], current[:1])] for own, z in ((real, r), (reactive, x)))
    curved.append(cones(3, [], *ends))

low, high, q, curvature = np.hstack(p.columns)
a, b = p.matrix("equal")
g, h = p.matrix("under") if p.rows["under"] else (a[:0], b[:0])
free = high > low  # Variables that are held at zero only slow a solver down.
eye, lower, upper = sparse.eye(len(q), format="csr"), free & (low > -np.inf), free & (high < np.inf)
rows = sparse.vstack([a, *balances, g, -eye[lower], eye[upper], *curved], "csc")[:, free]
rows.eliminate_zeros()
equal, under = (
    np.append(b, np.zeros(3 * square.size)),
    np.concatenate([h, -low[lower], high[upper]]),
)
rating = np.tile([lines[0].limit / base, 0, 0], 2 * len(t))
kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(under))]
kinds += [clarabel.SecondOrderConeT(size) for size in [4] * real.size + [3] * 2 * len(t)]
settings = clarabel.DefaultSettings()
settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-6, 1e-6
bounds = np.concatenate([equal, under, np.zeros(4 * real.size), rating])
squared = sparse.diags(curvature[free], format="csc")
solution = clarabel.DefaultSolver(squared, q[free], rows, bounds, kinds, settings).solve()
assert str(solution.status) == "Solved", solution.status
values = np.zeros(len(q))
values[free] = solution.x
print("cost", solution.obj_val, "iterations", solution.iterations)
print("lowest voltage", np.sqrt(values[square].min()))
print("highest loading", np.hypot(values[real[0]], values[reactive[0]]).max() / rating[0])
