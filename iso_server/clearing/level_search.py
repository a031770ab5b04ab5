"""Finds an island's price level by a root search, once an auction with losses stalls.

When all that is left to do is to cut the losses, a plant near the load takes over from a cheaper
one far away. A hundred units of power then move to save two or three, so the balance hardly answers
the price, which swings far past its goal for thousands of rounds. With that price fixed, the bids
settle quickly and show which way it must go. The auction still ends by the usual test.
"""

from typing import NamedTuple

import numpy as np

from iso_server.clearing.auction import Auction
from iso_server.network.lmp import BusSums

MAX_TRIALS = 14
LEAST_ROUNDS, MOST_ROUNDS = 4, 150  # Of a trial. One that is cut short may show the wrong sign.
SETTLED_SHARE, SETTLED_GAP = 0.2, 1e-4  # The first is of the island's surplus.
NARROW = 2e-3  # Of the price.
STEADY_ROUNDS = 40


class Trial(NamedTuple):
    price: float
    surplus: float


def search(auction: Auction, tolerance: float, most: int) -> bool:
    """In the island and slot that are furthest from balance. False if the prices diverge."""
    solver = auction.balance_solver.of_energy()
    assert isinstance(solver, BusSums)
    if solver.injection is None or len(auction.trace) + 2 * MOST_ROUNDS >= most:
        return True
    unbalanced = np.abs(solver.grid.islands @ auction.residuals.surplus[: solver.grid.buses])
    island, slot = divmod(int(unbalanced.argmax()), unbalanced.shape[1])
    price, last = solver.energy_price(island, slot)[0], 0
    ends: dict[int, Trial] = {}  # By the sign of the surplus.

    def trial(price: float) -> Trial | None:
        solver.fix_energy_price(island, slot, price)
        auction.price_update.forget()
        for count in range(MOST_ROUNDS):
            if not auction.step(restart=not (ends or count)):
                return None
            surplus, left = solver.energy_price(island, slot)[1], auction.residuals
            small = max(SETTLED_SHARE * abs(surplus) / (left.volume or 1.0), tolerance)
            if count >= LEAST_ROUNDS and left.imbalance < small and left.gap < SETTLED_GAP:
                break
        return Trial(price, surplus)

    for _ in range(MAX_TRIALS):
        if (found := trial(price)) is None:
            return False
        balanced = abs(found.surplus) <= tolerance * auction.residuals.volume
        if balanced or len(auction.trace) + 2 * MOST_ROUNDS >= most:
            break
        side = 1 if found.surplus > 0 else -1
        if side == last and (other := ends.get(-side)):  # The Illinois rule.
            ends[-side] = other._replace(surplus=other.surplus / 2)
        ends[side], last = found, side
        size = max(abs(price), auction.scale)
        if len(ends) == 1:
            price -= side * size * (0.5 if side * price > 0 else 1.0)
            continue
        low, high = ends[-1], ends[1]
        if high.price - low.price <= NARROW * size:
            break
        share = min(max(low.surplus / (low.surplus - high.surplus), 0.1), 0.9)
        price = low.price + share * (high.price - low.price)
    solver.fix_energy_price(island, slot, None)
    auction.go_on_steadily(STEADY_ROUNDS)
    return auction.step()
