"""Tells a table's totals and means from devices that are named Max or Mean Street."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gridbid.series.tables import numbers
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import StreamedSheet
from protocol.arrays import Floats
from protocol.errors import InputError

MAX_SUMMARIES = 500  # A word that begins more rows than this is a label.
_STATISTICS: dict[str, Callable[..., Any]] = {
    r"max": np.max,
    r"min": np.min,
    r"mean|av|mittel|moy": np.mean,
}


def _figures(sheet: StreamedSheet, rows: list[Row], indices: list[int]) -> Floats:
    """By row and column. A cell that cannot be read is NaN here, and is refused later."""
    table = np.full((len(rows), len(indices)), np.nan)
    for column, index in enumerate(indices):
        read = [k for k, (_, cells) in enumerate(rows) if numbers.is_number(cells[index])]
        for mark in (None, ".", ","):
            with suppress(InputError):
                cells = numbers.Column(sheet, index, mark).of(rows[k] for k in read)
                table[read, column] = cells.values()
                break
    return table[:, ~np.isnan(table).all(axis=0)]


def _label(cells: list[str]) -> str:
    words = [cell for cell in cells if cell and not numbers.is_number(cell)]
    return words[0] if len(words) == 1 else cells[0]


def _is_summary(label: str, own: Floats, groups: list[Floats], *, last: bool) -> bool | None:
    """None if the row could be a summary or a device. It might summarise any of `groups`."""
    word = numbers.total_word(label) or ""
    bare = label.rstrip(" :.*") == word
    if np.isnan(own).any():
        return bool(word)
    statistic = next((f for name, f in _STATISTICS.items() if re.match(name, word.lower())), np.sum)
    for group in (group for group in groups if len(group)):
        equal = np.isclose(own, statistic(group, axis=0), rtol=0.005, atol=0)
        varied = bool(np.ptp(group, axis=0).any())
        if statistic is np.sum:
            if (bare or len(group) > 1) and (equal & (own != 0)).any():
                if bare or (word and equal.all()):
                    return True
                return None if word or equal.all() else False
        elif equal.all() and statistic is np.mean and bare:
            return True
        elif equal.all() and varied:
            return None if last else False
    return bare and last and statistic is np.sum


def without_summaries(
    sheet: StreamedSheet,
    rows: list[Row],
    indices: list[int],
    notes: list[str],
    blank: float = np.nan,
) -> list[Row]:
    """A row is a summary if its label says so, and its figures agree.

    Where devices may have blank cells too, `blank` is what such a cell counts as.
    """
    marked = [k for k, (_, cells) in enumerate(rows) if numbers.total_word(_label(cells))]
    # A last row may also lack the label that all the others have.
    labelled = len(rows) > 2 and 0 not in indices and all(cells[0] for _, cells in rows[:-1])
    if labelled and not rows[-1][1][0]:
        marked = sorted({*marked, len(rows) - 1})
    if not marked:
        return rows
    table, device = _figures(sheet, rows, indices), np.ones(len(rows), bool)
    table[np.isnan(table)] = blank
    unmarked, since = np.delete(table, marked, axis=0), 0
    for place, row in enumerate(marked):
        if place < len(marked) - MAX_SUMMARIES:
            continue
        (line, cells), last = rows[row], len(rows) - row == len(marked) - place
        groups = [table[:row][device[:row]], table[since:row], unmarked]
        summary = _is_summary(_label(cells), table[row], groups, last=last)
        among_summaries = last and (since == row > 0 or (row + 1 < len(rows) and _bare(rows[-1])))
        if summary is None and not (among_summaries and _bare(rows[row])):
            raise sheet.error(
                f"{_label(cells)!r} could be a device, or a summary of the other rows; rename it "
                "if it is a device, or else remove the row",
                line,
            )
        if summary is not False:
            device[row], since = False, row + 1
            notes.append(f"{sheet.name}: line {line} is taken for a summary, and is not a device.")
        elif last and _bare(rows[row]):
            notes.append(f"{sheet.name}: line {line} is taken for a device named {_label(cells)}.")
    return [row for row, kept in zip(rows, device, strict=True) if kept]


def _bare(row: Row) -> bool:
    """Whether its label is only a word such as Total."""
    label = _label(row[1])
    return label.rstrip(" :.*") == numbers.total_word(label)
