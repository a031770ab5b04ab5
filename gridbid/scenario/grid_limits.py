"""The largest grids that take losses and contingencies, and notes on what those leave out."""

from collections.abc import Iterator

import numpy as np

from iso_server.network.bridges import bridges
from iso_server.network.ratings import Ratings
from iso_server.network.topology import Network
from protocol.errors import listing

MOST_BUSES = 5_000  # The largest that was measured. Binding limits take dense rows.
MOST_BUS_SLOTS = 200_000  # With losses, each slot keeps two sparse factorisations.
MOST_LODFS = 200_000_000  # The branches times the contingencies, in all of a run's topologies.


def _outage_patterns(network: Network, periods: int) -> list[bytes]:
    """Each set of lines that is out of service in some period."""
    out = Ratings(network).out_of_service(np.arange(periods))
    return list(dict.fromkeys(column.tobytes() for column in out.T))


def refusals(network: Network | None, periods: int, slots: int) -> Iterator[str]:
    """`slots` are those of the largest auction."""
    if not network or network.is_ac or not (network.losses or network.contingencies):
        return
    buses, what = len(network.buses), "losses" if network.losses else "contingencies"
    if buses > MOST_BUSES:
        yield (
            f"{what}: the network has {buses:,} buses, above the limit of {MOST_BUSES:,} with "
            "losses or contingencies; clear it without them, or reduce it"
        )
    if network.losses and buses * slots > MOST_BUS_SLOTS:
        yield (
            f"losses: one auction would have {buses * slots:,} buses times slots, above the limit "
            f"of {MOST_BUS_SLOTS:,}; use --mode lookahead with a short --lookahead"
        )
    pairs = len(network.passive) * len(network.outages)
    if pairs and (pairs := pairs * len(_outage_patterns(network, periods))) > MOST_LODFS:
        yield (
            f"contingencies: there are {pairs:,} pairs of a branch and an outage, counting each "
            f"set of lines in service, above the limit of {MOST_LODFS:,}; name fewer"
        )


def _splitting(network: Network, periods: int) -> Iterator[str]:
    lines, index = network.passive, {bus: k for k, bus in enumerate(network.buses)}
    ends = np.array([[index[line.from_bus], index[line.to_bus]] for line in lines])
    present = [~np.frombuffer(out, bool) for out in _outage_patterns(network, periods)]
    splits = np.array([bridges(ends, own) for own in present])
    ever, always = splits.any(axis=0), (splits == present).all(axis=0)
    for rows, when in ((ever & always, ""), (ever & ~always, " while other lines are out")):
        if names := [lines[row].name for row in network.outages if rows[row]]:
            subject = "it is" if len(names) == 1 else "they are"
            yield (
                f"The outage of {listing(names)} would split the grid{when}, so {subject} skipped "
                f"as a contingency{' then' * bool(when)}."
            )


def notes(network: Network | None, periods: int) -> Iterator[str]:
    if network and network.losses and not network.is_ac:
        resistances = {line.name: line.resistance or 0.0 for line in network.passive}
        if max(resistances.values(), default=0) <= 0:
            yield "No line has a resistance, so losses has no effect."
        if negative := [name for name, resistance in resistances.items() if resistance < 0]:
            yield f"A negative resistance counts as 0 for losses: {listing(negative)}."
    if network and network.outages:
        yield from _splitting(network, periods)
