"""Result tables as pandas tables, with names as the scenario gave them."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING

from agent_client.devices.base import LABELS
from gridbid.results.summary import AgentSummary, AnySummary, StudySummary
from gridbid.results.tables import TEXT_COLUMNS, plain
from protocol.clock import zone

if TYPE_CHECKING:
    from pandas import DataFrame


def read_table(path: Path, summary: AnySummary) -> "DataFrame":
    """Left to itself, pandas reads names such as NA, None and null as missing values."""
    import pandas as pd

    with path.open(newline="", encoding="utf-8-sig") as file:
        header = [plain(name) for name in next(csv.reader(file), [])]
    words = {*TEXT_COLUMNS, *LABELS, "name"}
    for row in summary.comparison if isinstance(summary, StudySummary) else ():
        words |= {k for k, v in row.items() if isinstance(v, str) and v not in ("inf", "-inf")}
    text = [name for name in header if name in words]
    table = pd.read_csv(
        path,
        header=0,
        names=header,
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values={name: [""] if name in words else ["", "nan"] for name in header},
    )
    for name in text:
        table[name] = table[name].str.removeprefix("'")
    if "time" in table:
        timezone = summary.market.timezone
        own = isinstance(summary, AgentSummary)  # That does not say which zone the market has.
        table["time"] = pd.to_datetime(table["time"], utc=own or bool(timezone))
        if timezone:
            table["time"] = table["time"].dt.tz_convert(zone(timezone))
    return table
