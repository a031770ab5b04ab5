"""The agents' private ledgers, brought together after a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader, OutageEntry, Outturn
from gridbid.results.day_ahead import in_periods
from gridbid.results.tables import Tables, safe
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.journal import Journal
from protocol.market import Market


@dataclass(frozen=True)
class Private:
    """One auction, with a row for every agent of the market."""

    utility: Floats
    regret: Floats
    reading_rows: list[int]
    reading_names: list[str]
    readings: Floats
    emissions: Floats | None  # Per hour.
    # With on/off units: under the pricing rule that is not paid, and with the commitment fixed.
    other_regret: Floats
    dispatch_regret: Floats
    outturn: Outturn | None
    shed: Floats | None  # Power.
    outages: list[OutageEntry]  # Of each host, with the market's rows.

    def write(
        self,
        tables: Tables,
        name: str,
        places: tuple[list[str], list[list[object]]],
        agents: Sequence[str],
    ) -> None:
        if self.reading_rows:
            labels: dict[str, Sequence[object]] = {
                "agent": [agents[row] for row in self.reading_rows],
                "quantity": [safe(text) for text in self.reading_names],
            }
            tables.by_slot(name, places, labels, {"value": self.readings})


class Ledgers:
    def __init__(self, journals: Sequence[Journal], agents: list[str], run: str) -> None:
        row_of = {name: row for row, name in enumerate(agents)}
        self._agents = agents
        self._hosts: list[tuple[Journal, Market, list[int]]] = []
        self.kinds = [""] * len(agents)
        self.far_terminals: list[str] = []
        self._silent_on_shed: set[int] = set()
        for journal in journals:
            if owner := journal.read(LedgerHeader):
                if owner.journal != run:
                    raise InputError(f"{journal.path} is from another run than the ISO's journal")
                rows = [row_of[name] for name in owner.agents]
                if self.kinds[rows[0]]:
                    raise InputError(f"the ledger of {listing(owner.agents)} is given twice")
                self._hosts.append((journal, owner.market, rows))
                self.far_terminals += owner.far_terminals or []
                for row, kind in zip(rows, owner.kinds, strict=True):
                    self.kinds[row] = kind

    def knows_shed(self, row: int) -> bool:
        """Not if any of its entries is from a release that left that out."""
        return bool(self.kinds[row]) and row not in self._silent_on_shed

    def missing(self) -> list[str]:
        return [name for name, kind in zip(self._agents, self.kinds, strict=True) if not kind]

    def read(self, step: int, binds: int, absent: list[str]) -> Private:
        utility = np.zeros((len(self._agents), binds))
        regret, other, fixed = np.zeros((3, len(self._agents)))
        readings: list[tuple[int, str, Floats]] = []
        outturns: list[tuple[int, str, list[float]]] = []
        optional: dict[str, Floats] = {}
        outages: list[OutageEntry] = []
        for journal, market, rows in self._hosts:
            if self._agents[rows[0]] in absent:
                continue
            entry = in_periods(journal.require(LedgerEntry, step), market)
            if own := entry.outturn:
                owners = [rows[index] for index in own.agents]
                outturns += zip(
                    owners, own.series, own.figures.reshape(-1, 3).tolist(), strict=True
                )
            regret[rows] = entry.regret
            if units := entry.commitment:
                other[rows], fixed[rows] = units.other_regret, units.dispatch_regret
            if lost := entry.outages:
                outages.append(lost.model_copy(update={"agents": np.take(rows, lost.agents)}))
            if binds:
                utility[rows] = entry.utility.reshape(-1, binds)
                self._silent_on_shed.update(rows if entry.shed is None else ())
                for key, part in (("emissions", entry.emissions), ("shed", entry.shed)):
                    if part is not None and len(part):
                        whole = optional.setdefault(key, np.zeros(utility.shape))
                        whole[rows] = part.reshape(-1, binds)
                owners = [rows[index] for index in entry.reading_agents]
                values = entry.readings.reshape(-1, binds)
                readings += zip(owners, entry.reading_names, values, strict=True)
        readings.sort(key=lambda reading: reading[0])
        rows, names, series = map(list, zip(*readings, strict=True)) if readings else ([], [], [])
        outturn = Outturn.of(sorted(outturns))
        emissions, shed = optional.get("emissions"), optional.get("shed")
        return Private(
            utility,
            regret,
            rows,
            names,
            np.array(series),
            emissions,
            other,
            fixed,
            outturn=outturn,
            shed=shed,
            outages=outages,
        )
