"""Where a market falls short, once block bids have proved that no mix of schedules balances it.

As in `clearing.infeasibility`, costs are set aside, and the ISO covers one product at a price of 1:
energy first, then the hard reserves with energy balanced, and then the cap.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from iso_server.commitment.column_generation import Goal, Relaxation
from iso_server.commitment.constraints import Constraints
from iso_server.commitment.master import LEAST_SLACK
from iso_server.commitment.rounds import Rounds, SearchEndedError
from iso_server.network.grid_model import GridModel, ShadowPrices
from iso_server.transport.block_collector import BlockBids
from protocol.arrays import Floats

TOLERANCE = 1e-8


class Proof(NamedTuple):
    """Its prices are 1 where the ISO supplies a shortage."""

    surplus: Floats  # By row of prices and slot, the least that any mix leaves.
    grid: GridModel
    limits: ShadowPrices
    prices: Floats


def least(rounds: Rounds, constraints: Constraints, first: list[BlockBids]) -> Proof | None:
    """None if the rounds run out."""
    hard = np.flatnonzero(np.isinf(constraints.high[constraints.product_rows]))
    hard += constraints.product_rows.start
    is_reserve = hard < constraints.reserve_rows.stop
    constraints.high[constraints.product_rows] = 0
    if constraints.loss_cuts:
        constraints.loss_cuts.supplied[:] = False
    for cuts in constraints.cut_rows:
        constraints.high[cuts] = 0
    with suppress(SearchEndedError):
        for rows in (None, hard[is_reserve], hard[~is_reserve]):
            own = constraints.links(with_last_resort=rows is None)
            if rows is not None:
                constraints.high[rows] = constraints.unit[rows]
            relaxation = Relaxation(rounds, constraints, first, own, costs=False)
            found = relaxation.solve(relaxation.free, np.zeros(0), Goal(TOLERANCE))
            if found.mix is None:
                return None
            if rows is None:
                surplus = -constraints.last_resort(relaxation.master.own_levels())
                surplus[np.abs(surplus) <= LEAST_SLACK * constraints.power] = 0
            else:
                short = np.zeros(len(constraints.target))
                short[rows] = found.mix.shortage[rows] * (found.mix.shortage[rows] > LEAST_SLACK)
                surplus = -constraints.by_price_row(short)
                constraints.high[rows] = np.inf
            if surplus.any():
                grid, limits = constraints.problem.grid, constraints.shadow_prices(found.duals)
                prices = constraints.prices(found.duals) / constraints.scale
                return Proof(surplus, grid, limits, prices)
    return None
