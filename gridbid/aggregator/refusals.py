"""The markets that an aggregator cannot take part in.

A scenario is checked before it runs. An aggregator on its own machine checks as it joins.
"""

from collections.abc import Collection, Iterator

from gridbid.aggregator.config import Aggregator, of_aggregator
from protocol.errors import InputError, listing
from protocol.versions import FEATURES

# The features of the protocol that it passes on to its members. It refuses any other.
_RELAYED = (
    *("emissions", "emissions_prices", "joining", "price_limits", "redispatch", "time_of_day"),
    *("two_settlement", "unequal_periods"),
)
_CAUSES = {
    "blocks": "the commitment of on/off units takes a block bid from each agent, and an aggregator "
    "cannot add those up; remove it, or the units' [agents.commitment]",
    "live": "a live market may settle an award that differs from the last bid, which an aggregator "
    "cannot divide among its members; remove clock_speed, or let them bid to the ISO",
    "pay_as_bid": "pay-as-bid shares the sellers' asks among the buyers that the ISO sees, which "
    "leaves out the trade among an aggregator's members; choose another pricing",
}


def of_market(aggregator: Aggregator, needs: Collection[str]) -> Iterator[InputError]:
    """`needs` are the features of the protocol that the market asks for."""
    where = of_aggregator(aggregator.name)
    for name in (name for name in needs if name not in _RELAYED):
        wanted = FEATURES.get(name, f"the feature {name!r}")
        yield where.error(_CAUSES.get(name, f"this market needs {wanted}, and it cannot do that"))
    if aggregator.limits and "price_limits" in needs and "live" not in needs:
        yield where.inside(aggregator.limits[0]).error(
            "can take its members' price past a price_cap or a price_floor, where the ISO cannot "
            "cut them; remove this limit or that one"
        )


def of_members(
    aggregator: Aggregator, *, in_control_loop: Collection[str], on_off: Collection[str]
) -> Iterator[InputError]:
    """The arguments name the members that have those features."""
    causes = {
        "relays neither reviews nor meter readings, so it cannot hold a controller or an agent "
        "with feedback": in_control_loop,
        "does not relay turns, so it cannot hold on/off devices": on_off,
    }
    for cause, names in causes.items():
        if names:
            where = of_aggregator(aggregator.name).inside("members")
            yield where.error(f"an aggregator {cause}; let {listing([*names])} bid to the ISO")


def of_auction(aggregator: Aggregator, *, bare: bool, stationary: bool) -> Iterator[InputError]:
    for name in aggregator.limits[:1]:
        where = of_aggregator(aggregator.name).inside(name)
        if stationary:
            yield where.error(
                "holds in every period, but free-storage balances only on average; choose another "
                "mode"
            )
        elif bare:
            yield where.error(
                "needs bids with a slope, which the subgradient method and probe do not take; "
                "drop them"
            )
