"""The table of who is paid what."""

from collections.abc import Sequence
from typing import Any

from gridbid.results.ledgers import Ledgers
from gridbid.results.tables import safe
from iso_server.records import RunHeader
from protocol.arrays import Floats

TABLE, OF_PATHS = "settlement", "path_settlement"
FURTHER_TOTALS = (
    *("day_ahead_payment", "real_time_payment"),
    *("reserve_payment", "emissions", "emissions_payment"),
)


def columns(
    header: RunHeader, ledgers: Ledgers | None, firsts: Sequence[int], totals: dict[str, Floats]
) -> dict[str, Sequence[Any]]:
    """`firsts` are the agents' rows in the roster. What only a missing ledger knows is blank."""
    found: dict[str, Sequence[Any]] = {"agent": [safe(header.agents[row]) for row in firsts]}
    if network := header.network:
        found["bus"] = [safe(network.buses[header.buses[row]]) for row in firsts]
    kinds = [ledgers.kinds[row] for row in firsts] if ledgers else []

    def add(keys: Sequence[str], known: Sequence[object] = ()) -> None:
        for key in (key for key in keys if key in totals):
            found[key] = values = (totals[key] + 0).tolist()
            if not all(known):
                found[key] = [
                    v if is_known else "" for v, is_known in zip(values, known, strict=True)
                ]

    add(["energy", "payment"])
    if ledgers:
        add(["utility", "surplus", "regret"], kinds)
        found["kind"] = [safe(kind) for kind in kinds]
    add(FURTHER_TOTALS)
    if ledgers:
        add(["uplift"], kinds)
        add(["shed"], [ledgers.knows_shed(row) for row in firsts])
        add(["outage_buy_back"], kinds)
    return found
