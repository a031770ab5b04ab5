"""A pandapower network's tables, from its JSON file or from the network itself.

pandapower's own `from_json` imports whatever modules a file names, and builds objects from them.
Here a file is only parsed, so nothing in it can run.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.files.text import read_bytes, read_text
from gridbid.files.validation import suggest
from protocol.errors import InputError, in_file
from protocol.market import LARGEST_NUMBER

SIMBENCH = "simbench:"
MOST_MEBIBYTES = 256


@dataclass(frozen=True)
class Frame:
    columns: list[str]
    index: list[Any]
    data: list[list[Any]]
    dtypes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Element:
    """A row of a table. A blank cell is None."""

    source: str
    table: str
    index: int
    cells: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.table}-{self.index}"

    def error(self, column: str, problem: str) -> InputError:
        return in_file(self.source).error(f"{self.table} {self.index}: {column} {problem}")

    def get(self, column: str) -> Any:
        value = self.cells.get(column)
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and math.isnan(value) else value

    def number(self, column: str, default: float | None = None) -> float:
        """With an infinite `default` it is a limit, which may be infinite too."""
        if (value := self.get(column)) is None:
            if default is None:
                raise self.error(column, "is missing; give a number")
            return default
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error(column, f"is {value!r:.60}; give a number")
        if abs(value) < LARGEST_NUMBER:
            return float(value)
        if default is not None and math.isinf(default):
            return math.inf if value > 0 else -math.inf
        raise self.error(column, f"is beyond {LARGEST_NUMBER:g}; give a smaller number")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-12:
            raise self.error(column, f"is {value:g}; give a number above 0")
        return value

    def flag(self, column: str, *, default: bool = False) -> bool:
        if (value := self.get(column)) not in (None, 0, 1):
            raise self.error(column, f"is {value!r:.60}; give true or false")
        return default if value is None else bool(value)


@dataclass(frozen=True)
class Net:
    source: str
    frames: dict[str, Frame]
    profiles: dict[str, Frame]  # SimBench's.
    settings: dict[str, Any]

    def rows(self, table: str) -> Iterator[Element]:
        frame = self.frames.get(table) or Frame([], [], [])
        if not all(type(k) is int for k in frame.index) or len({*frame.index}) < len(frame.index):
            problem = f"each row of {table} needs a whole number of its own; reindex the table"
            raise in_file(self.source).error(problem)
        for index, cells in zip(frame.index, frame.data, strict=True):
            yield Element(self.source, table, index, dict(zip(frame.columns, cells, strict=True)))

    def in_service(self, table: str) -> list[Element]:
        return [row for row in self.rows(table) if row.flag("in_service", default=True)]

    def setting(self, name: str) -> float:
        value = self.settings.get(name)
        value = value.get("_object") if isinstance(value, dict) else value  # One of NumPy's.
        return Element(self.source, "network", 0, {name: value}).positive(name)


def is_network(path: Path) -> bool:
    data = read_bytes(path, MOST_MEBIBYTES)
    return any("pandapowerNet".encode(code) in data for code in ("ascii", "utf-16-le", "utf-16-be"))


def _frame(stored: dict[str, Any]) -> Frame:
    parts = json.loads(stored["_object"])
    frame = Frame(parts["columns"], parts["index"], parts["data"], dict(stored.get("dtype") or {}))
    widths = {len(row) if isinstance(row, list) else -1 for row in frame.data}
    if len(frame.index) != len(frame.data) or widths - {len(frame.columns)}:
        raise ValueError("a table's rows and columns do not match")
    return Frame([*map(str, frame.columns)], frame.index, frame.data, frame.dtypes)


def _frames(stored: dict[str, Any]) -> dict[str, Frame]:
    return {
        name: _frame(value)
        for name, value in stored.items()
        if isinstance(value, dict) and value.get("_class") == "DataFrame"
        if not (name.startswith("res_") or value.get("orient", "split") != "split")
    }


def from_file(path: Path) -> Net:
    text = read_text(path, MOST_MEBIBYTES)
    try:
        stored = json.loads(text)["_object"]
        stored = json.loads(stored) if isinstance(stored, str) else stored
        return Net(str(path), _frames(stored), _frames(stored.get("profiles") or {}), stored)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise in_file(path).error(
            f"is not a network as pandapower's to_json writes it ({error!s:.100}); save it again"
        ) from None


def from_object(net: Any, source: str) -> Net:
    def frames(tables: Any) -> dict[str, Frame]:
        found = {}
        for name, table in tables.items():
            if hasattr(table, "columns") and not name.startswith(("res_", "_")):
                cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
                found[name] = Frame([*map(str, table.columns)], table.index.tolist(), cells)
        return found

    return Net(source, frames(net), frames(net.get("profiles") or {}), dict(net))


def simbench_network(source: str) -> Any:
    """The pandapower network that `simbench:CODE` stands for."""
    try:
        import simbench
    except ImportError:
        raise in_file(source).error(
            "reading it needs SimBench; install gridbid[simbench]"
        ) from None
    code, codes = source.removeprefix(SIMBENCH), simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"there is no SimBench grid {code!r}; {suggest(code, codes)}")
    return simbench.get_simbench_net(code)
