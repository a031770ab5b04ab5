"""Each day clears ahead on forecasts. Real time then rolls through it on what happens."""

from collections.abc import Iterator

from iso_server.config import IsoConfig, Settings
from iso_server.network.topology import Network
from iso_server.stages.day_ahead import DayAhead, DayAheadClock, step_minutes
from iso_server.stages.mode import Mode
from iso_server.stages.real_time import RealTime
from iso_server.stages.stage import Stage
from protocol.clock import DAY_MINUTES
from protocol.errors import Cause, in_field
from protocol.market import Market

WINDOW = 4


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
    ) -> Iterator[Cause]:
        minutes, span = step_minutes(settings, market), DayAheadClock.of(settings, market).span
        even = not market.period_minutes
        if even and not (_divides(market.step_minutes, minutes) and _divides(minutes, DAY_MINUTES)):
            yield in_field("day_ahead_step_minutes", "market").error(
                f"is {minutes:g}; it must divide a day, and be a "
                f"multiple of step_minutes ({market.step_minutes:g})"
            )
        if even and market.periods % span:
            yield in_field("periods", "market").error(
                f"is {market.periods}, which ends within a day-ahead step; give "
                f"a multiple of {span}, or a shorter day_ahead_step_minutes"
            )
        if settings.method == "subgradient":
            yield "the subgradient method cannot clear two-settlement; use --method adaptive"
        yield from super().refusals(settings, market, network)

    def stages(self, config: IsoConfig) -> list[Stage]:
        return [DayAhead(config), RealTime(config, self.window(config.settings, config.market))]
