"""A host's side of the turns, in which its on/off devices take real schedules."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agent_client.bidding.group_bidder import Account, GroupBidder
from agent_client.bidding.groups import Horizon
from agent_client.bidding.price_rounds import PriceRounds
from agent_client.devices import Participant
from agent_client.ledger import OnOffEntry
from agent_client.solvers.on_off import MARKET_COLUMNS, OnOffDevices
from protocol.arrays import Floats, Ints
from protocol.errors import InputError, of_agent
from protocol.messages import BlockCall, Open, Terms, Turn, TurnBid


class Relaxed(NamedTuple):
    """One group's on/off devices in the auction that let them run at any share of their power."""

    load: Floats
    prices: Floats  # Those that each device faced.


def check_terms(members: Sequence[Participant], call: Open | BlockCall, terms: Terms) -> None:
    """An agent on its own machine learns what kind of market it is in only from the terms."""
    is_chain = (terms.slots.parent == np.arange(len(terms.slots)) - 1).all()
    for cause, found in (
        ("a market with on/off units", isinstance(call, BlockCall)),
        ("a tree of prices", terms.branch or not is_chain),
        ("free-storage mode", terms.behaviour in ("stationary", "replay")),
        ("two-settlement mode", terms.settles_twice),
        ("a live market", terms.gate is not None),
        ("a zonal design", terms.zonal),
        ("the subgradient method or a probe", terms.quantities_only),
    ):
        for member in (member for member in members if found and member.has_on_off()):
            raise of_agent(member.name).error(f"its on/off devices cannot bid in {cause}")


def _with_devices(rounds: PriceRounds) -> Iterator[tuple[int, GroupBidder, OnOffDevices]]:
    for index, bidder in enumerate(rounds.bidders):
        if isinstance(bidder, GroupBidder) and bidder.subproblem.on_off:
            yield index, bidder, bidder.subproblem.on_off


def _agents(bidder: GroupBidder, devices: OnOffDevices) -> Ints:
    """Each device's agent, by its place in its group."""
    alone = bidder.summed or len(bidder.prices) == 1
    return np.zeros(len(devices.rows), np.int64) if alone else devices.rows


def _prices_faced(bidder: GroupBidder) -> Floats:
    prices = -bidder.inputs[0]  # Those of a window's tail are still there.
    prices[:, : bidder.prices.shape[1]] = bidder.prices
    return bidder.subproblem.on_off_prices(prices)


class HostTurns:
    """Lasts from an auction's relaxed opening to its award."""

    def __init__(self) -> None:
        self._relaxed: dict[int, Relaxed] = {}  # By group, as are the next two.
        self._bidders: dict[int, GroupBidder] = {}  # Of the last auction that had costs.
        self._passes: dict[int, dict[int, Floats]] = {}  # The schedules of each pass.
        self._places: dict[int, tuple[int, int]] = {}  # By agent: its group, and its place there.
        self._adopted: PriceRounds | None = None

    def waiting(self, rounds: PriceRounds) -> Ints | None:
        """The agents that need turns, if this auction is the relaxed one."""
        for index, bidder, devices in _with_devices(rounds):
            for place in () if devices.is_kept else np.unique(_agents(bidder, devices)).tolist():
                self._places[rounds.groups[index].rows[place]] = index, place
        return np.array(sorted(self._places)) if self._places else None

    def with_schedules(self, horizons: Sequence[Horizon], number: int) -> list[Horizon]:
        """A new pass's are the present ones."""
        present = {index: bidder.subproblem.on_off for index, bidder in self._bidders.items()}
        loads = {index: devices.load.copy() for index, devices in present.items() if devices}
        kept = self._passes.setdefault(number, loads)
        return [replace(own, schedules=kept.get(index)) for index, own in enumerate(horizons)]

    def _adopt(self, rounds: PriceRounds) -> None:
        self._adopted, groups = rounds, {index for index, _ in self._places.values()}
        for index, bidder, devices in _with_devices(rounds):
            if index in groups:
                self._bidders[index] = bidder
            if index in groups and index not in self._relaxed:
                prices = _prices_faced(bidder)
                devices.start_from_solver()
                self._relaxed[index] = Relaxed(devices.load.copy(), prices)

    def take(self, rounds: PriceRounds, call: Turn) -> TurnBid:
        slots = len(rounds.terms.slots)
        sent = call.prices, call.impact, call.lowest, call.below, call.highest, call.above
        if call.agent not in self._places or any(len(part) != slots for part in sent):
            raise InputError("the ISO called a turn that does not fit its auction")
        if rounds.terms.costs and rounds is not self._adopted:
            self._adopt(rounds)
        index, place = self._places[call.agent]
        bidder = self._bidders[index]
        market = np.zeros((len(bidder.subproblem.tree), MARKET_COLUMNS))
        market[:, 0] = -bidder.inputs[0][place]
        market[:, -1] = bool(call.repair)
        # The kernel counts load.
        market[:slots, :-1] = np.column_stack(sent) * [1, 1, -1, 1, -1, 1]
        load, ask = bidder.subproblem.take_turn(place, market)
        return TurnBid(run=call.run, seq=call.seq, change=-load[:slots], ask=ask)

    def _gaps(self, index: int, devices: OnOffDevices, prices: Floats, weight: Floats) -> Floats:
        """Its part of how far the optimum may lie above the award, by two bounds.

        The first is from best responses to the relaxed prices, and the second is the relaxation.
        The rest of the market is convex, so the final `prices` bound what it could have gained.
        """
        load, earlier = self._relaxed[index]
        rest = ((prices - earlier) * (devices.load - load)).sum(axis=0) @ weight
        by_responses = devices.lost_opportunity(earlier).sum() + rest
        return np.array(
            [by_responses, devices.cost(devices.load, prices) - devices.cost(load, prices)]
        )

    def review(self, rounds: PriceRounds) -> tuple[OnOffEntry | None, dict[int, Floats]]:
        """Of an auction that has cleared: its entry, and by group each agent's lost opportunity."""
        binds, gaps, lost_by_group = rounds.terms.binds, np.zeros(3), {}
        agents, names, power, states = list[int](), list[str](), [], []
        for index, bidder, devices in _with_devices(rounds):
            group, own, subproblem = (
                rounds.groups[index],
                _agents(bidder, devices),
                bidder.subproblem,
            )
            if not devices.is_kept:
                raise of_agent(group.members[own[0]].name).error(
                    "its on/off devices need an ISO that holds turns; upgrade the ISO"
                )
            if index in self._relaxed:
                lost = devices.lost_opportunity(prices := _prices_faced(bidder))
                lost_by_group[index] = np.bincount(own, lost, len(group.rows)).astype(float)
                gaps[0] += lost.sum()
                if rounds.terms.path is None:
                    gaps[1:] += self._gaps(index, devices, prices, subproblem.tree.weight)
            agents += np.take(group.rows, own).tolist()
            names += subproblem.on_off_names()
            power.append(0.0 - devices.load[:, :binds])
            states.append(devices.readings()[:, :binds])
        if not agents:
            return None, {}
        schedules = {"power": np.concatenate(power), "states": np.concatenate(states)}
        return OnOffEntry(
            agents=np.array(agents), names=names, gaps=gaps, **schedules
        ), lost_by_group


def with_lost_opportunity(account: Account, lost: Floats | None) -> Account:
    return account if lost is None else replace(account, regret=account.regret + lost[:, None])
