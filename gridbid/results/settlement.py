"""Who is paid what. The whole market's results and one agent's own both add up through this."""

from collections.abc import Sequence

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.slots import Slots


class Settlement:
    """Expected totals, kept by terminal. A seller's energy and payment are positive."""

    def __init__(self, agents: int) -> None:
        self._sums = {key: np.zeros(agents) for key in ("energy", "payment", "utility", "regret")}

    def add_energy(self, slots: Slots, power: Floats, prices: Floats) -> None:
        """Both are by agent and slot."""
        self._sums["energy"] += power @ slots.weight
        self._sums["payment"] += (prices * power) @ slots.weight

    def add_reserves(self, slots: Slots, agent: Ints, held: Floats, prices: Floats) -> None:
        """Both have a row for each offer, and `agent` says whose it is."""
        np.add.at(self._column("reserve_payment"), agent, (prices * held) @ slots.weight)

    def add_day_ahead(self, payment: Floats, gains: Floats) -> None:
        """`gains` are by product: what a position earns over its worth at real-time prices."""
        self._column("day_ahead")[:] += payment
        self._sums["payment"] += gains[0]
        if len(gains) > 1:
            self._column("reserve_payment")[:] += gains[1:].sum(axis=0)

    def add_emissions(self, emitted: Floats, price: float) -> None:
        self._column("emissions")[:] += emitted
        self._column("emissions_payment")[:] -= price * emitted

    def add_shed(self, slots: Slots, power: Floats) -> None:
        self._column("shed")[:] += power.reshape(-1, len(slots)) @ slots.weight

    def _column(self, key: str) -> Floats:
        return self._sums.setdefault(key, np.zeros(len(self._sums["energy"])))

    def add_utility(self, slots: Slots, utility: Floats) -> None:
        self._sums["utility"] += utility @ slots.probability

    def add_regret(self, regret: Floats) -> None:
        self._sums["regret"] += regret

    def means(self, paths: int, firsts: Sequence[int]) -> dict[str, Floats]:
        """By agent. `firsts` is the row of each one's first terminal, which its others follow."""
        means = {
            key: np.add.reduceat(values, firsts) / max(paths, 1)
            for key, values in self._sums.items()
        }
        payments = [values for key, values in means.items() if key.endswith("payment")]
        if (ahead := means.pop("day_ahead", None)) is not None:
            means |= {"day_ahead_payment": ahead, "real_time_payment": means["payment"] - ahead}
        return means | {"surplus": means["utility"] + sum(payments)}
