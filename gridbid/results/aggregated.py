"""Puts each aggregator's members in its place, so that the results are those of every agent.

The ISO's journal knows an aggregator as one agent. Only the aggregator's own says who is behind it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader, LedgerStatus
from gridbid.aggregator.records import Aggregation, MemberAwards
from gridbid.results.periods import in_periods
from gridbid.settlement.awards import Awards
from iso_server.records import Outcome, ProductOutcome, RunHeader
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.journal import Journal


@dataclass(frozen=True)
class AggregatorLedger:
    name: str
    members: list[str]
    journal: Journal


def _of_aggregator(journal: Journal, run: str) -> AggregatorLedger | None:
    if journal.read(Aggregation) and (head := journal.require(LedgerHeader)).journal == run:
        return AggregatorLedger(head.agents[0], head.agents[1:], journal)
    return None


class Aggregated:
    """`header` is the ISO's, with the members of every aggregator whose ledger is here."""

    def __init__(
        self, journals: Sequence[Journal], header: RunHeader, order: Sequence[str]
    ) -> None:
        self.header, self.roster, self._buses = header, header.agents, header.buses
        found = {journal: _of_aggregator(journal, header.journal) for journal in journals}
        self.agents_journals = [journal for journal, own in found.items() if own is None]
        self.ledgers: dict[str, AggregatorLedger] = {}
        self.above: dict[str, str] = {}  # By a member's name, that of its aggregator.
        self.entries: dict[str, LedgerEntry] = {}  # Of the latest auction, by aggregator.
        self._follow({own.name: own for own in found.values() if own})
        self._check_all_placed(journals)
        if self.ledgers:
            pairs = zip(header.agents, header.buses, strict=True)
            bus = {name: at for bidder, at in pairs for name in self._agents_of(bidder)}
            names = [*order] if {*order} == bus.keys() else [*bus]
            self.header = header.model_copy(
                update={"agents": names, "buses": [*map(bus.get, names)]}
            )
        self._row = {name: row for row, name in enumerate(self.header.agents)}

    def _follow(self, by_name: dict[str, AggregatorLedger]) -> None:
        """From the ISO's roster down through each aggregator's members."""
        waiting, known = [*self.roster], {*self.roster}
        for own in filter(None, map(by_name.get, waiting)):
            if twice := [name for name in own.members if name in known]:
                raise InputError(
                    f"the aggregator {own.name!r} has a member called {listing(twice)}, as is "
                    "another party of this market, so the results cannot tell them apart; leave "
                    "out the results of that aggregator and its members"
                )
            self.ledgers[own.name] = own
            self.above |= dict.fromkeys(own.members, own.name)
            known.update(own.members)
            waiting += own.members

    def _check_all_placed(self, journals: Sequence[Journal]) -> None:
        known = {*self.roster, *self.above}
        for journal in journals:
            head = journal.read(LedgerHeader)
            stray = head and head.journal == self.header.journal and head.agents[0] not in known
            # A newcomer may have written down one auction that the ISO never committed.
            if head and stray and self._committed(journal):
                raise InputError(
                    f"the ledger of {listing(head.agents[:1])} is here, but not that of the "
                    "aggregator that it bid through; add the aggregator's results"
                )

    @staticmethod
    def _committed(journal: Journal) -> bool:
        closing = journal.read(LedgerStatus)
        return bool(closing and journal.read(LedgerEntry, closing.steps - 1))

    def bidder_for(self, name: str) -> str:
        """The name under which the ISO knows this agent's bids."""
        return self.bidder_for(self.above[name]) if name in self.above else name

    def _agents_of(self, bidder: str) -> Iterator[str]:
        if bidder not in self.ledgers:
            yield bidder
        for member in self.ledgers[bidder].members if bidder in self.ledgers else ():
            yield from self._agents_of(member)

    def outcome(self, step: int, outcome: Outcome) -> Outcome:
        """As it would be if every member had bid to the ISO."""
        if not self.ledgers:
            return outcome
        self.entries, absent, products = {}, [*outcome.absent], outcome.products
        # Each bidder's figures, by name. An aggregator's members are added to them in turn.
        shares = _Shares(len(outcome.slots) if outcome.slots and outcome.cleared else 0)
        if shares.slots:
            shares.add(self.roster, outcome.power, outcome.move_costs, products)
        waiting = [*self.roster]
        for name in waiting:
            if (own := self.ledgers.get(name)) and name not in absent:
                entry, more = (
                    own.journal.require(LedgerEntry, step),
                    own.journal.require(MemberAwards, step),
                )
                self.entries[name] = in_periods(entry, self.header.market)
                absent, waiting[len(waiting) :] = absent + more.absent, own.members
                if shares.slots:
                    shares.add_members(own.members, entry, more)
        changes: dict[str, Any] = {
            "absent": [n for bidder in absent for n in self._agents_of(bidder)]
        }
        if shares.slots:
            changes |= shares.of(self.header.agents, outcome) | self._probed(outcome, shares.slots)
            changes["surplus"] = self._surplus(outcome, changes["power"], shares.slots)
        return outcome.model_copy(update=changes)

    def _surplus(self, outcome: Outcome, power: Floats, slots: int) -> Floats:
        """With a limit, an aggregator's award is its members' total only within the tolerance."""
        surplus = outcome.surplus.reshape(-1, slots).copy()
        np.add.at(surplus, self.header.buses, power.reshape(-1, slots))
        np.subtract.at(surplus, self._buses, outcome.power.reshape(-1, slots))
        return surplus.ravel()

    def _probed(self, outcome: Outcome, slots: int) -> dict[str, Any]:
        """The ISO measures no member's own response, so members count as left out."""
        if outcome.response is None:
            return {}
        response, rows = np.zeros((len(self._row), slots)), []
        unmeasured = [self.roster[row] for row in outcome.unmeasured or ()]
        for row in outcome.consumers or ():
            if (name := self.roster[row]) in self.ledgers:
                unmeasured.append(name)
            else:
                rows.append(self._row[name])
                response[rows[-1]] = outcome.response.reshape(-1, slots)[row]
        left_out = sorted(self._row[name] for each in unmeasured for name in self._agents_of(each))
        return {"response": response.ravel(), "consumers": sorted(rows), "unmeasured": left_out}

    def at_their_prices(self, awards: Awards) -> Awards:
        """The latest auction's awards, with each member at the price that its aggregator pays."""
        if not self.entries:
            return awards
        prices = awards.prices.copy()
        for name, entry in self.entries.items():
            rows = [self._row[each] for each in self.ledgers[name].members if each in self._row]
            prices[:, rows] = entry.prices.reshape(-1, len(awards.slots))[-1]
        return replace(awards, prices=prices)


class _Shares:
    """One cleared auction's figures, by the name of each bidder or member."""

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self._power: dict[str, Floats] = {}
        self._moves: dict[str, float] = {}
        self._allowances: dict[str, float] = {}
        self._held: dict[tuple[int, str], Floats] = {}  # By the reserve's number too.

    def add(
        self, names: list[str], power: Floats, moves: Floats | None, products: ProductOutcome | None
    ) -> None:
        self._power |= zip(names, power.reshape(-1, self.slots), strict=True)
        self._moves |= zip(names, () if moves is None else moves.tolist(), strict=False)
        if products:
            self._add_products(names, products, products.held)

    def add_members(self, names: list[str], entry: LedgerEntry, more: MemberAwards) -> None:
        moves = None if entry.move_costs is None else entry.move_costs[1:]
        self.add(names, entry.power[self.slots :], moves, None)
        assert entry.reserves is not None
        held = entry.reserves.reshape(-1, 1 + len(names), self.slots)[:, 1:]
        self._add_products(names, more, held.reshape(-1, self.slots)[more.offers])

    def _add_products(
        self, names: list[str], own: ProductOutcome | MemberAwards, held: Floats
    ) -> None:
        places = (divmod(offer, len(names)) for offer in own.offers.tolist())
        keys = ((reserve, names[row]) for reserve, row in places)
        self._held |= zip(keys, held.reshape(-1, self.slots), strict=True)
        if own.allowances is not None:
            self._allowances |= zip(names, own.allowances.tolist(), strict=True)

    def of(self, names: list[str], outcome: Outcome) -> dict[str, Any]:
        """The outcome's fields for these agents."""
        idle, row = np.zeros(self.slots), {name: place for place, name in enumerate(names)}
        found: dict[str, Any] = {"power": np.concatenate([self._power.get(n, idle) for n in names])}
        if outcome.move_costs is not None:
            found["move_costs"] = np.array([self._moves.get(name, 0.0) for name in names])
        if products := outcome.products:
            held = {k * len(names) + row[n]: own for (k, n), own in self._held.items() if n in row}
            own: dict[str, Any] = {
                "offers": np.array([*held], np.int64),
                "held": np.ravel([*held.values()]),
            }
            if products.allowances is not None:
                own["allowances"] = np.array([self._allowances.get(name, 0.0) for name in names])
            found["products"] = products.model_copy(update=own)
        return found
