"""The two stages of a zonal design, with their tables and their figures in the summary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.security import CONTINGENCIES, INTERFACES
from gridbid.results.stages.base import StageMap, StageResults
from gridbid.results.stages.two_settlement import DayAheadResults, RealTimeResults
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import RedispatchTotals
from gridbid.results.zones import ZONE_TABLES, ZoneTables
from gridbid.settlement.accounts import Accounts
from gridbid.settlement.awards import Awards
from gridbid.settlement.redispatch import redispatch_payment
from gridbid.settlement.transfers import at_market_prices
from iso_server.config import Settings
from iso_server.stages.redispatch import REDISPATCH, ZONAL

_OF_THE_GRID = ("flows", CONTINGENCIES, INTERFACES)


class ZonalResults(StageResults):
    name, prefix, delivers = ZONAL, "zonal_", False
    auction: ClearedAuction | None = None  # Its latest.
    tables: ZoneTables | None = None

    @classmethod
    def design_tables(cls, settings: Settings, by_slot: Sequence[str]) -> list[str]:
        own = [cls.prefix + name for name in by_slot if name not in _OF_THE_GRID]
        return [*own, *ZONE_TABLES] * settings.is_zonal

    def settle(self, awards: Awards) -> None:
        """It is paid with its redispatch, so a run that stops pays for nothing undelivered."""
        self.two_rules = self.stages[DayAheadResults].awards is None

    def write(self, auction: ClearedAuction) -> None:
        self.auction, self.tables = auction, self.tables or ZoneTables(auction.run, self.prefix)
        self.tables.add(auction)


class RedispatchResults(StageResults):
    name, two_rules, nodal = REDISPATCH, False, True

    def __init__(self, accounts: Accounts, stages: StageMap) -> None:
        super().__init__(accounts, stages)
        self._cost = self._energy = self._rent = self._zonal_welfare = 0.0

    @property
    def _zonal(self) -> ZonalResults:
        zonal = self.stages[ZonalResults]
        assert isinstance(zonal, ZonalResults)
        return zonal

    def as_paid(self, awards: Awards) -> Awards:
        """Support, and the prices in the summary, refer to the zonal price."""
        assert self._zonal.awards
        return replace(awards, prices=self._zonal.awards.prices)

    def settle(self, awards: Awards) -> None:
        zonal, real_time, sold = self._zonal.awards, self.stages[RealTimeResults], None
        assert zonal
        assert isinstance(real_time, RealTimeResults)
        if self.stages[DayAheadResults].awards:
            sold = real_time.pay(zonal)
            self._rent += _rent(sold, sold) - _rent(zonal, sold)
        else:
            self.accounts.post(at_market_prices(zonal))
        self._rent += _rent(zonal, zonal)
        self.accounts.post([payment := redispatch_payment(zonal, awards)])
        self.accounts.deliver(self.as_paid(awards), sold)
        self._cost += float(payment.amount[0].sum())
        upward = np.maximum(awards.power - zonal.power, 0)
        self._energy += float(upward.sum(axis=0) @ awards.slots.weight)

    def write(self, auction: ClearedAuction) -> None:
        assert self._zonal.auction
        self._zonal_welfare += _offered_welfare(self._zonal.auction)
        if (real_time := self.stages[RealTimeResults]).sold_in:
            real_time.write(auction)

    def finish(self, run: Run, summary: Summary) -> None:
        settings = run.header.settings
        if not settings.is_zonal:
            return
        tables = self._zonal.tables or ZoneTables(run, self._zonal.prefix)
        # No one pays the nodal prices for all their power, so the rent is the zonal auction's.
        summary.congestion_rent = self._rent / run.paths + 0
        if summary.losses:  # The ISO buys them in redispatch.
            summary.losses.surplus = 0.0
        summary.redispatch = RedispatchTotals(
            design=str(settings.design),
            rule=settings.redispatch or "cost",
            zones=tables.count,
            cost=self._cost / run.paths,
            energy=self._energy / run.paths,
        )
        if summary.welfare is not None:
            summary.redispatch.zonal_welfare = self._zonal_welfare / run.paths


def _rent(priced: Awards, traded: Awards) -> float:
    """What the ISO keeps of one auction's schedule at another's prices, or at its own."""
    return -float((priced.prices[0] * traded.power).sum(axis=0) @ traded.slots.weight)


def _offered_welfare(auction: ClearedAuction) -> float:
    """What the auction maximised, in its binding slots."""
    run, slots, private = auction.run, auction.slots, auction.private
    welfare = auction.welfare + float(private.utility.sum(axis=0) @ (slots.probability - 1))
    if private.departure is not None:
        welfare += float(private.departure.sum())
    if (cut := auction.outcome.cut) is not None:
        cut = cut.reshape(-1, len(slots))
        demand, supply = np.maximum([cut, -cut], 0).sum(axis=1) @ slots.weight
        welfare += (run.rules.price_floor or 0.0) * supply - (run.rules.price_cap or 0.0) * demand
    return float(welfare)
