"""Holds one auction to its outcome: cleared, proved infeasible, or neither."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from iso_server.clearing import warm_starts
from iso_server.clearing.allowance_search import auction_with_search
from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext, OnRound
from iso_server.clearing.feasibility import infeasibility
from iso_server.clearing.feasibility.infeasibility import Shortfall
from iso_server.clearing.price_limits import are_held
from iso_server.clearing.pricing import demand_response, flexibility
from iso_server.clearing.pricing.price_choice import choose_prices
from iso_server.clearing.schedule_search import RevisedError, ScheduleSearch
from iso_server.clearing.turns.scheduling import Scheduling
from iso_server.config import IsoConfig
from iso_server.network.balance import BalanceSolver
from iso_server.network.grid_model import GridModel
from iso_server.records import AcOutcome, GridLimits, Outcome, ProductOutcome, WarmStart
from iso_server.transport.bid_collector import BidCollector
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.market import NO_LIMIT
from protocol.messages import Status, Terms

if TYPE_CHECKING:
    from iso_server.clearing.committing import Committing

Held = tuple[Outcome, WarmStart]


class Auctioneer:
    """A stage may override any public method."""

    def __init__(self, config: IsoConfig, collector: BidCollector, on_round: OnRound) -> None:
        self._config, self._collector = config, collector
        self.context = AuctionContext(config, collector, on_round)
        # An outcome keeps only the binding slots, and this is shown them all.
        self.on_cleared: Callable[[Auction], None] = lambda _: None
        self._search: ScheduleSearch | None = None

    def hold(self, terms: Terms, warm: WarmStart | None) -> Held:
        """The agents have written the outcome down by the time this returns."""
        self.context.rounds = 0
        attempt = partial(self.attempt, warm=warm)
        outcome, left = self.with_reviews(attempt, self.opening(terms, warm))
        if outcome.status != "cleared" and (overloads := self.context.overloads) is not None:
            proved = {"status": "infeasible", "surplus": 0 * outcome.surplus, "products": None}
            return outcome.model_copy(update=proved | {"overloads": overloads}), left
        if outcome.status == "infeasible" and self._stores_may_help(terms):
            drawdown = terms.model_copy(update={"drawdown": True})
            return self.with_reviews(attempt, self.opening(drawdown, warm))
        return outcome, left

    def with_reviews(self, attempt: Callable[[Opening], Held], opening: Opening) -> Held:
        """Makes the attempt once, or with controllers, for each revision of their schedules."""
        self._search = search = ScheduleSearch(self.context, opening)
        while True:
            try:
                outcome, left = attempt(opening)
                if outcome.cleared or not search.goes_on_after(outcome.surplus):
                    break
            except RevisedError:
                pass
            opening = search.revised(opening)
        if controllers := search.outcome(search.revision):
            outcome = outcome.model_copy(update={"controllers": controllers})
        return outcome, left

    def _before_award(self, auction: Auction, paid: Floats) -> None:
        if self._search:
            self._search.before_award(auction, paid)

    def _stores_may_help(self, terms: Terms) -> bool:
        """Whether they may be keeping energy for the time after this window."""
        goes_on = terms.slots.period[-1] + (terms.span or 1) < self._config.market.periods
        return bool(terms.forecasts and terms.behaviour == "optimal" and goes_on)

    def opening(self, terms: Terms, warm: WarmStart | None) -> Opening:
        return warm_starts.opening(self.context, terms, warm)

    def attempt(self, opening: Opening, warm: WarmStart | None) -> Held:
        if self._config.settings.commitment:
            return self.commit_and_clear(opening)
        auction, status, shortfall = self.clear(opening)
        if status == "cleared" and self._collector.turn_takers:
            return self._scheduled(auction)
        return self.concluded(auction, status, shortfall)

    def _scheduled(self, relaxed: Auction) -> Held:
        self._check_bounded(relaxed)
        auction, cleared = Scheduling(relaxed).run()
        if cleared:
            return self.concluded(auction, "cleared", None)
        auction.award(cleared=False)
        outcome = self._outcome(auction, "not_cleared", None, {"unscheduled": True})
        return outcome, warm_starts.after_auction(auction)

    def concluded(self, auction: Auction, status: Status, shortfall: Shortfall | None) -> Held:
        more: dict[str, Any] = {}
        if status == "cleared":
            self._check_bounded(auction)
            if auction.opening.terms.behaviour != "replay":
                auction, more = choose_prices(auction)
            self._before_award(auction, auction.prices)
            auction.award(cleared=True)
            if step := self._config.settings.probe:
                more |= demand_response.measure(auction, step)
            more |= self._trials(auction)
        return self._outcome(auction, status, shortfall, more), warm_starts.after_auction(auction)

    def _trials(self, auction: Auction) -> dict[str, Any]:
        trials = None if auction.opening.terms.step else self._config.trials
        return {"trials": flexibility.measure(auction, trials)} if trials else {}

    def commit(self, opening: Opening, tangent: GridModel | None = None) -> "Committing":
        from iso_server.clearing.committing import Committing  # It needs SciPy and HiGHS.

        return Committing(self.context, opening, tangent)

    def commit_and_clear(self, opening: Opening) -> Held:
        from iso_server.clearing.committed_dispatch import dispatched

        committing, auction, cleared = dispatched(self.context, partial(self.commit, opening))
        if auction is None:
            return committing.failure(), committing.warm_start()
        if cleared:
            self._check_bounded(auction)
            auction, more = choose_prices(auction)
            self._before_award(auction, committing.paid_prices(auction))
            committing.award(auction)
            outcome = self._outcome(auction, "cleared", None, more | self._trials(auction))
        else:
            auction.award(cleared=False)
            outcome = self._outcome(auction, "not_cleared", None, {})
        return committing.priced(outcome), committing.warm_start()

    def clear(self, opening: Opening) -> tuple[Auction, Status, Shortfall | None]:
        """An auction that fails has had its award, and one that clears has not."""
        settings = self._config.settings
        # A replay only asks what the policies do, so its first bids stand.
        tolerance = np.inf if opening.terms.behaviour == "replay" else settings.tolerance
        auction = auction_with_search(self.context, opening)
        if auction.run(tolerance, settings.max_rounds, patient=False):
            return auction, "cleared", None
        auction.award(cleared=False)
        if self.context.overloads is not None:
            return auction, "infeasible", None
        if (shortfall := infeasibility.shortfall(auction)) is not None:
            return auction, "infeasible", shortfall
        if auction.stalled:
            auction = auction_with_search(self.context, opening)
            if auction.run(tolerance, settings.max_rounds):
                return auction, "cleared", None
            auction.award(cleared=False)
        return auction, "not_cleared", None

    def _check_bounded(self, auction: Auction) -> None:
        traded = np.abs(auction.bids.quantity[auction.bid_rows.energy]).max(axis=1)
        rows = self._collector.bidders.leaders[traded > NO_LIMIT / 2]
        if unbounded := [self._config.roster[row].name for row in rows]:
            raise InputError(
                f"the welfare has no bound, since {listing(unbounded)} could trade without limit "
                "at a profit; replace inf with a limit"
            )

    def _of_grid(self, auction: Auction, kept: int) -> dict[str, Any]:
        solver, network = auction.balance_solver.of_energy(), self._config.network
        found: dict[str, Any] = {} if solver.losses is None else {"losses": solver.losses[:, :kept]}
        if self.context.is_ac:
            found["ac"] = ac_outcome(solver.grid, solver, kept)
        if network and (network.contingencies or network.interfaces):
            slot, keys, duals = solver.shadow_prices()
            noise = self._config.settings.tolerance * auction.scale
            own = (slot < kept) & (np.abs(duals) > noise)
            priced = slot[own], keys[own], np.abs(duals[own])
            found["shadow_prices"] = GridLimits.of(solver.grid, *priced)
        return found

    def _outcome(
        self, auction: Auction, status: Status, proved: Shortfall | None, more: dict[str, Any]
    ) -> Outcome:
        terms = auction.opening.terms
        if status == "cleared":
            self.on_cleared(auction)
        kept = terms.binds if status == "cleared" else len(terms.slots)
        links, buses = len(self.context.grid.links), self.context.buses
        first_link = auction.bid_rows.count
        consumers = demand_response.consumers(auction)
        norms = np.sqrt(np.array(auction.squares)[:, consumers].sum(axis=1))
        prices, cut = auction.prices[:buses, :kept], None
        if status == "cleared" and self.context.rules.limits_prices:
            rules, cut = self.context.rules, auction.cut()
            if are_held(prices, rules, self._config.settings.tolerance, auction.scale):
                more = more | {"held_prices": True}
            prices = rules.limited(prices)
        shortfall, insecure = proved or (None, None)
        more = more | (self._of_grid(auction, kept) if status == "cleared" else {})
        return Outcome(
            status=status,
            insecure=insecure,
            path=terms.path,
            slots=terms.slots.head(kept) if kept else None,
            prices=prices,
            power=auction.power,
            link_flows=-auction.bids.quantity[first_link : first_link + links, :kept],
            surplus=(auction.residuals.surplus if shortfall is None else shortfall)[:buses, :kept],
            rounds=self.context.rounds,
            trace=np.insert(np.array(auction.trace), 2, norms, axis=1),
            absent=[],
            cut=cut.power[:, :kept] if cut and cut.power[:, :kept].any() else None,
            asks=auction.asks,
            products=_products(auction, kept, shortfall),
            **more,
        )


def ac_outcome(grid: GridModel, solver: BalanceSolver | None, kept: int) -> AcOutcome:
    """The voltages of `grid`, and the parts of the prices that `solver` found, if any did."""
    from iso_server.network.ac.balance import AcBalance  # It needs SciPy.
    from iso_server.network.ac.grid import AcGrid

    assert isinstance(grid, AcGrid)
    if not isinstance(solver, AcBalance):
        solver = AcBalance(grid, np.zeros(0, np.int64), elastic=False)
    voltage, parts = grid.voltage[:kept].T, solver.price_parts()
    return AcOutcome(
        voltages=np.abs(voltage),
        angles=np.angle(voltage),
        reactive_prices=parts.reactive[:kept].T,
        loss_factors=parts.loss_factors[:kept].T,
        voltage_prices=parts.voltage[:kept].T,
    )


def _products(auction: Auction, kept: int, shortfall: Floats | None) -> ProductOutcome | None:
    if (needs := auction.requirements) is None:
        return None
    rows, bids, own = auction.price_rows, auction.bid_rows, needs.rows
    offers = np.flatnonzero(auction.bids.slope[bids.reserves, 0] > 0)
    shortage = auction.shortage() if shortfall is None else -shortfall[rows.products]
    price, allowances, excess = warm_starts.allowance_price(auction), None, None
    if price is not None:
        weight = auction.opening.terms.slots.weight
        bought = -auction.bids.quantity[bids.allowance] @ weight
        allowances = bought * auction.product_units[own.allowance, 0]
        excess = float(shortage[own.allowance].ravel() @ weight)
    return ProductOutcome(
        prices=auction.prices[rows.reserves, :kept],
        shortage=shortage[own.reserves, :kept],
        offers=offers,
        held=auction.bids.quantity[bids.reserves][offers, :kept],
        allowance_price=price,
        allowances=allowances,
        excess_emissions=excess,
    )
