"""Balances the first slot of a round that has not converged, by a small linear programme.

A convex agent can run any power between two that it has bid in this auction, since it can run any
average of those two plans. So awards first move within those ranges, and agents with flat offers
move first. If that is not enough, they move toward their last plans, which balanced. Only then is
demand or supply cut, pro rata at each bus. The grid's limits hold throughout.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from iso_server.clearing.price_limits import sides
from iso_server.network.grid_model import GridModel, Rows, SingleBus
from protocol.arrays import Floats, Ints

SEGMENTS = np.array([0.0, 0.01, 0.1, 0.3, 1.0])  # Of a range. Each costs more than the last.
# Costs are in units of the price scale. Each remedy is dearer than all before it.
LEAST_COST, DEAREST_MOVE, TOWARD_PLAN, CUT, UNBALANCED = 1e-4, 10.0, 1e2, 1e3, 1e5
MAX_PASSES, LIMITS_EACH_PASS = 30, 50
PRECISION = 1e-9  # Of the traded power.


class Room(NamedTuple):
    """By agent, in the first slot."""

    power: Floats  # Of the round that is to be balanced.
    slope: Floats  # Of that bid, times the price scale.
    low: Floats  # The least that it has bid in this auction.
    high: Floats
    plan: Floats  # Its last plan, or `power` if it has none.


class Balanced(NamedTuple):
    power: Floats  # By agent, before the cut.
    cut_share: Floats  # By bus, as `protocol.rules.after_cut` takes it.
    link_flows: Floats
    grid: GridModel  # Its tangent at these awards.
    losses: Floats | None  # By bus.
    surplus: Floats  # By bus: what no award at all can balance, such as a link's least flow.


class _Moves(NamedTuple):
    """The programme's variables. Each lies between 0 and `most`."""

    injection: sparse.csc_array  # By bus and variable.
    most: Floats
    cost: Floats


def _at(bus: Ints, buses: int, sign: Floats) -> sparse.csc_array:
    return sparse.csc_array((sign, (bus, np.arange(len(bus)))), (buses, len(bus)))


def _of_agents(room: Room) -> tuple[Ints, Floats, Floats, Floats]:
    """For each move: its agent, its direction, its size and its cost."""
    parts, agents = [], np.arange(len(room.power))
    for sign, end in ((1.0, room.high), (-1.0, room.low)):
        reach, signs = sign * (end - room.power), np.full(len(end), sign)
        for near, far in pairwise(SEGMENTS):
            along = reach * (near + far) / 2 / np.maximum(room.slope, 1e-100)
            cost = np.minimum(LEAST_COST * far + along, DEAREST_MOVE * (1 + far))
            parts.append((agents, signs, reach * (far - near), cost))
        parts.append((agents, signs, sign * (room.plan - end), np.full(len(end), TOWARD_PLAN)))
    agent, signs, size, cost = map(np.concatenate, zip(*parts, strict=True))
    return agent[size > 0], signs[size > 0], size[size > 0], cost[size > 0]


def _solved(moves: _Moves, start: Floats, rows: list[Rows], unit: float) -> Floats:
    """Each row may be missed at the highest cost, so that there is always a result."""
    factors, target, sign = map(np.concatenate, zip(*rows, strict=True))
    count, slack = len(target), sparse.eye_array(len(target))
    matrix = sparse.hstack([sparse.csc_array(factors) @ moves.injection, slack, -slack])
    cost = np.concatenate([moves.cost, UNBALANCED * (sign >= 0), UNBALANCED * (sign <= 0)])
    most = np.append(moves.most / unit, np.full(2 * count, np.inf))
    wanted, bounds = (target - factors @ start) / unit, np.column_stack([0 * cost, most])
    options = {"primal_feasibility_tolerance": PRECISION}
    found = linprog(cost, A_eq=matrix, b_eq=wanted, bounds=bounds, options=options)
    chosen = found.x[: len(moves.most)] * unit if found.success else 0 * moves.cost
    return np.clip(chosen, 0, moves.most)


def _corrected(
    moves: _Moves, chosen: Floats, start: Floats, rows: list[Rows], unit: float
) -> Floats:
    """The least change that meets a new tangent. Solving afresh could swing between two optima."""
    both_ways = _Moves(
        sparse.hstack([moves.injection, -moves.injection], "csc"),
        np.append(np.maximum(moves.most - chosen, 0), chosen),
        np.append(1 + 10 * moves.cost / CUT, np.ones(len(chosen))),
    )
    more, less = np.split(_solved(both_ways, start + moves.injection @ chosen, rows, unit), 2)
    return chosen + more - less


def warm_up() -> None:
    """The solver's first call is slow, and must not come at a gate."""
    balanced(SingleBus(), np.zeros(1, np.int64), Room(*np.ones((5, 1))), np.zeros(0))


def balanced(grid: GridModel, bus: Ints, room: Room, link_flows: Floats) -> Balanced:
    """`grid` is that of the first slot alone, and `bus` is each agent's."""
    buses, every = grid.buses, np.arange(grid.buses)
    agent, direction, size, cost = _of_agents(room)
    least, greatest = np.minimum(room.low, room.plan), np.maximum(room.high, room.plan)
    firm = sides(greatest[:, None], bus, buses)[0, :, 0], sides(least[:, None], bus, buses)[1, :, 0]
    low, high = grid.link_bounds(1)[..., 0]
    flows, (sending, receiving) = np.clip(link_flows, low, high), np.split(grid.link_ends, 2)
    arrives = np.array([link.efficiency for link in grid.links])
    links = _at(receiving, buses, arrives) - _at(sending, buses, np.ones(len(flows)))
    cuts = _at(every, buses, np.ones(buses))
    moves = _Moves(
        sparse.hstack([_at(bus[agent], buses, direction), cuts, -cuts, links, -links], "csc"),
        np.concatenate([size, *firm, high - flows, flows - low]),
        np.concatenate([cost, np.full(2 * buses, CUT), np.full(2 * len(flows), LEAST_COST)]),
    )
    start = np.bincount(bus, room.power, buses) + links @ flows
    unit = float(np.abs(room.power).sum() or np.abs(greatest - least).sum()) or 1.0
    injection, losses, held = start[:, None], None, dict[tuple[int, float], None]()
    chosen, count, taken = 0 * moves.cost, -1, 0 * injection
    for _ in range(MAX_PASSES):
        rows = [grid.balance(0)]
        if held:
            rows.append(grid.limit_rows(0, *map(np.array, zip(*held, strict=True))))
        if len(held) > count:
            chosen = _solved(moves, start, rows, unit)
        else:
            chosen = _corrected(moves, chosen, start, rows, unit)
        injection, count = (start + moves.injection @ chosen)[:, None], len(held)
        for broken in grid.broken(injection, 10 * PRECISION * unit).values():
            known = np.array([each in held for each in zip(broken.keys, broken.sign, strict=True)])
            worst = broken.worst(LIMITS_EACH_PASS, known)
            held |= dict.fromkeys(zip(worst.keys.tolist(), worst.sign.tolist(), strict=True))
        missed = 0.0
        if grid.has_losses:
            grid, taken, drawn, _ = grid.linearised(injection)
            losses, missed = drawn[:, 0], float(np.abs(taken - injection).sum())
        if len(held) == count and missed <= 10 * PRECISION * unit:
            break
    own, short, over, more, less = np.split(chosen, np.cumsum([len(size), buses, buses, len(low)]))
    power = room.power + np.bincount(agent, direction * own, len(bus))
    cut, traded = short - over, sides(power[:, None], bus, buses)[..., 0]
    share = np.clip(cut / np.maximum(np.where(cut > 0, *traded), 1e-200), -1, 1)
    surplus = np.zeros(buses)
    surplus[grid.islands.argmax(axis=1)] = grid.islands @ (injection - taken)[:, 0]
    return Balanced(power, share, flows + more - less, grid, losses, surplus)
