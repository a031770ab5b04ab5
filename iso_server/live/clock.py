"""The wall clock of a live market: when each auction opens and closes, and its period begins."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from iso_server.config import Settings
from protocol.market import Market

LONGEST_GATE, LONGEST_AUCTION = 5.0, 30.0  # The defaults, where periods are long.
# Bidding stops at least this much before the gate, which leaves time to balance the best round.
CLOSING_SHARE, LONGEST_CLOSING = 0.1, 1.0


@dataclass(frozen=True)
class Timetable:
    """In seconds of the wall clock."""

    period: float
    gate: float  # From a gate to its period.
    auction: float  # From an auction's opening to its gate.
    reply: float

    @classmethod
    def of(cls, market: Market, settings: Settings) -> Self:
        assert settings.clock_speed
        period, gate = 60 * market.step_minutes / settings.clock_speed, settings.gate_seconds
        auction = settings.auction_seconds or min(0.8 * period, LONGEST_AUCTION)
        gate = min(period / 10, LONGEST_GATE) if gate is None else gate
        return cls(period, gate, auction, settings.reply_seconds or auction / 4)

    def closing(self, needed: float) -> float:
        """How long before the gate bidding stops, if closing has lately `needed` so long."""
        least = min(CLOSING_SHARE * self.auction, LONGEST_CLOSING)
        return min(max(least, 2 * needed), self.auction / 3)


@dataclass(frozen=True)
class WallClock:
    """It gives Unix times."""

    timetable: Timetable
    first_period: float  # When it begins.

    @classmethod
    def opening(cls, timetable: Timetable, period: int, now: float) -> Self:
        """The clock by which this period's auction opens now."""
        return cls(timetable, now + timetable.auction + timetable.gate - period * timetable.period)

    def begins(self, period: int) -> float:
        return self.first_period + period * self.timetable.period

    def gate(self, period: int) -> float:
        return self.begins(period) - self.timetable.gate

    def opens(self, period: int) -> float:
        return self.gate(period) - self.timetable.auction


def real_start(market: Market, settings: Settings) -> float | None:
    """When period 0 begins, if the market keeps the real date. With no zone, that is local."""
    if market.start and settings.clock_speed == 1:
        return datetime.fromisoformat(market.start).timestamp()
    return None
