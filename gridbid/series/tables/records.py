"""A table with one row a device and one column a field."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from gridbid.files.validation import suggest
from gridbid.series.spec import TableSpec
from gridbid.series.tables import numbers
from gridbid.series.tables.headers import near_match, unread_note
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import StreamedSheet, check_formulas, folded, open_sheet
from gridbid.series.tables.summary_rows import without_summaries
from protocol.errors import in_file

_LABELS = ("name", "id")
_SHARED = ("kind", "bus")


@dataclass(frozen=True)
class Records:
    lines: list[int]
    columns: dict[str, list[float]]  # By field.
    texts: dict[str, list[str]]
    unread: list[str]  # The other columns that have cells.


def field_name(header: str) -> str:
    """Without any unit in brackets."""
    return re.sub(r"[ -]", "_", re.sub(r" ?[(\[].*[)\]]$", "", folded(header)))


def _is_label(name: str, cells: list[str], fields: Collection[str], sheet: StreamedSheet) -> bool:
    """For a column that names no field. One that looks like a misspelt field is refused."""
    numeric = sum(bool(re.match(r"\W*\d", cell)) for cell in cells) > len(cells) / 2
    words = {word for field in fields for word in field.split("_")}
    if numeric and (get_close_matches(name, fields, 1, 0.7) or words & set(name.split("_"))):
        raise sheet.error(f"the column {name!r} is not a known key; {suggest(name, fields)}")
    return not all(map(numbers.is_number, cells))


def pass_over(
    name: str,
    cells: list[str],
    fields: Collection[str],
    present: Collection[str],
    sheet: StreamedSheet,
    notes: list[str],
) -> None:
    """Notes a column that names no field, unless it is plainly a label."""
    if not _is_label(name, cells, fields, sheet):
        notes.append(f"{sheet.name}: the column {name!r} names no field, so it is not read.")
    elif near := near_match(name, [field for field in fields if field not in present]):
        notes.append(unread_note(sheet.name, f"the column {name!r}", near))


def _device_rows(sheet: StreamedSheet, indices: list[int], notes: list[str]) -> list[Row]:
    """Without the row of units, and without footnotes."""
    rows = list(sheet.rows)
    for end in (-1, 0):
        while rows and not any(map(numbers.is_number, rows[end][1])):
            line, cells = rows.pop(end)
            if all(numbers.is_missing(cells[k]) for k in indices):
                check_formulas(sheet)
                notes.append(f"{sheet.name}: line {line} has no numbers, so it is not a device.")
            if end == 0:
                break
    return rows


def read_records(
    path: Path,
    spec: TableSpec,
    fields: Collection[str],
    given: Collection[str],
    notes: list[str],
    *,
    texts: Collection[str] = (),
) -> Records:
    """The columns that name `fields`, as numbers, and those that name `texts`, as they stand.

    A column of words is a label if its field is `given` elsewhere.
    """

    def is_header(cells: list[str]) -> bool:
        known = any(field_name(cell) in (*fields, *texts) for cell in cells)
        return known and not any(map(numbers.is_number, cells[1:2]))

    sheet = open_sheet(path, is_header, spec.encoding, spec.sheet, notes)
    names = list(map(field_name, sheet.header))
    indices = [k for k, name in enumerate(names) if name in fields]
    rows = _device_rows(sheet, indices, notes) if indices or not texts else list(sheet.rows)
    rows = without_summaries(sheet, rows, indices, notes)
    columns, words, unread = dict[str, list[float]](), dict[str, list[str]](), list[str]()
    for index, name in enumerate(names):
        cells = [cells[index] for _, cells in rows]
        if name in words:
            raise in_file(path).error(f"has two columns for {name!r}; rename all but one")
        if name in texts:
            for line in (line for (line, _), cell in zip(rows, cells, strict=True) if not cell):
                check_formulas(sheet, sheet.header[index])
                raise in_file(path, line).error(f"{sheet.header[index]!r} is empty; fill it in")
            words[name] = [*map(str, cells)]
        if not name or name in (*_LABELS, *texts):
            continue
        if all(map(numbers.is_missing, cells)):
            check_formulas(sheet, sheet.header[index])
            if name in fields:
                notes.append(f"{path}: the column {name!r} is empty, so it is not read.")
        elif name in _SHARED and not all(map(numbers.is_number, cells)):
            if len(set(cells)) > 1:
                notes.append(f"{path}: the column {name!r} is not read: a batch has one {name}.")
        elif name not in (*fields, *_SHARED):
            pass_over(name, cells, fields, names, sheet, notes)
            unread.append(name)
        elif name in columns:
            raise in_file(path).error(f"has two columns for {name!r}; rename all but one")
        elif name not in given or any(re.match(r"\W*\d", cell) for cell in cells):
            columns[name] = numbers.Column(sheet, index, spec.decimal).of(rows).values().tolist()
            for (line, _), value in zip(rows, columns[name], strict=True):
                if math.isnan(value):
                    check_formulas(sheet, sheet.header[index])
                    raise in_file(path, line).error(
                        f"{sheet.header[index]!r} is empty; give a number"
                    )
    if not rows or not (columns or words):
        raise in_file(path).error("has no devices; give a header of fields, and a row for each")
    return Records([line for line, _ in rows], columns, words, unread)
