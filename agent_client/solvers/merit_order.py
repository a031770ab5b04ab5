"""The sum of many devices whose periods are independent, as one supply curve for each node."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from agent_client.model.stages import Problem
from agent_client.native import merit_order as native
from protocol.arrays import Floats, Ints
from protocol.native.loader import bind


@dataclass(frozen=True)
class CostSegments:
    """Devices' marginal costs, in straight segments. Arrays have a row for each node."""

    firsts: Ints  # Each device's first segment.
    least: Floats  # By device: its least power,
    base: Floats  # and the hourly cost of that.
    width: Floats  # By segment, in units of power.
    ends: Floats  # The marginal cost where each segment begins, and then where each ends.

    @classmethod
    def of(cls, problems: Iterable[Problem]) -> Self:
        """Each problem is of one device with finite limits, whose state is its power."""
        firsts, width = [], list[Floats]()
        least, base, first, last = [], [], [], []
        for problem in problems:
            stage, (begins, slopes, costs) = problem.stages[0], problem.segments().T
            low, high, linear = (stage[name].copy() for name in ("low", "high", "linear"))
            off, curvature = low - stage["target"], 2 * stage["quadratic"]
            cost = stage["fixed"] + (linear + curvature / 2 * off) * off
            on = np.searchsorted(begins[1:], low, "right") if len(begins) > 1 else 0
            firsts.append(len(width))
            least.append(low)
            base.append(cost + costs[on] + slopes[on] * (low - begins[on]))
            edges = [low, *(np.clip(begin, low, high) for begin in begins[1:]), high]
            for slope, begin, end in zip(slopes, edges, edges[1:], strict=False):
                width.append(end - begin)
                first.append(linear + slope + curvature * (off + (begin - low)))
                last.append(first[-1] + curvature * width[-1])
        tables = (np.array(rows).T.copy() for rows in (least, base, width, first + last))
        return cls(np.array(firsts), *tables)

    def at(self, nodes: slice | Ints) -> Self:
        tables = self.least, self.base, self.width, self.ends
        return type(self)(self.firsts, *(table[nodes] for table in tables))

    def by_device(self, values: Floats) -> Floats:
        """Sums over the last axis, which is by segment."""
        whole = len(self.firsts) == values.shape[-1]
        return values if whole else np.add.reduceat(values, self.firsts, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Each segment's own device's value, along the last axis."""
        segments = self.width.shape[1]
        if len(self.firsts) == segments:
            return values
        return np.repeat(values, np.diff(self.firsts, append=segments), axis=-1)

    def cost(self, power: Floats) -> Floats:
        """The hourly cost of these powers, by node and device."""
        width, (first, last) = self.width, np.split(self.ends, 2, axis=1)
        used = self.spread(power - self.least)
        if used.shape != power.shape:
            before = np.cumsum(width, axis=1) - width
            used = np.clip(used - (before - self.spread(before[:, self.firsts])), 0, width)
        share = np.divide(used, width, out=np.zeros(used.shape), where=width > 0)
        return self.base + self.by_device(used * (first + (last - first) * share / 2))


@dataclass(frozen=True)
class MeritOrder:
    """The offered segments, and the corners of their sum, by node and in order of price."""

    offers: CostSegments
    least: Floats  # By node.
    price: Floats
    power: Floats

    @classmethod
    def of(cls, offers: CostSegments) -> Self:
        order, least = np.argsort(offers.ends, axis=1, kind="stable"), offers.least.sum(axis=1)
        price, power = np.empty((2, *order.shape))
        bind(native.trace, order, offers.ends, offers.width, least, price, power)()
        return cls(offers, least, price, power)

    def at(self, nodes: slice | Ints) -> Self:
        tables = self.least, self.price, self.power
        return type(self)(self.offers.at(nodes), *(table[nodes] for table in tables))

    def solver(self, linear: Floats, quadratic: Floats, response: Floats) -> Callable[[], int]:
        """A call that writes the pool's best response to the terms that these arrays then hold."""
        return bind(native.respond, self.price, self.power, linear, quadratic, response)

    def divide(self, total: Floats) -> Floats:
        """By node and segment, the share that is used when the pool injects `total`."""
        offers, fill = self.offers, np.empty(self.offers.width.shape)
        curve = self.price, self.power, offers.ends, offers.width, self.least
        bind(native.divide, *curve, total, fill)()
        return fill

    def regret(self, fill: Floats, prices: Floats, weight: Floats, reach: Floats) -> Floats:
        """By device, what it would gain by its best response to `prices`."""
        offers, gain = self.offers, np.zeros(fill.shape[1])
        bind(native.regret, offers.ends, offers.width, fill, prices, weight, reach, gain)()
        return np.maximum(offers.by_device(gain), 0)
