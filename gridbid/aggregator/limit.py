"""The limit on the members' total power, which gives them a price of their own.

The aggregator's connection bids as a meter does in `agent_client.bidding.meters`. The flow through
it is paid the market's price less the members', and each round clears the members' bus once.
"""

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from gridbid.aggregator.config import LIMITS, Aggregator
from gridbid.aggregator.records import LimitStart
from gridbid.aggregator.summed_bids import Line
from iso_server.bids import Bids
from protocol.arrays import Floats
from protocol.bidding import FIRST_SLOPE, Bidder, History, RoundParameters
from protocol.market import Market
from protocol.messages import Terms
from protocol.slots import by_period

RANGE = 1e3


def bounds(aggregator: Aggregator, market: Market, terms: Terms) -> tuple[Floats, Floats]:
    """By slot, the least and the most that the members may inject, as far as is known now."""
    span = terms.span
    tree = ScenarioTree.of(by_period(market, terms.slots, span) if span else terms.slots, market)
    tree, found = tree.coarsened(span) if span else tree, []
    for series in (getattr(aggregator, name) for name in LIMITS):
        if series and terms.forecasts:
            series = series.day_ahead(span) if span else series.foreseen()
        found.append(tree.values(series) if series else np.full(len(terms.slots), np.inf))
    return -found[0], found[1]


class SumLimit:
    """Through one auction. Arrays are by slot."""

    def __init__(self, low: Floats, high: Floats, terms: Terms, start: LimitStart | None) -> None:
        self._low, self._high = low, high
        self._share = terms.slots.weight / terms.slots.weight.sum()
        self._flow, self._spread = np.zeros((2, len(low)))
        if start and terms.origin is not None:
            self._flow, self._spread = start.flow[terms.origin], start.spread[terms.origin]
        self._meter: Bidder | None = None

    def members_price(self, market: Floats, parameters: RoundParameters) -> Floats:
        """Begins a round. With no bids to mix, the two prices stay as far apart as they were."""
        if (meter := self._meter) and parameters.size_limit is None and len(parameters.mix):
            mix, slope = parameters.mix, self._slopes
            quantity, price = self._past.mixed(mix)
            supplied = (quantity + slope * (market - price)).sum(axis=0)
            taken = (meter.quantities.mixed(mix) - meter.slope * meter.prices.mixed(mix))[0]
            self._spread = (supplied - taken) / (slope.sum(axis=0) + meter.slope[0])
        return market - self._spread

    def outer_bid(self, members: Bids, line: Line, parameters: RoundParameters) -> Line:
        """Ends the round. From the members' bids and their sum, the bid that the ISO is sent.

        Its quantity is the members' own total, so any mismatch with the meter shows in its price.
        """
        if self._meter is None:
            size = line.slope.max(keepdims=True) * parameters.scale / FIRST_SLOPE
            self._meter = Bidder(size, self._flow[None], parameters.scale)
            self._past = History((2, *members.quantity.shape))
        meter, self._flow, self._slopes = self._meter, line.quantity, members.slope
        self._past.add(np.array([members.quantity, members.price]))
        meter.bid(self._respond, self._spread[None], parameters)
        flow, worth, slope = meter.quantity[0], meter.price[0], meter.slope[0]
        price = line.price + worth + (line.quantity - flow) / slope
        in_series = line.slope * slope / (line.slope + slope)
        residual = line.dual_residual + self._residual(members, parameters.scale)
        return Line(line.quantity, price, np.maximum(in_series, 1e-58), residual)

    def _respond(self, linear: Floats, quadratic: Floats) -> Floats:
        return np.clip(-linear / quadratic, self._low, self._high)

    def _residual(self, members: Bids, scale: float) -> float:
        """As a price. It is zero if the limits hold, and the prices differ only where one binds."""
        size = float(np.abs(members.quantity).sum(axis=0).max())
        per_price = (size or 1.0) / scale
        wanted = np.clip(self._flow + per_price * self._spread, self._low, self._high)
        return float(np.abs(wanted - self._flow).max() / per_price)

    def excess(self) -> Floats:
        """How far the last total was above the limits, or if negative, below them."""
        return self._flow - np.clip(self._flow, self._low, self._high)

    def start(self) -> LimitStart:
        mean = float(self._spread @ self._share)
        return LimitStart(flow=self._flow, spread=self._spread, mean_spread=mean)
