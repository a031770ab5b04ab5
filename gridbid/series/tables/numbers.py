"""Numbers as locales write them. One decimal mark holds for a whole file."""

import math
import re
import unicodedata
from array import array
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Self

import numpy as np

from gridbid.series.tables.rows import MAX_HELD_CELLS, Row, Typed
from gridbid.series.tables.sheets import StreamedSheet, folded
from protocol.arrays import Floats

MISSING = {"", "-", "--", "---", ".", "..", "...", ":", "?", "n/a", "n/e", "na", "n.a.", "n.v."}
MISSING |= {"nan", "null", "none", "nd", "n/d", "missing", "#n/a", "#nv"}
MISSING |= {"unavailable", "unknown", "notavailable", "nodata", "undefined", "n.d.", "<na>", r"\n"}
_TOTAL = re.compile(
    r"(grand |sub-?|daily |monthly )?(totals?|totale?|totaal|sum|summe|gesamt|somme|suma|mean|"
    r"average|avg|mittel(wert)?|moyenne|min(imum)?|max(imum)?|合计|合計|итого)\b",
    re.IGNORECASE,
)
_PLAIN = str.maketrans("\u2212\u2013\u2014", "---", " '\u2019$€£¥")
_SHAPES = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
_SET_MARK = 'set `decimal` to "." or ","'
_UNGROUPED = {".": str.maketrans("", "", ","), ",": str.maketrans(",", ".", ".")}
# Most cells are one of these, and need no tidying.
_SIMPLE = re.compile(r"-?[0-9]{1,30}(\.(?:[0-9]{1,2}|[0-9]{4,}))?")


def total_word(cell: str) -> str | None:
    """The word for a sum or another statistic that a cell begins with."""
    return found[0] if (found := _TOTAL.match(cell)) else None


def is_total(cells: Iterable[str]) -> bool:
    return any(_TOTAL.match(cell) for cell in cells)


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = text.translate(_PLAIN).removeprefix("=").strip('"')
    if signed := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
        return f"-{signed[1] or signed[2]}"
    return text


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    text = _tidy(cell)
    return [mark for mark, shape in _SHAPES.items() if shape.fullmatch(text)]


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    return _tidy(cell).lower() in MISSING


class Column:
    """Takes a column's cells one by one, and settles their decimal mark at the end."""

    def __init__(
        self, sheet: StreamedSheet, index: int, mark: str | None, gaps: Collection[str] = ()
    ) -> None:
        """`gaps` are further words for a missing value."""
        self._sheet, self._index, self._mark = sheet, index, mark
        self._gaps = set(map(folded, gaps))
        self._values = array("d")
        self._votes = dict.fromkeys(".,", 0)
        self._unread: dict[str, tuple[int, str]] = {}  # The first cell that each mark fails on.
        self._unclear: tuple[int, str] | None = None
        # The rows that read either way, and their values if the mark turns out to be a comma.
        self._open_rows, self._with_comma = array("I"), array("d")

    def add(self, line: int, cell: str) -> None:
        if isinstance(cell, Typed):
            self._values.append(float(cell))
        elif simple := _SIMPLE.fullmatch(cell):
            self._values.append(float(cell))
            if simple[1]:
                self._votes["."] += 1
                self._unread.setdefault(",", (line, cell))
        else:
            self._values.append(self._parsed(line, cell))

    def of(self, rows: Iterable[Row]) -> Self:
        for line, cells in rows:
            self.add(line, cells[self._index])
        return self

    def _parsed(self, line: int, cell: str) -> float:
        text = _tidy(cell)
        if text.lower() in MISSING or (self._gaps and folded(cell) in self._gaps):
            return math.nan
        read = {}
        for mark, shape in _SHAPES.items():
            value = float(text.translate(_UNGROUPED[mark])) if shape.fullmatch(text) else math.nan
            if math.isfinite(value):
                read[mark] = value
            else:
                self._unread.setdefault(mark, (line, cell))
        if len(read) < 2:
            for mark in read:
                self._votes[mark] += 1
            return next(iter(read.values()), math.nan)
        if read["."] != read[","]:
            self._unclear = self._unclear or (line, cell)
        # Once a mark has failed on a cell, choosing it would end in a refusal.
        if self._mark or self._unread:
            return read[self._mark or ("," if "." in self._unread else ".")]
        self._open_rows.append(len(self._values))
        self._with_comma.append(read[","])
        return read["."]

    def _decimal_mark(self, remedy: str) -> str:
        sheet = self._sheet
        if any(self._votes.values()) or not self._unclear:
            return max(".,", key=self._votes.__getitem__)
        others = (cell for _, cells in islice(sheet.rows, 2000) for cell in cells)
        written = (cell for cell in islice(others, MAX_HELD_CELLS) if not isinstance(cell, Typed))
        if votes := [marks[0] for marks in map(_marks, written) if len(marks) == 1]:
            return max(".,", key=votes.count)
        line, cell = self._unclear
        if "," not in cell and (sheet.separator == "," or len(sheet.header) == 1):
            return "."
        raise sheet.error(
            f"{cell!r} could have a decimal mark or a thousands separator; {remedy}", line
        )

    def values(
        self, remedy: str = "correct it, or empty the cell", unclear: str = _SET_MARK
    ) -> Floats:
        """With NaN for missing ones. `unclear` is the remedy if the decimal mark is in doubt."""
        mark = self._mark or self._decimal_mark(unclear)
        if mark in self._unread:
            line, cell = self._unread[mark]
            raise self._sheet.error(
                f"{self._sheet.header[self._index]!r} is {cell!r:.40}, which is not a number with "
                f"the decimal mark {mark!r}; {remedy}",
                line,
            )
        values = np.frombuffer(self._values)
        if mark == ",":
            values[np.asarray(self._open_rows)] = self._with_comma
        return values
