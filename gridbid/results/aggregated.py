"""Puts each aggregator's members in its place, so that the results are those of every agent.

The ISO's journal knows an aggregator as one agent. Only the aggregator's own says who is behind it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader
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
    limited: bool
    journal: Journal


class Aggregated:
    """`header` is the ISO's, with the members of every aggregator whose ledger is here."""

    def __init__(self, journals: Sequence[Journal], header: RunHeader, order: Sequence[str]) -> None:
        self.header, self._roster, found = header, header.agents, {}
        self.agents_journals: list[Journal] = []
        heads: list[LedgerHeader] = []
        for journal in journals:
            mark, head = journal.read(Aggregation), journal.read(LedgerHeader)
            heads += [head] if head and head.journal == header.journal else []
            if mark and head and head.journal == header.journal:
                name, *members = head.agents
                found[name] = AggregatorLedger(name, members, mark.limited, journal)
            else:
                self.agents_journals.append(journal)
        self.ledgers: dict[str, AggregatorLedger] = found
        self.above = {name: own.name for own in found.values() for name in own.members}
        self.entries: dict[str, LedgerEntry] = {}  # Of the latest auction, by aggregator.
        self._check(heads)
        if found:
            pairs = zip(header.agents, header.buses, strict=True)
            bus = {name: at for bidder, at in pairs for name in self._agents_of(bidder)}
            names = [*order] if {*order} == bus.keys() else [*bus]
            own = {"agents": names, "buses": [bus[name] for name in names]}
            self.header, self._row = header.model_copy(update=own), {n: k for k, n in enumerate(names)}

    def _check(self, heads: list[LedgerHeader]) -> None:
        known = {*self._roster}
        for own in self.ledgers.values():
            if twice := [name for name in own.members if name in known]:
                raise InputError(
                    f"the aggregator {own.name!r} has a member called {listing(twice)}, as is "
                    "another party of this market, so the results cannot tell them apart; leave "
                    "out the results of that aggregator and its members"
                )
            known.update(own.members)
        if strays := [head.agents[0] for head in heads if head.agents[0] not in known]:
            raise InputError(
                f"the ledger of {listing(strays)} is here, but not that of the aggregator that it "
                "bid through; add the aggregator's results"
            )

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
            shares.add(self._roster, outcome.power, outcome.move_costs, products)
        waiting = [*self._roster]
        for name in waiting:
            if (own := self.ledgers.get(name)) and name not in absent:
                entry, more = (own.journal.require(LedgerEntry, step), own.journal.require(MemberAwards, step))
                self.entries[name] = in_periods(entry, self.header.market)
                absent, waiting[len(waiting) :] = absent + more.absent, own.members
                if shares.slots:
                    shares.add_members(own.members, entry, more)
        changes: dict[str, Any] = {"absent": [n for bidder in absent for n in self._agents_of(bidder)]}
        if shares.slots:
            changes |= shares.of(self.header.agents, outcome) | self._probed(outcome, shares.slots)
        return outcome.model_copy(update=changes)

    def _probed(self, outcome: Outcome, slots: int) -> dict[str, Any]:
        """The ISO measures no member's own response, so members count as left out."""
        if outcome.response is None:
            return {}
        response, rows = np.zeros((len(self._row), slots)), []
        unmeasured = [self._roster[row] for row in outcome.unmeasured or ()]
        for row in outcome.consumers or ():
            if (name := self._roster[row]) in self.ledgers:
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
