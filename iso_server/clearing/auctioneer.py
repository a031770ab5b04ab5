"""Holds one auction to its outcome: cleared, proved infeasible, or neither."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from iso_server.clearing import warm_starts
from iso_server.clearing.allowance_search import auction_with_search
from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext, OnRound
from iso_server.clearing.feasibility import infeasibility
from iso_server.clearing.pricing import demand_response
from iso_server.clearing.pricing.price_choice import choose_prices
from iso_server.config import IsoConfig
from iso_server.records import DayAheadStart, Outcome, ProductOutcome, WarmStart
from iso_server.transport.bid_collector import BidCollector
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.market import NO_LIMIT
from protocol.messages import Status, Terms

Held = tuple[Outcome, WarmStart]


class Auctioneer:
    def __init__(self, config: IsoConfig, collector: BidCollector, on_round: OnRound) -> None:
        self._config, self._collector = config, collector
        self._context = AuctionContext(config, collector, on_round)

    def hold(self, terms: Terms, warm: WarmStart | None) -> Held:
        """The agents have written the outcome down by the time this returns."""
        self._context.rounds = 0
        outcome, left = self._attempt(terms, warm)
        if outcome.status != "cleared" and (overloads := self._context.overloads) is not None:
            proved = {"status": "infeasible", "surplus": 0 * outcome.surplus, "products": None}
            outcome = outcome.model_copy(update=proved | {"overloads": overloads})
        elif outcome.status == "infeasible" and self._stores_may_help(terms):
            outcome, left = self._attempt(terms.model_copy(update={"drawdown": True}), warm)
        if outcome.status == "infeasible" and terms.stage == "real-time" and warm:
            outcome, left = self._with_early_stops(terms, warm, outcome) or (outcome, left)
        if terms.stage:
            left = warm_starts.with_day_ahead(terms, outcome, left, warm)
        return outcome.model_copy(update={"span": terms.span}), left

    def _stores_may_help(self, terms: Terms) -> bool:
        """Whether they may be keeping energy for the time after this window."""
        goes_on = terms.slots.period[-1] + (terms.span or 1) < self._config.market.periods
        return bool(terms.forecasts and terms.behaviour == "optimal" and goes_on)

    def _attempt(self, terms: Terms, warm: WarmStart | None) -> Held:
        opening = warm_starts.opening(self._context, terms, warm)
        if not self._config.settings.commitment:
            return self._concluded(*self._clear(opening))
        if terms.stage != "real-time":
            return self._hold_with_units(opening)
        assert warm
        assert warm.day_ahead
        return self._hold_in_real_time(opening, warm.day_ahead)

    def _concluded(self, auction: Auction, status: Status, shortfall: Floats | None) -> Held:
        more: dict[str, Any] = {}
        if status == "cleared":
            self._check_bounded(auction)
            if auction.opening.terms.behaviour != "replay":
                auction, more = choose_prices(auction)
            self._collector.award(cleared=True)
            if step := self._config.settings.probe:
                more |= demand_response.measure(auction, step)
        return self._outcome(auction, status, shortfall, more), warm_starts.after_auction(auction)

    def _hold_in_real_time(self, opening: Opening, day_ahead: DayAheadStart) -> Held:
        from iso_server.clearing.real_time import KeptCommitment

        kept = KeptCommitment(self._context, opening, day_ahead)
        auction, status, shortfall = self._clear(kept.opening)
        if status != "cleared" or kept.sheds_load(auction):
            terms = opening.terms.model_copy(update={"quick_start": True})
            held = self._hold_with_units(replace(opening, terms=terms))
            if held[0].status == "cleared" or status != "cleared":
                return held
            logging.getLogger("gridbid").warning(
                "period %d: the search for quick starts found no schedule, so load may be shed "
                "needlessly; raise --max-rounds",
                terms.slots.period[0],
            )
            kept = KeptCommitment(self._context, opening, day_ahead)
            auction, status, shortfall = self._clear(kept.opening)
        outcome, left = self._concluded(auction, status, shortfall)
        return kept.recorded(outcome), left

    def _with_early_stops(self, terms: Terms, warm: WarmStart, failed: Outcome) -> Held | None:
        """The last resort, where the committed units' minimums may be more than is taken."""
        from iso_server.clearing.real_time import scarcity_price

        only_short = failed.surplus.any() and failed.surplus.max() <= 0
        if not (self._config.settings.commitment and warm.day_ahead) or only_short:
            return None
        if self._context.overloads is not None:
            return None
        allowed = {"quick_start": True, "early_stop": scarcity_price(warm.day_ahead)}
        opening = warm_starts.opening(self._context, terms.model_copy(update=allowed), warm)
        held = self._hold_with_units(opening)
        cleared = held[0].status == "cleared"
        logging.getLogger("gridbid").warning(
            "period %d: the day-ahead commitment cannot balance, %s",
            terms.slots.period[0],
            "so units may stop early"
            if cleared
            else "and no offer of an early stop mends it; agents of older releases make none",
        )
        return held if cleared else None

    def _hold_with_units(self, opening: Opening) -> Held:
        from iso_server.clearing.committing import Committing  # It needs SciPy and HiGHS.

        committing, settings = Committing(self._context, opening), self._config.settings
        if (scheduled := committing.opening()) is None:
            return committing.failure(), committing.warm_start()
        auction = auction_with_search(self._context, scheduled)
        if auction.run(settings.tolerance, settings.max_rounds):
            self._check_bounded(auction)
            auction, more = choose_prices(auction)
            committing.award()
            outcome = self._outcome(auction, "cleared", None, more)
        else:
            self._collector.award(cleared=False)
            outcome = self._outcome(auction, "not_cleared", None, {})
        return committing.priced(outcome), committing.warm_start()

    def _clear(self, opening: Opening) -> tuple[Auction, Status, Floats | None]:
        """An auction that fails has had its award, and one that clears has not."""
        settings = self._config.settings
        # A replay only asks what the policies do, so its first bids stand.
        tolerance = np.inf if opening.terms.behaviour == "replay" else settings.tolerance
        auction = auction_with_search(self._context, opening)
        if auction.run(tolerance, settings.max_rounds, patient=False):
            return auction, "cleared", None
        self._collector.award(cleared=False)
        if self._context.overloads is not None:
            return auction, "infeasible", None
        if (shortfall := infeasibility.shortfall(auction)) is not None:
            return auction, "infeasible", shortfall
        if auction.stalled:
            auction = auction_with_search(self._context, opening)
            if auction.run(tolerance, settings.max_rounds):
                return auction, "cleared", None
            self._collector.award(cleared=False)
        return auction, "not_cleared", None

    def _check_bounded(self, auction: Auction) -> None:
        roster = self._config.roster
        traded = np.abs(auction.bids.quantity[: len(roster)]).max(axis=1)
        if unbounded := [roster[row].name for row in np.flatnonzero(traded > NO_LIMIT / 2)]:
            raise InputError(
                f"the welfare has no bound, since {listing(unbounded)} could trade without limit "
                "at a profit; replace inf with a limit"
            )

    def _outcome(
        self, auction: Auction, status: Status, shortfall: Floats | None, more: dict[str, Any]
    ) -> Outcome:
        terms, agents, network = auction.opening.terms, len(self._context.bus), self._config.network
        kept = terms.binds if status == "cleared" else len(terms.slots)
        links, buses = len(network.controlled) if network else 0, self._context.buses
        first_link = agents * (1 + len(terms.products or ()))
        consumers = demand_response.consumers(auction)
        norms = np.sqrt(np.array(auction.squares)[:, consumers].sum(axis=1))
        return Outcome(
            status=status,
            path=terms.path,
            slots=terms.slots.head(kept) if kept else None,
            prices=auction.prices[:buses, :kept],
            power=auction.bids.quantity[:agents, :kept],
            link_flows=-auction.bids.quantity[first_link : first_link + links, :kept],
            surplus=(auction.residuals.surplus if shortfall is None else shortfall)[:buses, :kept],
            rounds=self._context.rounds,
            trace=np.insert(np.array(auction.trace), 2, norms, axis=1),
            absent=[],
            products=_products(auction, kept, shortfall),
            **more,
        )


def _products(auction: Auction, kept: int, shortfall: Floats | None) -> ProductOutcome | None:
    if (needs := auction.requirements) is None:
        return None
    agents, buses, count = len(auction.context.bus), auction.context.buses, needs.reserves
    offers = np.flatnonzero(auction.bids.slope[agents : agents * (1 + count), 0] > 0)
    shortage = auction.shortage() if shortfall is None else -shortfall[buses:]
    price, allowances, excess = warm_starts.allowance_price(auction), None, None
    if price is not None:
        weight = auction.opening.terms.slots.weight
        bought = -auction.bids.quantity[agents * (1 + count) :][:agents] @ weight
        allowances, excess = bought * auction.product_units[-1], float(shortage[-1] @ weight)
    return ProductOutcome(
        prices=auction.prices[buses : buses + count, :kept],
        shortage=shortage[:count, :kept],
        offers=offers,
        held=auction.bids.quantity[agents + offers, :kept],
        allowance_price=price,
        allowances=allowances,
        excess_emissions=excess,
    )
