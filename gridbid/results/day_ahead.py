"""The day-ahead position, by real-time period, and its settlement as each period comes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from agent_client.ledger import LedgerEntry, OutageEntry, Outturn
from gridbid.results.awards import Awards
from gridbid.results.outages import excused_buy_back
from gridbid.results.pricing import RuleAccounts
from gridbid.results.products import Places
from gridbid.results.settlement import Settlement
from gridbid.results.tables import Tables
from iso_server.records import Outcome
from protocol.market import Market, Strict
from protocol.slots import Slots, by_period

PREFIX = "day_ahead_"
Held = TypeVar("Held", Outcome, LedgerEntry)
Part = TypeVar("Part", bound=Strict)

# The fields of records that have a column for each slot.
_BY_SLOT = {
    *("prices", "power", "link_flows", "surplus", "shortage", "held", "on", "readings", "shed"),
    *("reserve_prices", "reserves", "emissions", "other_prices", "other_reserve_prices"),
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
    """A day-ahead record with a slot for each period, so that all tables share one clock."""
    if not (record.slots and (span := record.span)):
        return record
    changes: dict[str, object] = {"slots": by_period(market, record.slots, span)}
    if isinstance(record, LedgerEntry):
        changes["utility"] = np.repeat(record.utility / span, span)
    return _repeated(record, span).model_copy(update=changes)


class Position:
    """What was sold a day ahead is paid at that price. Only the rest is left to real time's."""

    def __init__(self, slots: Slots, awards: Awards, upward: Sequence[bool]) -> None:
        """`upward` says of each reserve whether it is so."""
        self._first, self._awards, self._upward = int(slots.period[0]), awards, upward

    def column(self, slots: Slots) -> int:
        return int(slots.period[0]) - self._first

    def settle(
        self,
        path: int | None,
        slots: Slots,
        real_time: Awards,
        accounts: Settlement,
        rules: RuleAccounts | None,
        outages: Sequence[OutageEntry],
    ) -> None:
        """Corrects accounts that have the whole of one period at real-time prices."""
        ahead, column = self._awards, self.column(slots)
        sold, prices = ahead.quantity[..., column] * slots.weight, ahead.prices[..., column]
        gains = sold * (prices - real_time.prices[..., 0])
        accounts.add_day_ahead(sold[0] * prices[0, 0], gains[0])
        if rules:
            rules.add(path, np.zeros(0, np.int64), gains.sum(axis=1), np.zeros(1), np.zeros(1))
        if rules and outages:
            position, upward = ahead.quantity[..., column], self._upward
            bought = position - real_time.quantity[..., 0]
            excused = excused_buy_back(position, bought, upward, outages, rules.first_terminal)
            cost = (excused * real_time.prices[0, ..., 0]).sum(axis=0) * slots.weight
            rules.add_outage_buy_back(cost)


def write_outturn(tables: Tables, places: Places, agents: list[str], outturn: Outturn) -> None:
    labels = {"agent": [agents[row] for row in outturn.agents], "series": outturn.series}
    figures = outturn.figures.reshape(-1, 3, 1).swapaxes(0, 1)
    columns = dict(zip(("forecast", "actual", "curtailed"), figures, strict=True))
    tables.by_slot("forecasts", places, {**labels}, columns)
