"""A host's side of a tender: one block bid for all its agents, in each round."""

from collections.abc import Sequence

import numpy as np

from agent_client.bidding.block_bidders import TenderPrices
from agent_client.bidding.groups import Group, Horizon
from protocol.arrays import Ints
from protocol.blocks import UNIT, block_starts
from protocol.messages import BlockBid, BlockCall, Terms


class OpenTender:
    def __init__(
        self,
        groups: Sequence[Group],
        price_rows: Ints,
        call: BlockCall,
        terms: Terms,
        horizons: Sequence[Horizon],
    ) -> None:
        self._price_rows, self._terms, self._tax = price_rows, terms, call.emissions_price or 0.0
        self._rows = [np.array(group.rows) for group in groups]
        self._forms = np.zeros(len(price_rows), np.uint8)
        self._bidders = []
        for group, rows, horizon in zip(groups, self._rows, horizons, strict=True):
            self._forms[rows] = group.forms()
            self._bidders.append(group.block_bidder(horizon, self._tax))
        self._units = self._forms == UNIT
        self._places = np.cumsum(self._units) - 1  # Among the units.
        self._reserves = sum(product.is_reserve for product in terms.products or ())
        self._capped = len(terms.products or ()) > self._reserves

    def bid(self, call: BlockCall) -> BlockBid:
        agents, slots, count = len(self._forms), len(self._terms.slots), self._reserves
        prices = call.prices.reshape(-1, slots)[self._price_rows]
        others = np.zeros(0) if call.product_prices is None else call.product_prices
        reserve_prices = others[: count * slots].reshape(count, slots)
        emissions_price = float(others[-1]) if self._capped else self._tax * call.costs
        supply = np.empty((agents, 1 + count, slots))
        asks, emissions = np.empty((2, agents, slots))
        on = np.zeros((self._places[-1] + 1, slots + self._terms.tail), np.uint8)
        unable = np.zeros(len(on), bool)
        joints = np.zeros((len(on), (slots - 1) // (call.segment or slots)), np.int64)
        for rows, bidder in zip(self._rows, self._bidders, strict=True):
            places, instructions, on_prices = self._places[rows[self._units[rows]]], None, None
            if call.instructions is not None and self._units[rows[0]]:
                instructions = call.instructions.reshape(on.shape)[places]
            if call.on_prices is not None and self._units[rows[0]]:
                on_prices = call.on_prices.reshape(on.shape)[places]
            heard = TenderPrices(
                prices[rows],
                reserve_prices,
                emissions_price,
                call.scale,
                call.volume,
                call.costs,
                call.segment,
                on_prices,
            )
            blocks = bidder.bid(heard, instructions)
            supply[rows], asks[rows], emissions[rows] = blocks[:3]
            if blocks.on is not None:
                on[places], unable[places] = blocks.on, blocks.unable
            if blocks.joints is not None:
                joints[places] = blocks.joints
        starts = np.flatnonzero(block_starts(self._forms, slots, call.segment))
        return BlockBid(
            run=call.run,
            seq=call.seq,
            forms=self._forms,
            supply=supply,
            asks=np.add.reduceat((asks + self._tax * emissions).ravel(), starts),
            emissions=np.add.reduceat(emissions.ravel(), starts) if self._capped else None,
            on=on if len(on) else None,
            joints=joints if joints.size else None,
            unable=np.flatnonzero(unable) if unable.any() else None,
        )
