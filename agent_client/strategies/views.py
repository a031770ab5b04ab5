"""What a strategy is shown: its own agents before an auction, and their awards after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from agent_client.bidding.groups import grouped
from agent_client.devices import Device, Participant
from agent_client.devices.fleet import Fleet
from agent_client.devices.offer_tables import OfferTable
from agent_client.model.scenario_tree import ScenarioTree
from protocol.arrays import Floats, Ints
from protocol.clock import DAY_MINUTES, later
from protocol.market import NO_LIMIT, Market
from protocol.messages import Terms
from protocol.slots import chain

_STREAM = 0x5712A7  # Sets a strategy's draws apart from those of its agents' chains and outages.
OFFER_FIELDS = tuple(OfferTable.model_fields)


def offer_fields(agent: Participant) -> tuple[str, ...]:
    """Those that its kind takes, or in a fleet, that any of its batches takes."""
    taken = {name for part in agent.parts() for name in part.offer_fields}
    return tuple(name for name in OFFER_FIELDS if name in taken)


class _Outlook:
    """An agent's limit and cost in each step of a tree, which is built only if it is needed."""

    def __init__(self, agent: Participant, tree: Callable[[], ScenarioTree]) -> None:
        self.agent, self._tree = agent, tree

    def _by_step(self, values: Floats) -> Floats:
        """Expected values, where a step has several nodes."""
        tree = self._tree()
        return np.bincount(tree.period - tree.period[0], tree.probability * values).astype(float)

    @cached_property
    def available(self) -> Floats | None:
        agent, tree, found = self.agent, self._tree(), []
        counts = [batch.count for batch in agent.batches] if isinstance(agent, Fleet) else [1]
        for part, count in zip(agent.parts(), counts, strict=False):
            if limits := part.power_limits():
                found.append(np.broadcast_to(tree.values(limits[1]), (count, len(tree))).sum(0))
        if not found or (total := np.sum(found, axis=0)).max() >= NO_LIMIT:
            return None
        return self._by_step(total)

    @cached_property
    def cost(self) -> Floats | None:
        if not (isinstance(self.agent, Device) and self.agent.has_offer_curve):
            return None
        problem = self.agent.problem(self._tree())
        stage = problem.stages[0]
        if not problem.power_is_state:
            return self._by_step(stage["down_cost"])
        begins, slopes, _ = problem.segments().T
        curve = slopes[np.searchsorted(begins[1:], stage["low"], "right")]
        return self._by_step(stage["linear"] + 2 * stage["quadratic"] * stage["low"] + curve)


class OwnAgent:
    """One of the owner's agents. Arrays have an entry for each step of the auction."""

    def __init__(self, outlook: _Outlook, steps: slice) -> None:
        self._outlook, self._steps = outlook, steps
        self.kind, self.bus = outlook.agent.label(), outlook.agent.bus

    @property
    def offer_fields(self) -> tuple[str, ...]:
        return offer_fields(self._outlook.agent)

    @property
    def available(self) -> Floats | None:
        """The power that `withhold` is a share of. None if it has no such limit."""
        return None if (found := self._outlook.available) is None else found[self._steps].copy()

    @property
    def cost(self) -> Floats | None:
        """The true marginal cost at its least power, without carbon. None without a cost curve."""
        return None if (found := self._outlook.cost) is None else found[self._steps].copy()


class Holdings:
    """An owner's agents, and no others."""

    def __init__(self, market: Market, agents: Sequence[Participant], seeds: Sequence[int]) -> None:
        self.market, self.seed, self._names = market, seeds[0], [agent.name for agent in agents]
        self._groups = grouped(agents, seeds, market)
        whole = cache(lambda: ScenarioTree.of(chain(market, 0, market.periods, 0), market))
        # What is certain is worked out once for the whole run, and not in each window.
        self._certain = {
            agent.name: _Outlook(agent, whole)
            for agent in agents
            if not any(p.has_forecasts() or p.depends_on_state() for p in agent.parts())
        }

    def seen(self, terms: Terms) -> dict[str, OwnAgent]:
        window, found = slice(terms.slots.period[0], terms.slots.period[-1] + 1), {}
        if not terms.span:
            found = {name: OwnAgent(outlook, window) for name, outlook in self._certain.items()}
        for group in self._groups if len(found) < len(self._names) else ():
            tree = cache(partial(group.tree, terms.model_copy(update={"tail": 0})))
            for agent in (agent for agent in group.seen(terms) if agent.name not in found):
                found[agent.name] = OwnAgent(_Outlook(agent, tree), slice(None))
        return {name: found[name] for name in self._names}


def stage_of(terms: Terms) -> str | None:
    """To a strategy, a zonal auction and its redispatch are one auction of the mode's own stage."""
    if terms.zonal or terms.redispatch:
        return None if terms.day_ahead is None else "real-time"
    return terms.stage


class Auction:
    """The auction that is about to be held."""

    def __init__(self, terms: Terms, holdings: Holdings) -> None:
        self._terms, self._holdings, self._market = terms, holdings, holdings.market
        self.stage, self.path = stage_of(terms), terms.path
        self.hours = float(terms.slots.hours[0])

    @property
    def periods(self) -> Ints:
        """The period in which each step begins."""
        period = self._terms.slots.period
        return np.arange(period[0], period[-1] + 1, self._terms.span or 1)

    @property
    def hour_of_day(self) -> float:
        market = self._market
        minutes = int(self._terms.slots.period[0]) * market.step_minutes
        if market.start:
            now = later(market.start, market.timezone, minutes)
            minutes = 60 * now.hour + now.minute + now.second / 60
        return minutes % DAY_MINUTES / 60

    @property
    def state(self) -> str | None:
        """Of the public chain."""
        law = self._market.uncertainty
        return law.states[self._terms.slots.state[0]] if law else None

    @cached_property
    def rng(self) -> np.random.Generator:
        """An auction that is held again gets the same draws."""
        step = self._terms.step - bool(self._terms.redispatch)
        return np.random.default_rng([self._holdings.seed, _STREAM, self.path or 0, step])

    @cached_property
    def agents(self) -> dict[str, OwnAgent]:
        return self._holdings.seen(self._terms)


@dataclass(frozen=True)
class Award:
    """What an auction committed. Arrays have an entry for each step that binds."""

    stage: str | None
    periods: Ints
    prices: dict[str, Floats]  # By agent, and by each further terminal of a converter.
    power: dict[str, Floats]
    states: dict[str, dict[str, Floats]]  # By agent and quantity, as in states.csv.
    profits: dict[str, float]  # By agent: the true surplus that this auction adds.

    @property
    def profit(self) -> float:
        return sum(self.profits.values())
