"""Limits on the energy that a device injects over the whole run.

Such a limit acts as one shadow price, added to the device's cost in every slot. Its energy falls as
that price rises, so a search finds the price that meets the limit. Where the energy jumps past the
limit, the plans on both sides of the jump are optimal, and so is the mix that meets it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from agent_client.model.stages import POWER
from agent_client.solvers.kernel_solver import KernelSolver
from protocol.arrays import Flags, Floats
from protocol.market import NO_LIMIT

TOLERANCE = 1e-12
MAX_STEPS = 300


@dataclass
class _Candidate:
    """By device: a shadow price, how far the energy then lies above its target, and the plan."""

    price: Floats
    excess: Floats
    plans: list[Floats]

    def take(self, other: "_Candidate", rows: Flags) -> None:
        for own, new in zip(self._arrays(), other._arrays(), strict=True):
            own[rows] = new[rows]

    def _arrays(self) -> list[Floats]:
        return [self.price, self.excess, *self.plans]

    def unknown(self, price: float) -> "_Candidate":
        count = len(self.price)
        return _Candidate(np.full(count, price), np.zeros(count), [0 * plan for plan in self.plans])


class EnergyLimits:
    def __init__(
        self,
        solver: KernelSolver,
        solve: Callable[[bool], object],
        plans: Sequence[Floats],
        limits: Floats,
        weight: Floats,
    ) -> None:
        """`solve` answers the solver's own prices, with or without costs, and writes `plans`.

        Those are by device, and `limits` holds each device's least and most energy.
        """
        self._solver, self._solve, self._plans, self._weight = solver, solve, plans, weight
        self._rows = rows = np.flatnonzero((np.abs(limits) < NO_LIMIT).any(axis=1))
        self._limits = np.where(np.abs(limits) < NO_LIMIT, limits, np.sign(limits) * 1e100)[rows].T
        reach = []
        for price in (1.0, -1.0):
            solver.linear[rows] = price
            solve(False)
            reach.append(self._energy()[0])
        # A limit that is out of reach is approached as closely as possible. `breach` reports it.
        self._low, self._high = np.clip(self._limits, *reach)
        self._price, self._slope = np.zeros((2, len(rows)))

    def _energy(self) -> tuple[Floats, Floats]:
        """Net, and in both directions."""
        power = self._solver.solution[self._rows, :, POWER]
        return power @ self._weight, np.abs(power) @ self._weight

    def _try(self, linear: Floats, price: Floats, costs: bool) -> _Candidate:
        self._solver.linear[self._rows] = linear + price[:, None]
        self._solve(costs)
        energy, gross = self._energy()
        free = np.clip(energy, self._low, self._high)
        excess = energy - np.where(price > 0, self._high, np.where(price < 0, self._low, free))
        excess[np.abs(excess) <= TOLERANCE * gross] = 0.0
        return _Candidate(price, excess, [plan[self._rows] for plan in self._plans])

    def respond(self, *, costs: bool) -> None:
        """To the prices in the solver's arrays, which it changes."""
        linear = self._solver.linear[self._rows]
        last = self._try(linear, self._price, costs)
        if not last.excess.any():
            return
        scale = np.abs(linear).max(axis=1)
        cheap, dear = last.unknown(-np.inf), last.unknown(np.inf)
        with np.errstate(all="ignore"):
            steepest = (self._weight / self._solver.quadratic[self._rows]).sum(axis=1)
            step = last.excess / np.where(self._slope > 0, self._slope, steepest)
            step = np.where(np.isinf(steepest), np.sign(last.excess) * (scale + (scale == 0)), step)
            scale = np.maximum(scale, np.abs(step))
            for count in range(MAX_STEPS):
                cheap.take(last, last.excess >= 0)
                dear.take(last, last.excess <= 0)
                width = dear.price - cheap.price
                unsettled = width > 1e-14 * (scale + np.abs(last.price))
                if not unsettled.any():
                    break
                price = last.price + step
                # The target changes at 0, so no step passes it.
                price[price * last.price < 0] = 0.0
                secant = (cheap.price < price) & (price < dear.price) & (count % 3 < 2 or count < 5)
                price = np.where(secant | np.isinf(width), price, cheap.price + width / 2)
                latest = self._try(linear, np.where(unsettled, price, last.price), costs)
                moved = latest.price - last.price
                slope = (last.excess - latest.excess) / moved
                self._slope = np.where(unsettled & (slope > 0), slope, self._slope)
                reach = np.where(slope > 0, np.abs(latest.excess) / slope, np.inf)
                least = 1e-15 * np.abs(latest.price) + (count > 4) * np.isinf(width) * np.abs(moved)
                step = np.sign(latest.excess) * np.clip(reach, least, least + 8 * np.abs(moved))
                last = latest
        self._price = last.price
        self._mix(cheap, dear)

    def _mix(self, cheap: _Candidate, dear: _Candidate) -> None:
        cheap.take(dear, np.isinf(cheap.price))
        dear.take(cheap, np.isinf(dear.price))
        # Each share is worked out alone, because the other plan may lie at UNLIMITED.
        span = cheap.excess - dear.excess
        shares = [
            np.divide(part, span, out=np.full(len(span), 0.5), where=span > 0)[:, None, None]
            for part in (-dear.excess, cheap.excess)
        ]
        for plan, more, less in zip(self._plans, cheap.plans, dear.plans, strict=True):
            plan[self._rows] = np.where(more == less, more, shares[0] * more + shares[1] * less)

    def breach(self, allowed: float) -> tuple[int, str, str] | None:
        """A device whose last plan misses a limit by over that share, the field and the remedy."""
        energy, gross = self._energy()
        for limit, sign, field, words in zip(
            self._limits, (1, -1), ("min_energy", "max_energy"), ("most", "least"), strict=True
        ):
            for k in np.flatnonzero(sign * (limit - energy) > allowed * (gross + 1e-6)):
                remedy = (
                    f"is {limit[k]:g}, but its other limits make it inject at {words} "
                    f"{energy[k]:g}; {'lower' if sign > 0 else 'raise'} it, or widen those"
                )
                return int(self._rows[k]), field, remedy
        return None
