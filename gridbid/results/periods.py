"""Spreads a day-ahead record over real time's periods, so that all tables share one clock."""

from typing import TypeVar

import numpy as np

from agent_client.ledger import LedgerEntry
from iso_server.records import Outcome
from protocol.market import Market, Strict
from protocol.slots import Slots, by_period

Held = TypeVar("Held", Outcome, LedgerEntry)
Part = TypeVar("Part", bound=Strict)

# The fields of records that have a column for each slot.
_BY_SLOT = {
    *("prices", "power", "link_flows", "surplus", "shortage", "held", "on", "readings", "shed"),
    *("reserve_prices", "reserves", "emissions", "other_prices", "other_reserve_prices"),
    *("cut", "claims", "losses", "offered"),
    *("voltages", "angles", "reactive_prices", "loss_factors", "voltage_prices"),
}


def _repeated(part: Part, span: int) -> Part:
    changes: dict[str, object] = {}
    for name, value in part:
        if name in _BY_SLOT and value is not None:
            changes[name] = np.repeat(value, span)
        elif isinstance(value, Strict) and not isinstance(value, Slots):
            changes[name] = _repeated(value, span)
    return part.model_copy(update=changes)


def in_periods(record: Held, market: Market) -> Held:
    if not (record.slots and (span := record.span)):
        return record
    changes: dict[str, object] = {"slots": by_period(market, record.slots, span)}
    if isinstance(record, LedgerEntry):
        changes["utility"] = np.repeat(record.utility / span, span)
    return _repeated(record, span).model_copy(update=changes)
