"""Sorts a host's agents into those that can be solved together."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from agent_client.bidding.block_bidders import ConverterBlocks, ConvexBlocks, UnitBlocks
from agent_client.bidding.tail import Tail
from agent_client.custom.participant import Custom
from agent_client.devices import Device, Participant
from agent_client.devices.converter import Converter, terminals
from agent_client.devices.fleet import SteppedLoad
from agent_client.devices.generator import Generator
from agent_client.devices.outages import ForcedOutages
from agent_client.devices.site import Site
from agent_client.ledger import KeptSchedule
from agent_client.model.scenario_tree import Beyond, ScenarioTree
from agent_client.offers.offer import Offer
from agent_client.offers.real_time import charged_for_stops, paid_to_follow
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.committed_subproblem import CommittedSubproblem
from agent_client.solvers.converter_subproblem import ConverterSubproblem, Terminals
from agent_client.solvers.held_subproblem import HeldSubproblem
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from agent_client.solvers.real_time_commitment import follow, nearest_schedule
from agent_client.solvers.subproblem import Subproblem
from agent_client.solvers.unit_rules import UnitRules
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import BY_SLOT, CONVEX, JOINED, UNIT
from protocol.errors import InputError, of_agent
from protocol.market import Market
from protocol.messages import Terms
from protocol.slots import by_period

BlockBidder = ConvexBlocks | UnitBlocks | ConverterBlocks


@dataclass(frozen=True)
class Horizon:
    """What one group plans over in an auction, what it offers, and from which state."""

    terms: Terms  # With the group's own tail.
    offer: Offer
    carry: Floats | None
    tail: Tail | None
    awarded: Flags | None = None  # In real time: by unit, when it is to be on from now on.
    kept: KeptSchedule | None = None  # In redispatch, if it may not be moved.
    held: Floats | None = None  # A controller's schedule.
    schedules: Floats | None = None  # After turns, the load of each on/off device.


@dataclass
class Group:
    """Agents with one tree: those with no chain of their own, or a single agent."""

    market: Market
    rows: list[int]  # Of the host's bids: one for each terminal.
    members: list[Participant]
    seeds: list[int]  # For each member's private draws.
    _draws: dict[int, Ints] = field(default_factory=dict)
    _views: dict[int | None, list[Participant]] = field(default_factory=dict)
    _compilers: dict[int, Any] = field(default_factory=dict)

    def replace_member(self, member: Participant) -> None:
        """Its one agent has revised its forecasts."""
        if member is not self.members[0]:
            self.members, self._views, self._compilers = [member], {}, {}

    def private_path(self, path: int) -> Ints | None:
        chain = self.members[0].uncertainty
        if chain and path not in self._draws:
            self._draws = {path: chain.draw(self.seeds[0], path, self.market)}
        return self._draws.get(path)

    def seen(self, terms: Terms) -> list[Participant]:
        """The members, with only those of their series' values that may be known by now."""
        if not terms.forecasts:
            return self.members
        if (span := terms.span) not in self._views:
            self._views[span] = [m.day_ahead(span) if span else m.foreseen() for m in self.members]
        return self._views[span]

    def tree(self, terms: Terms) -> ScenarioTree:
        chain, draws = self.members[0].uncertainty, self.private_path(terms.path or 0)
        now = 0 if draws is None else int(draws[terms.slots.period[0] % len(draws)])
        span = terms.span
        slots = by_period(self.market, terms.slots, span) if span else terms.slots
        tree = ScenarioTree.of(slots, self.market, chain, now, branch=terms.branch, tail=terms.tail)
        tree = tree.coarsened(span) if span else tree
        if not terms.forecasts or terms.behaviour == "greedy":
            return tree
        beyond: Beyond = "day ahead" if terms.settles_twice else "frozen price"
        # A rehearsal has no tail, which is no reason to hold energy back.
        return replace(tree, beyond=beyond, drawdown=bool(terms.drawdown or not terms.binds))

    def _converters(self, terms: Terms) -> list[Converter]:
        return [member for member in self.seen(terms) if isinstance(member, Converter)]

    def has_memory(self) -> bool:
        return not all(member.is_memoryless() for member in self.members)

    def forms(self) -> Codes:
        """Of each row's block bids."""
        forms = []
        for member in self.members:
            first, further = (BY_SLOT, BY_SLOT) if member.is_memoryless() else (CONVEX, JOINED)
            forms += [UNIT if member.is_unit() else first, *[further] * len(terminals(member)[1:])]
        return np.array(forms, np.uint8)

    def block_bidder(self, horizon: Horizon) -> BlockBidder:
        subproblem, binds = self.subproblem(horizon), horizon.terms.binds
        return ConvexBlocks(subproblem, self.forms(), horizon.tail, horizon.offer, binds)

    def subproblem(self, horizon: Horizon) -> Subproblem:
        terms, carry = horizon.terms, horizon.carry
        if terms.behaviour in ("stationary", "replay"):
            return self._long_run(terms, horizon.offer, carry)
        tree, members = self.tree(terms), self.seen(terms)
        if horizon.held is not None:
            return HeldSubproblem(tree, horizon.held)
        if isinstance(agent := members[0], Custom):
            from agent_client.custom.programme import Compiler
            from agent_client.custom.subproblem import CustomSubproblem

            compiler = self._compilers.setdefault(id(agent), Compiler(agent))
            return CustomSubproblem(compiler, tree, carry, terms.products or ())
        return KernelSubproblem(members, tree, carry, terms.products or (), horizon.offer)

    def _long_run(self, terms: Terms, offer: Offer, policies: Floats | None) -> Subproblem:
        from agent_client.solvers.stationary import states, subproblems

        for member in self.members:
            for objection in states.objections(member, self.market):
                raise of_agent(member.name).error(objection)
        devices = [member for member in self.members if isinstance(member, Device)]
        devices = first.parts() if isinstance(first := self.members[0], SteppedLoad) else devices
        if policies is None:
            tree = states.long_run(devices[0], self.market)
            return subproblems.StationarySubproblem(devices, self.market, tree, offer)
        path, chain = terms.slots.state, devices[0].uncertainty
        if chain and (draws := self.private_path(terms.path or 0)) is not None:
            path = path * len(chain.states) + draws
        return subproblems.Replay(devices, self.market, path, policies, offer)


class ConverterGroup(Group):
    def subproblem(self, horizon: Horizon) -> Subproblem:
        return ConverterSubproblem(self._converters(horizon.terms), super().subproblem(horizon))


class SiteGroup(Group):
    """One agent's sites at one bus."""

    def subproblem(self, horizon: Horizon) -> Subproblem:
        from agent_client.solvers.on_off_sites import OnOffSites
        from agent_client.solvers.site_subproblem import SiteSubproblem

        terms = horizon.terms
        if terms.behaviour in ("stationary", "replay"):
            return super().subproblem(horizon)  # Which refuses it.
        (site,) = (member for member in self.seen(terms) if isinstance(member, Site))
        solver = OnOffSites if site.has_on_off() else SiteSubproblem
        return solver(site, self.tree(terms), self.market, horizon.carry, horizon.offer)


@dataclass
class UnitGroup(Group):
    _solver: CommitmentSolver | None = None  # Of the last block bids.
    _outages: dict[int, dict[int, ForcedOutages]] = field(default_factory=dict)  # By path and unit.

    def places_among(self, units: Ints) -> Ints:
        """Its units' places among the host's, whose rows those are."""
        return np.flatnonzero(np.isin(units, self.rows))

    def _forced_out(self, terms: Terms, tree: ScenarioTree) -> Flags | None:
        """By unit and node, the random outages that its owner knows of. A plan knows them all."""
        if (path := terms.path or 0) not in self._outages:
            drawn = (
                member.forced_outages(seed, path, self.market)
                for member, seed in zip(self.members, self.seeds, strict=True)
                if isinstance(member, Generator)
            )
            self._outages = {path: {row: own for row, own in enumerate(drawn) if own}}
        if not self._outages[path]:
            return None
        # A day-ahead auction is held before its first period shows what it brings.
        now = max(int(terms.slots.period[0]) - bool(terms.span), 0)
        out = np.zeros((len(self.members), len(tree)), bool)
        for row, own in self._outages[path].items():
            out[row] = own.known(now, tree) if terms.forecasts else own.all()
        return out

    def _new_solver(self, horizon: Horizon) -> CommitmentSolver:
        terms, awarded = horizon.terms, horizon.awarded
        members = [member for member in self.seen(terms) if isinstance(member, Generator)]
        tree = self.tree(terms)
        units, nearest = [horizon.offer.apply(member, tree) for member in members], None
        if awarded is not None:
            rest = terms.model_copy(update={"tail": awarded.shape[1] - len(terms.slots)})
            ahead = self.tree(rest)
            offered = (horizon.offer.apply(member, ahead) for member in members)
            paid = list(map(paid_to_follow, offered, awarded))
            outlook = UnitRules(paid, ahead, horizon.carry, self._forced_out(rest, ahead))
            nearest = nearest_schedule(outlook)
            if price := terms.early_stop:
                rows = zip(units, nearest.on[:, : len(tree)] > 0, strict=True)
                units = [charged_for_stops(unit, on, price, tree) for unit, on in rows]
        rules = UnitRules(units, tree, horizon.carry, self._forced_out(terms, tree))
        self._solver = solver = CommitmentSolver(rules, terms.products or ())
        if nearest:
            quick, stop = bool(terms.quick_start), bool(terms.early_stop)
            follow(solver, nearest, quick_start=quick, early_stop=stop)
        else:
            solver.yield_to_outages(day_ahead=bool(terms.span))
        return solver

    def block_bidder(self, horizon: Horizon) -> BlockBidder:
        return UnitBlocks(self._new_solver(horizon), horizon.tail, horizon.offer)

    def committed(self, terms: Terms, on: Codes | None) -> Subproblem:
        """In the auction that follows the block bids, with the commitment `on` fixed."""
        if on is None or self._solver is None:
            raise InputError(
                f"agent {self.members[0].name!r}: commitment: the ISO does not commit units; "
                "put commitment = true in the ISO's [market], or remove this table"
            )
        return CommittedSubproblem(self._solver, on, terms.products or ())


class ConverterUnitGroup(UnitGroup):
    def block_bidder(self, horizon: Horizon) -> BlockBidder:
        solver = self._new_solver(horizon)
        rows = Terminals(self._converters(horizon.terms), solver.tree)
        return ConverterBlocks(solver, rows, horizon.tail, horizon.offer)

    def committed(self, terms: Terms, on: Codes | None) -> Subproblem:
        return ConverterSubproblem(self._converters(terms), super().committed(terms, on))


def grouped(
    members: Sequence[Participant],
    seeds: Sequence[int],
    market: Market,
    *,
    by_memory: bool = False,
    without: Collection[int] = (),
) -> list[Group]:
    """All the members, but for those whose places are in `without`.

    `by_memory` sets those with no memory apart, so that they need plan over no tail.
    """
    sorts = (Group, ConverterGroup, UnitGroup, ConverterUnitGroup)
    ways = product((False, True), (False, True), sorts)
    shared = {(sort, apart, kept): sort(market, [], [], []) for kept, apart, sort in ways}
    groups, first = list[Group](), 0
    for place, (member, seed) in enumerate(zip(members, seeds, strict=True)):
        sort = sorts[isinstance(member, Converter) + 2 * member.is_unit()]
        rows = list(range(first, first + len(terminals(member))))
        first += len(rows)
        if place in without:
            continue
        alone = member.uncertainty or member.in_control_loop
        if isinstance(member, Device) and not (alone or member.solved_alone()):
            group = shared[sort, by_memory and member.is_memoryless(), member.keeps_schedule]
            group.rows += rows
            group.members.append(member)
            group.seeds.append(seed)
        elif isinstance(member, Site):
            local = zip(rows, member.by_bus(), strict=True)
            groups += [SiteGroup(market, [row], [sites], [seed]) for row, sites in local]
        else:
            groups.append(sort(market, rows, [member], [seed]))
    return [group for group in shared.values() if group.rows] + groups
