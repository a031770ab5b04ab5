"""Settles the difference between an agent's metered energy and its award."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridbid.settlement.awards import Awards, Meters
from gridbid.settlement.transfers import Transfer, TransferKind
from protocol.arrays import Floats
from protocol.journal import Journal
from protocol.metering import MeterReadings
from protocol.slots import Slots


class Imbalances(NamedTuple):
    """By terminal and slot, and 0 where nothing was metered."""

    energy: Floats  # Injected beyond the award.
    prices: Floats  # By pricing rule too.


def imbalances(awards: Awards, meters: Meters) -> Imbalances:
    energy = np.nan_to_num(meters.energy - awards.power * awards.slots.hours)
    return Imbalances(energy, awards.prices - meters.penalty * np.sign(energy))


def imbalance_payment(awards: Awards, meters: Meters) -> Transfer:
    energy, prices = imbalances(awards, meters)
    amount = (prices * energy) @ awards.slots.probability
    return Transfer("ISO", "agents", TransferKind.IMBALANCE, amount)


class MeterBook:
    """All the readings in a journal, by the period that they are of. The first for each stands."""

    def __init__(self, journal: Journal, terminals: int) -> None:
        self._terminals, self._penalty = terminals, 0.0
        self._energy: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
        for step in range(journal.count(MeterReadings)):
            if record := journal.read(MeterReadings, step):
                self._penalty, columns = record.penalty, [c.tolist() for _, c in record.readings]
                for row, path, period, energy in zip(*columns, strict=True):
                    self._energy[path, period].setdefault(row, energy)

    def during(self, slots: Slots, path: int | None) -> Meters | None:
        """None if no agent of the run has a meter."""
        if not self._energy:
            return None
        energy = np.full((self._terminals, len(slots)), np.nan)
        for slot, period in enumerate(slots.period.tolist()):
            own = self._energy.get((path or 0, period), {})
            energy[list(own), slot] = list(own.values())
        return Meters(energy, self._penalty)
