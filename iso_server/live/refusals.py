"""What a live market cannot be combined with."""

from collections.abc import Iterator

from iso_server.config import Settings
from iso_server.live.clock import Timetable
from iso_server.products import Products
from iso_server.stages import mode_of
from protocol.errors import Cause, in_field
from protocol.market import Market

SHORTEST_PERIOD = 0.02  # Seconds.


def live_refusals(market: Market, settings: Settings, products: Products) -> Iterator[Cause]:
    if not settings.is_live:
        own = {name: getattr(settings, f"{name}_seconds") for name in ("gate", "auction", "reply")}
        given = [f"{name}_seconds" for name, value in own.items() if value is not None]
        for name in ["endless"] * bool(market.endless) + given:
            yield in_field(name, "market").error("is for a live market; add clock_speed")
        return
    where, mode = in_field("clock_speed", "market"), mode_of(settings)
    if not mode.takes_newcomers:
        yield where.error(
            f"a live market holds one auction in each period, which {mode.name} mode does not; "
            'set mode = "lookahead", "policy-lookahead" or "greedy"'
        )
    unfit = {
        "commitment of on/off units": settings.commitment,
        "[[reserves]]": products.reserves,
        f"the {settings.design} design": settings.is_zonal,
        "pay-as-bid": settings.pays_as_bid,
        "the subgradient method": settings.method == "subgradient",
        "several paths": settings.paths > 1,
    }
    for name in (name for name, used in unfit.items() if used):
        yield where.error(f"a live market cannot have {name}; remove one of the two")
    if settings.price_cap is None or settings.price_floor is None:
        yield where.error(
            "a live market must settle every period, even if supply or demand has left; "
            "add price_cap and price_floor, which are the prices that it pays then"
        )
    if market.endless and products.emissions and products.emissions.varying_prices:
        yield in_field("endless", "market").error(
            "cannot be used with a price of emissions that varies; give one price"
        )
    yield from _timing(Timetable.of(market, settings))


def _timing(times: Timetable) -> Iterator[Cause]:
    if times.period < SHORTEST_PERIOD:
        yield in_field("clock_speed", "market").error(
            f"leaves {times.period:.3g} s for a period, and it needs {SHORTEST_PERIOD}; lower it"
        )
    if times.auction > times.period:
        yield in_field("auction_seconds", "market").error(
            f"is longer than a period, which takes {times.period:.6g} s of the wall clock; lower it"
        )
    if times.reply >= times.auction:
        yield in_field("reply_seconds", "market").error(
            f"is not shorter than an auction ({times.auction:.6g} s), so one late member would "
            "hold up all of it; lower it"
        )
