"""One table of a PyPSA folder: its rows, and its cells as names, numbers and flags."""

import io
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from gridbid.files.text import MEBIBYTE, decode, read_bytes
from gridbid.series.tables import delimited, numbers
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import LARGEST_FILE, Sheet, folded, read_sheet
from protocol.arrays import Floats
from protocol.errors import InputError, in_file

_FLAGS = dict.fromkeys(["true", "1", "yes", "wahr", "vrai", "verdadero", "vero", "waar"], True)
_FLAGS |= dict.fromkeys(["false", "0", "no", "falsch", "faux", "falso", "onwaar"], False)
_INFINITY = re.compile(r"([-+\u2212]?)(inf|infinity|∞)", re.IGNORECASE)


def key(text: str) -> str:
    """The same for an attribute and for its spellings, such as "Marginal Cost"."""
    return re.sub(r"[ _-]+", "_", folded(text))


class Spellings:
    """Finds the name that a cell means, after a spreadsheet or a typist has changed it."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set(names)
        self._loose: dict[str, list[str]] = {}

    @staticmethod
    def _plain(name: str) -> str:
        return re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", folded(name))

    def find(self, cell: str) -> str | None:
        if cell in self._exact:
            return cell
        if not self._loose:
            for name in self._exact:
                self._loose.setdefault(self._plain(name), []).append(name)
        found = self._loose.get(self._plain(cell), [])
        return found[0] if len(found) == 1 else None


def _as_exported(path: Path, text: str, columns: Spellings) -> Sheet | None:
    """The table, if it has commas and its header on line 1. Its cells may be long geometries."""
    with delimited.cells_up_to(LARGEST_FILE * MEBIBYTE):
        header = delimited.header(text.partition("\n")[0])
        only_names = len(header) == 1 and key(header[0]) in ("name", "bus", "carrier")
        if not (only_names or len(header) > 1) or not any(map(columns.find, header)):
            return None
        found = delimited.split(io.StringIO(text), ",", str(path))
        rows = [row for row in found if row[1] != header]
    longer = [(line, cells) for line, cells in rows if any(cells[len(header) :])]
    if longer and only_names:  # A spreadsheet that saves with semicolons does not quote commas.
        return None
    if longer and len(longer) == len(rows) and key(header[0]) not in ("", "name", "snapshot"):
        header.insert(0, "")  # R, and pandas on request, write no heading for the names.
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise in_file(path, line).error(
                f"{cells[0]!r:.60} has {len(cells)} cells, but the header has {len(header)}; put "
                "quotes round cells that hold ','"
            )
        cells[:] = (cells + [""] * len(header))[: len(header)]
    return Sheet(str(path), header, rows, ",", [])


def read_table(path: Path, expected: Iterable[str]) -> Sheet:
    """The table whose header has one of the `expected` columns, or else the likeliest."""
    columns, data = Spellings(expected), read_bytes(path, LARGEST_FILE)
    if data.startswith(b"PK\x03\x04"):
        sheet = read_sheet(path, None)
        lines = [*(cells for _, cells in sheet.titles), sheet.header]
    else:
        text = decode(data)
        if exported := _as_exported(path, text, columns):
            return exported
        lines = [re.split(r"[,;\t|]", line) for line in text.split("\n", 200)[:200]]
    words = (cell.strip(' "') for cells in lines for cell in cells)
    if (known := next(filter(columns.find, words), None)) is None:
        # A header with no known column still has to be told from the numbers below it.
        known = next((c.strip(' "') for c in lines[0] if re.search(r"[^\W\d]", c)), None)
    return read_sheet(path, known)


def data_rows(sheet: Sheet) -> list[Row]:
    """Without the fence that follows a table copied from Markdown."""
    return [row for row in sheet.rows if not row[1][0].startswith("```")]


def is_missing(cell: str) -> bool:
    return cell.lower() in numbers.MISSING


def is_units(cells: list[str]) -> bool:
    return not any(map(numbers.is_number, cells))


def _fault(sheet: Sheet, row: Row, index: int, owner: str, problem: str) -> InputError:
    return sheet.error(f"{owner} is {row[1][index]!r:.40}, {problem}", row[0])


def flags(sheet: Sheet, rows: list[Row], index: int, owners: list[str]) -> list[bool | None]:
    """None for an empty cell. `owners` says, for messages, what each cell is."""
    found = []
    for row, owner in zip(rows, owners, strict=True):
        word = re.sub(r"[.,]0*$", "", folded(row[1][index]))
        if word not in _FLAGS and not is_missing(word):
            raise _fault(sheet, row, index, owner, "which is not a flag; write True or False")
        found.append(_FLAGS.get(word))
    return found


def floats(sheet: Sheet, rows: list[Row], index: int, owners: list[str]) -> Floats:
    """NaN for a missing value."""
    cells = [cells[index] for _, cells in rows]
    if sheet.separator == ",":
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in cells], float)
    values, finite = np.full(len(rows), math.nan), []
    for at, cell in enumerate(cells):
        if infinite := _INFINITY.fullmatch(cell):
            values[at] = math.inf if infinite[1] in ("", "+") else -math.inf
        elif numbers.is_number(cell):
            finite.append(at)
        elif not is_missing(cell):
            raise _fault(sheet, rows[at], index, owners[at], "which is not a number; correct it")
    try:
        values[finite] = numbers.Column(sheet, index, None).of(rows[at] for at in finite).values()
    except InputError as error:
        # Its remedy is a field of a series, which a PyPSA folder does not have.
        at = next((k for k in finite if rows[k][0] == error.line), finite[0])
        problem = "whose decimal mark is unclear; save with commas between cells, and write 1234.5"
        raise _fault(sheet, rows[at], index, owners[at], problem) from None
    return values
