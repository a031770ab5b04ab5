"""What a run says of its controllers and of its metered energy."""

from collections.abc import Iterator

from gridbid.report.wording import MAX_PLACES, counted, money, power_hours
from gridbid.results.summary import Summary
from protocol.errors import listing


def control_warnings(summary: Summary) -> Iterator[str]:
    if (found := summary.controllers) and found.unreviewed_auctions:
        yield (
            f"WARNING: in {counted(found.unreviewed_auctions, 'auction')}, the gate closed before "
            "the controllers were shown the final prices, so they may not have settled."
        )
    if not (found and found.unsettled_auctions):
        return
    periods = ", ".join(map(str, found.unsettled_periods[:MAX_PLACES]))
    periods += " and others" * (len(found.unsettled_periods) > MAX_PLACES)
    which = f"in {found.unsettled_auctions:,} of {counted(found.auctions, 'auction')}"
    which += f" (from period {periods})" * summary.kind_of_mode.rolling
    yield (
        f"WARNING: {listing(found.unsettled_agents)} did not settle {which}. The dispatch "
        "balances, and each controller has a schedule that it asked for, but at the final prices "
        "it would ask for another. There may be no equilibrium. Controllers that optimise could "
        f"gain at most {money(found.regret, summary)} in all."
    )


def control_notes(summary: Summary) -> Iterator[str]:
    if summary.controllers and summary.welfare is not None:
        yield "A controller states no utility, so welfare counts only that of the other agents."
    if found := summary.metered:
        sides = {"shortfall": found.short, "surplus": found.long}
        off = [f"a {side} of {power_hours(each, summary)}" for side, each in sides.items() if each]
        if off:
            yield (
                f"Against the awards, the meters show {' and '.join(off)}. That is settled in "
                "metered.csv, and is no part of welfare."
            )
        if gaps := found.unmetered_periods:
            yield (
                f"The meters of {listing(list(gaps))} lack "
                f"{counted(sum(gaps.values()), 'reading')}. A period with no reading is settled as "
                "awarded."
            )
