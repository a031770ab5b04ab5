"""A table with one row a device and one column a field."""

import math
from collections.abc import Collection
from pathlib import Path

from gridbid.series import numbers
from gridbid.series.sheets import folded, read_sheet
from protocol.errors import InputError


def read_records(path: Path, skip: Collection[str]) -> dict[str, list[float]]:
    """Every column's numbers, but for the columns in `skip`, which only label the rows."""
    sheet = read_sheet(path, None)
    rows = [
        row for row in sheet.rows if not numbers.is_total(row[1][:1]) or row is not sheet.rows[-1]
    ]
    while rows and not any(map(numbers.is_number, rows[-1][1])):
        rows.pop()
    columns = {}
    for header in filter(None, sheet.header):
        name = folded(header).replace(" ", "_")
        if name not in skip:
            columns[name] = numbers.column(sheet, rows, sheet.index(header), None)
            for (line, _), value in zip(rows, columns[name], strict=True):
                if math.isnan(value):
                    raise InputError(f"{path}: line {line}: {header!r} is empty; give a number")
    if not rows or not columns:
        raise InputError(f"{path}: has no devices; give a header of fields, and a row for each")
    return columns
