"""The fleet market as one sparse QP, handed straight to a solver: `SCENARIO SOLVER`.

No modelling layer stands in between, so this is the central solve at its fastest.
"""

import sys

import numpy as np
from scipy import sparse
from sparse_programme import Programme, series

from gridbid import importers
from gridbid.scenario import building

HOURS = np.arange(24)


def balance(power, count):
    data = np.concatenate([np.full(x.size, sign) for sign, x in power])
    columns = np.concatenate([x.ravel() for _, x in power])
    return sparse.csr_matrix((data, (np.resize(HOURS, len(data)), columns)), (24, count))


def build(path):
    fleet, load, solar, supply = building.build(importers.read(path)).agents
    p, first = Programme(), HOURS == 0
    home, battery, car = (batch.stacked for batch in fleet.batches)
    homes, batteries, cars = ((batch.count, 24) for batch in fleet.batches)

    middle = sum(home.comfort) / 2
    draw = p.variable(homes, 0, home.max_power)
    excess = p.variable(homes, -np.inf, np.inf, quadratic=2 * home.discomfort_cost)
    gained = series(home.heat_gain) + (home.retention - 1) * middle
    gained = gained + first * home.retention * (home.initial_temperature - middle)
    p.dynamics(excess, home.retention, [(home.cooling, draw)], gained)

    charge = p.variable(batteries, 0, np.inf)
    discharge = p.variable(batteries, 0, np.inf, battery.wear_cost)
    energy = p.variable(batteries, (HOURS == 23) * battery.initial_energy, battery.capacity)
    flows = [(-battery.charge_efficiency, charge), (1 / battery.discharge_efficiency, discharge)]
    p.dynamics(energy, 1.0, flows, first * battery.initial_energy)
    p.add("under", [(1.0, charge), (1.0, discharge)], battery.max_power)

    # A car that only charges needs no state: its total lies between two bounds.
    plugged = (car.arrive[0] <= HOURS) & (car.depart[0] > HOURS)
    plug = p.variable(cars, 0, plugged * car.max_power)
    room = (car.departure_energy[0] - car.arrival_energy[0], car.capacity - car.arrival_energy[0])
    total = p.variable((cars[0], 1), *room)
    p.add("equal", [(-1.0, total), *((1.0, plug[:, [hour]]) for hour in HOURS)], 0.0)

    sun = p.variable((1, 24), 0, series(solar.available))
    plant = p.variable(
        (1, 24), 0, series(supply.max_power), series(supply.cost_linear), 2 * supply.cost_quadratic
    )
    power = [(-1, draw), (-1, charge), (1, discharge), (-1, plug), (1, sun), (1, plant)]

    low, high, q, curvature = np.hstack(p.columns)
    (a, b), (g, h) = p.matrix("equal"), p.matrix("under")
    a, b = sparse.vstack([a, balance(power, p.count)]), np.append(b, series(load.demand))
    free = high > low  # Variables that are held at zero only slow a solver down.
    a, g = (sparse.csc_matrix(m)[:, free] for m in (a, g))
    a.eliminate_zeros()
    return sparse.diags(curvature[free], format="csc"), q[free], a, b, g, h, low[free], high[free]


def solve(solver, curvature, q, a, b, g, h, low, high):
    if solver == "piqp":
        import piqp

        instance = piqp.SparseSolver()
        instance.settings.eps_duality_gap_rel = 1e-6
        instance.setup(curvature, q, a, b, g, None, h, low, high)
        assert instance.solve() == piqp.PIQP_SOLVED
        return instance.result.x
    import clarabel

    eye = sparse.eye(len(q), format="csr")
    lower, upper = np.isfinite(low), np.isfinite(high)
    rows = sparse.vstack([a, g, -eye[lower], eye[upper]], "csc")
    bounds = np.concatenate([b, h, -low[lower], high[upper]])
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(bounds) - len(b))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-6, 1e-6
    solution = clarabel.DefaultSolver(curvature, q, rows, bounds, cones, settings).solve()
    assert str(solution.status) == "Solved"
    return np.array(solution.x)


data = build(sys.argv[1])
x = solve(sys.argv[2], *data)
print("cost", x @ (data[0] @ x / 2 + data[1]))
