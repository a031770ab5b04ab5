"""Adds transfers up into statements, for the whole market or for one agent on its own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridbid.settlement import support, uplift
from gridbid.settlement.awards import Awards
from gridbid.settlement.imbalance import imbalance_payment
from gridbid.settlement.transfers import (
    Party,
    Transfer,
    TransferKind,
    charges,
    passed_to_suppliers,
)
from protocol.arrays import Flags, Floats


class Statements(NamedTuple):
    """Every agent's totals, as means over the paths. A seller's energy and payment are positive."""

    columns: dict[str, Floats]  # By agent, under the pricing rule that is paid.
    by_rule: dict[str, Floats]  # By pricing rule and agent. Its `payment` is for all products.


class Accounts:
    """Expected totals, by pricing rule and terminal."""

    def __init__(self, terminals: int, firsts: Sequence[int], levied: Flags | None = None) -> None:
        """`firsts` is the row of each agent's first terminal, which its others follow.

        The terminals that are `levied` pay for each path's support, by the energy that they take.
        """
        self.terminals, self.firsts, self.levied = terminals, firsts, levied
        self.other_parties: dict[TransferKind, Party] = {}  # For each kind that has been posted.
        self._path_support, self._path_taken = np.zeros(2), np.zeros(terminals)
        self._sums: dict[str, Floats] = defaultdict(lambda: np.zeros((2, terminals)))
        self._sums |= {k: self._sums[k] for k in ("energy", "payment", "utility", "regret")}
        self._path: int | None = None
        self._path_surplus = np.zeros((2, terminals))  # What uplift must bring up to zero.
        self._units: set[int] = set()
        self._on_retail = np.zeros(terminals, bool)

    def open(self, awards: Awards) -> None:
        """Take note of an auction, even if its awards are settled later."""
        if awards.path != self._path:
            self._close_path()
        self._path = awards.path
        self._units.update(() if awards.units is None else awards.units.tolist())
        self._sums["regret"] += awards.valuation.regret
        self._on_retail[[own.row for own in awards.valuation.sites if own.on_retail]] = True

    def post(self, transfers: Iterable[Transfer]) -> None:
        for transfer in transfers:
            self._enter(transfer)
            self._path_surplus += transfer.to_agents
            self.post(passed_to_suppliers(transfer, self._on_retail))

    def _enter(self, transfer: Transfer) -> None:
        self._sums[transfer.kind] += transfer.to_agents
        self.other_parties[transfer.kind] = transfer.other_party

    def deliver(self, awards: Awards, sold: Awards | None = None) -> None:
        """Count a dispatch that really happens, and post the charges on it."""
        slots, valuation = awards.slots, awards.valuation
        self.post(charges(awards))
        if awards.meters:  # Uplift does not cover it.
            self._enter(imbalance_payment(awards, awards.meters))
        self._sums["energy"] += awards.power @ slots.weight
        self._sums["utility"] += (utility := valuation.utility @ slots.probability)
        self._path_surplus += utility
        if valuation.departure is not None:  # Uplift covers a loss on the offers, net of support.
            self._path_surplus += valuation.departure
        if paid := support.support_payment(awards, sold):
            self._enter(paid)
            self._path_support += paid.amount.sum(axis=1)
        if self.levied is not None:
            self._path_taken += self.levied * (np.maximum(-awards.power, 0) @ slots.weight)
        if awards.emitted is not None:
            self._sums["emissions"] += awards.emitted
        if valuation.shed is not None:
            self._sums["shed"] += valuation.shed @ slots.weight
        if sold and valuation.outages:
            if (cost := uplift.outage_buy_back(sold, awards, self.firsts)).any():
                self._sums["outage_buy_back"] += cost
            self._path_surplus += cost

    def surplus(self) -> Floats:
        """By agent, so far. Uplift and the levy are known only once a path has ended."""
        parts = [self._sums[key][0] for key in ("utility", *self.other_parties)]
        return np.add.reduceat(np.sum(parts, axis=0), self.firsts)

    def _close_path(self) -> None:
        if self._units:
            self.post([uplift.make_whole(self._path_surplus, [*self._units], self.firsts)])
        if TransferKind.SUPPORT in self.other_parties:
            self._enter(support.levy(self._path_support, self._path_taken))
        self._path_surplus[:] = self._path_support[:] = self._path_taken[:] = 0

    def statements(self, paths: int, *, with_uplift: bool = False) -> Statements:
        self._close_path()
        self._sums.setdefault(TransferKind.UPLIFT, np.zeros_like(self._path_surplus))
        means = {
            str(key): np.add.reduceat(sums, self.firsts, axis=1) / max(paths, 1) + 0
            for key, sums in self._sums.items()
        }
        owed = means[TransferKind.UPLIFT] if with_uplift else 0 * means.pop(TransferKind.UPLIFT)
        paid = np.sum([means[k] for k in TransferKind if k in means and k != "uplift"], axis=0)
        means["surplus"] = surplus = means["utility"] + paid + owed
        for part in (TransferKind.DAY_AHEAD_ENERGY, TransferKind.REAL_TIME_ENERGY):
            means[TransferKind.ENERGY] += means.get(part, 0)
        by_rule = {"payment": paid, "uplift": owed, "surplus": surplus, "regret": means["regret"]}
        return Statements({key: both[0] for key, both in means.items()}, by_rule)
