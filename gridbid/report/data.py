"""Result tables, read back as arrays. pandas would take longer to import than this takes to run."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.report.wording import LEAST_RATE
from gridbid.results.summary_entries import MarketFacts
from gridbid.results.tables import Places, SlotTable, Written, plain, records
from protocol.arrays import Floats, Ints

MAX_ROWS = 1_500_000  # Once a table is this long, further paths are left out.
_EPOCH, _MINUTE = datetime(1970, 1, 1), timedelta(minutes=1)


@dataclass(frozen=True)
class Panel:
    """Values with a row for each label and a column for each node of a tree, or of each path."""

    labels: list[tuple[str, ...]]
    values: Floats
    period: Ints
    chance: Floats
    states: list[str]
    times: Sequence[str] = ()
    first_paths: int | None = None  # How many were read, if there are more.

    @property
    def periods(self) -> int:
        return int(self.period.max()) + 1

    @property
    def uncertain(self) -> bool:
        return len(np.unique(self.period)) < len(self.period)

    def mean(self, values: Floats) -> Floats:
        """Rows of expected values, by period."""
        order = np.argsort(self.period, kind="stable")
        starts = np.unique(self.period[order], return_index=True)[1]
        weighted = np.add.reduceat((values * self.chance)[..., order], starts, axis=-1)
        mean: Floats = weighted / np.add.reduceat(self.chance[order], starts)
        return mean

    def quantiles(self, values: Floats, shares: list[float]) -> Floats:
        """For each share and period, over that period's nodes and over the rows."""
        chance = np.tile(self.chance, len(values))
        period, flat = np.tile(self.period, len(values)), values.ravel()
        order = np.lexsort((flat, period))
        starts = np.unique(period[order], return_index=True)[1]
        ends = np.append(starts[1:], len(order))
        below = np.append(0, np.cumsum(chance[order]))
        wanted = below[starts] + np.outer(shares, below[ends] - below[starts])
        found: Floats = flat[order][np.clip(np.searchsorted(below, wanted) - 1, starts, ends - 1)]
        return found


def read_panels(
    path: Path, values: Sequence[str], labels: Sequence[str], missing: float
) -> list[Panel]:
    """Relies on tables being written node by node. `missing` is for a label that a node lacks."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.reader(file)
        header = {column: index for index, column in enumerate(next(reader))}
        picks, keys = ([itemgetter(header[key]) for key in part] for part in (values, labels))
        nodes: list[list[str]] = []
        names: list[tuple[str, ...]] = []
        numbers: list[Floats] = []
        first_paths = None
        for _, group in groupby(reader, itemgetter(slice(header["node"] + 1))):
            rows, enough = list(group), len(numbers) * len(names) > MAX_ROWS
            if enough and "path" in header and rows[0][0] != nodes[-1][0]:
                first_paths = len({node[0] for node in nodes})
                break
            here = list(zip(*(map(key, rows) for key in keys), strict=True)) or [()]
            names = names or here
            found = np.array([list(map(pick, rows)) for pick in picks], float).T
            if here != names:  # An agent was lost, or emits in only some auctions.
                known = dict(zip(here, found, strict=True))
                names = list(dict.fromkeys(names + here))
                found = np.array([known.get(name, [missing] * len(picks)) for name in names])
            nodes.append(rows[0])
            numbers.append(found)
    if not nodes:
        return []
    table = np.full((len(picks), len(names), len(nodes)), missing, float)
    for node, found in enumerate(numbers):
        table[:, : len(found), node] = found.T
    places: Places = {key: [node[at] for node in nodes] for key, at in header.items()}
    return _panels(names, table, places, first_paths)


def _from_memory(table: SlotTable, values: Sequence[str], labels: Sequence[str]) -> list[Panel]:
    """What `read_panels` would find in its file."""
    keys = (map(str, table.labels[key]) for key in labels)
    numbers = np.array([table.values[key] for key in values], float)
    names = list(zip(*keys, strict=True)) or [()]
    return _panels(names, numbers, table.places) if numbers.size else []


def _panels(
    names: list[tuple[str, ...]], table: Floats, places: Places, first_paths: int | None = None
) -> list[Panel]:
    def column(key: str, default: str) -> list[str]:
        return [*map(str, places.get(key, [default] * table.shape[-1]))]

    table[np.abs(table) < LEAST_RATE] = 0
    if "'" in "".join(chain.from_iterable(names)):
        names = [tuple(map(plain, label)) for label in names]
    period = np.array(column("period", "0"), int)
    chance = np.array(column("probability", "1"), float)
    states = [plain(state) for state in column("state", "")]
    times = column("time", "")
    return [Panel(names, each, period, chance, states, times, first_paths) for each in table]


class ResultTables:
    """A folder's tables, each read once."""

    def __init__(self, folder: Path, written: Written | None = None) -> None:
        self.folder, self._written = folder, written or {}
        self._read: dict[tuple[object, ...], list[Panel]] = {}

    def panels(
        self, name: str, values: Sequence[str], labels: Sequence[str], missing: float = np.nan
    ) -> list[Panel]:
        """One for each of the columns `values`, or none if the table is absent or empty."""
        if (key := (name, *values, *labels)) not in self._read:
            if (table := self._written.get(name)) and {*labels} <= table.labels.keys():
                self._read[key] = _from_memory(table, values, labels)
            else:
                self._read[key] = read_panels(self.folder / f"{name}.csv", values, labels, missing)
        return self._read[key]

    def panel(self, name: str, value: str, *labels: str, missing: float = np.nan) -> Panel | None:
        return next(iter(self.panels(name, [value], labels, missing)), None)

    def by_period(self, name: str, values: Sequence[str], label: str) -> list[Panel]:
        """As `panels`, for a table with a row for each period and label. A blank is NaN."""
        if not (rows := list(self.records(name))):
            return []
        names: list[tuple[str, ...]] = [*dict.fromkeys((row[label],) for row in rows)]
        table = np.array([[row[key] or "nan" for key in values] for row in rows], float)
        places: Places = {key: [row[key] for row in rows[:: len(names)]] for key in rows[0]}
        panels = _panels(names, table.reshape(-1, len(names), len(values)).T, places)
        return self._read.setdefault((name, *values, label), panels)

    def records(self, name: str) -> Iterator[dict[str, str]]:
        return records(self.folder, name)

    @cached_property
    def settlement(self) -> list[dict[str, str]]:
        return list(self.records("settlement"))

    def fewest_paths(self) -> int | None:
        """In any table that was too long to read whole."""
        counts = (panels[0].first_paths for panels in self._read.values() if panels)
        return min(filter(None, counts), default=None)

    def clock(self, market: MarketFacts) -> dict[str, Any]:
        """As clock.js takes it, for the tables that were read."""
        tables = [panels[0] for panels in self._read.values() if panels]
        if not tables:
            return {"periods": 1, "marks": []}
        longest = max(tables, key=lambda table: table.periods)
        times: dict[int, str] = {}
        for table in tables:
            times |= dict(zip(table.period.tolist(), table.times, strict=False))
        periods = sorted(period for period, time in times.items() if time)
        starts = [datetime.fromisoformat(times[period]) for period in periods]
        wall = np.array([(at.replace(tzinfo=None) - _EPOCH) / _MINUTE for at in starts])
        offsets = np.array([(at.utcoffset() or timedelta()) / _MINUTE for at in starts])
        lengths = market.period_minutes
        last = [lengths[period] if lengths else market.step_minutes for period in periods[-1:]]
        steps = np.append(np.diff(wall - offsets) / np.diff(periods), last).round(6)
        changed = (np.diff(steps, prepend=np.inf) != 0) | (np.diff(offsets, prepend=np.inf) != 0)
        marks = [
            [periods[k], wall[k], steps[k], offsets[k] if starts[k].tzinfo else None]
            for k in np.flatnonzero(changed)
        ]
        return {"periods": longest.periods, "marks": marks}
