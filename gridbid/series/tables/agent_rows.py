"""A table with one row an agent. Unlike a fleet's, its cells may be text, or blank."""

import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridbid.files.listed_agents import FieldKeys, ListRow
from gridbid.files.python_values import whole
from gridbid.series.spec import TableSpec
from gridbid.series.tables import numbers
from gridbid.series.tables.records import field_name, pass_over
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import StreamedSheet, check_formulas, folded, open_sheet
from gridbid.series.tables.summary_rows import without_summaries

_BLANK = ("", "-", "\u2013", "\u2014")
_TEXTS = ("name", "kind", "bus", "owner", "technology", "fuel", "file", "column", "sheet")
_NAMED_BY_USERS = ("reserves", "outputs", "by_state", "by_private_state")  # Their keys are names.
_SHARES = re.compile(r"(\w+_)?efficiency|availability|withhold|forced_outage_rate")
_WORDS: dict[str, bool | float] = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "falsch", "faux"), False),
    "inf": math.inf,
    "+inf": math.inf,
    "-inf": -math.inf,
}
_UNITS = re.compile(r"units?|text|[(\[].*[)\]]")
_FOOTNOTE = re.compile(r"[#*]|(sources?|notes?|quelle)\b|.*: ", re.IGNORECASE)


def _keys(header: str, fields: Mapping[str, Any]) -> FieldKeys:
    """Letter case, spaces and a unit in brackets do not count, except in the users' own names."""
    head, *rest = (part.strip() for part in header.split("."))
    if not rest or re.search(r"[(\[]", head):
        head, rest = header, []
    keys = [{field_name(name): name for name in fields}.get(field_name(head), field_name(head))]
    if keys[0] == "reserves" and len(rest) > 2:
        rest = [".".join(rest[:-1]), rest[-1]]
    for part in rest:
        keys.append(part if keys[-1] in _NAMED_BY_USERS else field_name(part))
    return tuple(keys)


def column_values(
    sheet: StreamedSheet,
    rows: list[Row],
    index: int,
    decimal: str | None = None,
    *,
    shares: bool = False,
) -> dict[int, Any]:
    """The cells that are not blank, by line. With `shares`, 38% is 0.38.

    Any text that is no number, truth value, list or table is left for validation to judge.
    """
    values: dict[int, Any] = {}
    column, divisors = numbers.Column(sheet, index, decimal), {}
    for line, cells in rows:
        if (cell := cells[index]) in _BLANK:
            continue
        percent = shares and cell.endswith("%")
        if numbers.is_number(figure := cell[:-1] if percent else cell):
            column.add(line, figure)
            divisors[line] = 100 if percent else 1
        elif cell.startswith(("[", "{")):
            try:
                values[line] = tomllib.loads(f"value = {cell}")["value"]
            except (tomllib.TOMLDecodeError, RecursionError):
                raise sheet.error(
                    f"{sheet.header[index]!r} is {cell!r:.40}, which is not a list or a table as "
                    "TOML writes them; correct it",
                    line,
                ) from None
        else:
            values[line] = _WORDS.get(folded(cell), str(cell))
    for (line, divisor), value in zip(divisors.items(), column.values().tolist(), strict=True):
        values[line] = whole(value / divisor)
    return values


class AgentRows:
    def __init__(self, path: Path, spec: TableSpec, notes: list[str]) -> None:
        def is_header(cells: list[str]) -> bool:
            return "name" in map(field_name, cells)

        self._sheet = sheet = open_sheet(path, is_header, spec.encoding, spec.sheet, notes)
        self._names = list(map(field_name, sheet.header))
        self._name = self._names.index("name") if "name" in self._names else sheet.index("name")
        self._decimal, self._notes = spec.decimal, notes
        if not all(all(cells) for _, cells in sheet.rows):
            check_formulas(sheet)  # Such a cell would pass for a blank one.
        self._rows = self._without_totals(self._without_remarks(list(sheet.rows)))
        if not self._rows:
            raise sheet.error("has no agents; give a header of fields, and a row for each")

    def _without_remarks(self, rows: list[Row]) -> list[Row]:
        """Without a row of units under the header, and without footnotes."""

        def has_numbers(row: Row) -> bool:
            return any(map(numbers.is_number, row[1]))

        if len(rows) > 1 and not has_numbers(rows[0]):
            name = folded(rows[0][1][self._name])
            if name in _BLANK or _UNITS.fullmatch(name):
                self._skip(rows.pop(0), "units")
        while len(rows) > 1 and not has_numbers(rows[-1]) and _FOOTNOTE.match(rows[-1][1][0]):
            self._skip(rows.pop(), "a footnote")
        return rows

    def _skip(self, row: Row, what: str) -> None:
        self._notes.append(f"{self._sheet.name}: line {row[0]} is taken for {what}, not an agent.")

    def _without_totals(self, rows: list[Row]) -> list[Row]:
        """Only its name can mark a row as a total, since an owner may be called Total."""
        name = self._name
        figures = [
            k
            for k, field in enumerate(self._names)
            if field not in _TEXTS and any(numbers.is_number(cells[k]) for _, cells in rows)
        ]

        def label(cells: list[str]) -> str:
            words = [cell for cell in cells if cell and not numbers.is_number(cell)]
            return cells[name] or " ".join(words)

        # The label goes first, where it is looked for, so that the figures move up by one.
        sheet = replace(self._sheet, header=["", *self._sheet.header])
        marked = [
            (line, [label(cells), *(c if k in figures else "" for k, c in enumerate(cells))])
            for line, cells in rows
        ]
        kept = dict(without_summaries(sheet, marked, [k + 1 for k in figures], self._notes, 0.0))
        return [row for row in rows if row[0] in kept]

    def kinds(self) -> list[str]:
        columns = [k for k, name in enumerate(self._names) if name == "kind"]
        return list(dict.fromkeys(str(cells[k]) for k in columns for _, cells in self._rows))

    def _column(self, index: int, keys: FieldKeys, annotation: Any) -> dict[int, Any]:
        if annotation is str or (keys[-1] in _TEXTS and annotation not in (int, float)):
            cells = ((line, cells[index]) for line, cells in self._rows)
            return {line: str(cell) for line, cell in cells if cell not in _BLANK}
        shares = bool(_SHARES.fullmatch(keys[-1]))
        return column_values(self._sheet, self._rows, index, self._decimal, shares=shares)

    def read(self, fields: Mapping[str, Any]) -> list[ListRow]:
        """`fields` has the annotation of each field that a column may name."""
        sheet = self._sheet
        headers: dict[FieldKeys, str] = {}
        columns: dict[FieldKeys, dict[int, Any]] = {}
        for index, header in enumerate(sheet.header):
            keys, cells = _keys(header, fields), [cells[index] for _, cells in self._rows]
            filled = [cell for cell in cells if cell not in _BLANK]
            if keys in headers:
                raise sheet.error(f"has two columns for {'.'.join(keys)!r}; rename all but one")
            if keys[0] in fields or (len(keys) > 1 and all(map(str.isidentifier, keys))):
                headers[keys] = str(header)
                columns[keys] = self._column(index, keys, fields.get(".".join(keys)))
            elif filled and header:
                pass_over(field_name(header), filled, fields, self._names, sheet, self._notes)
        rows = []
        for line, _ in self._rows:
            values = {keys: column[line] for keys, column in columns.items() if line in column}
            for keys in values:
                if outer := next((k for k in values if k != keys and keys[: len(k)] == k), None):
                    both = f"{headers[outer]!r} and {headers[keys]!r}"
                    raise sheet.error(f"{both} give the same field; empty one of the two", line)
            rows.append(ListRow(sheet.name, line, headers, values))
        return rows
