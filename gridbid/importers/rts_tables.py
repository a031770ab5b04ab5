"""The CSV tables of a folder in RTS-GMLC's layout, with faults named by file, line and column."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gridbid.files.validation import suggest
from gridbid.series.numbers import Column
from gridbid.series.sheets import Row, StreamedSheet, Wanted, folded, open_sheet
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.market import LARGEST_NUMBER

# SourceData/README.md names some columns otherwise than the files beside it do.
_README_NAMES = {
    "UID": "ID",
    "Eligible Device SubCategories": "Eligible Gen Types",
    **{f"Start Heat {how} MBTU": f"Start Heat {how} MMBTU" for how in ("Hot", "Warm", "Cold")},
}
_NOT_GIVEN = ("Unit-specific",)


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
    column = Column(sheet, index, None, _NOT_GIVEN)
    for line, cells in rows:
        column.add(line, cells[index])
    try:
        return column.values("correct it")
    except InputError as error:
        # There is no scenario here in which to set `decimal`.
        text = re.sub("set `decimal`.*", "save the file with commas between cells", str(error))
        raise InputError(text) from None


class CsvTable:
    def __init__(self, path: Path, wanted: Wanted) -> None:
        """`wanted` tells the header from any title above it."""
        self.sheet = open_sheet(path, wanted)
        self.rows = list(self.sheet.rows)
        self._header = set(map(folded, self.sheet.header))
        self._numbers: dict[int, Floats] = {}

    def _spelling(self, column: str) -> str | None:
        names = (column, _README_NAMES.get(column, column))
        return next((name for name in names if folded(name) in self._header), None)

    def has(self, column: str) -> bool:
        return self._spelling(column) is not None

    def index(self, column: str) -> int:
        return self.sheet.index(self._spelling(column) or column)

    def numbers(self, column: str) -> Floats:
        if (index := self.index(column)) not in self._numbers:
            self._numbers[index] = numbers(self.sheet, self.rows, index)
        return self._numbers[index]

    def records(self) -> list["Record"]:
        return [Record(self, row) for row in range(len(self.rows))]

    def by(self, column: str) -> dict[str, "Record"]:
        found: dict[str, Record] = {}
        for record in self.records():
            if (name := record.name(column)) in found:
                cause = f"is {name!r}, as on line {found[name].line}; rename or remove one"
                raise record.fault(column, cause)
            found[name] = record
        return found


@dataclass(frozen=True)
class Record:
    table: CsvTable
    row: int

    @property
    def line(self) -> int:
        return self.table.rows[self.row][0]

    def fault(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.table.sheet.name}: line {self.line}: {column!r} {cause}")

    def text(self, column: str) -> str:
        """Empty if there is no such column."""
        table = self.table
        return table.rows[self.row][1][table.index(column)] if table.has(column) else ""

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
        if not self.table.has(column):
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


def optional_table(folder: Path, file: str, wanted: Wanted) -> CsvTable | None:
    return CsvTable(path, wanted) if (path := find(folder, file)) else None
