"""Nodal prices: where bid lines balance on a network.

Each slot is a small quadratic programme on the grid model's rows, solved in its dual by an
active-set method. A bus's price is the sum of each binding row's dual times its factor for that
bus. Congestion changes little between rounds, so most rounds take one linear solve a slot.

That solve is dense in the binding limits. Where they are many, `line_bids` takes over. With losses,
the rows are those of a tangent, which each round moves to the flows that it has just cleared.
"""

import numpy as np
from scipy import sparse

from iso_server.network.balance import BalanceSolver, GridResiduals
from iso_server.network.congestion import Congestion, LossyCongestion
from iso_server.network.grid_model import BrokenLimits, GridModel, ShadowPrices
from iso_server.network.line_bids import LineBids
from protocol.arrays import Floats, Ints

MAX_PASSES = 200
FIRST_TANGENTS = 3  # In the first round, which has no flows to start from.
# Past any of these, the lines bid: that takes more rounds, but each is far cheaper.
MOST_PRODUCTS = 30_000_000  # In one slot: the buses times the square of the congested lines.
MOST_PASSES = 60
MOST_SENSITIVITIES = 50_000_000  # Entries kept, over all slots.
OVERLOADS_EACH = 4  # About so many overloads go away for each line that is held at its limit.


class BusSums(BalanceSolver):
    def __init__(self, bus: Ints, buses: int) -> None:
        """`bus` is each bidder's bus."""
        self._bus, each = bus, np.arange(len(bus))
        self._sum = sparse.csr_array((np.ones(len(bus)), (bus, each)), (buses, len(bus)))

    def total(self, rows: Floats) -> Floats:
        total: Floats = self._sum @ rows if rows.ndim == 2 else np.stack([*map(self.total, rows)])
        return total

    def spread(self, prices: Floats) -> Floats:
        return np.take(prices, self._bus, axis=-2)

    def energy_price(self, island: int, slot: int) -> tuple[float, float]:
        """The dual of an island's balance, and the surplus that the last prices leave there."""
        raise NotImplementedError

    def fix_energy_price(self, island: int, slot: int, price: float | None) -> None:
        """While it is fixed, the island's slack bus takes up any surplus."""
        raise NotImplementedError


class NodalBalance(BusSums):
    def __init__(self, grid: GridModel, bus: Ints, weight: Floats, *, exact: bool) -> None:
        """If `exact`, the lines never bid."""
        super().__init__(bus, grid.buses)
        self.grid, self._weight = grid, weight
        self._exact, buses, slots = exact or not grid.bidding_lines, grid.buses, len(weight)
        self._most = min((MOST_PRODUCTS / buses) ** 0.5, MOST_SENSITIVITIES / (slots * buses))
        kind = LossyCongestion if grid.has_losses else Congestion
        self._slots = [kind(grid, slot) for slot in range(slots)]
        self._steps: list[Floats] = []  # By slot, those of the last estimate.

    def balance(self, offset: Floats, slope: Floats, mix: Floats | None = None) -> Floats:
        if self.lines is None:
            known = {} if mix is None else {k: mix @ steps for k, steps in enumerate(self._steps)}
            for _ in range(FIRST_TANGENTS if self.grid.has_losses and self.losses is None else 1):
                prices = self._by_active_set(offset.T.copy(), slope.T.copy(), known).T.copy()
                self._move_tangent(prices)
            if self.injection is not None or self._exact:
                return prices
            self.lines, mix = self._line_bids(offset + slope * prices, prices), None
        if mix is None:
            self.lines.estimate(offset[None], slope, self._weight)
        prices = self.lines.balance(np.ones(1) if mix is None else mix)
        self.injection = self.lines.injection
        return prices

    def _by_active_set(self, offset: Floats, slope: Floats, known: dict[int, Floats]) -> Floats:
        """Prices by slot and bus, from any `known` first steps. On failure `injection` is None."""
        prices = np.empty(offset.shape)
        pending, self.injection = list(range(len(self._slots))), None
        overload = np.zeros(len(pending))
        for _ in range(MAX_PASSES if self._exact else MOST_PASSES):
            for slot in pending:
                first = known.pop(slot, None)
                prices[slot] = self._slots[slot].settle(offset[slot], slope[slot], first)
            injection = offset[pending] + slope[pending] * prices[pending]
            margin = 1e-11 * np.abs(injection).sum(axis=1)
            broken = self.grid.broken(injection.T, margin, np.array(pending))
            if not self._exact and self._too_many(pending, broken):
                break
            overload[pending] = 0
            overload[[pending[k] for k in broken]] = [each.excess.max() for each in broken.values()]
            pending = [pending[k] for k in broken if self._slots[pending[k]].hold(broken[k])]
            if not pending:
                self.injection = (offset + slope * prices).T
                if not self.grid.bidding_lines:
                    self.residuals = GridResiduals(overload, np.zeros(len(overload)))
                break
        return prices

    def _move_tangent(self, prices: Floats) -> None:
        if not (self.grid.has_losses and self.residuals) or self.injection is None:
            return
        self.grid, self.injection, self.losses, drift = self.grid.linearised(self.injection)
        self.residuals = self.residuals._replace(drift=drift * np.abs(prices).mean(axis=0))
        for slot, own in zip(self._slots, prices.T, strict=True):
            assert isinstance(slot, LossyCongestion)
            slot.move_to(self.grid, own.copy())

    def energy_price(self, island: int, slot: int) -> tuple[float, float]:
        own = self._slots[slot]
        surplus = 0.0 if self.injection is None else own.rows[island] @ self.injection[:, slot]
        return float(own.dual[island]), float(surplus - own.target[island])

    def fix_energy_price(self, island: int, slot: int, price: float | None) -> None:
        own = self._slots[slot]
        own.fixed = None if price is None else island
        own.dual[island] = own.dual[island] if price is None else price

    def shadow_prices(self) -> ShadowPrices:
        if self.lines:
            return super().shadow_prices()
        slots, islands = self._slots, len(self.grid.islands)
        at = np.repeat(np.arange(len(slots)), [len(slot.keys) for slot in slots])
        keys = np.concatenate([slot.keys for slot in slots])
        return ShadowPrices(at, keys, np.concatenate([slot.dual[islands:] for slot in slots]))

    def _too_many(self, slots: list[int], broken: dict[int, BrokenLimits]) -> bool:
        if max(len(self._slots[slot].keys) for slot in slots) > self._most:
            return True
        return any(len(each.keys) > OVERLOADS_EACH * self._most for each in broken.values())

    def _line_bids(self, injection: Floats, prices: Floats) -> LineBids:
        """The lines' first bids, from where the active-set method stopped."""
        flow = self.grid.bidding_lines
        assert flow
        flows = flow.flows(injection)
        shadow_prices = np.zeros(flows.shape)
        for index, slot in enumerate(self._slots):
            shadow_prices[slot.keys, index] = -slot.dual[len(flow.islands) :]
        self._slots = []
        return LineBids(flow, flows, shadow_prices, self.level(prices, self._weight) or 1.0)

    def estimate(self, offsets: Floats, slope: Floats) -> Floats:
        if self.lines:
            return self.lines.estimate(offsets, slope, self._weight)
        offsets, slope = offsets.transpose(2, 0, 1).copy(), slope.T.copy()
        self._steps = [*map(Congestion.steps, self._slots, offsets, slope)]
        prices = np.empty(offsets.shape)
        for k, (slot, steps) in enumerate(zip(self._slots, self._steps, strict=True)):
            prices[k] = slot.prices(slot.dual + steps, offsets[k], slope[k])
        return prices.transpose(1, 2, 0)

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        if self.lines:
            return self.lines.shift(offset, slope)
        still, moved = self.estimate(np.stack([0 * offset, offset]), slope)
        move: Floats = moved - still
        return move
