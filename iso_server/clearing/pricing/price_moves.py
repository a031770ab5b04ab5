"""The changes in prices that the grid allows without a change in its flows.

An island's prices move together, in proportion to any loss factors, except where a limit binds.
A binding limit with no shadow price may gain one, but only of the sign that its row allows.
"""

from functools import cached_property

import numpy as np

from iso_server.clearing.auction import Auction
from iso_server.network.grid_model import BrokenLimits
from protocol.arrays import Flags, Floats

PINNED_WEIGHT = 1e8
PASSIVE_WEIGHT = 1e-4  # Of a bus where no one trades, whose price only follows the others'.
NO_SHADOW_PRICE = 10  # Times the tolerance, as a share of the slot's largest price.
HUGE_STEP = 100  # Of a dual, times the move in prices.
RANK = 1e-7  # Sensitivities are at most about 1, so a smaller singular value is rounding.


class PriceMoves:
    """The moves open to a cleared auction's prices. Arrays are by row of prices and slot."""

    def __init__(self, auction: Auction, trading: Flags, least_room: float) -> None:
        """A limit with no more than `least_room` binds. `trading` says which rows matter."""
        self._auction, self._trading, self._least_room = auction, trading, least_room
        self._grid, self._buses = auction.balance_solver.grid, auction.context.buses
        self._island = auction.context.price_islands(len(trading))
        self._weight = np.where(trading, 1.0, PASSIVE_WEIGHT)
        self.goal = np.zeros(auction.prices.shape)
        if auction.opening.preferred is not None:
            self.goal[: self._buses] = auction.opening.preferred
        assert auction.balance_solver.injection is not None
        self._injection = auction.balance_solver.injection[: self._buses]

    def nearest(self, wanted: Floats, pinned: Flags) -> Floats:
        """The allowed change nearest to `wanted` that leaves the `pinned` prices as they are."""
        wanted, buses = np.where(pinned | ~self._trading[:, None], 0.0, wanted), self._buses
        if len(wanted) == 1 or not wanted.any():
            return wanted
        solver, move = self._auction.balance_solver, np.zeros(wanted.shape)
        if solver.lines or wanted[buses:].any():
            slope = np.where(pinned, PINNED_WEIGHT, self._weight[:, None])
            slope *= (self._auction.residuals.volume or 1.0) / self._auction.scale
            move = solver.shift(-slope * wanted, slope)
        if not solver.lines:
            move[:buses] = self._on_grid(wanted[:buses], pinned[:buses], self._weight[:buses])
        least = 0.05 * np.abs(wanted)
        if solver.lines:  # Pins yield a little, which at a price near zero would look like a step.
            least = np.maximum(least, 1e-3 * self._largest(wanted))
        move *= self._largest(1.0 * ((np.abs(move) > least) & (wanted != 0)))
        return np.where(np.abs(move) > 1e-3 * self._largest(move), move, 0.0)

    def _largest(self, values: Floats) -> Floats:
        """For each row and slot, the largest magnitude in its island."""
        largest = np.zeros((self._island.max() + 1, values.shape[1]))
        np.maximum.at(largest, self._island, np.abs(values))
        return largest[self._island]

    def extended(self, move: Floats) -> Floats:
        """An allowed move, extended in each island for as long as prices get nearer to the goal.

        It stops earlier where a limit's shadow price falls to zero.
        """
        prices, island = self._auction.prices, self._island
        members = (island == np.arange(island.max() + 1)[:, None]) * self._weight
        along = members @ ((self.goal - prices) * move)
        times = np.maximum(along, 0) / np.maximum(members @ move**2, 1e-300)
        for slot in (slot for slot in self._binding if move[:, slot].any()):
            factors, sign = self._rows(slot)
            both = np.column_stack([prices[: self._buses, slot], move[: self._buses, slot]])
            duals, steps = sign * np.linalg.lstsq(factors.T, both, rcond=RANK)[0].T
            falls = (duals > 0) & (steps < -RANK * np.abs(both[:, 1]).max())
            own = island[np.abs(factors[falls]).argmax(axis=1)]
            np.minimum.at(times[:, slot], own, -duals[falls] / steps[falls])
        extended: Floats = times[island] * move
        return extended

    @cached_property
    def _binding(self) -> dict[int, BrokenLimits]:
        return self._grid.broken(self._injection, -np.nextafter(self._least_room, np.inf))

    def _on_grid(self, wanted: Floats, pinned: Flags, weight: Floats) -> Floats:
        islands = self._grid.islands
        means = (islands * weight) @ wanted / (islands @ weight)[:, None]
        move: Floats = np.where(islands @ pinned > 0, 0.0, means)[self._grid.island]
        uneven = range(wanted.shape[1]) if self._grid.has_losses else self._binding
        for slot in (slot for slot in uneven if wanted[:, slot].any()):
            move[:, slot] = self._congested(slot, wanted[:, slot], pinned[:, slot], weight)
        return move

    def _rows(self, slot: int) -> tuple[Floats, Floats]:
        """The factors of the balance rows and the binding limits, and the signs of their duals."""
        balance = self._grid.balance(slot)
        if not (binding := self._binding.get(slot)):
            return balance.factors, balance.sign
        limits = self._grid.limit_rows(slot, binding.keys, binding.sign)
        return np.vstack([balance.factors, limits.factors]), np.append(balance.sign, limits.sign)

    def _congested(self, slot: int, wanted: Floats, pinned: Flags, weight: Floats) -> Floats:
        auction, (rows, sign) = self._auction, self._rows(slot)
        prices = auction.prices[: self._buses, slot]
        if not (step := _closest(rows, wanted, pinned, weight)).any():
            return np.zeros(len(wanted))
        duals = np.linalg.lstsq(rows.T, prices, rcond=RANK)[0]
        zero = NO_SHADOW_PRICE * auction.context.config.settings.tolerance * np.abs(prices).max()
        # The two ends of an AC branch give almost one row. A move along their difference takes
        # huge steps in both duals, so one of them is zero before any price has really moved.
        huge = np.abs(step) > HUGE_STEP * np.abs(wanted).max()
        spent = huge & ((duals + step / HUGE_STEP) * sign < 0)
        sign[(duals * sign > zero) & ~spent] = 0  # Such a dual may move either way.
        while (wrong := step * sign < -RANK * np.abs(wanted).max()).any():
            rows, sign = rows[~wrong], sign[~wrong]
            step = _closest(rows, wanted, pinned, weight)
        move: Floats = np.where(pinned, 0.0, step @ rows)
        return move


def _closest(rows: Floats, wanted: Floats, pinned: Flags, weight: Floats) -> Floats:
    """The weights of the `rows` whose sum is zero where `pinned`, and else nearest to `wanted`."""
    held = np.vstack([rows.T[pinned], np.zeros((len(rows), len(rows)))])
    _, values, directions = np.linalg.svd(held, full_matrices=False)
    free, root = directions[values < RANK], np.sqrt(weight)
    # Parallel lines give a direction that changes no price.
    _, values, directions = np.linalg.svd((free @ rows).T, full_matrices=False)
    if not len(free := directions[values > RANK] @ free):
        return np.zeros(len(rows))
    step: Floats = np.linalg.lstsq((free @ rows * root).T, wanted * root, rcond=None)[0] @ free
    return step
