"""Nodal prices on an AC grid: where the bid lines balance, within its voltage limits and ratings.

Each round takes a step of sequential quadratic programming. It clears the bids on the tangent of
the power flow, with the curvature of its losses, and moves the tangent to the voltages found. No
round needs a solved power flow, so none can fail. What the equations still miss counts as
imbalance, and so they hold by the time that the auction clears.
"""

from typing import NamedTuple

import numpy as np

from iso_server.network.ac.grid import AcGrid
from iso_server.network.ac.held_limits import Held, HeldLimits
from iso_server.network.ac.newton import Newton
from iso_server.network.balance import GridResiduals
from iso_server.network.grid_model import GridModel, ShadowPrices
from iso_server.network.lmp import BusSums
from protocol.arrays import Complexes, Floats, Ints

MOST_TANGENTS, FAR = 4, 0.02  # A round moves the tangent again if a voltage has moved so far.
IDLE_SLOPE = 1e-15  # Of the largest. It gives a price to an island where no one bids.
FIXED_SLOPE = 1e6  # Times a slot's total.
# In a proof of infeasibility, a limit gives way by this share of the traded power for each unit of
# its dual. Otherwise one that no bid can relieve would have no finite price.
ELASTICITY, ELASTIC_ROUNDS = 1e-3, 30


class PriceParts(NamedTuple):
    """By slot. The first two are by node, and the last by bus."""

    loss_factors: Floats  # Times the price at the slack bus, the price of marginal losses.
    voltage: Floats
    reactive: Floats  # The price of reactive power.


class AcBalance(BusSums):
    grid: AcGrid

    def __init__(self, grid: GridModel, bus: Ints, *, elastic: bool) -> None:
        assert isinstance(grid, AcGrid)
        super().__init__(bus, grid.buses)
        self.grid, self._elastic_rounds, self.elasticity = grid, ELASTIC_ROUNDS * elastic, 0.0
        slots = len(grid.voltage)
        self._prices = np.zeros(grid.voltage.shape, complex)
        self._held = Held(np.zeros((slots, 0), np.int64), np.zeros((slots, 0)))
        self._kept: tuple[Floats, HeldLimits] | None = None  # With the slopes that it is for.
        self._fixed: tuple[tuple[int, int], float] | None = None  # A slot and bus, and its price.
        self._surplus = np.zeros((slots, len(grid.islands)))

    def _curvature(self) -> Floats:
        """By slot and line, what a squared unit of current costs.

        The losses are valued at the line's own prices. Their rise above the slack bus's counts
        twice, which stands for the further losses that a fall in voltage brings. Where losses pay,
        the true curvature is negative, and its size stands in for it. Without that, long early
        steps there end at poorer local optima.
        """
        grid, prices, (keys, duals) = self.grid, self._prices, self._held
        circuit, lines = grid.circuit, grid.circuit.lines
        start, end = circuit.near[:lines], circuit.far[:lines]
        own = ((prices[:, start] + prices[:, end]).conj() * circuit.impedance).real / 2
        at_slack = prices[:, circuit.slacks[circuit.island[start]]].real * circuit.impedance.real
        cost: Floats = np.maximum(own + np.maximum(own - at_slack, 0), 0) - 2 * np.minimum(own, 0)
        slot, place = np.nonzero((keys >= 0) & (keys < grid.limits.ratings))
        rating = keys[slot, place]  # It is a circle, whose radius gives its curvature.
        bend = duals[slot, place] / (2 * grid.limits.bound[slot, rating])
        np.add.at(cost, (slot, grid.limits.monitored[rating]), bend)
        return cost * circuit.present

    def _with_own_bids(self, offsets: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """By slot and node, with the lines that the ISO adds at the slack buses."""
        offsets, slope = offsets.swapaxes(-1, -2).copy(), slope.T.copy()
        slope[:, self.grid.circuit.slacks] += IDLE_SLOPE * slope.max() + 1e-100
        if self._fixed:
            at, price = self._fixed
            steep = FIXED_SLOPE * slope[at[0]].sum()
            slope[at] += steep
            offsets[..., at[0], at[1]] -= steep * price
        return offsets, slope

    def _limits(self, slope: Floats) -> HeldLimits:
        if not (self._kept and np.array_equal(self._kept[0], slope)):
            grid, unit = self.grid, float(np.abs(self._prices).mean()) or 1.0
            own = grid.voltage, slope, self._curvature(), unit
            newton = Newton(grid.circuit, grid.pattern, *own)
            self._kept = slope, HeldLimits(grid, newton, self._held, slope, self.elasticity)
        return self._kept[1]

    def balance(self, offset: Floats, slope: Floats, mix: Floats | None = None) -> Floats:
        offsets, slopes = self._with_own_bids(offset, slope)
        circuit = self.grid.circuit
        for _ in range(MOST_TANGENTS):
            before, limits = self.grid, self._limits(slopes)
            margin = 1e-11 * np.abs(before.taken).sum(axis=1).mean() + 1e-14 * circuit.stiffness
            change, self._prices = limits.solve(before.missing(offsets), self._prices, margin)
            self._held, self._kept = Held(limits.keys, limits.duals).compacted(), None
            prices = circuit.at_nodes(self._prices)
            power = offset.T + slope.T * prices
            self.grid = before.moved(change, power)
            if np.abs(change).max() < FAR:
                break
        self._measure(before, power)
        if self._elastic_rounds:
            self._elastic_rounds -= 1
            traded = np.abs(power).sum(axis=1).mean() / 2
            self.elasticity = max(self.elasticity / 2, ELASTICITY * traded)
        return np.ascontiguousarray(prices.T)

    def _measure(self, before: AcGrid, power: Floats) -> None:
        grid, (keys, duals) = self.grid, self._held
        missing, exact = grid.missing(power), grid.exact(power)
        self._surplus = (power - exact) @ grid.islands.T
        if self._fixed:
            exact[self._fixed[0]] = power[self._fixed[0]]
        excess, (slot, place) = (
            grid.limits.excess(grid.quantities, grid.directions),
            np.nonzero(keys >= 0),
        )
        held = slot, keys[slot, place]
        excess[held] = np.abs(excess[held] - self.elasticity * duals[slot, place])
        overload = excess.max(axis=1, initial=0) + np.abs(missing.imag).sum(axis=1)
        drift = 2 * np.abs(grid.voltage - before.voltage).max(axis=1)
        drift *= np.abs(self._prices).mean(axis=1)
        turned = np.abs(grid.quantities - before.quantities)[held] / np.abs(grid.limits.bound[held])
        np.add.at(drift, slot, duals[slot, place] * turned)
        self.injection, self.residuals = exact.T, GridResiduals(overload, drift)

    def estimate(self, offsets: Floats, slope: Floats) -> Floats:
        offsets, slope = self._with_own_bids(offsets, slope)
        prices = self._limits(slope).estimate(self.grid.missing(offsets), self._prices)
        return self.grid.circuit.at_nodes(prices).swapaxes(1, 2)

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        still, moved = self.estimate(np.stack([0 * offset, offset]), slope)
        return np.asarray(moved - still)

    def energy_price(self, island: int, slot: int) -> tuple[float, float]:
        price = self._prices[slot, self.grid.circuit.slacks[island]].real
        return float(price), float(self._surplus[slot, island])

    def fix_energy_price(self, island: int, slot: int, price: float | None) -> None:
        at = slot, int(self.grid.circuit.slacks[island])
        self._fixed = None if price is None else (at, price)

    def shadow_prices(self) -> ShadowPrices:
        keys, duals = self._held
        return ShadowPrices(np.nonzero(keys >= 0)[0], keys[keys >= 0], -duals[keys >= 0])

    def price_parts(self) -> PriceParts:
        grid, circuit, (keys, duals) = self.grid, self.grid.circuit, self._held
        forces = self._held.gradients(grid).by_bus(circuit.buses)
        force: Complexes = -np.einsum("kti,tk->ti", forces, duals * (keys >= grid.limits.ratings))
        voltage = circuit.at_nodes(grid.flow.solve(0.0, force)[1])
        return PriceParts(circuit.at_nodes(grid.delivered) - 1, voltage, self._prices.imag)
