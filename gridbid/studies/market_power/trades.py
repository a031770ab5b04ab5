"""What every terminal traded and earned in each period of a run."""

import numpy as np

from gridbid.results.run import ClearedAuction
from gridbid.settlement import support
from gridbid.settlement.awards import Awards
from protocol.arrays import Floats


class Trades:
    """Expected totals by terminal and period, which `add` gathers from a run's auctions.

    `earned` leaves out what is only settled for the whole run, such as uplift and a levy.
    """

    def __init__(self, terminals: int, periods: int, paths: int) -> None:
        self._paths = paths
        self._ahead: Awards | None = None  # The latest day-ahead awards.
        self.energy, self.sold, self.revenue, self.earned, self._hourly_prices = np.zeros(
            (5, terminals, periods)
        )
        self.hours = np.zeros(periods)

    def add(self, auction: ClearedAuction) -> None:
        awards, slots = auction.awards, auction.slots
        if not auction.delivers:
            self._ahead = awards
        if auction.prefix:
            return
        ahead = self._ahead
        weight = slots.weight / (1 if awards.path is None else self._paths)
        priced = ahead.during(slots) if ahead else awards  # Most energy is sold a day ahead.
        paid = _payments(awards) - _payments(awards, priced) + _payments(priced)
        hourly = paid + auction.private.utility / slots.hours + _charges(auction)
        injected = np.maximum(awards.power, 0)
        worth = injected * priced.prices[0] if awards.as_bid is None else awards.as_bid
        parts = awards.power, injected, worth * (injected > 0), hourly, priced.prices[0]
        totals = self.energy, self.sold, self.revenue, self.earned, self._hourly_prices
        for total, part in zip(totals, parts, strict=True):
            np.add.at(total.T, slots.period, (part * weight).T)
        np.add.at(self.hours, slots.period, weight)

    @property
    def prices(self) -> Floats:
        prices: Floats = self._hourly_prices / np.where(self.hours > 0, self.hours, 1)
        return prices


def _payments(auction: Awards, of: Awards | None = None) -> Floats:
    """Hourly, at this auction's prices, for its own awards or for those `of` another."""
    held = of or auction
    energy = auction.prices[0] * held.power if auction.as_bid is None else auction.as_bid
    total: Floats = energy + np.einsum("rs,rts->ts", auction.reserve_prices[0], held.reserves)
    return total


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
