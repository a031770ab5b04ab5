"""Nodal prices on a grid with many congested lines. Each line bids for its flow, inside the ISO.

A line has no cost, so its best response is a clip to its limits. What is left has only equalities,
and takes one sparse solve a slot. Limits then hold only as the auction converges, so `residuals`
measures them with a power flow of its own.
"""

import numpy as np
from scipy import sparse

from iso_server.network.kkt import KktSystem
from iso_server.network.power_flow import PowerFlow
from protocol.arrays import Floats
from protocol.bidding import FIRST_SLOPE, Bidder, RoundParameters

LEAST_SIZE = 1e-3  # For a line whose limit is zero, as a share of the smallest other limit.
MOST_MIXED = 3  # Rounds. Each takes a solve, and more of them saved no rounds.
RIGID = 1e6  # In `shift`, how much stiffer a full line is than any bus.


class LineBids:
    """Arrays have a row for each line that has a limit, and a column a slot."""

    def __init__(self, flow: PowerFlow, flows: Floats, shadow_prices: Floats, scale: float) -> None:
        """The first bids start from these `flows` and `shadow_prices`, which are of every line."""
        self._flow = flow
        self._lines = lines = np.flatnonzero(np.isfinite(flow.low) | np.isfinite(flow.high))
        self._low, self._high = flow.low[lines, None], flow.high[lines, None]
        self._system, self._to_flow = KktSystem(flow), sparse.csr_array(flow.to_flow[lines])
        self._step = self._system.step
        # Transposing takes longer than a product does.
        parts = flow.incidence, self._to_flow, flow.balance
        transposed = (sparse.csr_array(part.T) for part in parts)
        self._from_flows, self._from_shadow_prices, self._from_duals = transposed
        limits = np.abs(np.hstack([self._low, self._high]))
        size = np.where(np.isfinite(limits), limits, 0.0).max(axis=1)
        size = np.maximum(size, LEAST_SIZE * size[size > 0].min() if size.any() else 1.0)
        self._bidder = Bidder(size, np.clip(flows[lines], self._low, self._high), scale)
        self._flows, self._shadow_prices = flows, shadow_prices[lines]
        self._duals = np.zeros((flow.balance.shape[0], flows.shape[1]))
        self._full = np.zeros(self._shadow_prices.shape, bool)
        # For each slot: the steps in angles, the duals and the shadow prices, by row and round.
        self._estimates: list[tuple[Floats, Floats, Floats]] = []
        self._mix = np.zeros(0)
        self.injection: Floats = self._from_flows @ flows
        self.errors = np.zeros((0, 0))
        self.bid(scale, 1.0)

    @property
    def remembered(self) -> int:
        return min(len(self._bidder.prices.stored), MOST_MIXED)

    def bid(self, scale: float, pace: float, size_limit: float | None = None) -> None:
        """Bid at the shadow prices of the last `balance`. A `size_limit` restarts the rule."""
        bidder, low, high = self._bidder, self._low, self._high
        if size_limit is not None:  # Inexact steps can stall behind a very small line.
            self._step = self._system.solve
        bidder.bid(
            lambda linear, quadratic: np.clip(-linear / quadratic, low, high),
            self._shadow_prices,
            RoundParameters(scale, pace, self._mix, size_limit),
        )
        # A line with room to spare has grown very soft, and would take many rounds to stiffen.
        full = (bidder.quantity == low) | (bidder.quantity == high)
        most = FIRST_SLOPE * bidder.size / scale
        np.minimum(bidder.slope, most, out=bidder.slope, where=full & ~self._full)
        self._full = full

    def estimate(self, offsets: Floats, slope: Floats, weight: Floats) -> Floats:
        """The prices for each of the last few rounds' `offsets`, oldest first, with the lines' own.

        It leaves in `errors` the lines' part of the inner products that Anderson mixing needs.
        """
        system, bidder, buses = self._system, self._bidder, len(slope)
        recent, slope = bidder.prices.places(len(offsets)), self._grounded(slope)
        self._estimates, self.errors = [], np.zeros((len(recent), len(recent)))
        # Solving for the change since the last round keeps rounding in proportion to that change.
        for slot, (duals, line_slope) in enumerate(zip(self._duals.T, bidder.slope.T, strict=True)):
            quantity, price = (
                history.stored[recent, :, slot].T.copy()
                for history in (bidder.quantities, bidder.prices)
            )
            apart = (self._flows[self._lines, slot, None] - quantity) / line_slope[:, None]
            supply = slope[:, slot] * duals[:buses] - self.injection[:, slot]
            known = [
                -(self._from_shadow_prices @ (price + apart)) - (self._from_duals @ duals)[:, None],
                (offsets[..., slot] + supply).T,
                np.zeros((len(duals) - buses, len(recent))),
            ]
            steps = self._step(slope[:, slot], self._stiffness(line_slope), np.vstack(known))
            angles, steps = np.split(steps, [system.angles])
            apart += (self._to_flow @ angles) / line_slope[:, None]
            self.errors += weight[slot] * (apart.T * line_slope) @ apart
            self._estimates.append((angles, duals[:, None] + steps, price + apart))
        return np.stack([duals[:buses].T for _, duals, _ in self._estimates], axis=-1)

    def balance(self, mix: Floats) -> Floats:
        """The prices for a mixture of those estimates. The lines must then `bid`."""
        mixed = [[values @ mix for values in of_slot] for of_slot in self._estimates]
        angles, self._duals, self._shadow_prices = map(np.column_stack, zip(*mixed, strict=True))
        self._flows, self._mix = self._flows + self._flow.to_flow @ angles, mix
        self.injection = self._from_flows @ self._flows
        return self._duals[: len(self.injection)].copy()

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        """The change in prices that absorbs `offset`, while full lines stay so and others free."""
        system, buses, slope = self._system, len(slope), self._grounded(slope)
        known, moves = np.zeros((system.size, 1)), np.zeros(offset.shape)
        prices = slice(system.angles, system.angles + buses)
        for slot in np.flatnonzero(offset.any(axis=0)):
            known[prices, 0], own = offset[:, slot], slope[:, slot]
            stiffness = self._stiffness(np.where(self._full[:, slot], own.min() / RIGID, np.inf))
            moves[:, slot] = system.solve(own, stiffness, known)[prices, 0]
        return moves

    def _stiffness(self, line_slope: Floats) -> Floats:
        every = np.zeros(len(self._flows))
        every[self._lines] = 1 / line_slope
        return every

    def _grounded(self, slope: Floats) -> Floats:
        """An island where no one bids gets a bid of nothing at the price 0."""
        flow, slope = self._flow, slope.copy()
        unpriced = flow.islands @ slope == 0
        slope[flow.references] += unpriced * (slope.max() or 1.0)
        return slope

    def residuals(self, volume: float) -> tuple[Floats, Floats]:
        """By slot: the power by which lines are overloaded, and the rent that the grid forgoes.

        The second is the grid's own regret: shadow prices on lines that have room, and any part
        of the prices that no shadow price explains. No line counts more room than `volume`.
        """
        flow, shadow_prices = self._flow, self._shadow_prices
        flows = flow.flows(self.injection)[self._lines]
        below, above = self._high - flows, flows - self._low
        overload = np.maximum(-np.minimum(below, above), 0).sum(axis=0)
        room = np.clip(np.where(shadow_prices > 0, below, above), 0, volume)
        prices = self._duals[: len(self.injection)]
        explained = prices[flow.references][flow.island] - flow.weighted(self._lines, shadow_prices)
        unexplained = np.abs((prices - explained) * self.injection).sum(axis=0)
        return overload, (np.abs(shadow_prices) * room).sum(axis=0) + unexplained
