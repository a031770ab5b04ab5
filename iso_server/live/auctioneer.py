"""Holds one live auction, which has a balanced result by its gate whatever its members do."""

import logging
import time
from collections import Counter
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from iso_server.bids import Bids
from iso_server.clearing.admm.price_update import LEAST_SCALE
from iso_server.clearing.admm.residuals import Residuals
from iso_server.clearing.allowance_search import auction_with_search
from iso_server.clearing.auction import TRACED_PRICES, Auction, Opening
from iso_server.clearing.auctioneer import Auctioneer, Held, ac_outcome
from iso_server.clearing.context import OnRound
from iso_server.clearing.price_limits import sides
from iso_server.clearing.schedule_search import RevisedError, ScheduleSearch
from iso_server.commitment.rounds import CostBounds
from iso_server.config import Admission, IsoConfig
from iso_server.live.balancing import Room, balanced
from iso_server.live.kept_plans import LiveCollector, Plans
from iso_server.live.transport import GateClosedError, LateError, LiveTransport
from iso_server.network.balance import BalanceSolver
from iso_server.records import GateClosure, Outcome, WarmStart
from protocol.arrays import Flags, Floats
from protocol.errors import InputError
from protocol.messages import Terms

log = logging.getLogger("gridbid")


class _Round(NamedTuple):
    bids: Bids
    prices: Floats
    scale: float
    residuals: Residuals
    number: int
    solver: BalanceSolver  # As it was then, for the parts of its prices.


@dataclass
class _Attempt:
    """The rounds that were held with one set of bidders."""

    auction: Auction
    bidding: Flags  # By agent.
    best: _Round | None = None
    distance: float = np.inf  # The larger of that round's residuals.
    converged: bool = False
    firm: Flags | bool = False  # By agent.
    seen: list[Floats] = field(default_factory=list)  # The least and the most, in the first slot.

    @property
    def revision(self) -> int | None:
        return self.auction.opening.terms.revision

    def note_round(self) -> None:
        auction = self.auction
        if self.converged or auction.probes:
            return
        first, residuals = auction.bids.quantity[: len(self.bidding), 0], auction.residuals
        low, high = self.seen or (first, first)
        self.seen = [np.minimum(low, first), np.maximum(high, first)]
        if (distance := max(residuals.imbalance, residuals.gap)) <= self.distance:
            self.distance = distance
            self.keep_latest()

    def keep_latest(self) -> None:
        auction = self.auction
        latest = auction.bids, auction.prices.copy(), auction.scale, auction.residuals
        self.best = _Round(*latest, len(auction.trace), copy(auction.balance_solver.of_energy()))


class _Result(NamedTuple):
    outcome: Outcome
    warm: WarmStart
    power: Floats  # By agent and slot, before any cut.
    bid: Flags  # By agent, whether its own bid was taken.
    facts: dict[str, Any]  # Fields of its `GateClosure`.
    revision: int | None = None  # Of the controllers' schedules.


class LiveAuctioneer(Auctioneer):
    def __init__(
        self, config: IsoConfig, collector: LiveCollector, on_round: OnRound, hosts: LiveTransport
    ) -> None:
        def note(number: int, state: Residuals | CostBounds, prices: Floats | None) -> None:
            self._attempts[-1].note_round()
            self._attempts[-1].firm = collector.firm
            on_round(number, state, prices)

        super().__init__(config, collector, note)
        self._live, self._hosts, self._attempts = collector, hosts, list[_Attempt]()

    def _agents(self, keys: frozenset[str]) -> Flags:
        return np.array([agent.key in keys for agent in self._config.roster])

    def hold(self, terms: Terms, warm: WarmStart | None) -> Held:
        """The transport's gate must be open. No agent has its award when this returns."""
        self.context.rounds, hosts = 0, self._hosts
        asked, present = self._agents(hosts.bidding), self._agents(hosts.members)
        opening = self.opening(terms, warm)
        plans = Plans.carried(warm.plans if warm else None, terms, present)
        self._search = search = ScheduleSearch(self.context, opening)
        result = self._cleared(opening, plans, search)
        result = result or self._closed_early(opening, plans, search.best_revision)
        self._attempts = []
        kept = plans.renewed(terms, result.power, result.bid, asked)
        late = self._agents(hosts.late) & ~result.bid & (kept.since >= 0)
        assert terms.gate is not None
        closure = GateClosure(
            delay=time.time() - terms.gate,
            late=np.flatnonzero(late),
            terms=terms.model_copy(update={"revision": result.revision}),
            tail_prices=opening.tail_prices,
            emissions_price=opening.emissions_price,
            uncut=None if result.facts["cut_share"] is None else result.power[:, 0],
            **result.facts,
        )
        controllers = search.outcome(result.revision or 0) if result.bid.any() else None
        outcome = result.outcome.model_copy(update={"closure": closure, "controllers": controllers})
        return outcome, result.warm.model_copy(update={"plans": kept})

    def _cleared(self, opening: Opening, plans: Plans, search: ScheduleSearch) -> _Result | None:
        """The usual auction, which starts over whenever a member is late. None if it cannot end."""
        settings, finished = self._config.settings, list[Auction]()
        limits = settings.tolerance, settings.max_rounds
        self.on_cleared = finished.append
        while self._hosts.bidding:
            bidding = self._agents(self._hosts.bidding)
            self._live.kept = np.flatnonzero(~bidding), plans.power[~bidding]
            auction = auction_with_search(self.context, search.revised(opening))
            attempt = _Attempt(auction, bidding)
            self._attempts.append(attempt)
            try:
                if not auction.run(*limits, patient=False):
                    if search.goes_on_after(auction.residuals.surplus):
                        continue
                    if not (auction.stalled and auction.iterate(*limits)):
                        return None
                attempt.converged, attempt.distance = True, 0.0
                attempt.keep_latest()
                outcome, warm = self.concluded(auction, "cleared", None)
            except RevisedError:
                attempt.keep_latest()
            except LateError:
                if attempt.converged:
                    return None
            except GateClosedError:
                return None
            except InputError as error:  # Members' bids must not end the market.
                log.warning("period %d keeps its plans: %s", opening.terms.step, error)
                self._attempts = []
                return None
            else:
                return self._converged(finished[0], outcome, warm, bidding)
        return None

    def _converged(self, final: Auction, outcome: Outcome, warm: WarmStart, bid: Flags) -> _Result:
        share, residuals = final.cut_shares(), final.residuals
        facts = {
            "result": "converged",
            "imbalance": residuals.imbalance,
            "gap": residuals.gap,
            "moved": 0.0,
            "prices": final.prices,
            "scale": final.scale,
            "cut_share": share[:, 0] if share is not None and share[:, 0].any() else None,
        }
        return _Result(
            outcome, warm, final.bids.quantity[: len(bid)], bid, facts, final.opening.terms.revision
        )

    def _closed_early(self, opening: Opening, plans: Plans, wanted: int | None) -> _Result:
        """The round that was nearest to clearing, or with no round the last plans, balanced.

        If several revisions of the controllers' schedules cleared, it is the one that is `wanted`.
        """
        context, terms, agents = self.context, opening.terms, len(plans.power)
        links, first = len(context.grid.links), terms.slots.head(1)
        attempt = min(
            reversed(self._attempts),
            key=lambda each: (each.distance, (each.revision or 0) != wanted),
            default=None,
        )
        facts: dict[str, Any] = {"result": "kept plans"}
        prices, scale, trace = opening.prices, opening.scale, np.zeros((0, 3 + TRACED_PRICES))
        power, flows, bid = plans.power.copy(), np.zeros(links), np.zeros(agents, bool)
        room = Room(*[plans.power[:, 0]] * len(Room._fields))
        best = attempt.best if attempt else None
        if attempt and best:
            prices, scale, bid = best.prices, best.scale, attempt.bidding
            power, flows = (
                best.bids.quantity[:agents].copy(),
                -best.bids.quantity[agents:][:links, 0],
            )
            movable = (plans.until > first.period[0]) & np.logical_not(attempt.firm)
            plan = np.where(movable, plans.power[:, 0], power[:, 0])
            reach = np.where(_terminals(self._config.roster), power[:, 0], [*attempt.seen, plan])
            room = Room(power[:, 0].copy(), best.bids.slope[:agents, 0] * scale, *reach)
            trace = np.insert(np.array(attempt.auction.trace[: best.number]), 2, 0.0, axis=1)
            facts["result"] = "converged" if attempt.converged else "best round"
            facts |= {"imbalance": best.residuals.imbalance, "gap": best.residuals.gap}
        found = balanced(context.grid.during(first.period), context.bus, room, flows)
        power[:, 0], prices, share = found.power, context.rules.limited(prices), found.cut_share
        traded = sides(power[:, :1], context.bus, context.buses)[..., 0]
        cut = share * np.where(share > 0, *traded)
        noise = self._config.settings.tolerance * traded.sum()
        if np.abs(cut).sum() <= noise:  # It is only what the last plans' tolerance left over.
            if not self._live.reviewers:  # A controller's award must stay exact.
                power[:, :1] = self._live.delivered(power[:, :1], share[:, None])
            share = 0 * share
        outcome = Outcome(
            status="cleared",
            path=terms.path,
            slots=first,
            prices=prices[:, :1],
            power=self._live.delivered(power[:, :1], share[:, None]),
            link_flows=found.link_flows,
            surplus=found.surplus,
            losses=None if context.is_ac else found.losses,
            ac=ac_outcome(found.grid, best.solver if best else None, 1) if context.is_ac else None,
            rounds=context.rounds,
            trace=trace,
            absent=[],
            cut=cut if share.any() else None,
        )
        moved = float(np.abs(found.power - room.power).sum())
        facts |= {"moved": moved, "prices": prices, "scale": scale}
        facts["cut_share"] = share if share.any() else None
        revision = attempt.revision if attempt and best else None
        return _Result(outcome, _next_start(opening, prices, scale), power, bid, facts, revision)


def _terminals(roster: list[Admission]) -> Flags:
    """The rows of agents on several buses. They keep their bids, since no row can move alone."""
    agents = [(each.key, each.name.removesuffix(f" -> {each.bus}")) for each in roster]
    counts = Counter(agents)
    return np.array([counts[agent] > 1 for agent in agents])


def _next_start(opening: Opening, prices: Floats, scale: float) -> WarmStart:
    """The next auction goes on from these prices, so slow markets converge over several periods."""
    weight, peak = opening.terms.slots.weight, max(scale, opening.peak_scale)
    return WarmStart(
        prices=prices,
        mean_prices=prices @ weight / weight.sum(),
        scale=max(scale, LEAST_SCALE * peak),
        peak_scale=peak,
        size_limit=opening.size_limit,
        emissions_price=opening.emissions_price,
    )
