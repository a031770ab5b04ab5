"""Real time with on/off units: they keep their day-ahead commitment, unless load would be shed.

The ISO is told neither who is a load nor what anyone needs. One round of block bids for power that
is almost free shows both when each unit is on, and what each buyer would take.
"""

from dataclasses import replace

import numpy as np

from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext
from iso_server.commitment.warm_up import ALMOST_FREE
from iso_server.records import CommitmentOutcome, DayAheadStart, Outcome
from iso_server.transport.bid_collector import Schedule
from iso_server.transport.block_collector import BlockCollector, BlockRequest
from protocol.blocks import BY_SLOT, UNIT

SCARCITY = 10  # Times the highest day-ahead price.


def scarcity_price(day_ahead: DayAheadStart) -> float:
    return SCARCITY * max(float(day_ahead.prices.max()), day_ahead.scale)


class KeptCommitment:
    def __init__(self, context: AuctionContext, opening: Opening, day_ahead: DayAheadStart) -> None:
        """Holds the one round of block bids."""
        self._context, self._day_ahead, terms = context, day_ahead, opening.terms
        blocks = BlockCollector(
            context.collector.caller, len(context.bus), terms, None, opening.emissions_price
        )
        prices = np.zeros(opening.prices.shape)
        prices[: context.buses] = ALMOST_FREE * day_ahead.scale
        self._bids = blocks.collect(BlockRequest(prices, day_ahead.scale, day_ahead.volume))
        context.rounds += 1
        self._forms, self._units = blocks.forms, blocks.forms == UNIT
        self.opening = replace(opening, schedule=Schedule(self._units, self._bids.on, None))

    def sheds_load(self, auction: Auction) -> bool:
        """Whether this cleared auction leaves firm demand unserved, in any slot."""
        if (cut := auction.cut()) and cut.power.max() > 0:
            return True
        context, wanted = self._context, self._bids.supply[:, 0]
        power, memoryless = auction.bids.quantity[: len(wanted)], (self._forms == BY_SLOT)[:, None]
        noise = context.config.settings.tolerance * auction.residuals.volume
        short = memoryless & (wanted < 0) & (power > wanted + noise)
        # Firm demand gains nothing by being served. It only loses if it is not.
        firm = self._bids.asks == 0
        # Other buyers' needs are not known, so for them a scarcity price counts as shedding.
        scarce = auction.prices[context.bus] > scarcity_price(self._day_ahead)
        buying = ~memoryless & (power < -noise)
        return bool(((short & firm) | (scarce & (short | buying))).any())

    def recorded(self, outcome: Outcome) -> Outcome:
        commitment = CommitmentOutcome(
            units=np.flatnonzero(self._units),
            on=self._bids.on[self._units, : self.opening.terms.binds],
            nodes=0,
            trace=np.zeros(0),
            other_prices=outcome.all_prices,
        )
        return outcome.model_copy(update={"commitment": commitment})
