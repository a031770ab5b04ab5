"""Sorts a host's agents into those that can be solved together."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent_client.bidding.block_bidders import BlockBidder, ConvexBlocks, UnitBlocks
from agent_client.custom.participant import Custom
from agent_client.devices import Device, Participant
from agent_client.devices.converter import Converter, terminals
from agent_client.devices.generator import Generator
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.solvers.commitment_solver import CommitmentSolver
from agent_client.solvers.committed_subproblem import CommittedSubproblem
from agent_client.solvers.converter_subproblem import ConverterSubproblem
from agent_client.solvers.kernel_subproblem import KernelSubproblem
from agent_client.solvers.subproblem import Subproblem
from protocol.arrays import Codes, Floats, Ints
from protocol.blocks import BY_SLOT, CONVEX, JOINED, UNIT
from protocol.errors import InputError
from protocol.market import Market
from protocol.messages import Terms


@dataclass
class Group:
    """Agents with one tree: those with no chain of their own, or a single agent."""

    market: Market
    rows: list[int]  # Of the host's bids: one for each terminal.
    members: list[Participant]
    seed: int = 0
    _draws: dict[int, Ints] = field(default_factory=dict)
    _compiler: Any = None

    def private_path(self, path: int) -> Ints | None:
        chain = self.members[0].uncertainty
        if chain and path not in self._draws:
            self._draws = {path: chain.draw(self.seed, path, self.market.periods)}
        return self._draws.get(path)

    def _tree(self, terms: Terms) -> ScenarioTree:
        chain, draws = self.members[0].uncertainty, self.private_path(terms.path or 0)
        now = 0 if draws is None else int(draws[terms.slots.period[0]])
        return ScenarioTree.of(
            terms.slots, self.market, chain, now, branch=terms.branch, tail=terms.tail
        )

    def forms(self) -> Codes:
        """Of each row's block bids."""
        forms = []
        for member in self.members:
            first, further = (BY_SLOT, BY_SLOT) if member.is_memoryless() else (CONVEX, JOINED)
            forms += [UNIT if member.is_unit() else first, *[further] * len(terminals(member)[1:])]
        return np.array(forms, np.uint8)

    def block_bidder(
        self, terms: Terms, carry: Floats | None, tail_prices: Floats | None, emissions_price: float
    ) -> BlockBidder:
        subproblem = self.subproblem(terms, carry)
        return ConvexBlocks(subproblem, self.forms(), tail_prices, emissions_price, terms.binds)

    def subproblem(self, terms: Terms, carry: Floats | None) -> Subproblem:
        if terms.behaviour in ("stationary", "replay"):
            return self._long_run(terms, carry, self.private_path(terms.path or 0))
        tree = self._tree(terms)
        if isinstance(self.members[0], Custom):
            from agent_client.custom.programme import Compiler
            from agent_client.custom.subproblem import CustomSubproblem

            self._compiler = self._compiler or Compiler(self.members[0])
            return CustomSubproblem(self._compiler, tree, carry, terms.products or ())
        greedy = terms.behaviour == "greedy"
        return KernelSubproblem(self.members, tree, carry, terms.products or (), greedy=greedy)

    def _long_run(self, terms: Terms, policies: Floats | None, draws: Ints | None) -> Subproblem:
        from agent_client.solvers.stationary import states, subproblems

        for member in self.members:
            for objection in states.objections(member, self.market):
                raise InputError(f"agent {member.name!r}: {objection}")
        devices = [member for member in self.members if isinstance(member, Device)]
        if policies is None:
            tree = states.long_run(devices[0], self.market)
            return subproblems.StationarySubproblem(devices, self.market, tree)
        path, chain = terms.slots.state, devices[0].uncertainty
        if chain and draws is not None:
            path = path * len(chain.states) + draws
        return subproblems.Replay(devices, self.market, path, policies)


class ConverterGroup(Group):
    def subproblem(self, terms: Terms, carry: Floats | None) -> Subproblem:
        converters = [member for member in self.members if isinstance(member, Converter)]
        return ConverterSubproblem(converters, super().subproblem(terms, carry))


class UnitGroup(Group):
    _solver: CommitmentSolver | None = None  # Of the last tender.

    def block_bidder(
        self, terms: Terms, carry: Floats | None, tail_prices: Floats | None, emissions_price: float
    ) -> BlockBidder:
        units = [member for member in self.members if isinstance(member, Generator)]
        self._solver = CommitmentSolver(units, self._tree(terms), carry, terms.products or ())
        return UnitBlocks(self._solver, tail_prices)

    def committed(self, terms: Terms, on: Codes | None) -> Subproblem:
        """In the auction that follows a tender."""
        if on is None or self._solver is None:
            raise InputError(
                f"agent {self.members[0].name!r}: commitment: the ISO does not commit units; "
                "put commitment = true in the ISO's [market], or remove this table"
            )
        return CommittedSubproblem(self._solver, on, terms.products or ())


def grouped(members: Sequence[Participant], seeds: Sequence[int], market: Market) -> list[Group]:
    shared = {sort: sort(market, [], []) for sort in (Group, ConverterGroup, UnitGroup)}
    groups, first = [], 0
    for member, seed in zip(members, seeds, strict=True):
        sort = ConverterGroup if isinstance(member, Converter) else Group
        sort = UnitGroup if member.is_unit() else sort
        rows = list(range(first, first + len(terminals(member))))
        first += len(rows)
        if isinstance(member, Device) and not (member.uncertainty or member.solved_alone()):
            shared[sort].rows += rows
            shared[sort].members.append(member)
        else:
            groups.append(sort(market, rows, [member], seed))
    return [group for group in shared.values() if group.rows] + groups
