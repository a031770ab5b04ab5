"""settlement.csv, which has each agent's statement."""

from typing import Any

from agent_client.devices.base import LABELS
from gridbid.results.run import Run
from gridbid.results.tables import safe
from protocol.arrays import Floats

TABLE, OF_PATHS = "settlement", "path_settlement"
# Any other total, such as that of a new kind of transfer, comes after these.
_ORDER = (
    *("agent", "bus", "energy", "payment", "utility", "surplus", "regret", "kind"),
    *("day_ahead_payment", "real_time_payment", "reserve_payment", "emissions"),
    *("emissions_payment", "uplift", "shed", "outage_buy_back", "support_payment", "levy"),
    *("redispatch_payment", "network_charge", "supplier_payment"),
)
_PRIVATE = (
    *("utility", "surplus", "regret", "kind", "uplift", "shed", "outage_buy_back"),
    *("support_payment", "levy", "network_charge", "supplier_payment"),
)


def is_known(run: Run, row: int, figure: str) -> bool:
    """A levy depends on all the support that is paid, and so on every ledger."""
    if figure in ("levy", "surplus") and run.rules.levy and not run.known:
        return False
    return figure not in _PRIVATE or run.ledgers.knows(row, figure)


def write(run: Run, table: str, totals: dict[str, Floats]) -> None:
    """A figure that only a missing ledger knows is blank. With no ledgers, it has no column."""
    ledgers, rows = run.ledgers, run.firsts
    found: dict[str, list[Any]] = {key: values.tolist() for key, values in totals.items()}
    found["agent"] = [run.agents[row] for row in rows]
    found["kind"] = [safe(ledgers.kinds[row]) for row in rows]
    if run.header.network:
        found["bus"] = [run.buses[bus] for bus in run.agent_buses[rows]]
    for key in found.keys() & _PRIVATE:
        cells = zip(rows, found.pop(key), strict=True)
        if ledgers.given:
            found[key] = [cell if is_known(run, row, key) else "" for row, cell in cells]
    labels = [ledgers.groups.get(run.header.agents[row], {}) for row in rows]
    for key in (key for key in LABELS if any(key in own for own in labels)):
        found[key] = [safe(own.get(key, "")) for own in labels]
    header = [key for key in dict.fromkeys([*_ORDER, *found]) if key in found]
    run.tables.add(table, header, zip(*(found[key] for key in header), strict=True))
