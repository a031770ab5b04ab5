"""An auction with on/off units: unit commitment comes first, and then economic dispatch."""

import math
from dataclasses import replace

import numpy as np

from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext
from iso_server.clearing.feasibility import insecurity
from iso_server.clearing.limit_blocks import BlocksWithLimits
from iso_server.commitment.constraints import CommitmentProblem
from iso_server.commitment.rounds import Rounds
from iso_server.commitment.unit_commitment import UnitCommitment
from iso_server.network.grid_model import GridModel
from iso_server.products import Requirements
from iso_server.records import NO_COST, CommitmentOutcome, Outcome, ProductOutcome, WarmStart
from protocol.arrays import Floats


class Committing:
    """Runs the unit commitment when it is made, and then joins its result to the dispatch."""

    looks_past_window = False  # Whether units value the time after it, even with no priced tail.

    def __init__(
        self, context: AuctionContext, opening: Opening, tangent: GridModel | None = None
    ) -> None:
        """With losses, the search is on this `tangent` of the grid, or else finds its own."""
        self._context, self._opening, terms = context, opening, opening.terms
        self._settings = context.config.settings
        weight, has_tail = terms.slots.weight, terms.tail > 0 or self.looks_past_window
        none = Requirements([], np.zeros((0, len(weight))), np.zeros((0, 1)))
        needs = opening.requirements or none
        self._blocks = BlocksWithLimits(
            context, terms, opening.tail_prices, opening.emissions_price
        )
        grid = tangent or context.grid_for(terms)
        problem = CommitmentProblem(
            self._blocks.bus, grid, weight, needs, has_tail, opening.earlier
        )
        self._rows = problem.price_rows
        self._rounds = Rounds(self._blocks, self._settings.max_rounds, context.count_round)
        search = UnitCommitment(self._rounds, problem, self._settings)
        prices = opening.prices if opening.warm else None
        found = search.run(opening.scale, prices, find_tangent=grid.has_losses and not tangent)
        self.bounds, self._local_bound = self._rounds.bounds, found.local_bound
        # Whether the search itself fell short of the gap, which a better tangent would not mend.
        self.ran_out = self.bounds.gap > self._settings.wanted_gap + self._settings.tolerance
        hull, energy = found.hull_prices.copy(), self._rows.energy
        hull[energy] = context.rules.limited(hull[energy])
        schedule = found.schedule and self._blocks.of_agents(found.schedule)
        self._found = replace(found, hull_prices=hull, schedule=schedule)

    def opening(self) -> Opening | None:
        """The opening of the dispatch auction, or None if no commitment was found."""
        found = self._found
        if found.prices is None:
            return None
        scheduled = replace(self._opening, schedule=found.schedule, size_limit=None)
        return replace(scheduled, prices=found.prices, scale=found.scale)

    def count_losses(self, auction: Auction) -> None:
        """Raise the cost from the search's to at least that of this dispatch, with its true losses.

        Under one commitment the cost is convex in the injections, and the auction's prices are its
        slopes. So the dispatch costs at most the schedule's cost, plus the difference so priced.
        """
        planned, buses = self._found.injection, self._context.buses
        assert planned is not None
        added = auction.balance_solver.total(auction.bids.quantity)[:buses] - planned
        extra = (auction.prices[:buses] * added).sum(axis=0) @ self._opening.terms.slots.weight
        cost = self.bounds.cost - self._found.missed_losses + float(extra)
        self.bounds = replace(self.bounds, cost=cost, bound=min(self.bounds.bound, cost))

    def share_bound(self, other: "Committing") -> None:
        """Give both searches of one auction the better of their bounds."""
        weaker, better = sorted((self, other), key=lambda each: each.bounds.bound)
        bound = min(better.bounds.bound, weaker.bounds.cost)
        weaker.bounds, weaker._local_bound = (
            replace(weaker.bounds, bound=bound),
            better._local_bound,
        )

    def paid_prices(self, auction: Auction) -> Floats:
        by_hull = self._settings.paid_rule == "convex-hull"
        return self._found.hull_prices if by_hull else auction.prices

    def award(self, auction: Auction) -> None:
        prices = self._found.hull_prices
        products = self._blocks.product_prices(prices)
        cut = auction.cut_shares()
        self._context.collector.award_blocks(prices, products, self._settings.paid_rule, cut)
        power = auction.bids.quantity[auction.bid_rows.energy, : self._opening.terms.binds]
        auction.power = self._context.collector.delivered(power, cut)

    def _record(self, other: Floats | None = None) -> CommitmentOutcome:
        """`other` is the prices of the rule that is not paid."""
        found, bounds, binds = self._found, self.bounds, self._opening.terms.binds
        schedule, rows = found.schedule, self._rows
        trace = [*self._rounds.trace[1:], (bounds.cost, bounds.bound)]
        return CommitmentOutcome(
            units=np.flatnonzero(schedule.units) if schedule else np.zeros(0, np.int64),
            on=schedule.on[schedule.units, :binds] if schedule else np.zeros(0, np.uint8),
            cost=_finite(bounds.cost),
            bound=_finite(bounds.bound),
            gap=_finite(bounds.gap),
            hull_bound=_finite(found.hull_bound),
            hull_gap=found.hull_gap,
            nodes=found.nodes,
            trace=np.clip(trace, -NO_COST, NO_COST),
            other_prices=np.zeros(0) if other is None else other[rows.energy_and_reserves, :binds],
            other_allowance_price=None if other is None else rows.allowance_price(other),
            local_bound=self._local_bound or None,
        )

    def priced(self, outcome: Outcome) -> Outcome:
        """The dispatch auction's outcome, with the commitment and the prices that are paid."""
        if outcome.status != "cleared":
            return outcome.model_copy(update={"commitment": self._record()})
        return self._paid(outcome)

    def _paid(self, outcome: Outcome) -> Outcome:
        rows, binds, hull = self._rows, self._opening.terms.binds, self._found.hull_prices
        if self._settings.pricing != "convex-hull":
            return outcome.model_copy(update={"commitment": self._record(hull)})
        if products := outcome.products:
            reserves, price = hull[rows.reserves, :binds].ravel(), rows.allowance_price(hull)
            products = products.model_copy(update={"prices": reserves, "allowance_price": price})
        changes = {
            "prices": hull[rows.energy, :binds].ravel(),
            "products": products,
            "not_unique": None,
            "commitment": self._record(outcome.all_prices),
        }
        return outcome.model_copy(update=changes)

    def warm_start(self) -> WarmStart:
        """Later windows start from convex-hull prices, since those also pay for start-ups."""
        prices, weight = self._found.hull_prices, self._opening.terms.slots.weight
        return WarmStart(
            prices=prices,
            mean_prices=prices @ weight / weight.sum(),
            scale=self._found.scale,
            emissions_price=self._opening.emissions_price,
        )

    def failure(self) -> Outcome:
        """The outcome if no commitment was found."""
        found, terms, rows = self._found, self._opening.terms, self._rows
        surplus, insecure = np.zeros(found.hull_prices.shape), None
        if short := found.shortfall:
            surplus, bidding = short.surplus, np.append(self._blocks.bus, short.grid.link_ends)
            proof = short.grid, short.limits, short.prices, surplus[rows.energy]
            insecure = insecurity.overloads(*proof, bidding, terms.slots.weight)
        none, products = np.zeros(0), None
        if terms.products:
            products = ProductOutcome(
                prices=found.hull_prices[rows.reserves],
                shortage=-surplus[rows.reserves],
                offers=np.zeros(0, np.int64),
                held=none,
                excess_emissions=float(-surplus[rows.allowance].sum()) or None,
            )
        return Outcome(
            status=found.status,
            path=terms.path,
            slots=terms.slots,
            prices=found.hull_prices[rows.energy],
            power=np.zeros((len(self._context.bus), len(terms.slots))),
            link_flows=none,
            surplus=surplus[rows.energy],
            insecure=insecure,
            rounds=self._context.rounds,
            trace=none,
            absent=[],
            products=products,
            commitment=self._record(),
        )


class RealTimeCommitting(Committing):
    """Quick starts and early stops. Real time pays marginal prices under both pricing rules."""

    looks_past_window = True

    def paid_prices(self, auction: Auction) -> Floats:
        return auction.prices

    def award(self, auction: Auction) -> None:
        auction.award(cleared=True)

    def _paid(self, outcome: Outcome) -> Outcome:
        return outcome.model_copy(update={"commitment": self._record(outcome.all_prices)})


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
