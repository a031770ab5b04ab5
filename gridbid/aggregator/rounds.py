"""An aggregator's side of one auction: prices go down to the members, and one bid goes up."""

from typing import Any

import numpy as np

from agent_client.bidding.prices import MarketPrices
from agent_client.ledger import LedgerEntry
from gridbid.aggregator.limit import SumLimit
from gridbid.aggregator.records import MemberAwards
from gridbid.aggregator.summed_bids import offer, summed, unseen
from iso_server.bids import Bids
from iso_server.transport.bid_collector import BidCollector
from protocol.arrays import Floats
from protocol.bidding import RoundParameters
from protocol.messages import Award, Bid, Open, Prices, ProductBid
from protocol.products import ProductRows
from protocol.rules import MarketRules


class MemberRounds:
    def __init__(self, collector: BidCollector, call: Open, limit: SumLimit | None) -> None:
        self._collector, self.terms, self.limit = collector, call.terms, limit
        self._count, weight = len(collector.bidders.bus), call.terms.slots.weight
        self._products = call.terms.products or []
        self._rows = ProductRows.of(self._products, self._count, self._count)
        self._hours, self._share = float(weight.sum()), weight / weight.sum()
        self._units: Floats = np.ones((len(self._products), 1))

    def open(self, call: Open, tail_prices: Floats | None) -> Bid:
        parameters = RoundParameters(call.scale, size_limit=call.size_limit)
        told, parameters = self._told(call, parameters)
        bids = self._collector.open(self.terms, told, parameters, tail_prices, call.emissions_price)
        return self._bid(call, bids, parameters)

    def bid(self, call: Prices) -> Bid:
        rule = call.scale, call.pace, call.mix, call.size_limit, bool(call.firm), bool(call.repeat)
        told, parameters = self._told(call, RoundParameters(*rule))
        return self._bid(call, self._collector.announce(told, parameters), parameters)

    def _told(
        self, call: Open | Prices, parameters: RoundParameters
    ) -> tuple[Floats, RoundParameters]:
        """What the members hear. Their price of energy comes before each product's."""
        self._market = MarketPrices.from_wire(self.terms, call.prices, call.product_prices)
        self._price = self._market.energy[0]
        if self.limit:
            self._price, parameters = self.limit.begin_round(self._price, parameters)
        others = zip(self._market.products.values(), self._units, strict=True)
        rows = np.broadcast_arrays(self._price, *(own * unit for own, unit in others))
        return np.array(rows), parameters

    def _bid(self, call: Open | Prices, bids: Bids, parameters: RoundParameters) -> Bid:
        self._bids, energy = bids, self._rows.energy
        if self.terms.quantities_only:
            return Bid(run=call.run, seq=call.seq, quantity=bids.quantity.sum(axis=0))
        line = summed(bids, energy, self._price, self._share)
        assert line, "an aggregator with no members left has stopped"
        if self.limit:
            members = Bids(*(array[energy] for array in vars(bids).values()))
            line = self.limit.outer_bid(members, line, parameters)
        self._awarded = line.quantity
        fields: dict[str, Any] = line._asdict() | {"dual_residual": np.array([line.dual_residual])}
        market, own = (
            float(np.abs(p) @ self._share) for p in (self._market.energy[0], self._price)
        )
        levels = market, min(own, parameters.scale)
        fields |= unseen(bids.quantity[energy], self._share, self._collector.unseen, *levels)
        mismatch = self.limit.mismatch(line.quantity) if self.limit else 0.0
        fields["mismatch"] = mismatch + self._collector.unseen.mismatch or None
        return Bid(run=call.run, seq=call.seq, **fields, offers=self._offers(bids) or None)

    def _offers(self, bids: Bids) -> list[ProductBid]:
        if not self._collector.products:
            return []
        found, self._units = [], self._collector.products.units
        for place, (product, price) in enumerate(self._market.products.items()):
            first, unit = (1 + place) * self._count, float(self._units[place, 0])
            if line := summed(bids, slice(first, first + self._count), price * unit, self._share):
                found.append(offer(place, product, line, unit, self._hours))
        return found

    def _members_cut(self, cut: Floats) -> Floats:
        """The ISO cuts a share of the members' net power, which those on that side bear."""
        power = self._bids.quantity[self._rows.energy] * -np.sign(cut)
        net, gross = np.maximum(power.sum(axis=0), 0), np.maximum(power, 0).sum(axis=0)
        shares: Floats = cut * net / np.maximum(gross, 1e-200)
        return shares[None]

    def award(self, call: Award, rules: MarketRules) -> LedgerEntry:
        """The members have written the award down by the time this returns."""
        terms, binds, quantity = self.terms, self.terms.binds, self._bids.quantity
        cut = None if call.cut is None else self._members_cut(call.cut)
        power, _ = self._collector.award(quantity[self._rows.energy], cut, cleared=call.cleared)
        prices = np.array([self._market.energy[0], *[self._price] * self._count])
        held = quantity[self._rows.reserves].reshape(-1, self._count, quantity.shape[1])
        power = _with_total(power[:, :binds])
        if self.limit:  # Its own bid is then the members' total only within the tolerance.
            power[0] = self._awarded[:binds]
        moves = self._collector.move_costs if call.cleared else None
        return LedgerEntry(
            cleared=call.cleared,
            path=terms.path,
            slots=terms.slots.head(binds) if binds else None,
            prices=rules.limited(prices[:, :binds]),
            power=power,
            utility=np.zeros((1 + self._count, binds)),
            regret=np.zeros(1 + self._count),
            reading_agents=[],
            reading_names=[],
            readings=np.zeros(0),
            products=[product for product in self._products if product.is_reserve] or None,
            reserve_prices=self._market.reserves[:, :binds],
            reserves=_with_total(held[..., :binds], axis=1),
            stage=terms.stage,
            span=terms.span,
            move_costs=None if moves is None else _with_total(moves),
        )

    def member_awards(self, absent: list[str]) -> MemberAwards:
        bids, rows, allowances = self._bids, self._rows, None
        if rows.has_allowance:
            allowances = -bids.quantity[rows.allowance, 0] * self._hours * self._units[-1]
        offers = np.flatnonzero(bids.slope[rows.reserves, 0] > 0)
        return MemberAwards(absent=absent, offers=offers, allowances=allowances)


def _with_total(members: Floats, axis: int = 0) -> Floats:
    return np.concatenate([members.sum(axis=axis, keepdims=True), members], axis=axis)
