"""Finds the table in a CSV or XLSX file: its separator and its header."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from gridbid.files.text import MEBIBYTE, WESTERN, encoding_of, read_bytes
from gridbid.files.validation import suggest
from gridbid.series.tables import delimited, workbooks
from gridbid.series.tables.rows import Row, Stream
from protocol.errors import InputError, in_file

LARGEST_FILE = 256  # MiB, also once unpacked.
LARGEST_HELD = 4 * MEBIBYTE  # A larger text file is streamed.
MAX_TITLE_LINES = 200
SEPARATORS = (";", "\t", "|", ",", " ")
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "mac-roman", "cp850", "cp932", "gb18030", "cp949"),
    *("cp950", "cp1253", "cp1254", "cp1257", "iso8859-15", "iso8859-2"),
)

# What tells the header: a column's name, a test of a row's cells, or None for the first wide row.
Wanted = str | Callable[[list[str]], bool] | None


@dataclass(frozen=True)
class StreamedSheet:
    """Every row has as many cells as the header."""

    name: str  # For messages.
    header: list[str]
    rows: Iterable[Row]  # May be iterated over again.
    separator: str
    titles: list[Row]  # The lines above the header.
    worksheet: str | None = None

    def error(self, problem: str, line: int | None = None) -> InputError:
        return in_file(self.name, line).error(problem)

    def index(self, column: str) -> int:
        found = _matches(self.header, column)
        if len(found) > 1:
            raise self.error(f"has {len(found)} columns {column!r}; rename all but one")
        if not found:
            advice = suggest(column, self.header)
            if self.worksheet is None and not "".join(self.header).isascii():
                advice += " (if letters look wrong, save it as UTF-8, or set `encoding`)"
            raise self.error(f"has no column {column!r}; {advice}")
        return found[0]


@dataclass(frozen=True)
class Sheet(StreamedSheet):
    """A table with all its rows in memory."""

    rows: list[Row]


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _matches(cells: list[str], column: str) -> list[int]:
    exact = [index for index, cell in enumerate(cells) if cell == column]
    loose = folded(column)
    return exact or [index for index, cell in enumerate(cells) if folded(cell) == loose]


def _width(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header(rows: list[Row], wanted: Wanted) -> int | None:
    """The row that names the column. A title line may too, but is narrower than the table."""
    head = [cells for _, cells in rows[:MAX_TITLE_LINES]]
    if wanted is None:
        widest = max(map(_width, head), default=0)
        return next((k for k, cells in enumerate(head) if _width(cells) >= 0.6 * widest), None)
    named = [
        k
        for k, cells in enumerate(head)
        if (_matches(cells, wanted) if isinstance(wanted, str) else wanted(cells))
    ]
    wide = [k for k in named if _width(head[k]) >= _width(head[-2:][0]) - 1]
    return next(iter(wide or named), None)


def _heads(path: Path, encoding: str) -> dict[str, list[Row]]:
    """The first rows under each separator."""
    lines, size = [], 0
    for line in islice(delimited.text_lines(path, encoding), 50 * MAX_TITLE_LINES):
        lines.append(line)
        if (size := size + len(line)) > LARGEST_HELD // 2:
            break
    heads, refusals = {}, []
    for separator in SEPARATORS:
        try:
            rows = delimited.split(lines, separator, str(path), whole=False)
            heads[separator] = list(islice(rows, MAX_TITLE_LINES))
        except InputError as refusal:
            refusals.append(refusal)
    if not heads:
        raise refusals[0]
    return heads


def _separator(heads: dict[str, list[Row]], wanted: Wanted) -> str | None:
    """The one that splits the header into the most cells."""
    widths = {
        separator: len(rows[at][1])
        for separator, rows in heads.items()
        if (at := _header(rows, wanted)) is not None and (separator != " " or wanted)
    }
    if len(widths) > 1:
        widths.pop(" ", None)
    return max(widths, key=widths.__getitem__, default=None)


def _code_page(data: bytes, wanted: Wanted) -> str:
    """If the file is not Unicode, the name of the wanted column says which code page it is in."""
    if not isinstance(wanted, str) or wanted.isascii():
        return WESTERN
    top = b"".join(data[: LARGEST_HELD // 2].splitlines(keepends=True)[: 2 * MAX_TITLE_LINES])
    spelling = (p for p in CODE_PAGES if folded(wanted) in folded(top.decode(p, "replace")))
    return next(spelling, WESTERN)


def _text_table(
    path: Path, wanted: Wanted, encoding: str | None
) -> tuple[list[Row], Iterable[Row], str]:
    """The first rows, all rows, and the separator."""
    data = read_bytes(path, LARGEST_FILE)
    start, page = data[:2000], encoding or encoding_of(data, _code_page(data, wanted))
    del data
    wide = page.lower().startswith(("utf-16", "utf-32"))
    known = encoding or page.lower().startswith(("utf", "ascii"))
    if not wide and b"\0" in start and (not known or re.search(rb"[\x01-\x08]|\0{64}", start)):
        raise in_file(path).error("is not text; save it as CSV or XLSX")
    if re.match(rb"\W*<(!doctype|html|table|\?xml)", start, re.IGNORECASE):
        raise in_file(path).error("is a web page or XML; open it, and save it as CSV or XLSX")
    heads = _heads(path, page)
    found = _separator(heads, wanted) or _separator(heads, None)
    separator = found or ","
    rows = Stream(lambda: delimited.split(delimited.text_lines(path, page), separator, str(path)))
    return heads[found] if found else [], rows, separator


def _choose(
    sheets: dict[str, workbooks.Worksheet], name: str, wanted: Wanted, notes: list[str] | None
) -> str:
    """The worksheet that has the header, or else the longest."""
    having = [title for title, each in sheets.items() if _header(each.rows, wanted) is not None]
    visible = [title for title in having if not sheets[title].hidden]
    having = visible or having
    if len(having) > 1 and isinstance(wanted, str):
        raise in_file(name).error(f"the sheets {having} all have {wanted!r}; set `sheet` to one")
    if len(visible) > 1 and callable(wanted):
        several = f"the sheets {visible} all hold such a table"
        if notes is None:
            raise in_file(name).error(f"{several}; set `sheet` to one")
        notes.append(f"{name}: {several}. Only {having[0]!r} is read; `sheet` chooses another.")
    return having[0] if having else max(sheets, key=lambda title: len(sheets[title].rows))


def _body(rows: Iterable[Row], header: list[str], separator: str, name: str) -> Iterator[Row]:
    width = len(header)
    for line, cells in rows:
        if cells == header:
            continue
        if len(cells) != width:
            if separator and any(cells[width:]) and re.match(r"[-+\d]", cells[-1]):
                raise in_file(name, line).error(
                    f"has {len(cells)} cells, but the header has {width}; put quotes round cells "
                    f"that hold {separator!r}"
                )
            cells = (cells + [""] * (width - len(cells)))[:width]
        yield line, cells


def open_sheet(
    path: Path,
    wanted: Wanted,
    encoding: str | None = None,
    sheet: str | None = None,
    notes: list[str] | None = None,
) -> StreamedSheet:
    """The table with that header, or else the widest one.

    Where a test fits several worksheets, the first is read, and `notes` is told. Without `notes`,
    that is refused.
    """
    start, name, title = read_bytes(path, LARGEST_FILE, first=8), str(path), None
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise in_file(name).error("is an old or locked Excel file; save it as XLSX or CSV")
    rows: Iterable[Row]
    if start.startswith(b"PK\x03\x04"):
        sheets = workbooks.read_workbook(path, LARGEST_FILE)
        if sheet is None:
            title = _choose(sheets, name, wanted, notes)
        elif same := _matches(list(sheets), sheet):
            title = list(sheets)[same[0]]
        else:
            raise in_file(name).error(f"has no sheet {sheet!r}; {suggest(sheet, sheets)}")
        head, separator = sheets[title].rows, ""
        rows = head
    else:
        head, rows, separator = _text_table(path, wanted, encoding)
    at = _header(head, wanted)
    at = _header(head, None) if at is None else at
    if at is None:
        raise in_file(name).error("is empty")
    header, first = head[at][1], at + 1
    body: Iterable[Row] = Stream(lambda: _body(islice(rows, first, None), header, separator, name))
    if title is not None or path.stat().st_size <= LARGEST_HELD:
        body = list(body)
    return StreamedSheet(name, header, body, separator, head[:at], worksheet=title)


def read_sheet(path: Path, wanted: Wanted) -> Sheet:
    found = open_sheet(path, wanted)
    rows, title = list(found.rows), found.worksheet
    return Sheet(found.name, found.header, rows, found.separator, found.titles, title)


def check_formulas(sheet: StreamedSheet, column: str | None = None) -> None:
    """For a sheet with empty cells where values belong: says so if formulas are the cause."""
    if sheet.worksheet is None:
        return
    if found := workbooks.unsaved_formula(Path(sheet.name), sheet.worksheet, column):
        raise sheet.error(
            f"cell {found[1]} is a formula with no saved result; open the workbook in a "
            "spreadsheet, and save it again",
            found[0],
        )
