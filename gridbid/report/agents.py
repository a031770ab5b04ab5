"""The report's parts on single agents: the search for one, and the settlement."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridbid.report import parts
from gridbid.report.charts import COLOURS, block_for, in_blocks
from gridbid.report.data import ResultTables
from gridbid.report.market import averaged, by_time, expected, unit
from gridbid.report.parts import Part, Table, Widget, blocks_note, decimals_for, without_rounding
from gridbid.report.wording import LEAST_AMOUNT
from gridbid.results.summary import Summary
from gridbid.results.tables import plain
from gridbid.settlement.transfers import TransferKind

MOST_LOOKED_UP = 300_000  # Agents times blocks of periods.
_PAYMENTS = [kind.value for kind in TransferKind]
_PAYMENTS.insert(_PAYMENTS.index(TransferKind.EMISSIONS), "emissions")
# The columns that are shown, in order, and what each measures.
SETTLED = dict.fromkeys(("energy", "shed", *_PAYMENTS, "utility", "surplus"), "money")
SETTLED |= {"energy": "energy", "shed": "energy", "emissions": ""}


def lookup(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (table := tables.panel("dispatch", "power", "agent")):
        return
    power, chart = expected(summary, table, table.values), by_time(summary, table)
    block = block_for(power.size, MOST_LOOKED_UP) if chart.in_time else 1
    note = "Positive into the grid." + averaged(summary, table) + blocks_note(block)
    largest = np.argsort(-np.abs(power).sum(axis=1), kind="stable")
    agents = {
        "names": [table.labels[row][0] for row in largest.tolist()],
        "power": parts.packed(in_blocks(power, block)[largest]),
        "chart": parts.chart_spec(chart.titled(f"Power{unit(summary, 'power')}", ""), block)
        | {"note": note},
    }
    title = "Look up an agent" + ", a bus or a branch" * (summary.congestion_rent is not None)
    caption = f"Pick up to {len(COLOURS)} to set them side by side." + blocks_note(block)
    yield Widget(title, caption, {"part": "lookup", "agents": agents})


def settlement(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    found = tables.settlement
    if not any(float(row["energy"]) or float(row.get("reserve_payment", 0)) for row in found):
        return
    found = sorted(found, key=lambda row: -abs(float(row["payment"])))
    columns: dict[str, Sequence[Any]] = {
        key: [plain(row[key]) for row in found]
        for key in ("agent", "kind", "bus", "technology", "owner")
        if key in found[0]
    }
    decimals: dict[str, int] = {}
    digits, energy = None, "energy" + unit(summary, "energy")
    paid = np.abs(np.array([row["payment"] for row in found], float))
    for key in (key for key in SETTLED if key in found[0]):
        values: Any = np.array([row[key] or "nan" for row in found], float)
        if key == "shed" and not (values > 1e-6 * np.abs(columns[energy]).max()).any():
            continue
        if key == "emissions_payment" and not values.any():
            continue
        if key in ("surplus", "real_time_payment"):  # Each is a difference of two large amounts.
            values = without_rounding(values, 10 * summary.tolerance * paid)
        name = key.replace("_", " ") + unit(summary, SETTLED[key])
        columns[name], decimals[name] = values, decimals_for(values)
        # All amounts get the digits of the largest payment, if anything is paid.
        if SETTLED[key] == "money" and (np.abs(values) > LEAST_AMOUNT).any():
            digits = decimals[name] if digits is None else min(digits, decimals[name])
            decimals[name] = digits
    caption = "Largest payment first. Energy and payment are positive for a seller."
    if "day_ahead_payment" in found[0]:
        caption += " Payment is the sum of the next two columns."
    if "surplus" in found[0]:
        caption += (
            " Surplus is all payments plus utility; serving a plain load counts as no utility."
        )
    caption += " Click a row to chart that agent."
    yield Table("Settlement", caption, "agents", columns, decimals, {"picks": "agent"})
