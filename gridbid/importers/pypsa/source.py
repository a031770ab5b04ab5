"""A loaded PyPSA network, with what messages need to say where a value came from."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timezone
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.importers.omissions import Omissions
from protocol.arrays import Floats
from protocol.errors import InputError, Place, in_file

Table = dict[str, Any]
Key = tuple[str, str]  # A component, such as "Generator", and the name of one of its items.
PORT = re.compile(r"bus(\d*)")


class Item:
    """One generator, link or the like. Its attributes are PyPSA's fixed ones."""

    def __init__(self, component: str, row: Any, at: int, dense: Callable[[str], Floats]) -> None:
        self.key: Key = component, row.Index
        self._row, self._at, self._dense = row, at, dense

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._row, attribute)

    def series(self, attribute: str) -> Floats:
        """By snapshot, whether the attribute is fixed or a series."""
        values: Floats = self._dense(attribute)[self._at]
        return values

    def ports(self) -> list[tuple[str, str, Floats]]:
        """Of a link or a process: each port's number and bus, and what it injects per unit of p."""
        found = []
        for port in filter(None, map(PORT.fullmatch, self._row._fields)):
            number, bus = port[1], getattr(self._row, port[0])
            if not (number and isinstance(bus, str) and bus):
                continue
            if self.key[0] == "Process":
                rate = self.series(f"rate{number}")
            elif number == "0":
                rate = np.full_like(self.series("efficiency"), -1.0)
            else:
                rate = self.series("efficiency" if number == "1" else f"efficiency{number}")
            found.append((number, bus, rate))
        return sorted(found, key=lambda port: int(port[0]))


@dataclass
class Source:
    path: Path
    network: Any
    omissions: Omissions
    notes: list[str] = field(default_factory=list)
    offset: timezone | None = None  # Of the snapshots, which PyPSA keeps without one.
    solved: bool = False  # Whether its files record an optimisation's objective.
    faults: list[InputError] = field(default_factory=list)  # Values that are refused.
    # For a folder: the file, and the line of each name or of each snapshot.
    tables: dict[str, tuple[str, dict[str, int]]] = field(default_factory=dict)
    series: dict[tuple[str, str], tuple[str, list[int]]] = field(default_factory=dict)

    def active(self, component: str) -> Any:
        """The fixed attributes of the items that take part."""
        items = self.network.components[component]
        static = items.static
        return static[static.active] if "active" in items.defaults.index else static

    def dense(self, component: str, attribute: str) -> Floats:
        """By active item and snapshot, whether the attribute is fixed or a series."""
        items, static = self.network.components[component], self.active(component)
        fixed = np.asarray(static[attribute], float)
        values = np.repeat(fixed[:, None], len(self.network.snapshots), axis=1)
        if (table := items.dynamic.get(attribute)) is not None and not table.empty:
            columns = table.columns.get_indexer(static.index)
            values[columns >= 0] = table.to_numpy(float).T[columns[columns >= 0]]
        return values

    def items(self, *components: str) -> list[Item]:
        """Those that take part."""
        found = []
        for component in components:
            dense, rows = cache(partial(self.dense, component)), self.active(component).itertuples()
            found += [Item(component, row, at, dense) for at, row in enumerate(rows)]
        return found

    def refuse(self, key: Key, attribute: str, problem: str, snapshot: int = 0) -> None:
        """Reading goes on, so that one message can name all that is wrong."""
        (component, name), where = key, in_file(self.path)
        if name in self.network.components[component].dynamic.get(attribute, ()):
            where = Place(f"{where}: snapshot {self.network.snapshots[snapshot]}", where.file)
            if (component, attribute) in self.series:
                file, rows = self.series[component, attribute]
                where = in_file(file, rows[snapshot])
        elif component in self.tables:
            file, lines = self.tables[component]
            where = in_file(file, lines[name])
        self.faults.append(where.error(f"{attribute} of {component} {name!r} {problem}"))

    def fault(self, problem: str) -> None:
        """As `refuse`, for a problem of the whole network."""
        self.faults.append(in_file(self.path).error(problem))
