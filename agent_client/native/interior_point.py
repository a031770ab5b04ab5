"""A primal-dual interior-point method for many small programmes of one shape. It is compiled.

Each programme is that of one site::

    minimise    sum of weight * (cost * x + quadratic * x^2 / 2)
    subject to  A x = rhs,  low <= x <= high

It takes Mehrotra's predictor and corrector steps. Their normal equations are factorised by a
schedule that all the programmes share, and each solve starts from the programme's last solution.
"""

import math
from typing import Any

from protocol.arrays import Floats, Ints

Places = Any  # An array of unsigned indices, which compiled code need not check for a sign.
LOW, HIGH, COST, QUADRATIC = range(4)  # Rows of a programme's `columns`.
VALUE, LOW_DUAL, HIGH_DUAL = range(3)  # Rows of its `point`.
WORK_ROWS = 20
COLD, SOLVED, FAILED = range(3)
WARM_STEPS, COLD_STEPS = 30, 100
# These are shares of the price level, or of the site's typical power.
GAP, PRIMAL, DUAL = 1e-13, 1e-10, 1e-9
PRIMAL_RIDGE, DUAL_RIDGE, PIVOT_RIDGE = 1e-8, 1e-11, 1e-14


def _factorise(
    factor: Floats, entries: Floats, give: Floats, ridge: Floats, level: float, pattern: Any
) -> None:
    """`A diag(give) A'` as `L D L'`. `factor` gets the inverse of `D`, and then the rest of `L`."""
    _, products, updates, ends, below = pattern
    rows = len(ends)
    for k in range(len(factor)):
        factor[k] = 0.0
    for k in range(len(products)):
        term = entries[products[k, 1]] * entries[products[k, 2]] * give[products[k, 3]]
        factor[products[k, 0]] += term
    for i in range(rows):
        ridge[rows + i] = ridge[i] / level + PIVOT_RIDGE * factor[i]
    first = ends[0] - ends[0]
    for i in range(rows):
        factor[i] = inverse = 1.0 / (abs(factor[i]) + ridge[rows + i])
        for k in range(first, ends[i]):
            factor[updates[k, 0]] -= factor[updates[k, 1]] * factor[updates[k, 2]] * inverse
        first = ends[i]
    lower = factor[rows:]
    for k in range(len(lower)):
        lower[k] *= factor[below[k, 1]]


def _residual(x: Floats, entries: Floats, rhs: Floats, places: Places, out: Floats) -> None:
    for i in range(len(rhs)):
        out[i] = rhs[i]
    for k in range(len(entries)):
        out[places[k, 0]] -= entries[k] * x[places[k, 1]]


def _transposed(y: Floats, entries: Floats, places: Places, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(len(entries)):
        out[places[k, 1]] += entries[k] * y[places[k, 0]]


def _substitute(factor: Floats, below: Places, y: Floats) -> None:
    lower = factor[len(y) :]
    for k in range(len(lower)):
        y[below[k, 0]] -= lower[k] * y[below[k, 1]]
    for i in range(len(y)):
        y[i] *= factor[i]
    last = len(lower) - 1
    for k in range(len(lower)):
        y[below[last - k, 1]] -= lower[last - k] * y[below[last - k, 0]]


def _largest(values: Floats) -> float:
    a = b = c = d = 0.0  # Four at a time, since each comparison waits for the one before.
    whole = len(values) // 4
    for k in range(whole):
        a, b = max(a, values[4 * k]), max(b, values[4 * k + 1])
        c, d = max(c, values[4 * k + 2]), max(d, values[4 * k + 3])
    for k in range(4 * whole, len(values)):
        a = max(a, values[k])
    return max(max(a, b), max(c, d))


def _centre(columns: Floats, point: Floats, work: Floats, gap: float, level: float) -> None:
    """Move a point inside its limits, until no product of a slack and its dual is below `gap`."""
    x, zl, zu, sl, su, weight = point[0], point[1], point[2], work[0], work[1], work[2]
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


def _steps(
    point: Floats,
    y: Floats,
    entries: Floats,
    rhs: Floats,
    work: Floats,
    rows: Floats,
    factor: Floats,
    pattern: Any,
    level: float,
    total: float,
    most: int,
    tune: Floats,
    wanted: float,
) -> bool:
    """Whether so many steps reach the optimum. `total` is the weight of all the limits."""
    places, below = pattern[0], pattern[4]
    x, zl, zu, sl, su = point[0], point[1], point[2], work[0], work[1]
    weight, cost, quadratic, paid, give = work[2], work[3], work[4], work[5], work[6]
    il, iu, pull, aim, moved = work[7], work[8], work[9], work[10], work[11]
    dx, dl, du, ratio, tl, tu = work[12], work[13], work[14], work[15], work[16], work[17]
    dy, ridge, count = rows[: len(y)], rows[len(y) :], len(x)
    _transposed(y, entries, places, paid)
    for _ in range(most):
        gap = 0.0
        for j in range(count):
            gap += sl[j] * zl[j] + su[j] * zu[j]
        gap /= total
        if not gap < math.inf:
            return False
        for j in range(count):
            pull[j] = paid[j] - cost[j] - quadratic[j] * x[j]
        if gap <= wanted * level:
            _residual(x, entries, rhs, places, dy)
            met = True
            for i in range(len(y)):
                met &= abs(dy[i]) <= max(PRIMAL, wanted) + 1e-13 * abs(rhs[i])
            for j in range(count):
                allowed = max(DUAL, wanted) * (level * weight[j] + abs(paid[j]) + zl[j] + zu[j])
                met &= weight[j] == 0.0 or abs(pull[j] + zl[j] - zu[j]) <= allowed
            if met:
                return True
        tune[15] += 1
        stiff = tune[4] * level
        for j in range(count):
            both = 1.0 / (sl[j] * su[j])
            il[j], iu[j] = su[j] * both, sl[j] * both
        for j in range(count):
            held = quadratic[j] + zl[j] * il[j] + zu[j] * iu[j] + stiff * weight[j]
            give[j] = 1.0 / held if weight[j] > 0.0 else 0.0
        _factorise(factor, entries, give, ridge, level, pattern)

        # The predictor aims at the optimum itself.
        for j in range(count):
            aim[j] = x[j] + give[j] * pull[j]
        _residual(aim, entries, rhs, places, dy)
        _substitute(factor, below, dy)
        _transposed(dy, entries, places, moved)
        for j in range(count):
            dx[j] = give[j] * (pull[j] + moved[j])
        for j in range(count):
            rise, fall = dx[j] * il[j], dx[j] * iu[j]
            ratio[j] = max(max(-rise, fall), max(1.0 + rise, 1.0 - fall))
        for j in range(count):
            tl[j] = dx[j] * zl[j] * (1.0 + dx[j] * il[j])
            tu[j] = -dx[j] * zu[j] * (1.0 - dx[j] * iu[j])
        step, second = 1.0 / max(_largest(ratio), 1.0), 0.0
        for j in range(count):
            second += tl[j] + tu[j]
        left = max(1.0 - step - step * step * second / (total * gap), 0.0)
        target = max(min(left, 1.0) ** 3 * gap, 0.1 * GAP * level)

        # The corrector aims at the central path, and allows for the predictor's curvature.
        trust = min(1.0, tune[5] * step)
        for j in range(count):
            tl[j] = (target * weight[j] + trust * tl[j]) * il[j]
            tu[j] = (target * weight[j] + trust * tu[j]) * iu[j]
        for j in range(count):
            pull[j] += tl[j] - tu[j]
        for j in range(count):
            aim[j] = x[j] + give[j] * pull[j]
        _residual(aim, entries, rhs, places, dy)
        _substitute(factor, below, dy)
        _transposed(dy, entries, places, moved)
        for j in range(count):
            dx[j] = give[j] * (pull[j] + moved[j])
        for j in range(count):
            dl[j] = tl[j] - zl[j] * (1.0 + dx[j] * il[j])
        for j in range(count):
            du[j] = tu[j] - zu[j] * (1.0 - dx[j] * iu[j])
        for j in range(count):
            duals = min(dl[j] * zu[j], du[j] * zl[j]) / (zl[j] * zu[j] + 1e-300)
            ratio[j] = max(max(-dx[j] * il[j], dx[j] * iu[j]), -duals)
        short = max(min(tune[6], left), 1e-5)
        step = min((1.0 - short) / max(_largest(ratio), 1e-9), 1.0)
        for j in range(count):
            x[j] += step * dx[j]
            sl[j] += step * dx[j]
            su[j] -= step * dx[j]
        for j in range(count):
            zl[j] += step * dl[j]
        for j in range(count):
            zu[j] += step * du[j]
        for j in range(count):
            paid[j] += step * moved[j]
        for i in range(len(y)):
            y[i] += step * dy[i]
    return False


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
    tune: Floats,
) -> bool:
    """Solve each programme, with `linear * u + quadratic * u^2 / 2` added at each node.

    `terms` holds those two, and then those of the last solve. The flow `u` is the sum of the
    columns that `meter` lists, as rows of (column, node, sign). False if any programme fails.
    """
    pattern, all_solved, costs = (places, products, updates, ends, below), True, cost_weights[0]
    weight, cost, quadratic, nodes = work[2], work[3], work[4], flows.shape[1]
    for d in range(len(columns)):
        own, point, y, term, flow = columns[d], points[d], duals[d], terms[d], flows[d]
        total = typical = level = change = 0.0
        for j in range(len(weights)):
            weight[j] = weights[j] if own[HIGH, j] > own[LOW, j] else 0.0
            cost[j] = costs * weights[j] * own[COST, j]
            quadratic[j] = costs * weights[j] * own[QUADRATIC, j]
            total += 2.0 * weight[j]
            typical += weight[j] * costs * (abs(own[COST, j]) + own[QUADRATIC, j])
        for k in range(len(meter)):
            j, n = meter[k, 0], meter[k, 1]
            cost[j] += weights[j] * meter[k, 2] * term[0, n]
            quadratic[j] += weights[j] * term[1, n]
        for n in range(nodes):
            level += (abs(term[0, n] + term[1, n] * flow[n]) + 1e-3 * term[1, n]) / nodes
        total = max(total, 1e-300)
        level += 1e-2 * typical / total
        level = level if level > 0.0 else 1.0
        for n in range(nodes):
            shift = term[0, n] - term[2, n] + (term[1, n] - term[3, n]) * flow[n]
            change += shift * shift / (level * (level + tune[7] * term[1, n]) * nodes)
            term[2, n], term[3, n] = term[0, n], term[1, n]
        solved = False
        if status[d] == SOLVED:
            gap = min(max(tune[0] * change + tune[1] * math.sqrt(change), GAP), tune[2])
            _centre(own, point, work, gap * level, level)
            wanted = max(GAP, min(tune[8] * change, tune[9]))
            solved = _steps(
                point, y, entries[d], rhs[d], work, rows, factor, pattern, level, total, WARM_STEPS, tune, wanted
            )
            tune[14] += not solved
        if not solved:
            for j in range(len(weights)):
                point[VALUE, j] = 0.0
                point[LOW_DUAL, j] = point[HIGH_DUAL, j] = 0.0
            for i in range(len(y)):
                y[i] = 0.0
            start = level + typical / total
            _centre(own, point, work, tune[3] * start, start)
            solved = _steps(
                point, y, entries[d], rhs[d], work, rows, factor, pattern, level, total, COLD_STEPS, tune, GAP
            )
        status[d] = SOLVED if solved else FAILED
        all_solved &= solved
        for n in range(nodes):
            flow[n] = 0.0
        for k in range(len(meter) * solved):
            flow[meter[k, 1]] += meter[k, 2] * point[VALUE, meter[k, 0]]
    return all_solved
