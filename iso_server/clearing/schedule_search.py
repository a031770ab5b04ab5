"""Holds an auction again and again, until its controllers ask for the schedules that they hold.

A controller bids one fixed schedule throughout an auction, so the other agents balance it as they
would a firm load. A review then shows it the prices, and lets it choose the schedule of the next
revision. All controllers first revise together at trial prices. If that does not settle them, ever
fewer revise at a time, which parts those that are alike. See docs/controllers.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from iso_server.clearing.auction import Auction, Opening
from iso_server.clearing.context import AuctionContext
from iso_server.clearing.trial_prices import TrialPrices
from iso_server.records import ControllerOutcome
from iso_server.transport.reviews import Proposal, Reviewed, review
from protocol import price_ticks
from protocol.arrays import Floats

TOGETHER = 0.6  # The share of the reviews in which all controllers may revise at once.
LEAST_STEP = 0.02  # Of a tick. A shorter step of the trial prices ends that phase sooner.
FIRST_SHARE, LAST_SHARE = 0.5, 0.02  # Of the controllers that revise in a turn.
SCARCITY_GROWTH, MAX_SCARCITY = 8.0, 1e12
MAX_FAILURES = 12  # In a row.
NOISE = 1e-3  # Of a failed auction's largest imbalance.


class RevisedError(Exception):
    """The auction is not to be awarded, but held again with other schedules."""


@dataclass
class _Result:
    """What one set of schedules came to."""

    revision: int
    prices: Floats | None  # None if it did not balance.
    short: Floats | None = None  # Then, by bus and slot: 1 if short, and -1 if in surplus.
    reviewed: Reviewed | None = None


class ScheduleSearch:
    def __init__(self, context: AuctionContext, opening: Opening) -> None:
        self._context, self._most = context, context.config.settings.most_reviews
        self._prices, self._scale = opening.prices[: context.buses], opening.scale
        self._trial, self._scarcity = TrialPrices(self._prices), opening.scale
        self._results: dict[int, _Result] = {}  # By revision, of those that were held.
        # Those that would come out the same at any trial prices, by each host's schedules.
        self._known: dict[frozenset[tuple[str, int]], _Result] = {}
        self._labels: list[dict[str, int]] = [{}]  # For each revision: those, unless the first.
        self._answered: list[Floats | None] = [None]  # For each revision: its trial prices.
        self._turns: int | None = None  # The review from which controllers take turns.
        self._failures, self._final = 0, False
        self.revision = 0  # To hold next.
        context.collector.reviewers.clear()

    def before_award(self, auction: Auction, prices: Floats) -> None:
        """Raises RevisedError unless this auction, which would pay `prices`, is to be awarded."""
        if self._final or not self._context.collector.reviewers:
            return
        held, self._scale = self.revision, auction.scale
        paid = self._context.rules.limited(prices[: self._context.buses])
        # Only a revised auction looks for ties in all its slots.
        self._search(_Result(held, paid), repeats=bool(held) and not auction.has_ties)
        if self.revision != held:
            raise RevisedError

    def goes_on_after(self, surplus: Floats) -> bool:
        """Whether other schedules are to be tried, since these left a `surplus` by bus and slot."""
        if self._final or not self._context.collector.reviewers:
            return False
        surplus = surplus.reshape(self._prices.shape)
        short = -np.sign(surplus) * (np.abs(surplus) > NOISE * np.abs(surplus).max())
        # A proof may put a shortfall at any one of the buses that could cover it.
        short = np.where(short, short, np.sign(short.sum(axis=0)))
        self._search(_Result(self.revision, None, short), repeats=True)
        return not self._final or self._best() is not None

    def revised(self, opening: Opening) -> Opening:
        """The opening for the revision to hold next.

        Where a range of prices supports the dispatch, it prefers those that controllers answered.
        """
        terms = opening.terms.model_copy(update={"revision": self.revision or None})
        return replace(opening, terms=terms, preferred=self._answered[self.revision])

    @property
    def best_revision(self) -> int | None:
        return best.revision if (best := self._best()) else None

    def outcome(self, revision: int) -> ControllerOutcome | None:
        """Of an auction that ends with this revision. None if it has no controllers."""
        if not self._context.collector.reviewers:
            return None
        reviews, result = len(self._labels) - 1, self._results.get(revision)
        if not (result and (found := result.reviewed)):
            return ControllerOutcome(reviews=reviews, unsettled=[], regret=0.0, unreviewed=True)
        return ControllerOutcome(reviews=reviews, unsettled=found.unsettled, regret=found.regret)

    def _key(self, revision: int) -> frozenset[tuple[str, int]]:
        return frozenset(self._labels[revision].items())

    def _best(self) -> _Result | None:
        """Of those that balanced, the settled one, or else the one with the least regret."""

        def rank(result: _Result) -> tuple[bool, float]:
            assert result.reviewed
            # Rounded, so that the order of a sum cannot decide a tie.
            return bool(result.reviewed.unsettled), float(f"{result.reviewed.regret:.9g}")

        balanced = (
            each for each in self._results.values() if each.prices is not None and each.reviewed
        )
        return min(balanced, key=rank, default=None)

    def _search(self, result: _Result, *, repeats: bool) -> None:
        """Review until there is a revision to hold. Schedules that were held before need not be."""
        revision, self._results[self.revision] = self.revision, result
        if repeats:
            self._known[self._key(revision)] = result
        while True:
            result.reviewed = reviewed = self._review(revision, result)
            settled, best = result.prices is not None and not reviewed.unsettled, self._best()
            reviews = len(self._labels) - 1
            if settled or reviews >= self._most or (self._failures >= MAX_FAILURES and not best):
                self._final, self.revision = True, best.revision if best else self.revision
                return
            revision = reviews
            if self._turns is None and best and self._has_stalled(reviews):
                self._turns, revision, result = reviews, best.revision, best
                continue
            if (known := self._known.get(self._key(revision))) is None:
                self.revision = revision
                return
            result = known

    def _has_stalled(self, reviews: int) -> bool:
        least = LEAST_STEP * price_ticks.tick(self._prices, self._scale)
        return reviews >= TOGETHER * self._most or self._trial.longest_step < least

    def _review(self, revision: int, result: _Result) -> Reviewed:
        prices, number = self._signal(result), len(self._labels)
        tick = price_ticks.tick(self._prices, self._scale)
        trial = prices = price_ticks.rounded(prices, tick)
        if self._turns is None:
            unbalanced = all(each.prices is None for each in self._results.values())
            self._trial.move_toward(prices, boldly=unbalanced)
            trial, share = self._trial.prices, 1.0
        else:
            way = (number - 1 - self._turns) / (self._most - self._turns)
            share = FIRST_SHARE * (LAST_SHARE / FIRST_SHARE) ** way
        collector, proposal = self._context.collector, (prices, tick, trial, share)
        keys = frozenset(collector.reviewers)
        reviewed = review(collector.caller, keys, Proposal(revision, number, *proposal))
        labels = self._labels[revision] | reviewed.same_as
        self._labels.append({key: label for key, label in labels.items() if label})
        self._answered.append(trial)
        return reviewed

    def _signal(self, result: _Result) -> Floats:
        """The prices to show. A failed auction has none, so its shortfalls get very high ones."""
        if result.prices is not None:
            self._prices, self._failures = result.prices, 0
            self._scarcity = max(self._scarcity, 2 * float(np.abs(result.prices).max()))
            return result.prices
        assert result.short is not None
        if self._failures:
            self._scarcity = min(SCARCITY_GROWTH * self._scarcity, MAX_SCARCITY)
        self._failures += 1
        return np.where(result.short, result.short * self._scarcity, self._prices)
