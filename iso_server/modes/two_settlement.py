"""Each day clears ahead on forecasts. Real time then rolls through it on what happens."""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from iso_server.config import IsoConfig, Settings
from iso_server.modes.base import PREVIOUS, Fields, Mode, drawn_paths
from iso_server.modes.rolling import origins
from iso_server.network.topology import Network
from protocol import slots as build
from protocol.clock import DAY_MINUTES
from protocol.market import Market

DAY_AHEAD_HOURS, DAY_AHEAD_MINUTES, WINDOW = 36.0, 60.0, 4


class DayAheadClock(NamedTuple):
    """In periods. Days are 24 hours each, counted from period 0."""

    span: int  # Of a day-ahead slot.
    day: int
    horizon: int

    @classmethod
    def of(cls, settings: Settings, market: Market) -> "DayAheadClock":
        minutes = _step(settings, market)
        span = max(round(minutes / market.step_minutes), 1)
        slots = math.ceil((settings.day_ahead_hours or DAY_AHEAD_HOURS) * 60 / minutes - 1e-9)
        return cls(span, span * round(DAY_MINUTES / minutes), span * slots)


def _step(settings: Settings, market: Market) -> float:
    return settings.day_ahead_step_minutes or max(DAY_AHEAD_MINUTES, market.step_minutes)


def _divides(part: float, whole: float) -> bool:
    return whole / part > 0.5 and abs(whole / part - round(whole / part)) < 1e-6


class TwoSettlement(Mode):
    name = "two-settlement"
    rolling = True
    has_lookahead = True
    has_day_ahead = True
    takes_units = True

    def window(self, settings: Settings, market: Market) -> int:
        return settings.lookahead or WINDOW

    def largest_auction(self, settings: Settings, market: Market) -> int:
        clock = DayAheadClock.of(settings, market)
        ahead = min(clock.horizon, market.periods) // clock.span
        return max(ahead, super().largest_auction(settings, market))

    longest_auction = largest_auction

    def refusals(
        self, settings: Settings, market: Market, network: Network | None
    ) -> Iterator[str]:
        minutes, span = _step(settings, market), DayAheadClock.of(settings, market).span
        even = not market.period_minutes
        if even and not (_divides(market.step_minutes, minutes) and _divides(minutes, DAY_MINUTES)):
            yield (
                f"[market]: day_ahead_step_minutes: is {minutes:g}; it must divide a day, and be a "
                f"multiple of step_minutes ({market.step_minutes:g})"
            )
        if even and market.periods % span:
            yield (
                f"[market]: periods: is {market.periods}, which ends within a day-ahead step; give "
                f"a multiple of {span}, or a shorter day_ahead_step_minutes"
            )
        if settings.method == "subgradient":
            yield "the subgradient method cannot clear two-settlement; use --method adaptive"
        yield from super().refusals(settings, market, network)

    def count(self, config: IsoConfig) -> int:
        periods, day = config.market.periods, DayAheadClock.of(config.settings, config.market).day
        return config.settings.paths * (periods + math.ceil(periods / day))

    def auctions(self, config: IsoConfig) -> Iterator[Fields]:
        market, settings, steps = config.market, config.settings, count()
        span, day, horizon = DayAheadClock.of(settings, market)
        for path, states in drawn_paths(config):
            shared, before = {"path": path, "forecasts": True}, None
            for first in range(0, market.periods, day):
                end, binding = (min(first + length, market.periods) for length in (horizon, day))
                day_ahead = next(steps)
                yield shared | {
                    "stage": "day-ahead",
                    "slots": build.chain(market, first, (end - first) // span, states[first], span),
                    "span": span,
                    "binds": (binding - first) // span,
                    "basis": PREVIOUS if first else None,
                }
                # Units are committed only as far as the day-ahead auction looked.
                reach = end if settings.commitment else market.periods
                for period, _ in zip(range(first, binding), steps, strict=False):
                    depth = min(self.window(settings, market), reach - period)
                    slots = build.chain(market, period, depth, states[period])
                    yield shared | {
                        "stage": "real-time",
                        "slots": slots,
                        "binds": 1,
                        "day_ahead": day_ahead,
                        "outage_uplift": settings.outage_uplift or None,
                        "basis": PREVIOUS,
                        "origin": None if before is None else origins(before, slots),
                    }
                    before = slots
