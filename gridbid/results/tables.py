"""CSV files in which users' text stays text."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Self, TextIO

import numpy as np
from numpy.typing import NDArray

from gridbid.files.inventory import Inventory, digest, naming, new_draft
from protocol.market import Market
from protocol.slots import UNKNOWN, Slots

_FORMULA = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")
TEXT_COLUMNS = (
    *("agent", "bus", "state", "kind", "branch", "from_bus", "to_bus"),
    *("quantity", "reserve", "series", "payer", "payee", "outage", "interface"),
    *("zone", "from_zone", "to_zone", "site", "aggregator", "member_of"),
)
Labels = Mapping[str, Sequence[object]]
Places = dict[str, Sequence[object]]  # The columns that say where a row is, by slot.


def safe(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA) else text


def plain(cell: str) -> str:
    return cell.removeprefix("'")


def records(folder: Path, name: str) -> Iterator[dict[str, str]]:
    if (path := folder / f"{name}.csv").exists():
        with path.open(newline="", encoding="utf-8-sig") as file:
            yield from csv.DictReader(file)


def _joined(rows: Iterable[Sequence[object]]) -> list[str]:
    """Each row as a line of CSV, without its end."""
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n").writerows(rows)
    return [line[:-1] for line in lines]


class SlotTable(NamedTuple):
    """A table as `Tables.by_slot` was given it."""

    places: Places
    labels: Labels
    values: Mapping[str, NDArray[Any]]


Written = dict[str, SlotTable]  # Tables that were written in one piece, by name.


class _SlotRows:
    """The rows of one table, slot after slot. Only those whose values change are formatted again.

    Most plants sit at a limit for hours, and formatting numbers is most of a table's cost.
    """

    def __init__(self, labels: Labels) -> None:
        self.labels = labels
        joined = _joined(zip(*labels.values(), strict=True))
        self._heads = [f",{label}," for label in joined] if labels else [","]
        self._rows = [""] * len(self._heads)
        self._last: list[NDArray[Any]] = []

    def text(self, starts: list[str], columns: list[NDArray[Any]]) -> Iterator[str]:
        """Each slot's rows. `starts` begin them, and `columns` are by slot and label."""
        rows, heads, changed = self._rows, self._heads, np.zeros(columns[0].shape, bool)
        changed[0] = not self._last
        for column, last in zip(columns, self._last or columns, strict=True):
            changed[0] |= column[0] != last[-1]
            changed[1:] |= column[1:] != column[:-1]
        self._last = [column[-1:].copy() for column in columns]
        for start, flags, *own in zip(starts, changed, *columns, strict=True):
            (places,) = flags.nonzero()
            cells = [map(str, values[places].tolist()) for values in own]
            texts = map(",".join, zip(*cells, strict=True)) if len(cells) > 1 else cells[0]
            for place, text in zip(places.tolist(), texts, strict=True):
                rows[place] = f"{heads[place]}{text}\n"
            yield start + start.join(rows) if rows else ""


class Tables:
    """Opens each file when its first rows come, so a long run is never held in memory.

    Once all are complete, they replace the files of the inventory.
    """

    def __init__(
        self, inventory: Inventory, market: Market | None = None, written: Written | None = None
    ) -> None:
        """`written` is filled in, so that a report need not parse a year's table again."""
        self._written = {} if written is None else written
        self._inventory, self._market = inventory, market
        self._files = ExitStack()
        self._opened: dict[str, TextIO] = {}
        self._drafts: dict[str, Path] = {}
        self._rows: dict[str, _SlotRows] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        folder, drafts = self._inventory.folder, self._drafts
        try:
            with naming(folder):
                self._files.close()
            if not failure:
                with self._inventory.replacing({k: digest(draft) for k, draft in drafts.items()}):
                    for name, draft in drafts.items():
                        draft.replace(folder / name)
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)

    def _file(self, name: str, header: Sequence[str]) -> TextIO:
        if name not in self._opened:
            with naming(self._inventory.folder / f"{name}.csv"):
                draft = self._drafts[f"{name}.csv"] = new_draft(self._inventory.folder)
            file = self._files.enter_context(draft.open("w", newline="", encoding="utf-8"))
            self._opened[name] = file
            csv.writer(file, lineterminator="\n").writerow(header)
        return self._opened[name]

    def add(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        csv.writer(self._file(name, header), lineterminator="\n").writerows(rows)

    def places(self, slots: Slots, path: int | None) -> Places:
        market = self._market
        assert market
        periods = slots.period.tolist()
        columns: Places = {} if path is None else {"path": [path] * len(slots)}
        columns["period"] = periods
        if market.start:
            columns["time"] = market.times(slots.period)
        columns["node"] = range(len(slots)) if path is None else periods
        if market.uncertainty:
            names = market.uncertainty.states
            columns["state"] = [
                "" if s == UNKNOWN else safe(names[s]) for s in slots.state.tolist()
            ]
            if path is None:
                columns["probability"] = slots.probability.tolist()
        return columns

    def by_slot(self, name: str, places: Places, labels: Labels, **values: Any) -> None:
        """A row for each slot and label. `values` are by label and slot."""
        file = self._file(name, [*places, *labels, *values])
        self._written[name] = SlotTable(places, labels, values)
        if name in self._rows:
            del self._written[name]
        if name not in self._rows or self._rows[name].labels != labels:
            self._rows[name] = _SlotRows(labels)
        starts = _joined(zip(*places.values(), strict=True))
        file.writelines(self._rows[name].text(starts, [array.T + 0 for array in values.values()]))
