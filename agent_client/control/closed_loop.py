"""A host's controllers and feedback, through each of its auctions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from agent_client.bidding.control_loop import ControlLoop
from agent_client.bidding.groups import Group, Horizon
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.control.agent_loop import AgentLoop
from agent_client.control.deliveries import Deliveries
from agent_client.control.schedules import Schedules, asking
from agent_client.custom.controlled import FeedbackFiles
from agent_client.devices import Participant
from agent_client.devices.converter import terminals
from agent_client.ledger import Checkpoint, LedgerEntry
from protocol import price_ticks
from protocol.arrays import Floats
from protocol.errors import of_agent
from protocol.journal import Journal
from protocol.market import LARGEST_NUMBER, Market
from protocol.messages import Award, End, Metered, Review, ReviewAnswer, Settled, Terms
from protocol.rules import MarketRules

_STREAM = 0x7C0471  # Sets a controller's turns apart from the agent's other draws.
_MODES = "ask the ISO for plan, greedy, lookahead or two-settlement mode"


class ClosedLoop(ControlLoop):
    def __init__(
        self,
        market: Market,
        members: Sequence[Participant],
        seeds: Sequence[int],
        price_rows: Sequence[int],
        journal: Journal,
        rules: MarketRules,
    ) -> None:
        firsts = np.cumsum([0, *(len(terminals(member)) for member in members)]).tolist()
        self._loops = {
            row: AgentLoop(member, row, seed, market)
            for member, row, seed in zip(members, firsts, seeds, strict=False)
            if member.in_control_loop
        }
        self.has_controllers = any(loop.controller for loop in self._loops.values())
        penalty = rules.imbalance_penalty or 0.0
        self._deliveries = Deliveries([*self._loops.values()], journal, penalty)
        self._price_rows, self._rules = np.array(price_rows), rules
        self._terms: Terms | None = None  # Of the auction that is open.
        self._starts: dict[int, Floats | None] = {}  # By row, as are the schedules.
        self._schedules: dict[int, Schedules] = {}
        self._tick: float | None = None
        self._path: int | None = None
        self._warned = False
        self._settled: Settled | None = None  # In a live market, while it is being written down.

    def _own(self, groups: Sequence[Group]) -> Iterator[tuple[int, Group, AgentLoop]]:
        for index, group in enumerate(groups):
            if loop := self._loops.get(group.rows[0]):
                yield index, group, loop

    def horizons(
        self,
        terms: Terms,
        prices: Floats,
        groups: Sequence[Group],
        planned: list[Horizon],
        zonal: Checkpoint | None,
    ) -> list[Horizon]:
        if self._terms is None or self._terms.step != terms.step:
            self._begin(terms, prices, groups, planned)
        for index, group, loop in self._own(groups):
            loop.prepare(group, terms)
            held = None
            if loop.controller and zonal:  # It states no cost, so it cannot be moved.
                held = zonal.groups[index].power
            elif loop.controller and not self._schedules:  # It missed the auction.
                held = np.zeros(len(terms.slots))
            elif loop.controller:
                held = self._schedules[loop.row].at(terms.revision or 0)
            planned[index] = replace(planned[index], carry=self._starts[loop.row], held=held)
        return planned

    def _begin(
        self, terms: Terms, prices: Floats, groups: Sequence[Group], planned: list[Horizon]
    ) -> None:
        self._check(terms)
        missed, self._schedules, self._tick = self._settled is not None, {}, None
        under_way = None if missed else terms.under_way
        self._deliveries.catch_up(terms.step, under_way, live=terms.gate is not None)
        measured = self._deliveries.measure(terms, missed=missed)
        by_agent = {}
        for index, group, loop in self._own(groups):
            own = measured.by_agent[loop.agent.name]
            loop.revise(measured.period, own)
            loop.prepare(group, terms)
            self._starts[loop.row] = start = loop.start(group, planned[index], own)
            by_agent[loop.agent.name] = own.model_copy(update={"start": start})
        self._deliveries.save(measured.model_copy(update={"by_agent": by_agent}))
        for row, loop in self._loops.items():
            if loop.controller and not (terms.redispatch or missed):
                opening = self._rules.limited(prices[self._price_rows[row]])
                opening = price_ticks.rounded(opening, price_ticks.tick(opening, 1e-9))
                ask = asking(loop.controller)
                self._schedules[row] = Schedules(ask, terms.slots.weight, opening)
        self._terms = terms

    def _check(self, terms: Terms) -> None:
        """A party on its own machine learns the mode only from the auctions."""
        branches = len(np.unique(terms.slots.period)) < len(terms.slots)
        no_path = terms.behaviour in ("stationary", "replay") or (branches and terms.binds > 1)
        for loop in self._loops.values():
            where = of_agent(loop.agent.name)
            if loop.controller and (branches or no_path or terms.branch):
                raise where.error(f"a controller takes one price for each period; {_MODES}")
            if no_path:
                raise where.inside("feedback").error(f"needs periods that are delivered; {_MODES}")
            if isinstance(loop.agent.feedback, FeedbackFiles) and self._path not in (
                None,
                terms.path,
            ):
                raise where.inside("feedback").error("a file has only one path; use a hook")
        self._path = terms.path

    def review(self, call: Review) -> ReviewAnswer | None:
        if (terms := self._terms) is None:
            return None
        tables = call.prices, call.trial_prices
        prices, trial = (each.reshape(-1, len(terms.slots))[self._price_rows] for each in tables)
        unsettled, regret, number, self._tick = [], 0.0, call.next_revision, call.tick
        for row, own in self._schedules.items():
            if number == 1:
                own.begin()
            found = own.assess(call.revision, prices[row], call.tick)
            unsettled += [row] * (not found.settled)
            regret += found.regret
            draws = [self._loops[row].seed, _STREAM, terms.step, number]
            turn = call.share == 1 or np.random.default_rng(draws).random() < call.share
            own.revise(call.revision, number, trial[row] if turn and not found.settled else None)
        every = self._schedules.values()
        same_as = next(
            k for k in range(number + 1) if all(np.array_equal(s.at(k), s.held[-1]) for s in every)
        )
        regret = min(regret, LARGEST_NUMBER**2)
        return ReviewAnswer(unsettled=np.array(unsettled, int), regret=regret, same_as=same_as)

    def awarded(self, rounds: PriceRounds, award: Award, entry: LedgerEntry) -> LedgerEntry:
        terms, hull = rounds.terms, award.hull_prices if award.pricing == "convex-hull" else None
        paid = rounds.prices.energy if hull is None else hull.reshape(-1, len(terms.slots))
        paid = self._rules.limited(paid[self._price_rows])
        if terms.binds and not (terms.span or terms.zonal):
            self._deliveries.note_award(terms, entry, paid)
        if not (self._schedules and terms.binds) or (self._settled and self._settled.late):
            return entry
        regret, wanted = entry.regret.copy(), []
        for row, own in self._schedules.items():
            tick = self._tick or price_ticks.tick(paid[row], rounds.scale)
            found = own.assess(terms.revision or 0, price_ticks.rounded(paid[row], tick), tick)
            regret[row] = found.regret
            wanted.append(found.wanted[: terms.binds])
            if not found.settled:
                self._warn(row, int(terms.slots.period[0]))
        more = {
            "reading_agents": [*entry.reading_agents, *self._schedules],
            "reading_names": entry.reading_names + ["wanted_power"] * len(wanted),
            "readings": np.append(entry.readings, wanted),
        }
        return entry.model_copy(update={"regret": regret, **more})

    def _warn(self, row: int, period: int) -> None:
        """Once for a host. The ISO's summary counts them all."""
        if not self._warned:
            logging.getLogger("gridbid").warning(
                "%s: in the auction of period %d, the controller did not settle. It is awarded a "
                "schedule that it asked for at other prices than the final ones",
                of_agent(self._loops[row].agent.name),
                period,
            )
        self._warned = True

    def before_settled(self, settled: Settled) -> None:
        self._settled = settled

    def after_settled(self, settled: Settled) -> None:
        self._settled = None
        if settled.metered:
            self._deliveries.recorded(settled.terms.step)
        self._deliveries.tell(settled.terms.step + 1, past=settled.plan is None)
        self._deliveries.save()

    def ended(self, call: End) -> None:
        self._deliveries.catch_up(call.steps, call.under_way, live=call.under_way is not None)
        self._deliveries.save()

    def metered(self) -> Metered | None:
        return self._deliveries.metered()
