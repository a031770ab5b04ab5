"""The subproblem of devices that keep their zonal schedule, whatever redispatch would pay."""

from dataclasses import replace

import numpy as np

from agent_client.model.comfort import Comfort
from agent_client.solvers.subproblem import Metered, ProductColumn, Review, Subproblem, UnitOutages
from protocol.arrays import Flags, Floats


def _columns(subproblem: Subproblem) -> list[ProductColumn]:
    return [*subproblem.reserves.values(), *filter(None, [subproblem.emissions])]


def price_terms(subproblem: Subproblem, linear: Floats, quadratic: Floats) -> Floats:
    """All that its last response was a response to: for power, and then for each product."""
    others = ((column.linear, column.quadratic) for column in _columns(subproblem))
    return np.array([(linear, quadratic), *others])


def _deaf(column: ProductColumn) -> ProductColumn:
    """It shows the same quantities, but no solver reads the prices that are written to it."""
    return replace(column, linear=0 * column.linear, quadratic=0 * column.quadratic)


class KeptSubproblem(Subproblem):
    """It solves the zonal auction's last round again, and gives that response to any prices.

    No kind of device therefore needs a way to have its power and its reserves pinned.
    """

    def __init__(self, free: Subproblem, zonal_terms: Floats) -> None:
        self._free, self.size, self.tree, self.devices = free, free.size, free.tree, free.devices
        own, *others = zonal_terms.reshape(-1, 2, len(free.size), len(free.tree))
        for column, terms in zip(_columns(free), others, strict=True):
            column.linear[:], column.quadratic[:] = terms
        self.power = free.respond(*own.copy()).copy()
        self.reserves = {product: _deaf(column) for product, column in free.reserves.items()}
        self.emissions = free.emissions and _deaf(free.emissions)

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        return self.power

    def fixed(self) -> Flags:
        return np.ones(self.power.shape, bool)

    def ceiling(self) -> Floats:
        return np.full(self.power.shape, np.inf)

    def review(self, binding: int) -> Review:
        return self._free.review(binding)

    def unearned(self) -> Floats | float:
        return self._free.unearned()

    def not_offered(self) -> Floats | float:
        return self._free.not_offered()

    def outturn(self, power: Floats) -> list[tuple[int, str, Floats]]:
        return self._free.outturn(power)

    def comfort(self, binding: int) -> list[tuple[int, Comfort]]:
        return self._free.comfort(binding)

    def metered(self, binding: int) -> Metered | None:
        return self._free.metered(binding)

    def missed_targets(self) -> list[str]:
        return self._free.missed_targets()

    def outages(self) -> UnitOutages | None:
        return self._free.outages()
