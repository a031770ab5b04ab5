"""A primal-dual interior-point method for many small programmes of one shape. It is compiled.

Each programme is that of one site::

    minimise    sum of weight * (cost * x + quadratic * x^2 / 2)
    subject to  A x = rhs,  low <= x <= high

It takes Mehrotra's predictor and corrector steps. Their normal equations are factorised by a
schedule that all the programmes share, and each solve starts from the programme's last solution.
"""

import math
from typing import Any

from agent_client.native.normal_equations import Places, factorise, residual, substitute, transposed
from protocol.arrays import Floats, Ints

LOW, HIGH, COST, QUADRATIC = range(4)  # Rows of a programme's `columns`.
VALUE, LOW_DUAL, HIGH_DUAL = range(3)  # Rows of its `point`.
# Rows of `work`, after the two slacks. `PAID` is `A' y`, `PULL` is that less the marginal cost, and
# `GIVE` is how far a column yields to a pull.
WEIGHT, LINEAR, CURVATURE, PAID, GIVE, PULL, STEP, MOVED = range(2, 10)
WORK_ROWS = 17
COLD, SOLVED, FAILED = range(3)
WARM_STEPS, COLD_STEPS, PATIENCE = 40, 150, 20
# These are shares of the price level, or of the site's typical power.
GAP, PRIMAL, DUAL = 1e-13, 1e-10, 2e-8
MOST_LEEWAY = 30.0  # The factor on those, and its square on the second, in a very long solve.
PRIMAL_RIDGE = 1e-8  # It keeps a step finite where many plans are equally good.
FIRM_RIDGE = 1e-3  # In its place once only the rows are missed, as where limits leave little room.
WARM_GAP = 0.3  # Times the mean square by which new prices upset the last solution.


def _add(values: Floats, factor: float, more: Floats) -> None:
    for k in range(len(values)):
        values[k] += factor * more[k]


def _sum(values: Floats) -> float:
    a = b = c = d = 0.0  # Four at a time, since each sum waits for the one before.
    whole = len(values) // 4
    for k in range(whole):
        a, b = a + values[4 * k], b + values[4 * k + 1]
        c, d = c + values[4 * k + 2], d + values[4 * k + 3]
    for k in range(4 * whole, len(values)):
        a += values[k]
    return a + b + c + d


def _largest(values: Floats) -> float:
    a = b = c = d = 0.0
    whole = len(values) // 4
    for k in range(whole):
        a, b = max(a, values[4 * k]), max(b, values[4 * k + 1])
        c, d = max(c, values[4 * k + 2]), max(d, values[4 * k + 3])
    for k in range(4 * whole, len(values)):
        a = max(a, values[k])
    return max(max(a, b), max(c, d))


def _centre(columns: Floats, point: Floats, work: Floats, gap: float, level: float) -> None:
    """Move a point inside its limits, until no product of a slack and its dual is below `gap`."""
    x, zl, zu, sl, su, weight = point[0], point[1], point[2], work[0], work[1], work[WEIGHT]
    near = math.sqrt(gap / level)
    for j in range(len(x)):
        low, high, least = columns[LOW, j], columns[HIGH, j], gap * weight[j]
        if weight[j] == 0.0:
            x[j], sl[j], su[j], zl[j], zu[j] = low, 1.0, 1.0, 0.0, 0.0
            continue
        most = min(near, 0.5 * (high - low))
        above, under = min(most, least / (zl[j] + 1e-300)), min(most, least / (zu[j] + 1e-300))
        x[j] = min(max(x[j], low + above), high - under)
        sl[j], su[j] = max(x[j] - low, above), max(high - x[j], under)
        zl[j], zu[j] = max(zl[j], least / sl[j]), max(zu[j], least / su[j])


def _reprice(columns: Floats, point: Floats, work: Floats, meter: Ints, level: float) -> float:
    """Fit the last solution's duals to the meter's new costs. Returns how far they cannot be."""
    x, zl, zu, weight, missed = point[0], point[1], point[2], work[WEIGHT], 0.0
    for k in range(len(meter)):
        j = meter[k, 0]
        if weight[j] == 0.0:
            continue
        unit, quadratic = level * weight[j], work[CURVATURE, j]
        reduced = work[LINEAR, j] + quadratic * x[j] - work[PAID, j]
        if zl[j] > unit * (x[j] - columns[LOW, j]):
            zl[j] = max(reduced, 0.0)
        if zu[j] > unit * (columns[HIGH, j] - x[j]):
            zu[j] = max(-reduced, 0.0)
        missed += (reduced - zl[j] + zu[j]) ** 2 / (unit * (unit + quadratic))
    return missed / max(len(meter), 1)


def _is_feasible(missed: Floats, rhs: Floats, leeway: float) -> bool:
    """`missed` is what the point leaves of each row."""
    met = True
    for i in range(len(rhs)):
        met &= abs(missed[i]) <= leeway * leeway * PRIMAL * (1.0 + 1e-3 * abs(rhs[i]))
    return met


def _is_stationary(point: Floats, work: Floats, level: float, leeway: float) -> bool:
    met, zl, zu, weight = True, point[LOW_DUAL], point[HIGH_DUAL], work[WEIGHT]
    for j in range(len(weight)):
        allowed = leeway * DUAL * (level * weight[j] + abs(work[PAID, j]) + zl[j] + zu[j])
        met &= weight[j] == 0.0 or abs(work[PULL, j] + zl[j] - zu[j]) <= allowed
    return met


def _direction(x: Floats, work: Floats, dy: Floats, system: Any) -> None:
    """The Newton step for the present `PULL`, with its change in what each column is paid."""
    entries, rhs, factor, pattern = system
    give, pull, dx, moved = work[GIVE], work[PULL], work[STEP], work[MOVED]
    for j in range(len(x)):
        dx[j] = x[j] + give[j] * pull[j]
    residual(dx, entries, rhs, pattern[0], dy)
    substitute(factor, pattern[4], dy)
    transposed(dy, entries, pattern[0], moved)
    for j in range(len(x)):
        dx[j] = give[j] * (pull[j] + moved[j])


def _steps(
    point: Floats, y: Floats, work: Floats, rows: Floats, system: Any, level: float, most: int
) -> bool:
    """Whether so many steps reach the optimum. Short loops let the compiler use vectors."""
    entries, rhs, factor, pattern = system
    x, zl, zu, sl, su = point[0], point[1], point[2], work[0], work[1]
    weight, cost, quadratic, paid = work[WEIGHT], work[LINEAR], work[CURVATURE], work[PAID]
    give, pull, dx, moved = work[GIVE], work[PULL], work[STEP], work[MOVED]
    # The slacks' inverses, the duals' steps and their targets, and each column's longest step.
    il, iu, dl, du, tl, tu = work[10], work[11], work[12], work[13], work[14], work[15]
    ratio, dy, ridge, count = work[16], rows[: len(y)], rows[len(y) :], len(x)
    total, leeway = max(2.0 * _sum(weight), 1e-300), 1.0
    for number in range(most):
        for j in range(count):
            ratio[j] = sl[j] * zl[j] + su[j] * zu[j]
        gap = _sum(ratio) / total
        if not gap < math.inf:
            return False
        for j in range(count):
            pull[j] = paid[j] - cost[j] - quadratic[j] * x[j]
        leeway = min(1.3 * leeway, MOST_LEEWAY) if number > PATIENCE else 1.0
        stiffness = PRIMAL_RIDGE * level
        if gap <= leeway * GAP * level:
            residual(x, entries, rhs, pattern[0], dy)
            if not _is_feasible(dy, rhs, leeway):
                stiffness = FIRM_RIDGE * level
            elif _is_stationary(point, work, level, leeway):
                return True
        for j in range(count):
            both = 1.0 / (sl[j] * su[j])
            il[j], iu[j] = su[j] * both, sl[j] * both
        for j in range(count):
            held = quadratic[j] + zl[j] * il[j] + zu[j] * iu[j] + stiffness * weight[j]
            give[j] = 1.0 / held if weight[j] > 0.0 else 0.0
        factorise(factor, entries, give, ridge, level, pattern)

        # The predictor aims at the optimum itself.
        _direction(x, work, dy, system)
        for j in range(count):
            rise, fall = dx[j] * il[j], dx[j] * iu[j]
            ratio[j] = max(max(-rise, fall), max(1.0 + rise, 1.0 - fall))
        for j in range(count):
            tl[j] = dx[j] * zl[j] * (1.0 + dx[j] * il[j])
            tu[j] = -dx[j] * zu[j] * (1.0 - dx[j] * iu[j])
        step = 1.0 / max(_largest(ratio), 1.0)
        left = 1.0 - step - step * step * (_sum(tl) + _sum(tu)) / (total * gap)
        left = min(max(left, 0.0), 1.0)  # The share of the gap that its step would leave.
        target = max(left**3 * gap, 0.1 * GAP * level)

        # The corrector aims at the central path, and allows for the predictor's curvature. That
        # can make the steps cycle, so a long solve trusts it only as far as the predictor went.
        trust = step if number > PATIENCE else 1.0
        for j in range(count):
            tl[j] = (target * weight[j] + trust * tl[j]) * il[j]
            tu[j] = (target * weight[j] + trust * tu[j]) * iu[j]
        for j in range(count):
            pull[j] += tl[j] - tu[j]
        _direction(x, work, dy, system)
        for j in range(count):
            dl[j] = tl[j] - zl[j] * (1.0 + dx[j] * il[j])
        for j in range(count):
            du[j] = tu[j] - zu[j] * (1.0 - dx[j] * iu[j])
        for j in range(count):
            duals = min(dl[j] * zu[j], du[j] * zl[j]) / (zl[j] * zu[j] + 1e-300)
            ratio[j] = max(max(-dx[j] * il[j], dx[j] * iu[j]), -duals)
        short = 0.1 if number > 2 * PATIENCE else min(max(left, 1e-5), 0.01)
        step = min((1.0 - short) / max(_largest(ratio), 1e-9), 1.0)
        for j in range(count):
            x[j] += step * dx[j]
            sl[j] += step * dx[j]
            su[j] -= step * dx[j]
        _add(zl, step, dl)
        _add(zu, step, du)
        _add(paid, step, moved)
        _add(y, step, dy)
    return False


def _state_costs(
    columns: Floats, terms: Floats, weights: Floats, meter: Ints, costs: float, work: Floats
) -> float:
    """Write each column's weight and weighted costs. Returns the mean size of its own costs."""
    weight, cost, quadratic, size = work[WEIGHT], work[LINEAR], work[CURVATURE], work[STEP]
    for j in range(len(weights)):
        weight[j] = weights[j] if columns[HIGH, j] > columns[LOW, j] else 0.0
        cost[j] = costs * weight[j] * columns[COST, j]
        quadratic[j] = costs * weight[j] * columns[QUADRATIC, j]
        size[j] = abs(cost[j]) + quadratic[j]
    for k in range(len(meter)):
        j, n = meter[k, 0], meter[k, 1]
        cost[j] += weight[j] * meter[k, 2] * terms[0, n]
        quadratic[j] += weight[j] * terms[1, n]
    return _sum(size) / max(_sum(weight), 1e-300)


def solve(
    columns: Floats,
    entries: Floats,
    rhs: Floats,
    points: Floats,
    duals: Floats,
    status: Ints,
    terms: Floats,
    flows: Floats,
    weights: Floats,
    meter: Ints,
    cost_weights: Floats,
    places: Places,
    products: Places,
    updates: Places,
    ends: Places,
    below: Places,
    work: Floats,
    rows: Floats,
    factor: Floats,
) -> bool:
    """Solve each programme, with `linear * u + quadratic * u^2 / 2` added at each node.

    `terms` holds those two. The flow `u` is the sum of the columns that `meter` lists, as rows of
    (column, node, sign). At most one of a node's may be other than 0 in the optimum.
    """
    nodes = flows.shape[1]
    for d in range(len(columns)):
        own, point, y, term, flow = columns[d], points[d], duals[d], terms[d], flows[d]
        system = entries[d], rhs[d], factor, (places, products, updates, ends, below)
        typical = _state_costs(own, term, weights, meter, cost_weights[0], work)
        level, solved = 1e-2 * typical, False
        for n in range(nodes):
            level += (abs(term[0, n] + term[1, n] * flow[n]) + 1e-3 * term[1, n]) / nodes
        level = level if level > 0.0 else 1.0
        if status[d] == SOLVED:
            transposed(y, entries[d], places, work[PAID])
            gap = WARM_GAP * _reprice(own, point, work, meter, level)
            _centre(own, point, work, min(max(gap, GAP), 1e-2) * level, level)
            solved = _steps(point, y, work, rows, system, level, WARM_STEPS)
        if not solved:
            for j in range(len(weights)):
                point[VALUE, j] = point[LOW_DUAL, j] = point[HIGH_DUAL, j] = work[PAID, j] = 0.0
            for i in range(len(y)):
                y[i] = 0.0
            _centre(own, point, work, level + typical, level + typical)
            solved = _steps(point, y, work, rows, system, level, COLD_STEPS)
        status[d] = SOLVED if solved else FAILED
        for n in range(nodes):
            flow[n] = 0.0
        for k in range(len(meter) * solved):
            flow[meter[k, 1]] += meter[k, 2] * point[VALUE, meter[k, 0]]
    return True
