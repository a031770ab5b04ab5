"""Holds a market's auctions one at a time, with journals in memory. An episode is one path."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import tee
from typing import Any

from agent_client.offers.owner import Owner
from agent_client.strategies.trading import Portfolio
from gridbid.environments.seats import Ranges, Seat, Vector, checked_ranges
from gridbid.runs import in_process
from gridbid.runs.launcher import named_by_source, pack
from gridbid.scenario import building
from gridbid.scenario.document import BuiltScenario, Draft
from iso_server.records import Outcome
from protocol.errors import GridbidError, InputError, in_file
from protocol.journal import ScratchJournal
from protocol.messages import Terms

_FAILURES = {
    "infeasible": "cannot balance at any price; set price_cap in [market], or give loads a value",
    "not_cleared": "did not clear; raise max_rounds",
}


def rolling_scenario(draft: Draft, settings: Mapping[str, Any]) -> BuiltScenario:
    market = draft.document.get("market")
    default = {} if isinstance(market, dict) and "mode" in market else {"mode": "lookahead"}
    scenario = building.build(draft, default | dict(settings))
    if not scenario.mode.rolling:
        raise in_file(scenario.source).error(
            f"an environment needs an auction in each period, which {scenario.mode.name} mode does "
            'not hold; give mode="greedy", "lookahead", "policy-lookahead" or "two-settlement"'
        )
    return scenario


class Episodes:
    def __init__(
        self, scenario: BuiltScenario, owners: Sequence[str], ranges: Ranges | None
    ) -> None:
        """The learners take the place of these owners' own strategies and price impacts."""
        if isinstance(owners, str) or not owners or len({*owners}) < len(owners):
            raise InputError(f"owners is {owners!r:.60}; give a list of names, each of them once")
        ranges = checked_ranges(ranges)
        self.seats = {name: Seat(scenario, name, ranges) for name in owners}
        rivals = [owner for owner in scenario.owners if owner.name not in self.seats]
        learners = [Owner.model_construct(name=k, strategy=seat) for k, seat in self.seats.items()]
        self._scenario = replace(scenario, owners=rivals + learners)
        self._seed, self._path = scenario.settings.seed, scenario.settings.first_path
        self._auctions: Iterator[Outcome] | None = None

    def reset(self, seed: int | None) -> dict[str, Vector]:
        """With a `seed`, its first path begins. Otherwise the next path does."""
        self.close()
        if seed is not None:
            self._seed, self._path = int(seed), self._scenario.settings.first_path
        scenario = self._scenario.on_path(self._seed, self._path)
        self._path += 1
        seeds = [scenario.seed_for(agent.name) for agent in scenario.agents]
        market = scenario.market
        self._portfolios = {k: Portfolio(k, market, scenario.agents, seeds) for k in self.seats}
        for seat in self.seats.values():
            seat.begin()
        hosts = [(rows, ScratchJournal()) for rows in pack(scenario, 1)]
        aggregators = [ScratchJournal() for _ in scenario.aggregators]
        session = in_process.session(scenario, ScratchJournal(), hosts, aggregators=aggregators)
        held, seen = tee(session.schedule())
        self._auctions, self._coming = session.auctions(held), (terms for _, terms in seen)
        self._terms: Terms = next(self._coming)
        while not self._terms.binds:
            self._hold()
        return self._observations()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Vector], dict[str, float], bool, dict[str, dict[str, Any]]]:
        """The observations, the rewards, whether the episode has ended, and the offers made."""
        if self._auctions is None:
            raise GridbidError("no episode is under way; call reset")
        if actions.keys() != self.seats.keys():
            raise InputError(
                f"the actions are for {[*actions]}; give one for each of {[*self.seats]}"
            )
        made = {name: {"offers": seat.act(actions[name])} for name, seat in self.seats.items()}
        self._hold()
        if self._auctions and self._terms.redispatch:
            self._hold()
        rewards = {name: seat.reward for name, seat in self.seats.items()}
        return self._observations(), rewards, self._auctions is None, made

    def _hold(self) -> None:
        auctions, self._auctions = self._auctions, None  # Any error ends the episode.
        assert auctions
        with named_by_source(self._scenario):
            outcome = next(auctions)
        if not outcome.cleared:
            period = int(self._terms.slots.period[0])
            cause = f"the auction of period {period} {_FAILURES[outcome.status]}"
            raise GridbidError(f"{self._scenario.source}: {cause}", period=period, exit_code=3)
        if not self._terms.last:
            self._auctions, self._terms = auctions, next(self._coming)

    def _observations(self) -> dict[str, Vector]:
        ended = self._auctions is None
        return {
            name: seat.observation(self._portfolios[name].auction(self._terms), ended=ended)
            for name, seat in self.seats.items()
        }

    def close(self) -> None:
        self._auctions = None
