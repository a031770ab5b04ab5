"""Reads a sweep's list of cases from a table: a row for each case, and a column for each key."""

from pathlib import Path
from typing import Any

from gridbid.report.wording import CASE
from gridbid.series.tables.agent_rows import column_values
from gridbid.series.tables.sheets import check_formulas, folded, open_sheet


def read_cases(path: Path) -> list[dict[str, Any]]:
    """A blank cell leaves its field as the scenario has it."""

    def is_header(cells: list[str]) -> bool:
        return any(folded(cell) == CASE or "." in cell.strip(".") for cell in cells)

    sheet = open_sheet(path, is_header)
    rows = list(sheet.rows)
    if not rows:
        raise sheet.error("has no cases; give a header of NAME.FIELD keys, and a row for each case")
    check_formulas(sheet)
    cases: dict[int, dict[str, Any]] = {line: {} for line, _ in rows}
    for index, key in enumerate(map(str, sheet.header)):
        if key and sheet.header.count(key) > 1:
            raise sheet.error(f"has two columns for {key!r}; keep one")
        values = column_values(sheet, rows, index)
        if folded(key) == CASE:
            key, values = CASE, {line: str(cells[index]) for line, cells in rows if cells[index]}
        for line, value in values.items():
            if not key:
                raise sheet.error(f"{value!r} is in a column with no header; name its field", line)
            cases[line][key] = value
    return list(cases.values())
