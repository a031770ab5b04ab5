"""Taking a live market's award, which may differ from the last bid, or come with no bid at all.

The devices plan again, with the awarded power in the first slot. If they cannot run that power,
they come as near as they can, so their state is always one that they could reach. The ledger has
the award in either case, since that is what is paid for.
"""

import logging

import numpy as np

from agent_client.bidding.group_bidder import GroupBidder
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.bidding.prices import MarketPrices
from agent_client.solvers.held_subproblem import HeldSubproblem
from protocol.arrays import Floats, Ints
from protocol.messages import Award, Open, Settled
from protocol.rules import after_cut

PRECISION, NOTICED = 1e-6, 1e-3  # Of an agent's size.
MAX_PASSES = 30
_CANNOT_RUN = "in period %d it is awarded a power of %.6g, and the nearest that it can run is %.6g"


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
    """Make the host's last response the award, at the prices that are paid."""
    same_prices = np.array_equal(rounds.prices.energy.ravel(), settled.prices)
    rounds.prices = MarketPrices.from_wire(settled.terms, settled.prices, None)
    rounds.scale, layout = settled.scale, rounds.layout
    for rows, bidder in zip(layout.rows, rounds.bidders, strict=True):
        assert isinstance(bidder, GroupBidder), "a live market allows no pools"
        if isinstance(bidder.subproblem, HeldSubproblem):
            continue  # A controller is told its award, and has no model to follow it.
        wanted, sizes = settled.power[rows], bidder.energy.size
        if not (same_prices and np.array_equal(bidder.bid_power[:, 0], wanted)):
            _approach(bidder, rounds.prices.at(layout.buses[rows]), settled.scale, wanted)
        power, size = bidder.bid_power[:, 0], sizes.reshape(len(rows), -1).sum(axis=1)
        for row in np.flatnonzero(np.abs(wanted - power) > NOTICED * size)[:1]:
            period = settled.terms.slots.period[0]
            logging.getLogger("gridbid").warning(_CANNOT_RUN, period, wanted[row], power[row])


def _approach(bidder: GroupBidder, prices: MarketPrices, scale: float, wanted: Floats) -> None:
    """Devices that bid as a sum share the move by their sizes, among those that can still move."""
    devices = bidder.energy
    if len(devices.size) == len(wanted):
        return bidder.respond_near(prices, scale, wanted)
    free = np.ones(len(devices.size), bool)
    for _ in range(MAX_PASSES):
        power, shares = devices.quantity[:, 0], free * devices.size
        held = power + (wanted[0] - power.sum()) * shares / shares.sum()
        bidder.respond_near(prices, scale, held)
        stopped = free & (np.abs(devices.quantity[:, 0] - held) > PRECISION * devices.size)
        free &= ~stopped
        if not (stopped.any() and free.any()):
            break
    return None
