"""The CSV tables of a folder in RTS-GMLC's layout, with faults named by file, line and column."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gridbid.files.validation import suggest
from gridbid.importers.rts_gmlc.columns import README_NAMES, has_layout, is_foreign
from gridbid.series.tables.headers import letters, near_match
from gridbid.series.tables.numbers import Column, is_missing
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import StreamedSheet, Wanted, folded, open_sheet
from protocol.arrays import Floats
from protocol.errors import InputError, listing
from protocol.market import LARGEST_NUMBER

_NOT_GIVEN = ("Unit-specific",)
_ZERO_COUNTS = ("Pump Load MW", "Ramp Rate MW/Min", "Eligible Regions")


def find(folder: Path, relative: str) -> Path | None:
    """A path as Windows would find it: with either slash, and in any letter case."""
    path = folder
    with suppress(OSError, ValueError):
        for part in Path(relative.replace("\\", "/")).parts:
            if not (path / part).exists():
                alike = (p.name for p in path.iterdir() if p.name.casefold() == part.casefold())
                part = min(alike, default=part)
            path /= part
        return path if path.exists() else None
    return None


def identifier(cell: str) -> str:
    """pandas writes bus 101 as 101.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def members(cell: str) -> list[str]:
    """The names in a list such as (Gas CT, Coal)."""
    parts = (part.strip() for part in re.split("[,;]", cell.strip("()[]")))
    return [identifier(part) for part in parts if part]


def numbers(sheet: StreamedSheet, rows: Iterable[Row], index: int) -> Floats:
    """With NaN for an empty cell."""
    unclear = "save the file with commas between cells"
    return Column(sheet, index, None, _NOT_GIVEN).of(rows).values("correct it", unclear)


class CsvTable:
    def __init__(self, path: Path, wanted: Wanted, notes: list[str]) -> None:
        """`wanted` tells the header from any title above it. `notes` is told what is not read."""
        self.sheet = open_sheet(path, wanted)
        self.rows = list(self.sheet.rows)
        self._header = set(map(folded, self.sheet.header))
        self._numbers: dict[int, Floats] = {}
        # Of headers that differ only in punctuation, the layout's own spelling is read.
        titles = list(dict.fromkeys(self.sheet.header)) if has_layout(path.name) else []
        self._spellings: dict[str, list[str]] = {}
        for title in titles:
            self._spellings.setdefault(letters(title), []).append(title)
        for same in self._spellings.values():
            if same[1:] and not is_foreign(path.name, same[0]) and letters(same[0]):
                notes.append(
                    f"{path}: the headers {listing(same)} name one column, so at most one is read."
                )
        foreign = {
            title: {cells[k] for _, cells in self.rows if not is_missing(cells[k])}
            for k, title in enumerate(self.sheet.header)
            if is_foreign(path.name, title)
        }
        self._foreign = {title: cells for title, cells in foreign.items() if cells}
        self._absent: set[str] = set()
        if self._foreign:
            notes.append(
                f"{path}: these columns are not part of RTS-GMLC's layout, so they are not read: "
                f"{listing(list(self._foreign), len(self._foreign))}."
            )

    def _spelling(self, column: str) -> str | None:
        names = (column, README_NAMES.get(column, column))
        exact = (name for name in names if folded(name) in self._header)
        loose = (title for name in names for title in self._spellings.get(letters(name), ()))
        return next(exact, None) or next(loose, None)

    def has(self, column: str) -> bool:
        return self._spelling(column) is not None

    def has_optional(self, column: str) -> bool:
        """As `has`, but refuses a header that nearly matches the column and stands in its place."""
        if column in self._absent:
            return False
        if self.has(column):
            return True
        # Zeros change nothing, except where an empty cell has another meaning.
        titles = [
            title
            for title, cells in self._foreign.items()
            if column in _ZERO_COUNTS or not all(re.fullmatch(r"0([.,]0*)?", c) for c in cells)
        ]
        if near := near_match(column, titles):
            raise self.sheet.error(
                f"has no column {column!r}; did you mean {near!r}? Rename it to {column!r} to have "
                "it read, or remove it if it means something else"
            )
        self._absent.add(column)
        return False

    def index(self, column: str) -> int:
        return self.sheet.index(self._spelling(column) or column)

    def numbers(self, column: str) -> Floats:
        if (index := self.index(column)) not in self._numbers:
            self._numbers[index] = numbers(self.sheet, self.rows, index)
        return self._numbers[index]

    def records(self) -> list["CsvRow"]:
        return [CsvRow(self, row) for row in range(len(self.rows))]

    def by(self, column: str) -> dict[str, "CsvRow"]:
        found: dict[str, CsvRow] = {}
        for record in self.records():
            if (name := record.name(column)) in found:
                cause = f"is {name!r}, as on line {found[name].line}; rename or remove one"
                raise record.fault(column, cause)
            found[name] = record
        return found


@dataclass(frozen=True)
class CsvRow:
    table: CsvTable
    row: int

    @property
    def line(self) -> int:
        return self.table.rows[self.row][0]

    def fault(self, column: str, cause: str) -> InputError:
        return self.table.sheet.error(f"{column!r} {cause}", self.line)

    def text(self, column: str) -> str:
        """Empty if there is no such column."""
        if not (table := self.table).has_optional(column):
            return ""
        return table.rows[self.row][1][table.index(column)]

    def name(self, column: str) -> str:
        if not (cell := self.table.rows[self.row][1][self.table.index(column)]):
            raise self.fault(column, "is empty; fill it in")
        return identifier(cell)

    def one_of(self, column: str, known: Collection[str], file: str) -> str:
        if (name := self.name(column)) not in known:
            raise self.fault(column, f"is {name!r}, which is not in {file}; {suggest(name, known)}")
        return name

    def given(self, column: str, *, signed: bool = False) -> float | None:
        """A number, unless the cell is empty or there is no such column."""
        if not self.table.has_optional(column):
            return None
        if math.isnan(value := float(self.table.numbers(column)[self.row])):
            return None
        if abs(value) >= LARGEST_NUMBER:
            raise self.fault(column, f"is {value:g}, which is too large; correct it")
        if value < 0 and not signed:
            raise self.fault(column, f"is {value:g}; give 0 or more")
        return value

    def number(self, column: str, *, signed: bool = False) -> float:
        self.table.index(column)
        if (value := self.given(column, signed=signed)) is None:
            raise self.fault(column, "has no value; give a number")
        return value


def optional_table(folder: Path, file: str, wanted: Wanted, notes: list[str]) -> CsvTable | None:
    if path := find(folder, file):
        return CsvTable(path, wanted, notes)
    others = {path.stem: path for path in sorted(folder.iterdir()) if path.is_file()}
    if near := near_match(Path(file).stem, others):
        notes.append(f"{others[near]} is not read. Did you mean {file}?")
    return None
