"""The first rounds of unit commitment, which find the size of prices and then roughly set them."""

import numpy as np

from iso_server.bids import rounded_up
from iso_server.commitment.constraints import CommitmentProblem, Constraints, Magnitudes
from iso_server.commitment.rounds import Rounds
from iso_server.transport.block_collector import BlockBids, BlockRequest
from protocol.arrays import Floats

FACTOR = 4.0
MAX_PROBES = 22  # Enough to reach any price that an input may hold.
ALMOST_FREE = 1e-12  # At a price of exactly 0, free power may be withheld.
COLD_STEPS, WARM_STEPS = (20, 0.25), (4, 0.02)  # How many, and the first as a share of the scale.
KEPT_ROUNDS = 4


def magnitudes(rounds: Rounds, problem: CommitmentProblem, scale: float) -> Magnitudes:
    """Try flat prices. The scale is the lowest that ends most of the shortage at price 0."""
    traded, sides, emitted = [], [], [0.0]

    def shortfall(price: float) -> float:
        supply = rounds.collect(BlockRequest(problem.prices(price), price, None)).supply
        sold, bought = supply[:, 0].clip(0).sum(axis=0), -supply[:, 0].clip(None, 0).sum(axis=0)
        traded.append(np.minimum(sold, bought).max())
        sides.append(np.maximum(sold, bought).max())
        emissions = np.abs(supply[:, problem.layers.allowance]).sum()
        emitted.append(emissions * min(1, bought.sum() / (sold.sum() or 1)))
        return float((bought - sold).clip(0) @ problem.weight)

    most = shortfall(scale * ALMOST_FREE) / FACTOR
    price, last = scale, shortfall(scale)
    falling = last <= most
    for _ in range(MAX_PROBES * (most > 0)):
        price *= 1 / FACTOR if falling else FACTOR
        before, last = last, shortfall(price)
        if falling and last > most:
            break
        scale = price if falling or last < before else scale
        if not falling and last <= most:
            break
    required = problem.needs.quantity.max(initial=0.0)
    volume = max(*traded, required) or min([side for side in sides if side], default=1.0)
    return Magnitudes(scale, rounded_up(volume), max(emitted) or 1.0)


def sign_steps(
    rounds: Rounds, constraints: Constraints, prices: Floats | None
) -> tuple[Floats, list[BlockBids]]:
    """Move each dual by a step that grows while its row errs one way. Returns the last few bids."""
    count, step = COLD_STEPS if prices is None else WARM_STEPS
    flat = constraints.problem.prices(constraints.scale)
    duals = constraints.duals(flat if prices is None else prices)
    steps, last = step * constraints.unit, np.zeros(len(duals))
    steps[constraints.product_rows] /= FACTOR
    kept: list[BlockBids] = []
    agents, (_, layers, slots) = len(constraints.problem.bus), constraints.shape
    of_agents = constraints.matrix[:, : agents * layers * slots]
    for _ in range(count):
        duals = constraints.clipped(duals + steps * last)
        kept = [rounds.collect(constraints.request(duals)), *kept[: KEPT_ROUNDS - 1]]
        short = constraints.target - of_agents @ kept[0].supply.ravel()
        sign = np.sign(short) * (np.abs(short) > 1e-9)
        sign[np.where(sign < 0, duals <= constraints.low, duals >= constraints.high)] = 0
        steps *= np.where(sign * last > 0, 1.2, np.where(sign * last < 0, 0.5, 1.0))
        last = sign
    return duals, kept
