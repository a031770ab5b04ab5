"""Finds the table in a CSV or XLSX file: its encoding, its separator and its header."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path

from gridbid.complaints import suggest
from gridbid.text import MEBIBYTE, decode, read_bytes, unicode_encoding
from protocol.errors import InputError

LARGEST_FILE = 256  # MiB, also once unpacked.
MOST_TITLE_LINES = 200
SEPARATORS = (";", "\t", "|", ",", " ")
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "mac-roman", "cp850", "cp932", "gb18030", "cp949"),
    *("cp950", "cp1253", "cp1254", "cp1257", "iso8859-15", "iso8859-2"),
)

Row = tuple[int, list[str]]  # Its line, and its cells.


class Typed(str):
    """A number that a workbook stored as one, so that its decimal mark is known."""


@dataclass(frozen=True)
class Sheet:
    """Every row has as many cells as the header."""

    name: str  # For messages.
    header: list[str]
    rows: list[Row]
    separator: str
    titles: list[Row]  # The lines above the header.

    def index(self, column: str) -> int:
        found = _matches(self.header, column)
        if len(found) > 1:
            raise InputError(
                f"{self.name}: has {len(found)} columns {column!r}; rename all but one"
            )
        if not found:
            raise InputError(
                f"{self.name}: has no column {column!r}; {suggest(column, self.header)}"
            )
        return found[0]


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _matches(cells: list[str], column: str) -> list[int]:
    exact = [index for index, cell in enumerate(cells) if cell == column]
    return exact or [index for index, cell in enumerate(cells) if folded(cell) == folded(column)]


def _width(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header(rows: list[Row], column: str | None) -> int | None:
    """The row that names the column. A title line may too, but is narrower than the table."""
    head = rows[:MOST_TITLE_LINES]
    if column is None:
        widest = max((_width(cells) for _, cells in head), default=0)
        return next((k for k, (_, cells) in enumerate(head) if _width(cells) >= 0.6 * widest), None)
    named = [k for k, (_, cells) in enumerate(head) if _matches(cells, column)]
    wide = [k for k in named if _width(head[k][1]) >= _width(rows[-2:][0][1]) - 1]
    return next(iter(wide or named), None)


def _split(text: str, separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}: line {reader.line_num}: is not CSV ({error})") from None


def _text_table(
    data: bytes, name: str, column: str | None, encoding: str | None
) -> tuple[list[Row], str]:
    known = encoding or unicode_encoding(data)
    if data.count(0, 0, 2000) and not (known or "").lower().startswith(("utf-16", "utf-32")):
        raise InputError(f"{name}: is not text; save it as CSV or XLSX")
    fallback: tuple[list[Row], str] | None = None
    for page in [known] if known else CODE_PAGES:
        text = decode(data, page)
        heads = {s: list(islice(_split(text, s, name), MOST_TITLE_LINES)) for s in SEPARATORS}
        widths = {
            separator: len(rows[at][1])
            for separator, rows in heads.items()
            if (at := _header(rows, column)) is not None and (separator != " " or column)
        }
        if len(widths) > 1:
            widths.pop(" ", None)
        if widths:
            separator = max(widths, key=widths.__getitem__)
            return list(_split(text, separator, name)), separator
        if column is not None:
            fallback = fallback or _text_table(data, name, None, page)
    return fallback or ([], ",")


def _cell(value: object) -> str:
    if isinstance(value, bool) or value is None:
        return "" if value is None else str(value)
    if isinstance(value, int | float):
        return Typed(repr(value).removesuffix(".0"))
    if isinstance(value, timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return value.isoformat() if isinstance(value, date | time) else str(value).strip()


def _workbook(data: bytes, name: str) -> dict[str, list[Row]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > LARGEST_FILE * MEBIBYTE:
            raise InputError(f"{name}: unpacks to more than the limit of {LARGEST_FILE} MiB")
        sheets = {}
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers state them wrongly.
                rows = enumerate((list(map(_cell, row)) for row in sheet.values), 1)
                sheets[sheet.title] = [row for row in rows if any(row[1])]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise almost anything.
        raise InputError(f"{name}: is not a readable XLSX workbook ({error!s:.100})") from None
    return sheets


def _choose(sheets: dict[str, list[Row]], name: str, column: str | None, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{name}: has no sheet {sheet!r}; {suggest(sheet, sheets)}")
        return sheet
    having = [title for title, rows in sheets.items() if _header(rows, column) is not None]
    if len(having) > 1 and column is not None:
        raise InputError(f"{name}: the sheets {having} all have {column!r}; set `sheet` to one")
    return having[0] if having else max(sheets, key=lambda title: len(sheets[title]))


def read_sheet(
    path: Path, column: str | None, encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table whose header has `column`, or else the widest one."""
    data, name = read_bytes(path, LARGEST_FILE), str(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: is an old or locked Excel file; save it as XLSX or CSV")
    if data.startswith(b"PK\x03\x04"):
        sheets = _workbook(data, name)
        rows, separator = sheets[_choose(sheets, name, column, sheet)], ""
    else:
        rows, separator = _text_table(data, name, column, encoding)
    at = _header(rows, column)
    at = _header(rows, None) if at is None else at
    if at is None:
        raise InputError(f"{name}: is empty")
    header = rows[at][1]
    body = [row for row in rows[at + 1 :] if row[1] != header]
    for line, cells in body:
        if separator and any(cells[len(header) :]) and re.match(r"[-+\d]", cells[-1]):
            raise InputError(
                f"{name}: line {line}: has {len(cells)} cells, but the header has {len(header)}; "
                f"put quotes round cells that hold {separator!r}"
            )
        cells[:] = (cells + [""] * (len(header) - len(cells)))[: len(header)]
    return Sheet(name, header, body, separator, rows[:at])
