"""The agents' private ledgers, brought together after a run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Self

import numpy as np

from agent_client.ledger import (
    SITE_FIGURES,
    LedgerEntry,
    LedgerHeader,
    OnOffEntry,
    RoomsEntry,
    SiteNames,
)
from agent_client.offers.support import CLAIMS
from gridbid.results import offers_table
from gridbid.results.periods import in_periods
from gridbid.results.tables import Places, Tables, safe
from gridbid.settlement.awards import Claims, SiteFigures, Valuation
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.journal import Journal
from protocol.market import Market


@dataclass(frozen=True)
class Private(Valuation):
    """The ledgers' entries for one auction, with a row for every terminal of the market."""

    emissions: Floats | None  # Per hour.
    dispatch_regret: Floats  # With the commitment fixed.
    readings: list[tuple[int, str, Floats]]  # A row, a quantity, and its value in each slot.
    outturns: list[tuple[int, str, Any]]  # A row, a series, and the figures of forecasts.csv.
    offers: list[tuple[int, str, Floats]]  # A row, a field, and its value in each slot.
    rooms: list[RoomsEntry]
    on_off: list[OnOffEntry]

    @classmethod
    def of(cls, entries: Iterable[tuple[LedgerEntry, list[int]]], size: int, binds: int) -> Self:
        """Each entry comes with its terminals' rows, of which the market has `size`."""
        utility, regret, fixed = np.zeros((size, binds)), np.zeros((2, size)), np.zeros(size)
        readings: list[Any] = []
        outturns: list[Any] = []
        offers: list[Any] = []
        optional, outages, rooms, on_off = dict[str, Floats](), [], [], []
        claims: list[Claims] = []
        sites: list[SiteFigures] = []
        for entry, rows in entries:
            if entry.departure is not None:
                optional.setdefault("departure", np.zeros(size))[rows] = entry.departure
            if binds and (support := entry.support):
                parts = support.claims.reshape(CLAIMS, -1, binds)
                claims.append(Claims(np.take(rows, support.agents), parts))
            if binds and (metered := entry.sites):
                table = metered.figures.reshape(-1, len(SITE_FIGURES))
                by_terminal = np.split(table, np.cumsum(metered.counts)[:-1])
                at = [rows[k] for k in metered.agents]
                sites += map(SiteFigures, at, map(bool, metered.on_retail), by_terminal)
            if own := entry.outturn:
                figures = own.figures.reshape(-1, 3).tolist()
                outturns += zip([rows[k] for k in own.agents], own.series, figures, strict=True)
            if binds and (made := entry.offers):
                whose, offered = [rows[k] for k in made.agents], made.offered.reshape(-1, binds)
                offers += zip(whose, made.fields, offered, strict=True)
            regret[0, rows] = entry.regret
            if units := entry.commitment:
                regret[1, rows], fixed[rows] = units.other_regret, units.dispatch_regret
            if lost := entry.outages:
                outages.append(lost.model_copy(update={"agents": np.take(rows, lost.agents)}))
            if real := entry.on_off:
                on_off.append(real.model_copy(update={"agents": np.take(rows, real.agents)}))
            if kept := entry.rooms:
                rooms.append(kept.model_copy(update={"agents": np.take(rows, kept.agents)}))
            if binds:
                utility[rows] = entry.utility.reshape(-1, binds)
                for key, part in (("emissions", entry.emissions), ("shed", entry.shed)):
                    if part is not None and len(part):
                        whole = optional.setdefault(key, np.zeros(utility.shape))
                        whole[rows] = part.reshape(-1, binds)
                owners = [rows[index] for index in entry.reading_agents]
                values = entry.readings.reshape(-1, binds)
                readings += zip(owners, entry.reading_names, values, strict=True)
        readings.sort(key=itemgetter(0))
        offers.sort(key=itemgetter(0, 1))
        shed, emissions = optional.get("shed"), optional.get("emissions")
        known = utility, regret, shed, outages, emissions, fixed, readings, outturns, offers, rooms
        return cls(
            *known, on_off, departure=optional.get("departure"), claims=_joined(claims), sites=sites
        )

    def write(self, tables: Tables, prefix: str, places: Places, agents: Sequence[str]) -> None:
        """Add to states.csv, offers.csv and forecasts.csv."""
        if self.readings:
            rows, names, values = zip(*self.readings, strict=True)
            labels = {"agent": [agents[row] for row in rows], "quantity": [*map(safe, names)]}
            tables.by_slot(f"{prefix}states", places, labels, value=np.array(values))
        if self.offers:
            rows, names, values = zip(*self.offers, strict=True)
            labels = {"agent": [agents[row] for row in rows], "field": [*names]}
            tables.by_slot(prefix + offers_table.TABLE, places, labels, value=np.array(values))
        if self.outturns:
            rows, names, values = zip(*self.outturns, strict=True)
            labels = {"agent": [agents[row] for row in rows], "series": [*names]}
            keys, columns = ("forecast", "actual", "curtailed"), np.array(values).T[..., None]
            tables.by_slot("forecasts", places, labels, **dict(zip(keys, columns, strict=True)))


def _joined(claims: Sequence[Claims]) -> Claims | None:
    if not claims:
        return None
    rows, parts = zip(*claims, strict=True)
    return Claims(np.concatenate(rows), np.concatenate(parts, axis=1))


class Ledgers:
    def __init__(
        self, journals: Sequence[Journal], agents: list[str], run: str, *, live: bool = False
    ) -> None:
        """In a `live` market, a ledger lacks the awards that its agents were never sent."""
        self._live, self.unrecorded = live, list[int]()  # The rows that the last `read` lacked.
        self.incomplete: set[int] = set()  # Rows whose ledgers lack an award with some power.
        row_of = {name: row for row, name in enumerate(agents)}
        self._agents, self.given = agents, bool(journals)
        self._hosts: list[tuple[Journal, Market, list[int]]] = []
        self.kinds = [""] * len(agents)
        self.far_terminals: list[str] = []
        self.groups: dict[str, dict[str, str]] = {}  # By agent, any owner and technology.
        self.sites: dict[str, SiteNames] = {}  # By terminal.
        self._silent_on_shed: set[int] = set()
        for journal in journals:
            if owner := journal.read(LedgerHeader):
                if owner.journal != run:
                    raise InputError(f"{journal.path} is from another run than the ISO's journal")
                if not row_of.keys() >= {*owner.agents}:
                    continue  # It was welcomed, and the run ended before its first auction.
                rows = [row_of[name] for name in owner.agents]
                if self.kinds[rows[0]]:
                    raise InputError(f"the ledger of {listing(owner.agents)} is given twice")
                self._hosts.append((journal, owner.market, rows))
                self.far_terminals += owner.far_terminals or []
                self.groups |= owner.groups or {}
                self.sites |= owner.sites or {}
                for row, kind in zip(rows, owner.kinds, strict=True):
                    self.kinds[row] = kind

    def knows(self, row: int, figure: str = "utility") -> bool:
        """Whether this agent's ledger is here. Those of early releases do not record `shed`."""
        if row in self.incomplete:
            return False
        return bool(self.kinds[row]) and not (figure == "shed" and row in self._silent_on_shed)

    def read(self, step: int, binds: int, absent: list[str]) -> Private:
        entries, self.unrecorded = [], []
        for journal, market, rows in self._hosts:
            if self._agents[rows[0]] in absent:
                continue
            if entry := (journal.read if self._live else journal.require)(LedgerEntry, step):
                entries.append((in_periods(entry, market), rows))
            else:
                self.unrecorded += rows
        for entry, rows in entries:
            self._silent_on_shed.update(rows if binds and entry.shed is None else ())
        private = Private.of(entries, len(self._agents), binds)
        private.outturns.sort()  # So that their order does not depend on how agents were packed.
        return private
