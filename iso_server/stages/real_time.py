"""The real-time market: a short window in each period, under the day-ahead commitment."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from iso_server.clearing.auction import Opening
from iso_server.clearing.auctioneer import Held
from iso_server.config import IsoConfig
from iso_server.network.grid_model import GridModel
from iso_server.records import Outcome, WarmStart
from iso_server.stages.day_ahead import DayAhead, FromDayAheadPrices
from iso_server.stages.rolling import origins
from iso_server.stages.stage import Gate, Stage
from protocol import slots as build
from protocol.messages import Terms

if TYPE_CHECKING:
    from iso_server.clearing.committing import Committing

log = logging.getLogger("gridbid")


class RealTimeAuctioneer(FromDayAheadPrices):
    def hold(self, terms: Terms, warm: WarmStart | None) -> Held:
        assert warm
        outcome, left = super().hold(terms, warm)
        if outcome.status == "infeasible" and self.context.config.settings.commitment:
            outcome, left = self._with_early_stops(terms, warm, outcome) or (outcome, left)
        return outcome, left.model_copy(update={"day_ahead": warm.day_ahead})

    def commit(self, opening: Opening, tangent: GridModel | None = None) -> "Committing":
        from iso_server.clearing.committing import RealTimeCommitting

        return RealTimeCommitting(self.context, opening, tangent)

    def attempt(self, opening: Opening, warm: WarmStart | None) -> Held:
        """Units keep their day-ahead commitment. Quick ones start only if load would be shed."""
        if not (self.context.config.settings.commitment and warm and warm.day_ahead):
            return super().attempt(opening, warm)
        from iso_server.clearing.kept_commitment import KeptCommitment

        kept = KeptCommitment(self.context, opening, warm.day_ahead)
        auction, status, shortfall = self.clear(kept.opening)
        if status != "cleared" or kept.sheds_load(auction):
            terms = opening.terms.model_copy(update={"quick_start": True})
            held = self.commit_and_clear(replace(opening, terms=terms))
            if held[0].status == "cleared" or status != "cleared":
                return held
            log.warning(
                "period %d: the search for quick starts found no schedule, so load may be shed "
                "needlessly; raise --max-rounds",
                terms.slots.period[0],
            )
            kept = KeptCommitment(self.context, opening, warm.day_ahead)
            auction, status, shortfall = self.clear(kept.opening)
        outcome, left = self.concluded(auction, status, shortfall)
        return kept.recorded(outcome), left

    def _with_early_stops(self, terms: Terms, warm: WarmStart, failed: Outcome) -> Held | None:
        """The last resort, where the committed units' minimums may be more than is taken."""
        from iso_server.clearing.kept_commitment import scarcity_price

        only_short = failed.surplus.any() and failed.surplus.max() <= 0
        if only_short or not warm.day_ahead or self.context.overloads is not None:
            return None
        allowed = {"quick_start": True, "early_stop": scarcity_price(warm.day_ahead)}
        opening = self.opening(terms.model_copy(update=allowed), warm)
        held = self.with_reviews(self.commit_and_clear, opening)
        cleared = held[0].status == "cleared"
        log.warning(
            "period %d: the day-ahead commitment cannot balance, %s",
            terms.slots.period[0],
            "so units may stop early"
            if cleared
            else "and no offer of an early stop mends it; agents of older releases make none",
        )
        return held if cleared else None


class RealTime(Stage):
    auctioneer = RealTimeAuctioneer

    def __init__(self, config: IsoConfig, window: int) -> None:
        super().__init__(replace(config, products=config.products.without_day_ahead_only()))
        self._window = window

    def clock(self) -> Sequence[int]:
        return range(self.market.periods)

    def terms(self, gate: Gate) -> Terms:
        settings, ahead = self.config.settings, gate.latest[DayAhead]
        reach = self.market.periods
        if settings.commitment:  # Units are committed only as far as the day-ahead auction looked.
            reach = int(ahead.slots.period[-1]) + (ahead.span or 1)
        depth, before = min(self._window, reach - gate.period), gate.latest.get(RealTime)
        slots = build.chain(self.market, gate.period, depth, gate.states[gate.period])
        return Terms(
            step=gate.step,
            stage="real-time",
            slots=slots,
            binds=1,
            forecasts=True,
            day_ahead=ahead.step,
            outage_uplift=settings.outage_uplift or None,
            basis=gate.step - 1,
            origin=origins(before.slots, slots) if before else None,
        )
