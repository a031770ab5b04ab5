"""Asks each owner's strategy for its offers, tells it its awards, and keeps its state.

A strategy's state after each auction goes in the host's journal. An auction that is held again
starts from the state before it, so nothing is learned twice.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from agent_client.bidding.offer_source import OfferSource
from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.ledger import LedgerEntry, OffersEntry, StrategyStates
from agent_client.model.series import SeriesValues
from agent_client.offers.offer import Restated
from agent_client.offers.owner import Owner, of_owner
from agent_client.strategies.code import Trader
from agent_client.strategies.stated_offers import OfferError, OfferReader
from agent_client.strategies.views import Auction, Award, Holdings, stage_of
from protocol.arrays import Floats
from protocol.journal import Journal
from protocol.market import Market
from protocol.messages import Terms

_NOT_ROLLING = (
    "needs an auction in each period, but the ISO clears the whole run in one; remove the "
    "strategy, or ask the ISO for a rolling mode"
)


class Books(Protocol):
    """Settles a host's ledger entries, which it must be given in order from a path's beginning."""

    def profits(self, entry: LedgerEntry) -> Floats:
        """By member, the true surplus that this auction adds."""


NewBooks = Callable[[Market, Sequence[Participant]], Books]


class Portfolio:
    """One owner's agents among a host's. All that its strategy is shown is cut out here."""

    def __init__(
        self, owner: str, market: Market, members: Sequence[Participant], seeds: Sequence[int]
    ) -> None:
        self._places = {m.name: place for place, m in enumerate(members) if m.owner == owner}
        self.agents = [members[place] for place in self._places.values()]
        self._holdings = Holdings(market, self.agents, [seeds[k] for k in self._places.values()])
        every = [(each.name, member.owner) for member in members for each in terminals(member)]
        self.rows = {name: row for row, (name, whose) in enumerate(every) if whose == owner}
        self._names = {row: name for name, row in self.rows.items()}

    def auction(self, terms: Terms) -> Auction:
        return Auction(terms, self._holdings)

    def award(self, terms: Terms, entry: LedgerEntry, profits: Floats) -> Award:
        def by_terminal(values: Floats) -> dict[str, Floats]:
            table = values.reshape(-1, terms.binds)
            return {name: table[row].copy() for name, row in self.rows.items()}

        states: dict[str, dict[str, Floats]] = {name: {} for name in self._places}
        readings = entry.readings.reshape(-1, terms.binds)
        for row, name, own in zip(entry.reading_agents, entry.reading_names, readings, strict=True):
            if row in self._names:
                states[self._names[row]][name] = own.copy()
        return Award(
            stage_of(terms),
            terms.slots.period[: terms.binds].copy(),
            by_terminal(entry.prices),
            by_terminal(entry.power),
            states,
            {name: float(profits[place]) for name, place in self._places.items()},
        )


class Trading(OfferSource):
    def __init__(
        self,
        market: Market,
        members: Sequence[Participant],
        seeds: Sequence[int],
        owners: Sequence[Owner],
        journal: Journal,
        new_books: NewBooks,
    ) -> None:
        """Each of the `owners` has a strategy."""
        self._market, self._members = market, members
        self._journal, self._new_books = journal, new_books
        self._owners: dict[str, tuple[Trader, Portfolio, OfferReader]] = {}
        self._rows: dict[str, int] = {}
        for owner in owners:
            own = Portfolio(owner.name, market, members, seeds)
            trader = owner.strategy.trader(of_owner(owner.name).inside("strategy"))
            self._owners[owner.name] = trader, own, OfferReader(market, own.agents)
            self._rows |= {agent.name: own.rows[agent.name] for agent in own.agents}
        self.agents = self._rows.keys()
        self._offers: tuple[int, Restated] | None = None  # Of the auction that is open.
        self._ready_for: int | None = None  # The step that the traders and the books have reached.

    def offers(self, terms: Terms) -> Restated:
        if self._offers is None or self._offers[0] != terms.step:
            if self._ready_for != terms.step:
                self._restore(terms)
            self._ready_for, self._offers = None, (terms.step, self._asked(terms))
        return self._offers[1]

    def _asked(self, terms: Terms) -> Restated:
        found: dict[str, Mapping[str, SeriesValues]] = {}
        for name, (trader, portfolio, reader) in self._owners.items():
            if terms.path is None and terms.binds:
                raise of_owner(name).inside("strategy").error(_NOT_ROLLING)
            try:
                found |= reader.read(trader.offers(portfolio.auction(terms)), terms)
            except OfferError as error:
                raise trader.refusal(str(error)) from None
        return found

    def _restore(self, terms: Terms) -> None:
        journal, step, entries = self._journal, terms.step, list[LedgerEntry]()
        began = step and journal.read(LedgerEntry, step - 1)  # Or it is joining only now.
        saved = journal.require(StrategyStates, step - 1).by_owner if began else {}
        for name, (trader, _, _) in self._owners.items():
            trader.restore(saved.get(name))
        for earlier in reversed(range(step)):
            if (entry := journal.read(LedgerEntry, earlier)) is None or entry.path != terms.path:
                break
            entries.append(entry)
        self._books = self._new_books(self._market, self._members)
        for entry in reversed(entries):
            self._books.profits(entry)

    def awarded(self, terms: Terms, entry: LedgerEntry) -> LedgerEntry:
        assert self._offers
        offers, self._offers = self._offers[1], None
        if not terms.binds:  # A rehearsal, which the strategies forget as they are restored.
            self._journal.write(terms.step, StrategyStates(by_owner={}))
            return entry
        profits = self._books.profits(entry)
        if terms.zonal:
            self._hold_for_redispatch(terms.step, offers)
        else:
            self._learn(terms, entry, profits)
        return entry.model_copy(update={"offers": self._recorded(terms, offers)})

    def _hold_for_redispatch(self, step: int, offers: Restated) -> None:
        """After a fault, the state from before the zonal auction gives the same offers again."""
        before = self._journal.read(StrategyStates, step - 1) or StrategyStates(by_owner={})
        self._journal.write(step, before, forget=StrategyStates)
        self._offers = step + 1, offers

    def _learn(self, terms: Terms, entry: LedgerEntry, profits: Floats) -> None:
        if terms.redispatch:
            zonal = self._journal.require(LedgerEntry, terms.step - 1)
            entry = entry.model_copy(update={"prices": zonal.prices})
        states = {}
        for name, (trader, portfolio, _) in self._owners.items():
            trader.learn(portfolio.award(terms, entry, profits))
            if (state := trader.state()) is not None:
                states[name] = state
        if states:
            self._journal.write(terms.step, StrategyStates(by_owner=states), forget=StrategyStates)
        self._ready_for = terms.step + 1

    def _recorded(self, terms: Terms, offers: Restated) -> OffersEntry | None:
        made = [(self._rows[name], *each) for name, own in offers.items() for each in own.items()]
        if not made:
            return None
        (agents, fields, series), periods = zip(*made, strict=True), terms.slots.period
        values = [each.table.take(periods[: terms.binds], mode="clip") for each in series]
        return OffersEntry(agents=list(agents), fields=list(fields), offered=np.array(values))
