"""Unit commitment on the wire: it sends prices and instructions, and checks the block bids."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iso_server.bids import LARGEST_BID, too_large
from iso_server.transport.bid_collector import AgentHost, Caller
from iso_server.transport.product_offers import wire_prices
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import BY_SLOT, CONVEX, FREE, JOINED, ON, UNIT, block_starts
from protocol.messages import BlockBid, BlockCall, Reply, Terms
from protocol.products import ProductRows


class BlockRequest(NamedTuple):
    """What the ISO announces in one round of block bids."""

    prices: Floats  # By bus and then product.
    scale: float
    volume: float | None
    instructions: Codes | None = None  # By agent and period.
    on_prices: Floats | None = None  # Likewise: what a unit earns by being on.
    costs: bool = True


@dataclass(frozen=True)
class BlockBids:
    """One round, with a row for each agent. A block's totals lie in its first slot."""

    supply: Floats  # By layer and slot: power, each reserve, and under a cap, emissions.
    asks: Floats  # By slot.
    on: Codes  # By period of the slots and the tail.
    unable: Flags
    joints: Ints  # By cut. Negative for a convex agent whose block is whole.


class BlockCollector:
    def __init__(
        self,
        caller: Caller,
        agents: int,
        terms: Terms,
        tail_prices: Floats | None,
        emissions_price: float | None,
    ) -> None:
        self._caller, self._terms = caller, terms
        self._tail_prices, self._emissions_price = tail_prices, emissions_price
        products = terms.products or []
        self.reserves = [product for product in products if product.is_reserve]
        self._layers = ProductRows.of(products, energy=1)
        self._shape = (agents, self._layers.count, len(terms.slots))
        self.periods = len(terms.slots) + terms.tail
        self.forms = np.full(agents, BY_SLOT, np.uint8)  # An absent agent offers nothing.
        self.segment: int | None = None  # Set it before any round whose blocks are to be mixed.
        self._cuts = np.zeros(agents, bool)  # The convex agents that cut their blocks.
        self._opened = False

    def collect(self, request: BlockRequest) -> BlockBids:
        prices, scale, volume, instructions, on_prices, costs = request
        shared: dict[str, Any] = {"scale": scale, "volume": volume, "costs": costs}
        shared |= {"segment": self.segment, "product_prices": self.product_prices(prices)}
        if not self._opened:
            shared |= {"terms": self._terms, "emissions_price": self._emissions_price}
            shared["cut_convex"] = bool(self.segment) or None

        def compose(run: str, seq: int, host: AgentHost) -> BlockCall:
            buses, own = list(host.buses), dict(shared)
            if self._tail_prices is not None and not self._opened:
                own["tail_prices"] = self._tail_prices[buses]
            if instructions is not None and len(units := self._units(host)):
                own["instructions"] = instructions[units]
            if on_prices is not None and (earned := on_prices[self._units(host)]).any():
                own["on_prices"] = earned
            return BlockCall(run=run, seq=seq, prices=prices[buses], **own)

        agents, _, slots = self._shape
        on, unable = np.zeros((agents, self.periods), np.uint8), np.zeros(agents, bool)
        joints = np.full((agents, (slots - 1) // (self.segment or slots)), -1)
        bids = BlockBids(np.zeros(self._shape), np.zeros((agents, slots)), on, unable, joints)
        self._caller.call_each(compose, partial(self._enter, bids, instructions))
        self._opened = True
        return bids

    def product_prices(self, prices: Floats) -> Floats | None:
        """The products' rows of these prices, as the wire has them."""
        products = self._terms.products
        return wire_prices(products, prices[-len(products) :]) if products else None

    def _units(self, host: AgentHost) -> Any:
        return host.rows[self.forms[host.rows] == UNIT]

    def _enter(
        self, bids: BlockBids, instructions: Codes | None, host: AgentHost, bid: Reply
    ) -> str | None:
        if not isinstance(bid, BlockBid):
            return "a block bid was due"
        rows, (_, layers, slots), traded = host.rows, self._shape, 1 + len(self.reserves)
        if not self._opened and _are_forms(bid.forms, len(rows)):
            self.forms[rows] = bid.forms
        if bid.forms.tobytes() != self.forms[rows].tobytes():
            return "its forms must be valid, one for each agent, and the same throughout the search"
        if isinstance(joints := self._joints(rows, bid, bids.joints.shape[1]), str):
            return joints
        as_cut = np.where(self._cuts[rows], UNIT, bid.forms)
        agent, slot = np.nonzero(block_starts(as_cut, slots, self.segment))
        if len(bid.supply) != len(rows) * traded * slots:
            return f"its supply must have {len(rows)} x {traded} x {slots} entries"
        totals = [bid.asks, np.zeros(0) if bid.emissions is None else bid.emissions]
        if [len(each) for each in totals] != [len(agent), len(agent) * (layers - traded)]:
            return "it must have one ask a block, and emissions likewise just under a cap"
        if too_large(np.concatenate([bid.supply, *totals])):
            return f"its bid is beyond {LARGEST_BID:g}"
        if reason := self._enter_units(bids, instructions, self._units(host), bid):
            return reason
        bids.supply[rows, :traded] = bid.supply.reshape(len(rows), traded, slots)
        bids.asks[rows[agent], slot], bids.joints[rows] = bid.asks, joints
        if self._layers.has_allowance:
            bids.supply[rows[agent], self._layers.allowance, slot] = totals[1][:, None]
        return None

    def _joints(self, rows: Ints, bid: BlockBid, cuts: int) -> Ints | str:
        """By agent and cut, or else the fault. Any rows for convex agents follow the units'."""
        units, convex = np.flatnonzero(bid.forms == UNIT), np.flatnonzero(bid.forms == CONVEX)
        sent = np.zeros(0, np.int64) if bid.joints is None else bid.joints
        labelled = units if len(sent) == len(units) * cuts else np.append(units, convex)
        if len(sent) != len(labelled) * cuts:
            return "it must have a joint for each unit and cut, and for all convex agents or none"
        joints = np.full((len(rows), cuts), -1)
        joints[labelled] = sent.reshape(len(labelled), cuts)
        is_cut = joints[convex] >= 0
        if not self._opened:
            self._cuts[rows[convex]] = is_cut.any(axis=1)
        if (is_cut != self._cuts[rows[convex], None]).any():
            return "a convex agent must label every cut or none, throughout the search"
        return joints

    def _enter_units(
        self, bids: BlockBids, instructions: Codes | None, units: Any, bid: BlockBid
    ) -> str | None:
        if bid.on is None:
            return "its units must say when they are on" if len(units) else None
        if not len(units) or len(bid.on) != len(units) * self.periods or bid.on.max() > ON:
            return f"its `on` must have {len(units)} x {self.periods} entries of 0 or 1"
        on, unable = bid.on.reshape(len(units), -1), np.zeros(len(units), bool)
        if bid.unable is not None:
            if instructions is None or not np.isin(bid.unable, np.arange(len(units))).all():
                return "only its own units can be unable, and only to follow instructions"
            unable[bid.unable] = True
        if instructions is not None:
            told = instructions[units]
            if ((told != FREE) & (told != on))[~unable].any():
                return "its units must follow their instructions, or say that they are unable"
        bids.on[units], bids.unable[units] = on, unable
        return None


def _are_forms(forms: Codes, agents: int) -> bool:
    if len(forms) != agents or forms.max() > JOINED:
        return False
    before = np.append(BY_SLOT, forms[:-1])
    return bool((before != BY_SLOT)[forms == JOINED].all())
