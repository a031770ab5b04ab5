"""The day-ahead and real-time stages, with days.csv and their figures in the summary."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.stages.base import AuctionRecord, StageMap, StageResults
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import TwoSettlementTotals
from gridbid.settlement.accounts import Accounts
from gridbid.settlement.awards import Awards
from gridbid.settlement.transfers import TransferKind, at_market_prices
from iso_server.stages import Mode
from iso_server.stages.day_ahead import DayAheadClock

_PRIVATE = ("day_ahead_welfare", "welfare", "demand", "shed", "available", "curtailed")
_PRICES = ("day_ahead_price", "price")
_STARTS = ("starts", "real_time_starts")


class DayAheadResults(StageResults):
    name, prefix, delivers = "day-ahead", "day_ahead_", False

    @classmethod
    def table_names(cls, mode: Mode, by_slot: Sequence[str]) -> list[str]:
        return ["days", "forecasts", *(cls.prefix + name for name in by_slot)] * mode.has_day_ahead

    def takes(self, record: AuctionRecord) -> bool:
        return record.span is not None

    def settle(self, awards: Awards) -> None:
        """Real time pays for each period as it comes, so a run that stops pays for no more."""

    def write(self, auction: ClearedAuction) -> None:
        self.stages[RealTimeResults].sold_in = auction


class RealTimeResults(StageResults):
    name, two_rules = "real-time", False

    def __init__(self, accounts: Accounts, stages: StageMap) -> None:
        super().__init__(accounts, stages)
        self._days = _Days()

    def takes(self, record: AuctionRecord) -> bool:
        day_ahead = self.stages[DayAheadResults]
        return day_ahead.awards is not None and not day_ahead.takes(record)

    def settle(self, awards: Awards) -> None:
        self.accounts.deliver(awards, self.pay(awards))

    def pay(self, awards: Awards) -> Awards:
        """Pays for what was sold a day ahead, which it returns, and then for the deviation."""
        day = self.stages[DayAheadResults].awards
        assert day
        sold = day.during(awards.slots)
        self.accounts.post(at_market_prices(sold, TransferKind.DAY_AHEAD_ENERGY))
        self.accounts.post(at_market_prices(awards, TransferKind.REAL_TIME_ENERGY, sold))
        return sold

    def write(self, auction: ClearedAuction) -> None:
        assert self.sold_in
        self._days.add(self.sold_in, auction)

    def finish(self, run: Run, summary: Summary) -> None:
        if run.mode.has_day_ahead:
            market = run.header.market
            clock = DayAheadClock.of(run.header.settings, market)
            summary.two_settlement = TwoSettlementTotals(
                day_ahead_hours=clock.horizon * market.step_minutes / 60,
                day_ahead_step_minutes=clock.span * market.step_minutes,
                **self._days.totals(run),
            )


class _Days:
    """Adds up each day's periods for days.csv. It keeps only one day."""

    def __init__(self) -> None:
        self._ahead: ClearedAuction | None = None
        self._day: Counter[str] = Counter()
        self._run: Counter[str] = Counter()
        self._was_on: dict[int, int] = {}

    def _begin(self, ahead: ClearedAuction) -> None:
        self._close(ahead.run)
        first, market, count = int(ahead.slots.period[0]), ahead.run.header.market, len(ahead.slots)
        number = self._place["day"] + 1 if self._ahead and first else 0
        self._place: dict[str, Any] = {"path": ahead.outcome.path, "day": number}
        self._place |= {"time": market.time(first)} if market.start else {}
        self._ahead, self._was_on = ahead, self._was_on if first else {}
        self._by_period: dict[str, Any] = {
            "day_ahead_price": ahead.mean_prices,
            "day_ahead_rent": ahead.rent,
            "day_ahead_welfare": [ahead.welfare / count] * count,
        }

    def add(self, ahead: ClearedAuction, now: ClearedAuction) -> None:
        if ahead is not self._ahead:
            self._begin(ahead)
        column, hours = int(now.slots.period[0] - ahead.slots.period[0]), float(now.slots.hours[0])
        found: dict[str, Any] = {"periods": 1, "welfare": now.welfare}
        found["price"] = float(now.mean_prices[0])
        self._day.update(found | {key: float(row[column]) for key, row in self._by_period.items()})
        for _, series, (_, actual, lost) in now.private.outturns:
            unused = "shed" if series == "demand" else "curtailed"
            self._day.update({series: actual * hours, unused: lost * hours})
        if (units := now.outcome.commitment) and (plan := ahead.outcome.commitment):
            planned = set(plan.units[plan.on[column :: len(ahead.slots)] > 0].tolist())
            on = dict(zip(units.units.tolist(), units.on.tolist(), strict=True))
            started = {unit for unit, state in on.items() if state > self._was_on.get(unit, 1)}
            self._day.update(starts=len(started), real_time_starts=len(started - planned))
            self._was_on = on

    def _figures(self, run: Run, sums: Counter[str], paths: int = 1) -> dict[str, float]:
        totals = [*_PRIVATE * run.ledgers.given, *_STARTS * bool(run.header.settings.commitment)]
        return {f"{key}_mean": sums[key] / sums["periods"] for key in _PRICES} | {
            key: sums[key] / paths if paths > 1 else sums[key] for key in totals
        }

    def _close(self, run: Run) -> None:
        if self._day:
            row = self._place | self._figures(run, self._day)
            run.tables.add("days", list(row), [list(row.values())])
            self._run.update(self._day)
            self._day.clear()

    def totals(self, run: Run) -> dict[str, float]:
        """Means over paths. Without every ledger, what only agents know is left out."""
        self._close(run)
        if not self._run:
            return {}
        figures = self._figures(run, self._run, run.paths)
        figures["day_ahead_congestion_rent"] = self._run["day_ahead_rent"] / run.paths
        unknown = ("price_mean", "welfare", *_PRIVATE * (not run.known))
        return {key: value for key, value in figures.items() if key not in unknown}
