"""Nodal prices: where bid lines balance on a network.

Each slot is a small quadratic programme, solved in its dual by an active-set method. A bus's price
is its island's price plus each congested line's shadow price times the line's sensitivity to that
bus. Congestion changes little between rounds, so most rounds take one linear solve a slot.

That solve is dense in the congested lines. Where they are many, `line_bids` takes over.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from iso_server.network.balance import mean_size
from iso_server.network.line_bids import LineBids
from iso_server.network.power_flow import PowerFlow
from protocol.arrays import Floats, Ints

MAX_PASSES = 200
LINES_A_PASS = 6
# Past any of these, the lines bid: that takes more rounds, but each is far cheaper.
MOST_PRODUCTS = 30_000_000  # In one slot: the buses times the square of the congested lines.
MOST_PASSES = 60
MOST_SENSITIVITIES = 50_000_000  # Entries kept, over all slots.
OVERLOADS_EACH = 4  # About so many overloads go away for each line that is held at its limit.
# Keeps the system regular when congested lines depend on each other, as parallel ones do.
DAMPING = 1e-12
# With this many binding rows, their curvature is dearer to form afresh than to keep up to date.
MANY_ROWS = 8


class Congestion:
    """The constraints that bind in one slot: each island's balance, then lines at their limits."""

    def __init__(self, flow: PowerFlow) -> None:
        self._flow, self._islands = flow, len(flow.islands)
        self.rows = flow.islands
        self.lines = np.zeros(0, np.int64)
        # Each row must meet its target. A line's dual has the opposite sign to its flow.
        self.target, self.dual, self._direction = np.zeros((3, self._islands))
        self._kept: tuple[Floats, Floats] | None = None  # Slopes, and the first rows' curvature.

    def add(self, lines: Ints, direction: Floats) -> None:
        flow = self._flow
        self.rows = np.vstack([self.rows, flow.sensitivity(lines)])
        self.lines = np.append(self.lines, lines)
        limit = np.where(direction > 0, flow.high[lines], flow.low[lines])
        self.target = np.append(self.target, limit - flow.loop_flow[lines, 0])
        self.dual = np.append(self.dual, np.zeros(len(lines)))
        self._direction = np.append(self._direction, direction)

    def _drop(self, row: int) -> None:
        keep = np.arange(len(self.dual)) != row
        self.rows, self.lines = self.rows[keep], self.lines[keep[self._islands :]]
        self.target, self.dual = self.target[keep], self.dual[keep]
        self._direction = self._direction[keep]
        if self._kept:
            slope, curvature = self._kept
            keep = keep[: len(curvature)]
            self._kept = slope, curvature[keep][:, keep]

    def _curvature(self, slope: Floats) -> Floats:
        rows = self.rows
        curvature: Floats
        if self._kept and np.array_equal(self._kept[0], slope):
            known = self._kept[1]
            if len(known) == len(rows):
                return known.copy()
            added = (rows[len(known) :] * slope) @ rows.T
            curvature = np.vstack([np.hstack([known, added[:, : len(known)].T]), added])
        else:
            scaled = rows * np.sqrt(slope)  # A product with its own transpose takes half the time.
            curvature = scaled @ scaled.T
        self._kept = (slope.copy(), curvature.copy()) if len(rows) >= MANY_ROWS else None
        return curvature

    def steps(self, offsets: Floats, slope: Floats) -> Floats:
        """The change in the duals that meets every target, for each row of `offsets`."""
        rows, curvature = self.rows, self._curvature(slope)
        diagonal = curvature.reshape(-1)[:: len(rows) + 1]
        diagonal += DAMPING * (diagonal + DAMPING * diagonal.max()) + 1e-200
        missing = self.target - (offsets + slope * (self.dual @ rows)) @ rows.T
        _, steps, failed = lapack.dposv(curvature, missing.T)
        found: Floats = np.linalg.lstsq(curvature, missing.T)[0].T if failed else steps.T
        return found

    def settle(self, offset: Floats, slope: Floats, first: Floats | None = None) -> Floats:
        """Meet the targets, releasing lines whose shadow price would change sign.

        `first` is the first step, if that is known.
        """
        while True:
            step, first = self.steps(offset[None], slope)[0] if first is None else first, None
            wrong = np.flatnonzero((self.dual + step) * self._direction > 0)
            if not len(wrong):
                self.dual = self.dual + step
                prices: Floats = self.dual @ self.rows
                return prices
            shares = -self.dual[wrong] / step[wrong]
            self.dual = self.dual + max(shares.min(), 0) * step
            self.dual[self.dual * self._direction > 0] = 0
            self._drop(int(wrong[shares.argmin()]))


class NodalBalance:
    def __init__(
        self,
        flow: PowerFlow,
        bus: Ints,
        weight: Floats,
        lines: LineBids | None = None,
        *,
        exact: bool = False,
    ) -> None:
        """`bus` is each bidder's bus. If `exact`, the lines never bid."""
        self._flow, self._bus, self._weight, self._exact = flow, bus, weight, exact
        self.lines, slots = lines, len(weight)
        buses = len(flow.island)
        self._most = min((MOST_PRODUCTS / buses) ** 0.5, MOST_SENSITIVITIES / (slots * buses))
        shape = (len(flow.island), len(bus))
        self._sum = sparse.csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape)
        self._slots = [Congestion(flow) for _ in range(slots)]
        self._steps: list[Floats] = []  # By slot, those of the last estimate.
        self.injection: Floats | None = None

    def total(self, rows: Floats) -> Floats:
        total: Floats = self._sum @ rows if rows.ndim == 2 else np.stack([*map(self.total, rows)])
        return total

    def spread(self, prices: Floats) -> Floats:
        return np.take(prices, self._bus, axis=-2)

    def level(self, prices: Floats, weight: Floats) -> float:
        return mean_size(self.spread(prices), weight)

    def balance(self, offset: Floats, slope: Floats, mix: Floats | None = None) -> Floats:
        if self.lines is None:
            known = {} if mix is None else {k: mix @ steps for k, steps in enumerate(self._steps)}
            prices = self._by_active_set(offset.T.copy(), slope.T.copy(), known).T.copy()
            if self.injection is not None or self._exact:
                return prices
            self.lines, mix = self._line_bids(offset + slope * prices, prices), None
        if mix is None:
            self.lines.estimate(offset[None], slope, self._weight)
        prices = self.lines.balance(np.ones(1) if mix is None else mix)
        self.injection = self.lines.injection
        return prices

    def _by_active_set(self, offset: Floats, slope: Floats, known: dict[int, Floats]) -> Floats:
        """By slot and bus, from the `known` first steps. If it gives up, `injection` is None."""
        prices = np.empty(offset.shape)
        pending, self.injection = list(range(len(self._slots))), None
        for _ in range(MAX_PASSES if self._exact else MOST_PASSES):
            for slot in pending:
                prices[slot] = self._slots[slot].settle(
                    offset[slot], slope[slot], known.pop(slot, None)
                )
            injection = offset[pending] + slope[pending] * prices[pending]
            flows = self._flow.flows(injection.T).T
            excess = np.maximum(flows - self._flow.high, self._flow.low - flows)
            excess -= 1e-11 * np.abs(injection).sum(axis=1, keepdims=True)
            if not self._exact and self._too_many(pending, excess):
                break
            over = np.flatnonzero((excess > 0).any(axis=1))
            pending = [pending[k] for k in over if self._congest(pending[k], flows[k], excess[k])]
            if not pending:
                self.injection = (offset + slope * prices).T
                break
        return prices

    def _too_many(self, slots: list[int], excess: Floats) -> bool:
        if max(len(self._slots[slot].lines) for slot in slots) > self._most:
            return True
        most = OVERLOADS_EACH * self._most
        return bool(excess.shape[1] > most and (excess > 0).sum(axis=1).max() > most)

    def _line_bids(self, injection: Floats, prices: Floats) -> LineBids:
        """They start from where the active-set method stopped."""
        flows = self._flow.flows(injection)
        shadow_prices = np.zeros(flows.shape)
        for index, slot in enumerate(self._slots):
            shadow_prices[slot.lines, index] = -slot.dual[len(self._flow.islands) :]
        self._slots = []
        return LineBids(self._flow, flows, shadow_prices, self.level(prices, self._weight) or 1.0)

    def _congest(self, slot: int, flows: Floats, excess: Floats) -> bool:
        """Hold the most overloaded lines at their limits. False if there are none."""
        excess[self._slots[slot].lines] = 0
        over = np.flatnonzero(excess > 0)
        if len(over):
            worst = over[np.argsort(-excess[over])[:LINES_A_PASS]]
            self._slots[slot].add(worst, np.where(flows[worst] > self._flow.high[worst], 1.0, -1.0))
        return bool(len(over))

    def estimate(self, offsets: Floats, slope: Floats) -> Floats:
        if self.lines:
            return self.lines.estimate(offsets, slope, self._weight)
        offsets, slope = offsets.transpose(2, 0, 1).copy(), slope.T.copy()
        self._steps = [*map(Congestion.steps, self._slots, offsets, slope)]
        prices = np.empty(offsets.shape)
        for slot, steps, own in zip(self._slots, self._steps, prices, strict=True):
            np.matmul(slot.dual + steps, slot.rows, out=own)
        return prices.transpose(1, 2, 0)

    def shift(self, offset: Floats, slope: Floats) -> Floats:
        if self.lines:
            return self.lines.shift(offset, slope)
        still, moved = self.estimate(np.stack([0 * offset, offset]), slope)
        move: Floats = moved - still
        return move
