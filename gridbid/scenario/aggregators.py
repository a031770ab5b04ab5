"""Validates a scenario's [[aggregators]] tables, and finds each one's members."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import Field

from agent_client.devices import Participant
from agent_client.devices.converter import Converter, terminals
from agent_client.offers.owner import Owner
from gridbid.aggregator import refusals
from gridbid.aggregator.config import LIMITS, Aggregator, of_aggregator
from gridbid.files.validation import combined, suggest, validated
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.document import BuiltScenario, ListedAggregator, Table
from iso_server.config import market_rules
from protocol.errors import InputError, Place, in_file, listing
from protocol.market import Name

MAX_AGGREGATORS = 200
MAX_DEPTH = 16
Read = TypeVar("Read", bound=Aggregator)


class AggregatorTable(Aggregator):
    __doc__ = Aggregator.__doc__

    members: list[Name] = Field(
        [], description="The names of the agents, and of other aggregators, that bid through it."
    )
    owners: list[Name] = Field(
        [], description="Every agent whose `owner` is one of these is a member too."
    )


def read_table(
    model: type[Read], given: Table, reader: AgentReader, where: Place
) -> tuple[Read, Table, Table]:
    """The aggregator, its table with any files read in, and the profiles that it names."""
    context = reader.new_context()
    table = given | {k: reader.series(given[k], where.inside(k)) for k in LIMITS if k in given}
    found = validated(model, table, where, context)
    validated(model, table, where, reader.new_context(on_forecasts=True))
    return found, table, {name: context.profiles[name] for name in sorted(context.profiles_used)}


def limits_digest(table: Table, profiles: Table) -> str:
    limits = [table.get(name) for name in LIMITS]
    return hashlib.sha256(json.dumps([limits, profiles], sort_keys=True).encode()).hexdigest()


def read_aggregators(
    tables: object,
    agents: Sequence[Participant],
    owners: Sequence[Owner],
    reader: AgentReader,
    source: str,
) -> list[ListedAggregator]:
    whole = in_file(source).inside("aggregators")
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise whole.error("write an [[aggregators]] table for each")
    if len(tables) > MAX_AGGREGATORS:
        raise whole.error(f"has {len(tables):,}, above the limit of {MAX_AGGREGATORS}; use fewer")
    read, errors = [], list[InputError]()
    for row, given in enumerate(tables):
        where = in_file(source).item("aggregator", row, given.get("name"))
        try:
            read.append(read_table(AggregatorTable, given, reader, where))
        except InputError as error:
            errors += error.problems
    if errors or not read:
        return _none_or_raise(errors)
    tree = _Tree([table for table, _, _ in read], agents)
    for check in (tree.name_problems, tree.member_problems, tree.depth_problems):
        _none_or_raise([*map(in_file(source).error, check())])
    _none_or_raise([*map(in_file(source).error, tree.party_problems(owners))])
    return [
        ListedAggregator(
            Aggregator.model_construct(**{key: getattr(own, key) for key in ("name", *LIMITS)}),
            [row for row, agent in enumerate(agents) if tree.above.get(agent.name) == own.name],
            tree.rows_below(own.name),
            tree.above.get(own.name),
            table,
            profiles,
            limits_digest(table, profiles),
        )
        for own, table, profiles in read
    ]


def problems(scenario: BuiltScenario) -> Iterator[InputError]:
    """The features of the market, and of their members, that its aggregators cannot serve."""
    settings, stationary = scenario.settings, scenario.mode.stationary
    rules = market_rules(settings, scenario.products.emissions)
    used = {
        "blocks": settings.commitment,
        "live": settings.is_live,
        "pay_as_bid": rules.pay_as_bid,
        "price_limits": rules.limits_prices,
    }
    bare = settings.method == "subgradient" or bool(settings.probe)
    for each in scenario.aggregators:
        members = [scenario.agents[row] for row in each.rows]
        yield from refusals.of_market(each.own, [name for name in used if used[name]])
        yield from refusals.of_auction(each.own, bare=bare, stationary=stationary)
        yield from refusals.of_members(
            each.own,
            in_control_loop=[agent.name for agent in members if agent.in_control_loop],
            on_off=[agent.name for agent in members if agent.has_on_off()],
        )
        drawing = [a.name for a in members if a.reactive is not None or a.power_factor]
        if drawing and scenario.network and scenario.network.is_ac:
            yield (
                of_aggregator(each.name)
                .inside("members")
                .error(
                    "the ISO must know an agent's reactive power, which an aggregator hides; "
                    f"let {listing(drawing)} bid to the ISO, or remove reactive and power_factor"
                )
            )


def _none_or_raise(errors: list[InputError]) -> list[Any]:
    if errors:
        raise combined(errors)
    return []


def _by_bus(agents: Sequence[Participant]) -> dict[str, str]:
    """The name of the first agent at each bus."""
    places = ((own.bus, agent.name) for agent in reversed(agents) for own in terminals(agent))
    return {bus: name for bus, name in places if bus is not None}


@dataclass
class _Tree:
    """Who bids through whom. Each check relies on those before it."""

    tables: list[AggregatorTable]
    agents: Sequence[Participant]

    def __post_init__(self) -> None:
        self.above: dict[str, str] = {}  # By a member's name, that of its aggregator.

    def name_problems(self) -> Iterator[InputError]:
        taken = {terminal.name for agent in self.agents for terminal in terminals(agent)}
        for name, count in Counter(table.name for table in self.tables).items():
            if count > 1 or name in taken:
                other = "another aggregator" if count > 1 else "an agent"
                yield of_aggregator(name).inside("name").error(f"is also {other}'s; rename one")

    def member_problems(self) -> Iterator[InputError]:
        known = dict.fromkeys([each.name for each in self.agents] + [t.name for t in self.tables])
        labels = dict.fromkeys(agent.owner for agent in self.agents if agent.owner is not None)
        for table in self.tables:
            where = of_aggregator(table.name)
            if not (table.members or table.owners):
                yield where.error('has no members; list them, as members = ["NAME", "NAME"]')
            for name in (name for name in table.members if name not in known):
                cause = f"there is no agent or aggregator {name!r}; {suggest(name, known)}"
                yield where.inside("members").error(cause)
            for name in (name for name in table.owners if name not in labels):
                advice = suggest(name, labels) if labels else "add it to each of its agents"
                yield where.inside("owners").error(f"no agent has the owner {name!r}; {advice}")
            owned = [agent.name for agent in self.agents if agent.owner in table.owners]
            for name in (*table.members, *owned):
                if (first := self.above.setdefault(name, table.name)) != table.name:
                    yield where.error(f"{name!r} is already a member of {first!r}; keep it in one")

    def _chain(self, name: str) -> Iterator[str]:
        """The aggregators that this member's bid passes through, up to one beyond the limit."""
        for _ in range(MAX_DEPTH + 1):
            if name not in self.above:
                return
            yield (name := self.above[name])

    def depth_problems(self) -> Iterator[InputError]:
        for table in self.tables:
            chain, where = [*self._chain(table.name)], of_aggregator(table.name).inside("members")
            if table.name in chain:
                yield where.error("make it a member of itself; remove it from one of the lists")
                return
            if len({*chain}) >= MAX_DEPTH:
                yield where.error(f"are over {MAX_DEPTH} aggregators below the ISO; nest fewer")
                return

    def rows_below(self, name: str) -> list[int]:
        return [row for row, agent in enumerate(self.agents) if name in self._chain(agent.name)]

    def party_problems(self, owners: Sequence[Owner]) -> Iterator[InputError]:
        for table in self.tables:
            where = of_aggregator(table.name).inside("members")
            below = [self.agents[row] for row in self.rows_below(table.name)]
            if len(below) == len(self.agents):
                yield where.error(
                    "include every agent, which leaves it no one to trade with; leave one out"
                )
            if converters := [agent.name for agent in below if isinstance(agent, Converter)]:
                yield where.error(
                    f"an aggregator is at one bus, so it cannot hold the converter "
                    f"{listing(converters)}; let that bid to the ISO"
                )
            elif len(buses := _by_bus(below)) > 1:
                places = ", ".join(f"{name!r} at {bus!r}" for bus, name in [*buses.items()][:2])
                yield where.error(
                    f"are at several buses ({places}), but an aggregator is at one; make an "
                    "aggregator for each bus"
                )
        for owner in owners:
            names = [self.agents[row].name for row in owner.places_among(self.agents)]
            if len(found := {self.above.get(name): name for name in names}) > 1:
                inside = next(name for name in found if name is not None)
                outside = next(agent for name, agent in found.items() if name != inside)
                yield (
                    of_aggregator(inside)
                    .inside("members")
                    .error(
                        f"include {found[inside]!r} but not {outside!r}, although [[owners]] makes "
                        f"both one party; add owners = [{owner.name!r}], or leave both out"
                    )
                )
