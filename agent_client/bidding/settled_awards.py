"""Taking a live market's award, which may differ from the last bid, or come with no bid at all.

The devices move to the plan that is nearest to their last one and has the awarded power in its
first slot. If none has, they come as near as they can, so their state is always one that they
could reach. The ledger has the award in either case, since that is what is paid for.
"""

import numpy as np

from agent_client.bidding.pool_bidder import PoolBidder
from agent_client.bidding.price_rounds import PriceRounds
from protocol.arrays import Floats, Ints
from protocol.bidding import RoundParameters
from protocol.market import NO_LIMIT
from protocol.messages import Award, Open, Prices, Settled
from protocol.rules import after_cut

STIFFNESS = 1e6  # Times the price scale. Costs then move a bid by a millionth of its size.
PRECISION = 1e-6  # Of an agent's size.
MAX_STEPS = 40


def missed_opening(settled: Settled) -> Open:
    """For an auction that the host did not see open."""
    fields = ("run", "terms", "prices", "scale", "tail_prices", "emissions_price")
    return Open(seq=0, **{name: getattr(settled, name) for name in fields})


def as_award(settled: Settled) -> Award:
    cut = settled.cut
    if cut is not None:
        cut = np.pad(cut[:, None], ((0, 0), (0, len(settled.terms.slots) - 1)))
    return Award(run=settled.run, seq=0, cleared=True, cut=cut)


def delivered(settled: Settled, price_rows: Ints) -> Floats:
    power, cut = settled.power, settled.cut
    return power if cut is None else after_cut(power, cut[price_rows])


def follow(rounds: PriceRounds, settled: Settled) -> None:
    """Hold rounds of the host's own, until its last bid is the award and its prices are paid."""
    # A live market allows no pools.
    bids = [bidder.bid_power for bidder in rounds.bidders if not isinstance(bidder, PoolBidder)]
    power = rounds.stacked(bids)[:, 0]
    same_prices = np.array_equal(rounds.prices.energy.ravel(), settled.prices)
    if same_prices and np.array_equal(power, settled.power):
        return
    # Each round restarts the bidding rule, so each is a projection from the last plan.
    scale = STIFFNESS * settled.scale
    rule = RoundParameters(scale, pace=0.0, mix=np.ones(1), size_limit=NO_LIMIT)
    call = Prices(run="", seq=0, prices=settled.prices, scale=scale, pace=0.0, mix=rule.mix)
    bid, pushed = rounds.bid(call, rule), False
    agents = len(power)
    for _ in range(MAX_STEPS):
        assert bid.slope is not None
        power, slope = (each.reshape(agents, -1)[:, 0].copy() for each in (bid.quantity, bid.slope))
        size = np.maximum(slope * scale, np.abs(settled.power))
        if (np.abs(settled.power - power) <= PRECISION * size).all():
            break
        push = np.zeros((agents, len(settled.terms.slots)))
        push[:, 0] = np.clip((settled.power - power) / slope, -10 * scale, 10 * scale)
        bid, pushed = rounds.bid(call, rule, push), True
        if (np.abs(bid.quantity.reshape(agents, -1)[:, 0] - power) <= PRECISION * size / 10).all():
            break
    if pushed:
        rounds.bid(call, rule)
    rounds.scale = settled.scale
