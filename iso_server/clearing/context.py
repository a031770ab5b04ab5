"""What stays the same through every auction of a run: the bidders, their buses and the grid."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from iso_server.clearing.admm import iso_bidders
from iso_server.clearing.admm.iso_bidders import IsoBidder
from iso_server.clearing.admm.product_balance import ProductBalance
from iso_server.clearing.admm.residuals import Residuals
from iso_server.commitment.rounds import CostBounds
from iso_server.config import IsoConfig, agent_buses
from iso_server.network import model_of
from iso_server.network.balance import BalanceSolver, SingleBusBalance
from iso_server.network.grid_model import GridModel, SingleBus
from iso_server.products import Requirements
from iso_server.transport.bid_collector import BidCollector, price_rows
from protocol.arrays import Floats, Ints
from protocol.messages import Terms
from protocol.products import ProductRows

OnRound = Callable[[int, Residuals | CostBounds, Floats | None], None]


class AuctionContext:
    def __init__(self, config: IsoConfig, collector: BidCollector, on_round: OnRound) -> None:
        self.config, self.collector, self._on_round = config, collector, on_round
        self.bus, self.grid = agent_buses(config), model_of(config.network, config.connections)
        self.is_ac = bool(config.network and config.network.is_ac)
        self.buses, self.rules = self.grid.buses, config.rules
        self.rounds = 0  # Held so far, with probes and proofs.

    @cached_property
    def overloads(self) -> Floats | None:
        """By line, if the grid alone is infeasible. On a large one this takes seconds."""
        return self.grid.least_overloads(np.append(self.bus, self.grid.link_ends))

    def grid_for(self, terms: Terms) -> GridModel:
        return self.grid.during(terms.slots.period, terms.span or 1)

    def count_round(
        self, number: int, state: Residuals | CostBounds, prices: Floats | None = None
    ) -> None:
        self.rounds += 1
        self._on_round(number, state, None if prices is None else prices[: self.buses])

    def price_islands(self, rows: int) -> Ints:
        """For so many rows of prices, each bus's island, and then a number for each product."""
        island = self.grid.island
        return np.append(island, island.max() + 1 + np.arange(rows - self.buses))

    def links(self, slots: int, scale: float, ends: Floats | None = None) -> list[IsoBidder]:
        """The bidder for the grid's DC links, if it has any. It starts from what `ends` inject."""
        return [iso_bidders.dc_links(self.grid, slots, scale, ends)] if self.grid.links else []

    def balance_solver(
        self,
        own: Sequence[IsoBidder],
        terms: Terms,
        needs: Requirements | None,
        before: BalanceSolver | None = None,
    ) -> BalanceSolver:
        """For the agents' bids, followed by those of the ISO's `own` bidders.

        Lines that bid in the solver `before` go on from where they were.
        """
        weight, bidders = terms.slots.weight, self.collector.bidders.bus
        rows = ProductRows.of(terms.products, self.buses)
        row = np.concatenate([price_rows(bidders, rows), *(bidder.bus for bidder in own)])
        energy: BalanceSolver = SingleBusBalance(len(weight))
        if self.is_ac:
            from iso_server.network.ac.balance import AcBalance

            grid = before.grid if before else self.grid_for(terms)
            energy = AcBalance(grid, row[row < self.buses], elastic=not terms.costs)
        elif not isinstance(self.grid, SingleBus):
            from iso_server.network.lmp import NodalBalance

            exact = terms.quantities_only
            energy = NodalBalance(self.grid_for(terms), row[row < self.buses], weight, exact=exact)
            energy.lines = before.lines if before else None
        return ProductBalance(energy, row, self.buses, needs, weight) if needs else energy
