"""The report's table of who pays whom."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbid.report.data import ResultTables
from gridbid.report.market import unit
from gridbid.report.parts import Part, Table, decimals_for
from gridbid.results.summary import Summary
from gridbid.results.tables import plain
from gridbid.results.transfers_table import TRANSFERS
from gridbid.settlement.transfers import TransferKind

_PURPOSES = {
    TransferKind.ENERGY: "energy",
    TransferKind.DAY_AHEAD_ENERGY: "day-ahead energy",
    TransferKind.REAL_TIME_ENERGY: "real-time energy",
    TransferKind.REDISPATCH: "redispatch",
    TransferKind.IMBALANCE: "imbalances",
    TransferKind.RESERVE: "reserves",
    TransferKind.EMISSIONS: "emissions",
    TransferKind.SUPPORT: "support",
    TransferKind.NETWORK: "network charges",
    TransferKind.SUPPLIER: "retail bills, less the market's",
}


def _party(name: str, sort: str, kinds: dict[str, str]) -> str:
    if sort == "aggregator":
        return "aggregators"
    return f"{kinds[name]} agents" if sort == "agent" else f"the {name}"


def who_pays_whom(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    """With agents gathered by kind. It is left out where buyers only pay sellers the price."""
    if not summary.surplus:
        return
    kinds = {row["agent"]: plain(row["kind"]) for row in tables.settlement}
    sums: dict[tuple[str, ...], float] = defaultdict(float)
    for row in tables.records(TRANSFERS):
        payer, payee = (
            _party(row[side], row[f"{side}_type"], kinds) for side in ("payer", "payee")
        )
        purpose = _PURPOSES.get(TransferKind(row["kind"]), row["kind"])
        sums[payer, payee, purpose] += float(row["amount"])
    if not sums:
        return
    largest = sorted(sums, key=lambda key: -sums[key])
    names, amount = zip(*largest, strict=True), f"amount{unit(summary, 'money')}"
    columns: dict[str, Sequence[Any]] = dict(zip(("payer", "payee", "for"), names, strict=True))
    amounts: Any = np.array([sums[key] for key in largest])
    caption = (
        "Agents are gathered by kind, and transfers.csv lists each one. These payments move money "
        "between parties, so none of them is a part of welfare."
    )
    decimals = {amount: decimals_for(amounts)}
    yield Table("Who pays whom", caption, "transfers", {**columns, amount: amounts}, decimals)
