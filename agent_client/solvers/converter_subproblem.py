"""The subproblem of converters: a row for each terminal, solved as one generator each."""

from collections.abc import Sequence

import numpy as np

from agent_client.devices.converter import Converter
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.subproblem import ProductColumn, Review, Subproblem, UnitOutages
from protocol.arrays import Flags, Floats
from protocol.products import Product


class Terminals:
    """The rows of some converters' bids. A terminal injects `gain * p`."""

    def __init__(self, converters: Sequence[Converter], tree: ScenarioTree) -> None:
        gains = [converter.gains(tree) for converter in converters]
        counts = [len(rows) for rows in gains]
        self.gain = np.concatenate(gains)
        self.first = np.cumsum([0, *counts[:-1]])  # Each converter's first row.
        self.owner = np.repeat(np.arange(len(counts)), counts)  # Each row's converter.

    def total(self, rows: Floats) -> Floats:
        """Terminals' rows, added up by converter."""
        return np.add.reduceat(rows, self.first)

    def at_first(self, values: Floats) -> Floats:
        """Converters' rows, each at its first terminal."""
        rows = np.zeros((len(self.owner), *values.shape[1:]))
        rows[self.first] = values
        return rows


class ConverterSubproblem(Terminals, Subproblem):
    """A terminal's price terms are also linear and quadratic in `p`.

    A converter's costs and emissions go in the row of its first terminal.
    """

    def __init__(self, converters: Sequence[Converter], intake: Subproblem) -> None:
        """`intake` is the same converters' problem in `p`."""
        super().__init__(converters, intake.tree)
        self.tree, self._intake = intake.tree, intake
        ends = [*self.first[1:].tolist(), len(self.owner)]
        self.devices = list(zip(converters, map(slice, self.first.tolist(), ends), strict=True))
        self.slope_range, self.least_scale = intake.slope_range, intake.least_scale
        self.size = intake.size[self.owner] * np.abs(self.gain).max(axis=1)
        self.on = None if intake.on is None else intake.on[self.owner]
        self._linear, self._quadratic = intake.inputs()
        if column := intake.emissions:
            rate = self.at_first(-column.unit)
            self.emissions = ProductColumn.of_emissions(
                rate, column.size[self.owner], len(self.tree)
            )

    def fixed(self) -> Flags:
        return self._intake.fixed()[self.owner]

    def held_down(self, prices: Floats, emissions_price: float | Floats) -> Floats:
        """The nearest prices at which a converter's margin is within its ceiling."""
        ceiling = self.net_ceiling(emissions_price)[self.first]
        excess = np.maximum(self.total(self.gain * prices) - ceiling, 0)
        step = excess / np.maximum(self.total(self.gain**2), 1e-200)
        held: Floats = prices - self.gain * step[self.owner]
        return held

    def by_owner(self, gains: Floats) -> Floats:
        """Each terminal bids as an agent would, but only their sum earns anything."""
        return self.at_first(self.total(gains))

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        self._linear[:] = self.total(self.gain * linear)
        self._quadratic[:] = self.total(self.gain**2 * quadratic)
        outer, inner = self.emissions, self._intake.emissions
        if outer and inner:
            inner.linear[:] = outer.linear[self.first]
            inner.quadratic[:] = outer.quadratic[self.first]
        taken = self._intake.respond(self._linear, self._quadratic, costs=costs)
        if outer and inner:
            outer.quantity[self.first] = inner.quantity
        return self.gain * taken[self.owner]

    def ceiling(self) -> Floats:
        """Here it bounds the sum of `gain * price` over a converter's terminals."""
        return self._intake.ceiling()[self.owner]

    def not_offered(self) -> Floats:
        steering = self._intake.not_offered() + np.zeros((len(self.first), len(self.tree)))
        return self.at_first(steering)

    def outages(self) -> UnitOutages | None:
        if (own := self._intake.outages()) is None:
            return None
        return UnitOutages(own.states[self.owner], self.gain * own.available[self.owner])

    def best_profit(
        self, prices: Floats, reserve_prices: dict[Product, Floats], emissions_prices: Floats
    ) -> Floats:
        margin = self.total(self.gain * prices + emissions_prices)
        return self.at_first(self._intake.best_profit(margin, reserve_prices, np.zeros(1)))

    def review(self, binding: int) -> Review:
        review = self._intake.review(binding)
        readings = [(int(self.first[who]), name, values) for who, name, values in review.readings]
        return Review(
            self.at_first(review.utility), self.at_first(review.offered), readings, review.carry
        )
