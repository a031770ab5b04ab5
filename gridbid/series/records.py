"""A table with one row a device and one column a field."""

import math
import re
from collections.abc import Collection
from pathlib import Path

from gridbid.series import numbers
from gridbid.series.sheets import folded, read_sheet
from protocol.errors import InputError


def read_records(path: Path, skip: Collection[str]) -> dict[str, list[float]]:
    """Every column's numbers. Columns of words, and those in `skip`, only label the rows."""
    sheet = read_sheet(path, None)
    rows = [
        row for row in sheet.rows if not numbers.is_total(row[1][:1]) or row is not sheet.rows[-1]
    ]
    while rows and not any(map(numbers.is_number, rows[-1][1])):
        rows.pop()
    if rows and not any(map(numbers.is_number, rows[0][1])):
        del rows[0]  # Units.
    columns = {}
    for header in filter(None, sheet.header):
        name = folded(header).replace(" ", "_")
        cells = [cells[sheet.index(header)] for _, cells in rows]
        if name not in skip and any(re.match(r"\W*\d", cell) for cell in cells):
            columns[name] = numbers.column(sheet, rows, sheet.index(header), None)
            for (line, _), value in zip(rows, columns[name], strict=True):
                if math.isnan(value):
                    raise InputError(f"{path}: line {line}: {header!r} is empty; give a number")
    if not rows or not columns:
        raise InputError(f"{path}: has no devices; give a header of fields, and a row for each")
    return columns
