"""What each agent gets under both pricing rules: its payments, uplift and lost opportunity."""

from collections.abc import Sequence

import numpy as np

from protocol.arrays import Floats, Ints


class RuleAccounts:
    """Kept by terminal, with a row for the rule that is paid and one for the other."""

    def __init__(self, terminals: int, firsts: Sequence[int]) -> None:
        """`firsts` is the row of each agent's first terminal."""
        self._firsts = firsts
        self.first_terminal = np.repeat(firsts, np.diff([*firsts, terminals]))  # By terminal.
        self._payment, self._utility, self._regret, self._uplift = np.zeros((4, 2, terminals))
        self._path: int | None = None
        self._path_surplus, self._units = np.zeros((2, terminals)), np.zeros(terminals, bool)
        self._buy_back = np.zeros(terminals)

    def add(
        self, path: int | None, units: Ints, payment: Floats, utility: Floats, regret: Floats
    ) -> None:
        """One auction's totals. `payment` is for every product."""
        if path != self._path:
            self._close_path()
        self._path, self._units[units] = path, True
        self._payment += payment
        self._utility += utility
        self._regret += regret
        self._path_surplus += payment + utility

    def add_outage_buy_back(self, cost: Floats) -> None:
        """By terminal, what one period's outages cost the units in real time."""
        own = np.maximum(np.add.reduceat(cost, self._firsts), 0)
        self._buy_back[self._firsts] += own
        self._path_surplus[:, self._firsts] += own

    def _close_path(self) -> None:
        """Uplift makes good a unit's loss over the whole run, apart from any such buy-back."""
        surplus = np.add.reduceat(self._path_surplus, self._firsts, axis=1)
        self._uplift[:, self._firsts] += np.maximum(-surplus, 0) * self._units[self._firsts]
        self._path_surplus[:] = 0

    def _by_agent(self, sums: Floats, paths: int) -> Floats:
        return np.add.reduceat(sums, self._firsts, axis=-1) / max(paths, 1) + 0

    def means(self, paths: int) -> dict[str, Floats]:
        """By rule and agent."""
        self._close_path()
        sums = {
            "payment": self._payment,
            "uplift": self._uplift,
            "surplus": self._payment + self._utility + self._uplift,
            "regret": self._regret,
        }
        return {key: self._by_agent(values, paths) for key, values in sums.items()}

    def outage_buy_back(self, paths: int) -> dict[str, Floats]:
        """A column of settlement.csv, where there is any."""
        found = self._by_agent(self._buy_back, paths)
        return {"outage_buy_back": found} if found.any() else {}
