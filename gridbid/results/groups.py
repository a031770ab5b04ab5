"""groups.csv, which adds up the statements of each owner's and each technology's agents."""

import numpy as np

from agent_client.devices.base import LABELS
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.tables import safe
from protocol.arrays import Floats

TABLE = "groups"
SUMS = ("energy", "payment", "support_payment", "surplus", "emissions")


class GroupResults:
    def __init__(self, run: Run) -> None:
        self._run = run
        # By terminal: the energy injected, its worth at the market's prices, and the energy taken.
        self._trade = np.zeros((3, len(run.agents)))

    def add(self, auction: ClearedAuction) -> None:
        if self._run.ledgers.groups and not auction.prefix:
            power, weight = auction.awards.power, auction.slots.weight
            injected = np.maximum(power, 0)
            worth = injected * auction.awards.prices[0]
            self._trade += np.array([injected, worth, injected - power]) @ weight

    def finish(self, totals: dict[str, Floats]) -> None:
        """A missing ledger would leave its agent out of its groups, so then there is no table."""
        run, labels = self._run, self._run.ledgers.groups
        if not (labels and run.known):
            return
        injected, worth, taken = np.add.reduceat(self._trade, run.firsts, axis=1) / run.paths
        # What is only sold is worth what was paid for it, under any rule of settlement.
        rounding = run.header.settings.tolerance * (injected + taken)
        worth = np.where(taken <= rounding, totals["payment"], worth)
        members: dict[tuple[str, str], list[int]] = {}
        for key in LABELS:
            for agent, row in enumerate(run.firsts):
                if (name := labels.get(run.header.agents[row], {}).get(key)) is not None:
                    members.setdefault((key, name), []).append(agent)
        least = run.header.settings.tolerance * injected.sum() / len(injected)
        rows = []
        for (key, name), agents in members.items():
            sums = {k: float(totals[k][agents].sum()) if k in totals else 0.0 for k in SUMS}
            price: float | str = ""
            if (sold := injected[agents].sum()) > max(least, rounding[agents].sum()):
                price = float(worth[agents].sum() / sold)
            elif -sums["energy"] > least:
                price = sums["payment"] / sums["energy"]
            rows.append([key, safe(name), *sums.values(), price])
        run.tables.add(TABLE, ["by", "name", *SUMS, "capture_price"], rows)
