"""What plants may claim under their premiums, tariffs and contracts for difference."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from protocol.arrays import Flags, Floats, Ints

# The parts of a claim to support, each for an hour: money that is due at any price; money that is
# due unless the price is negative; power whose market payment is given up; and power on which the
# price is paid back.
FIXED, LAPSING, TARIFFED, HEDGED = range(CLAIMS := 4)


@dataclass(frozen=True)
class SupportRates:
    """The supported devices among some rows."""

    rows: Ints
    # By part of a claim, supported row and node: for each unit of power injected, and outright.
    per_unit: Floats
    outright: Floats

    @classmethod
    def of(cls, placed: Iterable[tuple[Device, slice]], tree: ScenarioTree) -> Self | None:
        rows, rates = list[int](), []
        for device, own in placed:
            if (support := device.support) is None:
                continue
            per_unit, outright = both = np.zeros((2, CLAIMS, own.stop - own.start, len(tree)))
            if support.premium is not None:
                part = LAPSING if support.lapse_at_negative_prices else FIXED
                per_unit[part] = tree.values(support.premium)
            elif support.tariff is not None:
                per_unit[FIXED], per_unit[TARIFFED] = tree.values(support.tariff), 1.0
            elif support.strike is not None and (limits := device.power_limits()):
                outright[HEDGED] = np.maximum(tree.values(limits[1]), 0)
                outright[FIXED] = outright[HEDGED] * tree.values(support.strike)
            rows += range(own.start, own.stop)
            rates.append(both)
        return cls(np.array(rows), *np.concatenate(rates, axis=2)) if rows else None

    def at(self, nodes: slice | Ints) -> Self:
        return type(self)(self.rows, self.per_unit[..., nodes], self.outright[..., nodes])

    def claims(self, power: Floats, out: Flags | None = None) -> Floats:
        """By part, supported row and node. `power` and the units that are `out` are by row."""
        outright = self.outright if out is None else self.outright * ~out[self.rows]
        claims: Floats = self.per_unit * np.maximum(power[self.rows], 0) + outright
        return claims

    def net_of_asks(self, claims: Floats, asks: Floats) -> Floats:
        """Under pay-as-bid, the market payment that a tariff replaces is the plant's own ask."""
        net = claims.copy()
        net[FIXED] -= self.per_unit[TARIFFED] * asks[self.rows]
        net[TARIFFED] = 0.0
        return net
