"""Pools: plants, or loads, that share a process and a bus and bid as one supply curve.

Only devices whose periods are independent can join one. Sellers and buyers stay apart, because the
ISO measures its tolerance against the power that is traded.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agent_client.bidding.groups import Group, Horizon, grouped
from agent_client.devices import Device, Participant
from agent_client.devices.converter import terminals
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from agent_client.model.stages import Problem
from agent_client.offers.offer import Offer
from agent_client.offers.support import SupportRates
from agent_client.solvers.merit_order import CostSegments, MeritOrder
from agent_client.solvers.subproblem import Placed
from protocol import slots as build
from protocol.arrays import Floats, Ints
from protocol.market import Market
from protocol.messages import Terms

LEAST_MEMBERS = 8
LARGEST_MEMBER = 1e4  # Times the median size. A larger one would cost the sum too many digits.
MOST_REBUILT = 32  # Where a bus has more agents, strategic ones do not pool with the others.
PERIODS_AHEAD = 1024  # A rolling window is cut from a curve that is made for so many at once.


class PoolCosts(NamedTuple):
    """By node."""

    true: CostSegments
    offered: MeritOrder
    carbon: Floats  # The price of emissions, which the offers include above each least power.
    support: SupportRates | None

    def at(self, nodes: slice | Ints) -> "PoolCosts":
        offered = self.offered.at(nodes)
        truthful = self.true is self.offered.offers
        true = offered.offers if truthful else self.true.at(nodes)
        return PoolCosts(true, offered, self.carbon[nodes], self.support and self.support.at(nodes))


@dataclass
class Pool(Group):
    certain: bool = False  # No member has a forecast, or a series that depends on the state.
    _ahead: tuple[Offer, range, PoolCosts] | None = None

    def __post_init__(self) -> None:
        self.devices = [member for member in self.members if isinstance(member, Device)]
        self._places = {device.name: place for place, device in enumerate(self.devices)}
        self.size = np.array([sum(float(device.withholding().size()) for device in self.devices)])
        self.departs = any(device.departs_from_truth() for device in self.devices)
        rates = np.array([device.emission_rate() for device in self.devices])
        self.sheds = np.array([device.sheds() for device in self.devices])
        self.emission_rates: Floats | None = rates if rates.any() else None

    def in_slots(self, terms: Terms) -> tuple[list[Device], ScenarioTree]:
        """Its members as they see an auction's slots, and the tree of those."""
        seen = [member for member in self.seen(terms) if isinstance(member, Device)]
        return seen, self.tree(terms.model_copy(update={"tail": 0}))

    def costs(self, horizon: Horizon) -> PoolCosts:
        """In the auction's slots. It has no state, so it need not plan over a tail."""
        terms, offer = horizon.terms, horizon.offer
        restated = [(self._places[name], own) for name, own in (offer.restated or {}).items()]
        repriced = all(_only_prices(self.devices[place], own) for place, own in restated)
        if not (self.certain and terms.costs and repriced):
            return self._costs(*self.in_slots(terms), offer, costs=terms.costs)
        if not restated:
            return self._stated_costs(terms.slots.period, offer)
        stated = self._stated_costs(terms.slots.period, replace(offer, restated=None))
        return stated._replace(offered=self._repriced(stated, restated, terms.slots.period))

    def _repriced(
        self,
        stated: PoolCosts,
        restated: list[tuple[int, Mapping[str, SeriesValues]]],
        period: Ints,
    ) -> MeritOrder:
        """What `Offer.apply` would give, from the true costs that are known already."""
        true, offers = stated.true, stated.offered.offers
        factor, markup = np.ones(true.least.shape), np.zeros(true.least.shape)
        changed = np.zeros(len(self.devices), bool)
        for place, fields in restated:
            changed[place], own = True, self.devices[place].stated_offer.series() | {**fields}
            for table, field in ((factor, "cost_factor"), (markup, "markup")):
                if field in own:
                    table[:, place] = own[field].table.take(period, mode="clip")
        rates = self.emission_rates
        added = markup if rates is None else markup + stated.carbon[:, None] * rates
        at_ends = [np.concatenate([true.spread(each)] * 2, -1) for each in (changed, factor, added)]
        ends = np.where(at_ends[0], true.ends * at_ends[1] + at_ends[2], offers.ends)
        base = np.where(changed, true.base * factor + markup * true.least, offers.base)
        return MeritOrder.of(replace(offers, base=base, ends=ends))

    def _stated_costs(self, period: Ints, offer: Offer) -> PoolCosts:
        first, last = int(period[0]), int(period[-1])
        if not (self._ahead and self._ahead[0] == offer and _covers(self._ahead[1], first, last)):
            self._ahead = None  # Its memory is freed before more is taken.
            end = min(max(last + 1, first + PERIODS_AHEAD), self.market.periods)
            tree = ScenarioTree.of(build.chain(self.market, first, end - first, 0), self.market)
            self._ahead = offer, range(first, end), self._costs(self.devices, tree, offer)
        _, known, costs = self._ahead
        chain = last - first + 1 == len(period)
        own = slice(first - known.start, last + 1 - known.start)
        return costs.at(own if chain else period - known.start)

    def _costs(
        self, devices: list[Device], tree: ScenarioTree, offer: Offer, *, costs: bool = True
    ) -> PoolCosts:
        truthful = True

        def offered(device: Device) -> Problem:
            nonlocal truthful
            both = offer.apply(device, tree)
            truthful &= both.problem is both.true_problem
            return both.problem

        # Problems are large, so each is made when it is needed, and not kept.
        true = offers = CostSegments.of(map(offered, devices))
        if not truthful:
            true = CostSegments.of(device.problem(tree) for device in devices)
        carbon = np.zeros(len(tree)) + offer.carbon(tree)
        if not costs:
            offers = replace(offers, ends=np.zeros(offers.ends.shape))
        elif carbon.any() and self.emission_rates is not None:
            rates = np.tile(offers.spread(self.emission_rates), 2)
            offers = replace(offers, ends=offers.ends + carbon[:, None] * rates)
        return PoolCosts(
            true, MeritOrder.of(offers), carbon, SupportRates.of(placed(devices), tree)
        )


def _only_prices(device: Device, fields: Collection[str]) -> bool:
    """Whether it offers all its power, at its true costs times a factor and plus a mark-up."""
    return not (device.support or device.stated_offer.withhold or "withhold" in fields)


def placed(devices: Sequence[Device]) -> list[Placed]:
    return [(device, slice(row, row + 1)) for row, device in enumerate(devices)]


def _covers(periods: range, first: int, last: int) -> bool:
    return first in periods and last in periods


def _pools(
    members: Sequence[Participant],
    buses: Ints,
    meter_of: Ints,
    firsts: Ints,
    strategic: Collection[str],
) -> Iterator[list[int]]:
    """The places of each pool's members."""
    alike, at_bus = defaultdict(list), np.bincount(buses)[buses[firsts[:-1]]]
    for place in np.flatnonzero(at_bus >= LEAST_MEMBERS).tolist():
        member = members[place]
        if isinstance(member, Device) and (side := _side(member)):
            # A strategy that withholds has its whole pool made anew for each auction.
            row, apart = firsts[place], member.name in strategic and at_bus[place] > MOST_REBUILT
            alike[buses[row], meter_of[row], side, _is_certain(member), apart].append(
                (place, member)
            )
    for found in alike.values():
        sizes = np.array([device.withholding().size() for _, device in found])
        fits = sizes <= LARGEST_MEMBER * np.median(sizes[sizes > 0] if sizes.any() else 0)
        if fits.sum() >= LEAST_MEMBERS:
            yield [place for (place, _), fit in zip(found, fits, strict=True) if fit]


def _is_certain(member: Participant) -> bool:
    return not (member.has_forecasts() or member.depends_on_state())


def _side(member: Participant) -> int:
    alone = member.uncertainty or member.keeps_schedule or member.in_control_loop
    return member.pool_side() if isinstance(member, Device) and not alone else 0


def grouped_in_pools(
    members: Sequence[Participant],
    seeds: Sequence[int],
    market: Market,
    buses: Ints,
    meter_of: Ints,
    strategic: Collection[str] = (),
) -> list[Group]:
    """`buses` and `meter_of` are by terminal. A pool is behind one meter, or none.

    The `strategic` agents' offers may change before each auction.
    """
    firsts = np.cumsum([0, *(len(terminals(member)) for member in members)])

    def pool(places: list[int]) -> Pool:
        own, draws = [members[k] for k in places], [seeds[k] for k in places]
        return Pool(market, firsts[places].tolist(), own, draws, certain=_is_certain(own[0]))

    found = list(_pools(members, buses, meter_of, firsts, strategic))
    pooled = {place for places in found for place in places}
    # One agent that is left over, such as the demand, is set up much faster as a pool of its own.
    left = [place for place in range(len(members)) if place not in pooled]
    if found and len(left) == 1 and _side(members[left[0]]) and _is_certain(members[left[0]]):
        return [pool(left), *map(pool, found)]
    return [*grouped(members, seeds, market, without=pooled), *map(pool, found)]
