"""What every terminal traded and earned in each period of a run."""

from dataclasses import replace

import numpy as np

from gridbid.results.run import ClearedAuction
from gridbid.settlement import support
from gridbid.settlement.awards import Awards
from iso_server.stages.redispatch import ZONAL
from protocol.arrays import Floats


class Trades:
    """Expected totals by terminal and period, which `add` gathers from a run's auctions.

    `earned` leaves out what is only settled for the whole run, such as uplift and a levy.
    """

    def __init__(self, terminals: int, periods: int, paths: int) -> None:
        self._paths = paths
        self._ahead: Awards | None = None  # The latest day-ahead awards.
        self._zonal: ClearedAuction | None = None  # The latest, in a zonal design.
        self._totals = np.zeros((6, terminals, periods))
        self.energy, self.sold, self.revenue, self.earned, *_ = self._totals
        self.hours = np.zeros(periods)

    def add(self, auction: ClearedAuction) -> None:
        awards, slots = auction.awards, auction.slots
        if auction.outcome.stage == ZONAL:
            self._zonal = auction
        elif not auction.delivers:
            self._ahead = awards
        if auction.prefix:
            return
        ahead, zonal = self._ahead, self._zonal
        traded = zonal.awards if zonal else awards
        weight = slots.weight / (1 if awards.path is None else self._paths)
        priced = ahead.during(slots) if ahead else traded  # Most energy is sold a day ahead.
        paid = _payments(traded) - _payments(traded, priced) + _payments(priced)
        dispatched = priced
        if zonal:  # Its own awards come with the zonal prices.
            dispatched = replace(awards, prices=auction.prices.take(auction.run.agent_buses, 1))
            paid += _for_moves(zonal, replace(auction, awards=dispatched))
        hourly = paid + auction.private.utility / slots.hours + _charges(auction)
        injected = np.maximum(awards.power, 0)
        worth = injected * priced.prices[0] if awards.as_bid is None else awards.as_bid
        prices = priced.prices[0], dispatched.prices[0]
        parts = awards.power, injected, worth * (injected > 0), hourly, *prices
        for total, part in zip(self._totals, parts, strict=True):
            np.add.at(total.T, slots.period, (part * weight).T)
        np.add.at(self.hours, slots.period, weight)

    @property
    def prices(self) -> Floats:
        prices: Floats = self._totals[-2] / np.where(self.hours > 0, self.hours, 1)
        return prices

    @property
    def dispatch_prices(self) -> Floats:
        """Those that an offer must beat to deliver. In a zonal design they are redispatch's."""
        prices: Floats = self._totals[-1] / np.where(self.hours > 0, self.hours, 1)
        return prices


def _payments(auction: Awards, of: Awards | None = None) -> Floats:
    """Hourly, at this auction's prices, for its own awards or for those `of` another."""
    held = of or auction
    energy = auction.prices[0] * held.power if auction.as_bid is None else auction.as_bid
    total: Floats = energy + np.einsum("rs,rts->ts", auction.reserve_prices[0], held.reserves)
    return total


def _for_moves(zonal: ClearedAuction, moved: ClearedAuction) -> Floats:
    """Hourly. An agent states one cost for all slots, so its mark-up is shared out by the moves."""
    awards, slots = moved.awards, moved.slots
    if awards.move_costs is None:
        return _payments(awards) - _payments(awards, zonal.awards)
    true = (zonal.private.utility - moved.private.utility) / slots.hours
    moves = np.abs(awards.power - zonal.awards.power) + 1e-200
    rest = (awards.move_costs - true @ slots.weight) / (moves @ slots.weight)
    hourly: Floats = true + rest[:, None] * moves
    return hourly


def _charges(auction: ClearedAuction) -> Floats:
    """Hourly support, less the cost of carbon."""
    awards, run = auction.awards, auction.run
    net = np.zeros(awards.power.shape)
    if (claims := awards.valuation.claims) is not None:
        net[claims.rows] = support.hourly_support(awards, claims)[0]
    if (emissions := auction.private.emissions) is not None:
        varies = len(run.carbon_prices)
        price = run.carbon_prices[auction.slots.period] if varies else awards.emissions_prices[0]
        net -= price * emissions
    return net
