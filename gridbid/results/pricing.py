"""What each agent gets under both pricing rules: its payments, uplift and lost opportunity."""

from collections.abc import Sequence

import numpy as np

from protocol.arrays import Floats, Ints


class RuleAccounts:
    """Kept by terminal, with a row for the rule that is paid and one for the other."""

    def __init__(self, agents: int) -> None:
        self._payment, self._utility, self._regret, self._uplift = np.zeros((4, 2, agents))
        self._path: int | None = None
        self._path_surplus, self._units = np.zeros((2, agents)), np.zeros(agents, bool)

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

    def _close_path(self) -> None:
        """Uplift makes good a unit's loss over the whole run."""
        self._uplift += np.maximum(-self._path_surplus, 0) * self._units
        self._path_surplus[:] = 0

    def means(self, paths: int, firsts: Sequence[int]) -> dict[str, Floats]:
        """By rule and agent. `firsts` is the row of each one's first terminal."""
        self._close_path()
        sums = {
            "payment": self._payment,
            "uplift": self._uplift,
            "surplus": self._payment + self._utility + self._uplift,
            "regret": self._regret,
        }
        return {k: np.add.reduceat(v, firsts, axis=1) / max(paths, 1) + 0 for k, v in sums.items()}
