"""The limit on the members' total power, which gives them a price of their own.

The aggregator's connection bids as a meter does in `agent_client.bidding.meters`. The flow through
it is paid the market's price less the members', and each round clears the members' bus once.
"""

from dataclasses import replace

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from gridbid.aggregator.config import LIMITS, Aggregator
from gridbid.aggregator.records import LimitStart
from gridbid.aggregator.summed_bids import Line
from iso_server.bids import Bids
from protocol.arrays import Floats
from protocol.bidding import FIRST_SLOPE, Bidder, History, RoundParameters
from protocol.market import LARGEST_NUMBER, Market
from protocol.messages import Terms
from protocol.slots import by_period

SCALE_STEP = 4.0
SCALE_SHARE = 0.1  # Of the mean spread.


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
        self._scale = self._level = 0.0
        self._learns = terms.costs

    def begin_round(
        self, market: Floats, parameters: RoundParameters
    ) -> tuple[Floats, RoundParameters]:
        """The members' price and parameters. With no bids to mix, the spread stays as it was."""
        if (meter := self._meter) and parameters.size_limit is None and len(parameters.mix):
            mix, slope = parameters.mix, self._slopes
            quantity, price = self._past.mixed(mix)
            supplied = (quantity + slope * (market - price)).sum(axis=0)
            taken = (meter.quantities.mixed(mix) - meter.slope * meter.prices.mixed(mix))[0]
            self._spread = (supplied - taken) / (slope.sum(axis=0) + meter.slope[0])
        self._level = float(np.abs(self._spread) @ self._share)
        return market - self._spread, replace(parameters, scale=self._rescaled(parameters))

    def _rescaled(self, parameters: RoundParameters) -> float:
        """The market's scale is far too small for the members if its price is near zero."""
        wanted = min(SCALE_SHARE * self._level, LARGEST_NUMBER)
        scale = max(self._scale, parameters.scale)
        far_off = not scale / SCALE_STEP**2 < wanted < scale * SCALE_STEP
        if self._meter is None:
            self._scale = wanted
        elif far_off and parameters.pace and self._learns:
            self._scale = min(max(wanted, self._scale / SCALE_STEP), scale * SCALE_STEP)
        return max(self._scale, parameters.scale)

    def outer_bid(self, members: Bids, line: Line, parameters: RoundParameters) -> Line:
        """Ends the round. From the members' bids and their sum, the bid that the ISO is sent.

        It is the line of the members and the meter in series. Putting their mismatch in its price,
        as an owner does, would magnify it wherever a limit makes the meter stiff.
        """
        if self._meter is None:
            size = line.slope.max(keepdims=True) * parameters.scale / FIRST_SLOPE
            self._meter = Bidder(size, self._flow[None], parameters.scale)
            self._past = History((2, *members.quantity.shape))
        meter, self._flow, self._slopes = self._meter, line.quantity, members.slope
        self._past.add(np.array([members.quantity, members.price]))
        meter.bid(self._respond, self._spread[None], parameters)
        flow, worth, slope = meter.quantity[0], meter.price[0], meter.slope[0]
        softness = slope / (line.slope + slope)
        quantity = flow + softness * (line.quantity - flow)
        residual = line.dual_residual + self._residual(members, parameters.scale)
        return Line(
            quantity, line.price + worth, np.maximum(line.slope * softness, 1e-58), residual
        )

    def _respond(self, linear: Floats, quadratic: Floats) -> Floats:
        return np.clip(-linear / quadratic, self._low, self._high)

    def _residual(self, members: Bids, scale: float) -> float:
        """As a price. It is zero if the limits hold, and the prices differ only where one binds."""
        size = float(np.abs(members.quantity).sum(axis=0).max())
        per_price = (size or 1.0) / max(scale, self._level)
        wanted = np.clip(self._flow + per_price * self._spread, self._low, self._high)
        return float(np.abs(wanted - self._flow).max() / per_price)

    def mismatch(self, bid: Floats) -> float:
        """The most by which the members' total misses this quantity, or breaks a limit."""
        return float(np.abs([bid - self._flow, self.excess()]).max())

    def excess(self) -> Floats:
        """How far the last total was above the limits, or if negative, below them."""
        return self._flow - np.clip(self._flow, self._low, self._high)

    def start(self) -> LimitStart:
        mean = float(self._spread @ self._share)
        return LimitStart(flow=self._flow, spread=self._spread, mean_spread=mean)
