"""A host's side of one auction: one bid for all its agents, in each round."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent_client.bidding.bid_rows import BidRows
from agent_client.bidding.group_bidder import GroupBidder
from agent_client.bidding.groups import Horizon, UnitGroup
from agent_client.bidding.kept_schedules import kept_subproblem
from agent_client.bidding.meters import MeterCost, Meters, RowBids
from agent_client.bidding.pool_bidder import PoolBidder
from agent_client.bidding.pools import Pool
from agent_client.bidding.prices import MarketPrices
from agent_client.bidding.product_bidder import joined
from agent_client.ledger import Carry, Checkpoint
from agent_client.solvers.subproblem import Subproblem
from protocol.arrays import Floats, Ints
from protocol.bidding import RoundParameters
from protocol.messages import Bid, Open, Prices


class PriceRounds:
    """`prices` and `scale` are those of the last round. `prices` has a row for each bus."""

    def __init__(
        self,
        layout: BidRows,
        units: Ints,
        call: Open,
        horizons: Sequence[Horizon],
        basis: Checkpoint | None,
    ) -> None:
        """`units` are the rows of the host's on/off units."""
        self.layout, self.groups, self.units, self.terms = layout, layout.groups, units, call.terms
        self.carbon_price, self.bidders = call.emissions_price, list[GroupBidder | PoolBidder]()
        self.on = np.zeros((0, 0), np.uint8) if call.on is None else call.on.reshape(len(units), -1)
        if (plan := call.anchors) is not None:
            plan = plan.reshape(len(layout.buses), -1, len(call.terms.slots))
        for index, (group, horizon) in enumerate(zip(self.groups, horizons, strict=True)):
            last = basis.groups[index] if basis else None
            if isinstance(group, Pool):
                self.bidders.append(PoolBidder(group, horizon, call, last))
                continue
            if horizon.kept:
                subproblem: Subproblem = kept_subproblem(group, horizon)
            elif isinstance(group, UnitGroup):
                on = None if call.on is None else self.on[group.places_among(units)]
                subproblem = group.committed(call.terms, on)
            else:
                subproblem = group.subproblem(horizon)
            if horizon.schedules is not None:
                subproblem.keep_schedules(horizon.schedules)
            own = None if plan is None else plan[group.rows]
            self.bidders.append(GroupBidder(len(group.rows), subproblem, horizon, call, last, own))
        lines = [
            (g.rows, b.product_lines()) for g, b in zip(self.groups, self.bidders, strict=True)
        ]
        self._product_bids = joined(call.terms.products or (), lines)
        self.meters: Meters | None = None

    def add_meters(self, meter_of: Ints, cost: MeterCost, call: Open, basis: Carry | None) -> None:
        """Before the first bid. `meter_of` is by agent."""
        groups = zip(self.layout.rows, self.bidders, strict=True)
        size = self.stacked(
            [b.energy.size.reshape(len(rows), -1).sum(axis=1) for rows, b in groups]
        )
        self.meters = Meters(meter_of[self.layout.leaders], cost, size, call, basis)

    def net_prices(self) -> Floats:
        """By agent and slot, the last prices less the marginal cost of any meter."""
        prices = self.prices.energy[self.layout.buses]
        return (prices - self.meters.marginal_costs() if self.meters else prices)[
            self.layout.row_of
        ]

    def stacked(self, parts: Sequence[Any]) -> NDArray[Any]:
        """The groups' rows, in the order of the bid's."""
        whole: NDArray[Any] = parts[0]
        if len(parts) > 1:
            whole = np.empty((len(self.layout.buses), *whole.shape[1:]))
            for rows, part in zip(self.layout.rows, parts, strict=True):
                whole[rows] = part
        return whole

    def bid(self, call: Open | Prices, parameters: RoundParameters) -> Bid:
        prices = MarketPrices.from_wire(self.terms, call.prices, call.product_prices)
        heard = prices.at(self.layout.buses)
        if self.meters:
            heard = heard._replace(energy=self.meters.inner_prices(heard.energy, parameters))
        curves = [
            bidder.bid(heard.at(rows), parameters)
            for rows, bidder in zip(self.layout.rows, self.bidders, strict=True)
        ]
        quantity, price, slope, residuals = zip(*curves, strict=True)
        self.prices, self.scale = prices, parameters.scale
        if self.terms.quantities_only:
            return Bid(run=call.run, seq=call.seq, quantity=self.stacked(quantity))
        dual_residual = None
        if any(residuals):
            rows = zip(quantity, residuals, strict=True)
            dual_residual = self.stacked([np.full(len(own), residual) for own, residual in rows])
        bids = RowBids(
            self.stacked(quantity), self.stacked(price), self.stacked(slope), dual_residual
        )
        return Bid(
            run=call.run,
            seq=call.seq,
            **(self.meters.outer_bids(bids) if self.meters else bids)._asdict(),
            offers=[each.current() for each in self._product_bids] or None,
        )
