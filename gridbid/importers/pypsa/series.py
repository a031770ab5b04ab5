"""Reads a series of a PyPSA folder, such as loads-p_set.csv, with a row for each snapshot."""

from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gridbid.importers.pypsa import cells
from gridbid.importers.pypsa.snapshots import TIME_COLUMNS, Snapshots, readings
from gridbid.importers.pypsa.source import Source
from gridbid.series.tables import delimited, numbers
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import Sheet
from protocol.arrays import Floats
from protocol.errors import in_file, listing

# The columns' names, each row's label and line, and the values by row and column.
Series = tuple[list[str], list[str], list[int], Floats]


def _as_exported(path: Path, names: list[str]) -> Series | None:
    """A table of plain numbers under exact names. It may be large, and pandas reads it faster."""
    try:
        if not path.is_file():
            return None
        with path.open(encoding="utf-8-sig", newline="") as file:
            first, *columns = delimited.header(file.readline())
        if first in names or not columns or len(set(columns) & set(names)) < len(columns):
            return None
        table = pd.read_csv(path, header=None, skiprows=1, index_col=0, skip_blank_lines=False)
        values = table.to_numpy(float)
    except (ValueError, OSError):
        return None
    if values.shape[1] != len(columns) or table.index.hasnans or table.index.dtype.kind == "f":
        return None
    labels = [str(label) for label in table.index]
    if numbers.is_total(labels[-1:]) or not all(map(str.strip, labels)):
        return None
    return columns, labels, list(range(2, len(labels) + 2)), values


def _label_column(sheet: Sheet, names: cells.Spellings) -> int | None:
    others = [
        at
        for at, title in enumerate(sheet.header)
        if not names.find(title) and any(row[at] for _, row in sheet.rows)
    ]
    titled = [at for at in others if cells.key(sheet.header[at]) in ("", *TIME_COLUMNS)]
    return 0 if 0 in others else next(iter(titled), None)


def _values_only(sheet: Sheet, label: int | None, snapshots: Snapshots) -> list[Row]:
    """Without a row of units above the values, or of totals below them."""
    rows = cells.data_rows(sheet)
    if len(rows) > len(snapshots.labels) and cells.is_units(rows[0][1]):
        rows = rows[1:]
    if rows and label is not None and numbers.is_total([last := rows[-1][1][label]]):
        return rows if last in snapshots.labels else rows[:-1]
    return rows


def _as_saved(path: Path, names: list[str], what: str, when: Snapshots, notes: list[str]) -> Series:
    sheet, known = cells.read_table(path, [*names, *TIME_COLUMNS]), cells.Spellings(names)
    label = _label_column(sheet, known)
    rows = _values_only(sheet, label, when)
    columns, values, respelt = [], [], []
    for at, title in enumerate(sheet.header):
        name = known.find(title)
        if at == label:
            continue
        if name is None and cells.is_units(column := [row[at] for _, row in rows]):
            if any(column) and cells.key(title) not in TIME_COLUMNS:
                notes.append(f"{path}: the column {title!r} holds no numbers, and is not read.")
            continue
        if name not in (None, title):
            respelt.append(f"{title!r} as {name!r}")
        columns.append(name or title)
        values.append(cells.floats(sheet, rows, at, [f"{what} {columns[-1]!r}"] * len(rows)))
    for name, count in Counter(columns).most_common(1):
        if count > 1:
            raise in_file(path).error(f"has {count} columns for {name!r}; keep one")
    if respelt:
        more = f" and {len(respelt) - 3} more" * (len(respelt) > 3)
        notes.append(f"{path}: reads the column {', '.join(respelt[:3])}{more}. PyPSA would not.")
    if not columns and names:
        notes.append(f"{path}: has no column for {listing(names, 3)}, so it changes nothing.")
    labels = [] if label is None else [row[label] for _, row in rows]
    table = np.array(values).reshape(len(columns), len(rows)).T
    return columns, labels, [line for line, _ in rows], table


def _positions(wanted: Sequence[Hashable], given: Sequence[Hashable]) -> list[int] | None:
    rows = {label: at for at, label in enumerate(given)}
    if len(rows) < len(given) or not all(label in rows for label in wanted):
        return None
    return [rows[label] for label in wanted]


def _order(
    path: Path, labels: list[str], count: int, when: Snapshots, notes: list[str]
) -> list[int]:
    """Each snapshot's row: by its time or label where that is given, and else by position."""
    in_turn = list(range(len(when.labels)))
    if labels in (when.ids, when.labels):
        return in_turn
    options = readings(labels, when.hours, when.offset)[0] if when.times else []
    found = [_positions(when.times or [], times) for times in options]
    if count == len(in_turn):
        found += [_positions(wanted, labels) for wanted in (when.labels, when.ids)]
    if order := next(filter(None, found), None):
        if order != list(range(count)):
            notes.append(
                f"{path}: its rows are not the snapshots in order, so they are matched by their "
                "first column. PyPSA would take them by position."
            )
        return order
    if count != len(in_turn):
        raise in_file(path).error(
            f"has {count} rows of values, but the network has {len(in_turn)} snapshots; give one "
            "row for each row of snapshots.csv"
        )
    if options:
        notes.append(
            f"{path}: its times, from {labels[0]!r}, are not those of snapshots.csv. Its rows are "
            "taken by position, as PyPSA does."
        )
    return in_turn


def read_series(
    path: Path, component: str, attribute: str, when: Snapshots, source: Source
) -> None:
    items = source.network.components[component]
    names, what = list(items.static.index), f"{attribute} of {component}"
    found = _as_exported(path, names) or _as_saved(path, names, what, when, source.notes)
    columns, labels, lines, values = found
    if columns:
        order = _order(path, labels, len(lines), when, source.notes)
        index = pd.Index(columns, name="name", dtype=items.static.index.dtype if names else None)
        items.dynamic[attribute] = pd.DataFrame(values[order], source.network.snapshots, index)
        source.series[component, attribute] = str(path), [lines[at] for at in order]
