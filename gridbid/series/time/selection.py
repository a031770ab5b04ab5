"""The rows of a table that belong to one series."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from gridbid.files.validation import suggest
from gridbid.series.tables import numbers
from gridbid.series.tables.rows import Row, Stream, first_rows, sample
from gridbid.series.tables.sheets import StreamedSheet, check_formulas, folded
from gridbid.series.time import stamps

MAX_SUGGESTED = 5000


def _matching(sheet: StreamedSheet, rows: Iterable[Row], key: str, wanted: str) -> Stream:
    """Rows with exactly that cell or, if there are none, with it in any case and spacing."""
    index, loose = sheet.index(key), folded(wanted)
    is_like = lru_cache(MAX_SUGGESTED)(lambda cell: folded(cell) == loose)
    present: dict[str, None] = {}
    same = set()
    for _, cells in rows:
        if (cell := cells[index]) == wanted:
            same = {wanted}
            break
        if is_like(cell):
            same.add(cell)
        if len(present) < MAX_SUGGESTED:
            present[cell] = None
    if not same:
        raise sheet.error(f"no row has {key} = {wanted!r}; {suggest(wanted, present)}")
    return Stream(lambda: (row for row in rows if row[1][index] in same))


class Selection:
    def __init__(self, sheet: StreamedSheet, column: str, where: dict[str, str]) -> None:
        self.sheet, self.index, rows = sheet, sheet.index(column), sheet.rows
        for key, wanted in where.items():
            rows = _matching(sheet, rows, key, wanted)
        first = first_rows(rows)
        if not first:
            check_formulas(sheet)
            raise sheet.error("has a header and no rows")
        # "Total" or "Average" on most rows names a zone or a measure, and marks no row of totals.
        self._labels = {sheet.index(key) for key in where} | {
            k
            for k, cell in enumerate(first[0][1])
            if numbers.total_word(cell)
            and sum(bool(numbers.total_word(cells[k])) for _, cells in first) > len(first) / 2
        }
        self.sparse = [
            k
            for k, cell in enumerate(first[0][1])
            if k != self.index and len(first) > 3
            if (stamp := stamps.parse(cell)) and stamp.day and not stamp.seconds
            if sum(not cells[k] for _, cells in first) >= len(first) / 2
        ]
        self.rows = Stream(lambda: self._dates_filled(rows)) if self.sparse else rows
        self.first = first_rows(self.rows) if self.sparse else first
        self.sample = sample(self.rows, len(sheet.header))

    def is_total(self, cells: list[str]) -> bool:
        return numbers.is_total(cell for k, cell in enumerate(cells) if k not in self._labels)

    def _dates_filled(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Spreadsheets often give the date only on each day's first row."""
        above: list[str] = []
        for line, cells in rows:
            if above and cells[self.index] and not self.is_total(cells):
                cells = cells.copy()
                for k in self.sparse:
                    cells[k] = cells[k] or above[k]
            if cells[self.index] or any(cells[k] for k in self.sparse):
                above = cells
            yield line, cells
