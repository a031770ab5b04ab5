"""What ties the agents together: balance, reserves, the cap, and the grid's broken limits.

Each is a row `sum(coefficient * supply) >= target` over the cells of a round's `supply`, or an
equality. Its dual lies from `low` to `high`. All is scaled so that a typical dual is about 1.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from iso_server.commitment.loss_cuts import SHORTAGE_COST, LossCuts
from iso_server.network.grid_model import GridModel, ShadowPrices
from iso_server.products import Requirements
from iso_server.records import ZonalCommitment
from iso_server.transport.block_collector import BlockRequest
from protocol.arrays import Floats, Ints
from protocol.blocks import FAR
from protocol.products import ProductRows

PARTS = 100  # Of the market's volume: the unit of power.
COUNT_UNIT = 5.0  # The typical dual of a count of units.
LIMITS_A_PASS = 4  # In each slot.
LEAST_DISPOSAL = 1e-5
UNBOXED = 1e4  # As a typical dual, this leaves a loss cut's dual its whole range.


@dataclass(frozen=True)
class CommitmentProblem:
    """What the ISO itself knows of one auction: the grid, the slots and its requirements."""

    bus: Ints  # Each agent's.
    grid: GridModel
    weight: Floats
    needs: Requirements
    has_tail: bool  # Whether agents also count what they earn after the last slot.
    earlier: ZonalCommitment | None = None  # In redispatch.

    @cached_property
    def price_rows(self) -> ProductRows:
        return ProductRows.of(self.needs.products, self.grid.buses)

    @cached_property
    def layers(self) -> ProductRows:
        """Where each product lies in one agent's `supply`."""
        return ProductRows.of(self.needs.products, energy=1)

    def prices(self, energy: Floats | float = 0.0, reserves: Floats | float = 0.0) -> Floats:
        """An array of prices, by row and slot, in which any allowance is free."""
        prices = np.zeros((self.price_rows.count, len(self.weight)))
        prices[self.price_rows.energy], prices[self.price_rows.reserves] = energy, reserves
        return prices


class Magnitudes(NamedTuple):
    scale: float  # Of prices.
    volume: float  # Of the power traded.
    emissions: float  # Over the auction.


class Columns(NamedTuple):
    """Blocks, or what the ISO chooses itself, such as a link's flow: a column of cells for each."""

    cells: sparse.csc_array
    cost: Floats
    low: Floats
    high: Floats


class Count(NamedTuple):
    """A branch's rule: `sign` times the number of these units that are on is at least `least`."""

    units: tuple[int, ...]  # By their place among the units.
    period: int
    sign: int
    least: int


class Constraints:
    def __init__(self, problem: CommitmentProblem, sizes: Magnitudes) -> None:
        self.problem, self.sizes, needs = problem, sizes, problem.needs
        self.scale, self.volume = scale, volume = sizes.scale, sizes.volume
        self.power, slots = volume / PARTS, len(problem.weight)
        self.money = scale * self.power * float(problem.weight.mean())
        # Each link's two ends have rows of cells after the agents'.
        self._bus = np.append(problem.bus, problem.grid.link_ends)
        self.shape = (len(self._bus), problem.layers.count, slots)
        row = np.tile(problem.grid.buses - 1 + np.arange(self.shape[1]), (len(self._bus), 1))
        row[:, 0] = self._bus
        self._price_of_cell = (row[..., None] * slots + np.arange(slots)).ravel()
        self._by_price = sparse.csr_array((0, problem.price_rows.count * slots))
        self.target, self.low, self.high, self.unit = np.zeros((4, 0))
        self._emissions_unit = sizes.emissions / (PARTS * slots)
        self.counts: dict[Count, int] = {}  # Their rows, which have no cells.
        self.enforced: list[tuple[Count, int]] = []
        self._limits: dict[int, set[tuple[int, float]]] = {}  # By slot, the keys and signs added.
        self._limit_rows: list[tuple[int, int, int, float]] = []  # Row, slot, key and sign.
        self.loss_cuts: LossCuts | None = None
        self.cut_rows: list[Ints] = []  # For each batch of those.

        balance = problem.grid.balance(0)
        islands, own = len(balance.sign), ProductRows.of(needs.products, len(balance.sign))
        rows = sparse.block_diag(
            [problem.grid.islands, sparse.identity(len(needs.products))], "csr"
        )
        count, share = own.reserves.stop, problem.weight / problem.weight.mean()
        target, low, high = np.zeros((3, count, slots))
        target[own.energy], high[own.energy] = balance.target[:, None], np.inf
        low[own.energy][balance.sign == 0] = -np.inf
        target[own.reserves] = needs.quantity[needs.rows.reserves]
        high[own.reserves] = needs.ceiling[needs.rows.reserves] / scale * share
        each_slot = sparse.kron(rows[:count], sparse.identity(slots)) / self.power
        if problem.grid.has_losses:
            tangents = [*map(problem.grid.balance, range(slots))]
            factors = np.ones((problem.price_rows.count, slots))
            factors[problem.price_rows.energy] = np.transpose([t.factors.sum(0) for t in tangents])
            each_slot = each_slot @ sparse.diags_array(factors.ravel())
            target[own.energy] = np.transpose([tangent.target for tangent in tangents])
        if problem.earlier:  # Agents that keep their schedules may have an island to themselves.
            target[own.energy] += problem.grid.islands @ problem.earlier.surplus.reshape(-1, slots)
        self._add(each_slot, target / self.power, low, high, np.tile(share, count))
        self.reserve_rows = slice(islands * slots, len(self.target))
        if own.has_allowance:
            cap = sparse.kron(rows[own.allowance], np.ones((1, slots))) / -self._emissions_unit
            target = needs.quantity[needs.rows.allowance] @ problem.weight / self._emissions_unit
            self._add(cap, target, np.zeros(1), np.full(1, np.inf), np.ones(1))
        self.product_rows = slice(islands * slots, len(self.target))

    def _add(
        self, by_price: sparse.sparray, target: Floats, low: Floats, high: Floats, unit: Floats
    ) -> None:
        self._by_price = sparse.csr_array(sparse.vstack([self._by_price, by_price]))
        self._to_prices = sparse.csr_array(self._by_price.T)
        self.matrix = sparse.csc_array(self._by_price)[:, self._price_of_cell]
        self.target, self.unit = np.append(self.target, target), np.append(self.unit, unit)
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)

    def enforce(self, counts: Collection[Count]) -> None:
        """Enforce only these counts. The duals of all others are held at zero."""
        if new := [count for count in counts if count not in self.counts]:
            self.counts |= {count: len(self.target) + k for k, count in enumerate(new)}
            rows, none = sparse.csr_array((len(new), self._by_price.shape[1])), np.zeros(len(new))
            self._add(rows, none + [count.least for count in new], none, none, none + COUNT_UNIT)
        self.high[list(self.counts.values())] = 0.0
        self.enforced = [(count, self.counts[count]) for count in counts]
        self.high[[row for _, row in self.enforced]] = np.inf

    def on_values(self, duals: Floats, shape: tuple[int, ...]) -> Floats | None:
        """By unit and period, what being on is worth at these duals, if anything."""
        if not (priced := [(count, duals[row]) for count, row in self.enforced if duals[row]]):
            return None
        values = np.zeros(shape)
        for count, dual in priced:
            values[count.units, count.period] += count.sign * dual
        return values

    def padded(self, duals: Floats) -> Floats:
        """These duals, with zeros for the constraints that were added later."""
        return np.append(duals, np.zeros(len(self.target) - len(duals)))

    def clipped(self, duals: Floats) -> Floats:
        return np.clip(duals, self.low, self.high)

    def request(self, duals: Floats) -> BlockRequest:
        return BlockRequest(self.prices(duals), self.scale, self.volume)

    def cell_values(self, duals: Floats) -> Floats:
        values: Floats = (self._to_prices @ duals)[self._price_of_cell]
        return values

    def prices(self, duals: Floats) -> Floats:
        """The prices that these duals give, by row of prices and slot."""
        values = (self._to_prices @ self.padded(duals)).reshape(-1, self.shape[2]) * self.money
        prices: Floats = values / self.problem.weight
        prices[self.problem.price_rows.allowance] = -values[self.problem.price_rows.allowance]
        return prices + 0

    def duals(self, prices: Floats) -> Floats:
        """Duals that roughly give these prices. Each island takes the mean of its buses'."""
        islands, rows = self.problem.grid.islands, self.problem.price_rows
        means = islands @ prices[rows.energy] / islands.sum(axis=1, keepdims=True)
        known = np.vstack([means, prices[rows.reserves]]).ravel()
        return self.clipped(self.padded(known) * self.unit / self.scale)

    def by_price_row(self, amounts: Floats) -> Floats:
        """Sort the product constraints' amounts by row of prices. The cap's goes in slot 0."""
        found, rows = self.problem.prices(), self.problem.price_rows
        found[rows.reserves] = amounts[self.reserve_rows].reshape(-1, self.shape[2]) * self.power
        cap = slice(self.reserve_rows.stop, self.product_rows.stop)
        found[rows.allowance, 0] = amounts[cap] * self._emissions_unit
        return found

    def _power_cells(self, rows: Ints) -> Ints:
        _, layers, slots = self.shape
        return (rows[:, None] * layers * slots + np.arange(slots)).ravel()

    def links(self, *, with_last_resort: bool = False) -> Columns:
        """Each link's flow in each slot. The last resort supplies or absorbs at a cost of 1."""
        links, slots, most = self.problem.grid.links, self.shape[2], np.sqrt(FAR) * PARTS
        low, high = self.problem.grid.link_bounds(slots).reshape(2, -1)
        efficiency = np.repeat([link.efficiency for link in links], slots)
        low, high = np.maximum(low / self.power, -most), np.minimum(high / self.power, most)
        cost = np.zeros(len(low))
        cells = self._power_cells(np.arange(len(self.problem.bus), len(self._bus)))
        gains, columns = np.append(cost - 1, efficiency), np.tile(np.arange(len(low)), 2)
        if cuts := self.loss_cuts:  # The missed losses, which are in no cell.
            missed = np.append(cuts.supplied, np.ones(len(cuts.supplied))) * most
            low, high = np.append(low, 0 * missed), np.append(high, missed)
            cost = np.append(cost, cuts.costs() * np.resize(self.unit[:slots], len(missed)))
        if with_last_resort:
            served = self._power_cells(np.unique(self._bus, return_index=True)[1])
            cells, count = np.concatenate([cells, served, served]), 2 * len(served)
            gains = np.append(gains, np.repeat([1.0, -1.0], len(served)))
            columns = np.append(columns, len(low) + np.arange(count))
            low, high = np.append(low, np.zeros(count)), np.append(high, np.full(count, most))
            cost = np.append(cost, np.resize(self.unit[:slots], count))
        shape = (int(np.prod(self.shape)), len(cost))
        matrix = sparse.csc_array((gains * self.power, (cells, columns)), shape)
        return Columns(matrix, cost, low, high)

    def last_resort(self, levels: Floats) -> Floats:
        """By row of prices, what the last resort supplies at these levels of the own columns."""
        buses, slots = np.unique(self._bus), self.shape[2]
        supplied, absorbed = levels[-2 * len(buses) * slots :].reshape(2, len(buses), slots)
        covered = self.problem.prices()
        covered[buses] = (supplied - absorbed) * self.power
        return covered

    def injection(self, supply: Floats) -> Floats:
        """By bus and slot, from the supply by cell."""
        injection = np.zeros((self.problem.grid.buses, self.shape[2]))
        np.add.at(injection, self._bus, supply.reshape(self.shape)[:, 0])
        return injection

    def add_broken(self, supply: Floats) -> bool:
        """Add the grid's limits that this supply, by cell, breaks most. False if it breaks none."""
        new, grid = [], self.problem.grid
        for slot, broken in grid.broken(self.injection(supply), 1e-7 * self.power).items():
            known = self._limits.get(slot, ())
            held = [each in known for each in zip(broken.keys, broken.sign, strict=True)]
            if len((worst := broken.worst(LIMITS_A_PASS, np.array(held))).keys):
                new.append((slot, worst.keys, worst.sign))
        if new:
            self._add_limits(new)
        return bool(new)

    def _add_limits(self, limits: list[tuple[int, Ints, Floats]]) -> None:
        """From the keys and the signs in each of some slots."""
        slots, first = self.shape[2], len(self.target)
        named = [(slot, *each) for slot, *own in limits for each in zip(*own, strict=True)]
        for place, (slot, key, side) in enumerate(named, first):
            self._limits.setdefault(slot, set()).add((key, side))
            self._limit_rows.append((place, slot, key, side))
        new, at = [self.problem.grid.limit_rows(*each) for each in limits], [n[0] for n in named]
        factors, target, sign = map(np.concatenate, zip(*new, strict=True))
        (row, bus), sign = np.nonzero(np.abs(factors) > 1e-10), sign / self.power
        entries = sign[row] * factors[row, bus], (row, bus * slots + np.array(at)[row])
        rows = sparse.csr_array(entries, (len(at), self._by_price.shape[1]))
        self._add(rows, sign * target, 0 * sign, np.full(len(at), np.inf), self.unit[at])

    def shadow_prices(self, duals: Floats) -> ShadowPrices:
        """The grid's limits that have a dual, in order of slot. They are in units of the scale."""
        row, slot, keys, sign = np.array(self._limit_rows, np.int64).reshape(-1, 4).T
        own = sign * self.padded(duals)[row] / self.unit[row]
        order = (priced := np.flatnonzero(own))[np.argsort(slot[priced], kind="stable")]
        return ShadowPrices(slot[order], keys[order], own[order])

    def on(self, grid: GridModel, duals: Floats) -> tuple["Constraints", Floats]:
        """The same on another tangent of the grid, and its duals. It drops limits with no dual."""
        moved = Constraints(replace(self.problem, grid=grid), self.sizes)
        slot, keys, own = self.shadow_prices(duals)
        if len(slot):
            each = np.unique(slot).tolist()
            moved._add_limits([(k, keys[slot == k], np.sign(own[slot == k])) for k in each])
        return moved, np.append(duals[: self.product_rows.stop], np.abs(own) * self.unit[slot])

    def add_loss_cuts(self, supply: Floats, duals: Floats, cost: float) -> bool:
        """Add tangents where this supply's losses are understated by enough to matter to `cost`."""
        if self.loss_cuts is None:
            return False
        slots, first, unit = self.shape[2], len(self.target), self.unit[: self.product_rows.start]
        least = self.loss_cuts.tolerance * cost * self.power / (len(unit) * unit)
        prices = duals[: len(unit)] / unit
        if (cuts := self.loss_cuts.add(self.injection(supply), prices, least)) is None:
            return False
        (row, bus), count = np.nonzero(np.abs(cuts.factors) > 1e-10), len(cuts.slots)
        entries = cuts.factors[row, bus] / self.power, (row, bus * slots + cuts.slots[row])
        rows, none = sparse.csr_array(entries, (count, self._by_price.shape[1])), np.zeros(count)
        high = 2 * SHORTAGE_COST * unit[cuts.rows]
        self._add(rows, cuts.target / self.power, none, high, none + UNBOXED)
        self.cut_rows.append(first + np.arange(count))
        return True

    @property
    def _loss_columns(self) -> Ints:
        """The own columns of missed losses: supplied and not, by balance row."""
        first, rows = len(self.problem.grid.links) * self.shape[2], self.product_rows.start
        return first + np.arange(2 * rows).reshape(2, rows)

    def own_entries(self, first_row: int) -> tuple[Floats, Ints, Ints]:
        """Those columns' entries in the rows from `first_row` on, as value, row and column."""
        assert self.loss_cuts
        supplied, rest = self._loss_columns
        balance = np.concatenate([supplied[:0], *(cuts.rows for cuts in self.loss_cuts.added)])
        rows = np.concatenate([np.arange(len(supplied)), *self.cut_rows, *self.cut_rows])
        columns = np.concatenate([supplied, supplied[balance], rest[balance]])
        values, kept = np.where(rows < len(supplied), -1.0, 1.0), rows >= first_row
        return values[kept], rows[kept], columns[kept]

    def stop_disposal(self, supply: Floats, own_levels: Floats) -> bool:
        """Stop supplying missed losses where this solution overstates them. False if nowhere."""
        if (cuts := self.loss_cuts) is None:
            return False
        seen = cuts.seen(self.injection(supply)) / self.power
        disposes = cuts.supplied & (own_levels[self._loss_columns[0]] > seen + LEAST_DISPOSAL)
        cuts.supplied &= ~disposes
        return bool(disposes.any())

    def resume_supply(self, duals: Floats) -> bool:
        """Supply missed losses again where these duals give power a value. False if nowhere."""
        if (cuts := self.loss_cuts) is None:
            return False
        again = ~cuts.supplied & (duals[: len(cuts.supplied)] >= 0)
        cuts.supplied |= again
        return bool(again.any())

    def missed_losses(self, supply: Floats, own: Floats, duals: Floats) -> tuple[float, float]:
        """The cost of missed losses: in the own columns' levels, and beyond what the cuts see."""
        if (cuts := self.loss_cuts) is None:
            return 0.0, 0.0
        unit, levels = self.unit[: self.product_rows.start], own[self._loss_columns]
        paid = cuts.costs().reshape(2, -1) * levels @ unit
        missed = cuts.missed(self.injection(supply))[1] / self.power
        unseen = duals[: len(unit)] @ (missed - levels[0]) - paid[1]
        return float(paid.sum()), max(float(unseen), 0.0)

    def overstated(self, duals: Floats) -> float:
        """By how much the bound at these duals may be above one for the true losses."""
        grid, duals, slots = self.problem.grid, self.padded(duals), self.shape[2]
        prices = self.prices(duals)[: grid.buses] / self.scale
        parts = [(grid, prices)]
        if cuts := self.loss_cuts:
            pairs = zip(self.cut_rows, cuts.added, strict=True)
            parts = cuts.by_tangent([duals[row] / self.unit[c.slots] for row, c in pairs], prices)
        return max(-float(grid.least_missed(parts) @ self.unit[:slots]) / self.power, 0.0)
