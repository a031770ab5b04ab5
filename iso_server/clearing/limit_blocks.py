"""The price cap and floor in unit commitment, where the ISO's own bid is a block for each slot."""

from dataclasses import replace

import numpy as np

from iso_server.clearing.context import AuctionContext
from iso_server.clearing.price_limits import sides
from iso_server.transport.bid_collector import Schedule
from iso_server.transport.block_collector import BlockBids, BlockCollector, BlockRequest
from protocol.arrays import Floats
from protocol.messages import Terms

HEADROOM = 4.0  # Times the most that the first rounds showed of either side of the market.


class BlocksWithLimits(BlockCollector):
    """With price limits, a row for each bus with agents follows the agents' own rows."""

    def __init__(
        self,
        context: AuctionContext,
        terms: Terms,
        tail_prices: Floats | None,
        emissions_price: float | None,
    ) -> None:
        self._rules, self._agents = context.rules, len(context.bus)
        own, self._place = np.unique(context.bus, return_inverse=True)
        self._own = own if self._rules.limits_prices else own[:0]
        self.bus = np.append(context.bus, self._own)
        self._seen = np.zeros((2, len(own), 1))  # The most withdrawn, and injected, at each bus.
        caller = context.collector.caller
        super().__init__(caller, len(self.bus), terms, tail_prices, emissions_price)

    def collect(self, request: BlockRequest) -> BlockBids:
        bids = super().collect(request)
        if not len(self._own):
            return bids
        if request.volume is None:  # The search is still finding the market's size.
            traded = sides(bids.supply[: self._agents, 0], self._place, len(self._own))
            self._seen = np.maximum(self._seen, traded.max(axis=2, keepdims=True))
            return bids
        # Its limits must stay the same from here on, or the search's bounds would not hold.
        most = HEADROOM * max(request.volume, float(self._seen[0].sum()))
        prices, supply = request.prices[self._own], bids.supply[self._agents :, 0]
        shortage = np.minimum(HEADROOM * self._seen[0], most)
        for limit, power in ((self._rules.price_cap, shortage), (self._rules.price_floor, -most)):
            if limit is not None:
                taken = power * ((prices - limit * request.costs) * power > 0)
                supply += taken
                bids.asks[self._agents :] += limit * taken * self._terms.slots.weight
        return bids

    def of_agents(self, schedule: Schedule) -> Schedule:
        """Without the ISO's own rows."""
        if not len(self._own) or schedule.supply is None:
            return schedule
        agents, own = slice(self._agents), slice(self._agents, len(self.bus))
        supply = np.delete(schedule.supply, own, axis=0)
        return replace(
            schedule, units=schedule.units[agents], on=schedule.on[agents], supply=supply
        )
