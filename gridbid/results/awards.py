"""What agents trade in one auction, and at which prices, from the ISO's record or their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent_client.ledger import LedgerEntry
from iso_server.records import Outcome
from protocol.arrays import Floats


@dataclass(frozen=True)
class Awards:
    """The products are energy and then each reserve. The rule that is paid comes first."""

    quantity: Floats  # By product, agent and slot.
    prices: Floats  # By pricing rule, product, agent and slot.

    def payments(self, weight: Floats) -> Floats:
        """By rule and agent, for all products."""
        paid: Floats = (self.prices * self.quantity).sum(axis=1) @ weight
        return paid

    @classmethod
    def of_outcome(cls, outcome: Outcome, agent_buses: Sequence[int]) -> "Awards":
        assert outcome.slots
        slots, agents, products = len(outcome.slots), len(agent_buses), outcome.products
        buses, reserves = len(outcome.prices) // slots, len(products.prices if products else ())
        rules = [outcome.all_prices[: buses + reserves // slots]]
        if outcome.commitment:
            rules.append(outcome.commitment.other_prices.reshape(-1, slots))
        rows = np.repeat(np.arange(buses - 1, len(rules[0]))[:, None], agents, axis=1)
        rows[0] = agent_buses
        quantity = np.zeros((rows.size, slots))
        quantity[:agents] = outcome.power.reshape(-1, slots)
        if products:
            quantity[agents + products.offers] = products.held.reshape(-1, slots)
        return cls(quantity.reshape(*rows.shape, slots), np.array(rules)[:, rows])

    @classmethod
    def of_entry(cls, entry: LedgerEntry) -> "Awards":
        assert entry.slots
        shape, none = (-1, len(entry.regret), len(entry.slots)), np.zeros(0)
        rules = [(entry.prices, none if entry.reserve_prices is None else entry.reserve_prices)]
        if units := entry.commitment:
            rules.append((units.other_prices, units.other_reserve_prices))
        prices = [
            np.append(energy, np.repeat(reserves.reshape(-1, shape[2]), shape[1], axis=0))
            for energy, reserves in rules
        ]
        quantity = np.append(entry.power, none if entry.reserves is None else entry.reserves)
        return cls(quantity.reshape(shape), np.reshape(prices, (len(rules), *shape)))
