"""Reads snapshots.csv, and the times in the first column of a series."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd

from gridbid.importers.pypsa import cells
from gridbid.importers.pypsa.source import Source
from gridbid.series.tables import numbers
from gridbid.series.tables.headers import near_match, unread_note
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import Sheet
from gridbid.series.time import stamps
from protocol.errors import in_file

SINGLE_PERIOD = "has scenarios or investment periods; export a single one"
TIME_COLUMNS = ("snapshot", "snapshots", "timestep")
_WEIGHTINGS = ("objective", "stores", "generators")


@dataclass(frozen=True)
class Snapshots:
    """What the rows of a series may be labelled with."""

    ids: list[str]  # The first column of snapshots.csv.
    labels: list[str]
    times: list[int] | None = None  # Seconds since 1970, on the clock of the first snapshot.
    offset: int | None = None
    hours: float = 1.0


def _from_numbers(labels: list[str], hours: float) -> list[stamps.Stamp | None]:
    """Serial days or Unix times. Whole numbers may only count, unless their step agrees."""
    with suppress(ValueError, OverflowError):
        values = [float(label.replace(",", ".")) for label in labels]
        found = [stamps.from_number(value) for value in values]
        steps = set(np.diff(values))
        agreeing = bool(steps) and steps <= {hours / 24, hours * 3600, hours * 3.6e6}
        if agreeing or not all(value.is_integer() for value in values):
            # A serial day is often cut to five decimals, which is about a second.
            return [s and stamps.Stamp(s.day, round((s.seconds or 0) / 10) * 10) for s in found]
    return [None] * len(labels)


def readings(
    labels: list[str], hours: float, offset: int | None = None
) -> tuple[list[list[int]], int | None]:
    """The labels as times, in each order of day and month that fits, and their UTC offset."""
    found = [stamps.parse(label) for label in labels]
    if not all(stamp and stamp.day for stamp in found):
        found = _from_numbers(labels, hours)
    marks = [stamp for stamp in found if stamp and stamp.day]
    if not marks or len(marks) < len(labels):
        return [], None
    offset = marks[0].offset if offset is None else offset
    clock = [
        (mark.seconds or 0) + (0 if offset is None or mark.offset is None else offset - mark.offset)
        for mark in marks
    ]
    options: list[list[int]] = []
    dotted = "." in (marks[0].day or "")
    for day_first in (dotted, not dotted):
        days = {
            day: number
            for day in {mark.day for mark in marks}
            if (number := stamps.day_number(day or "", day_first=day_first)) is not None
        }
        if all(mark.day in days for mark in marks) and not (dotted and options):
            times = [
                stamps.DAY * days[mark.day] + at for mark, at in zip(marks, clock, strict=True)
            ]
            options += [times] * (times not in options)
    regular = [times for times in options if (np.diff(times) == round(3600 * hours)).all()]
    return regular or options, offset


def _weightings(sheet: Sheet, rows: list[Row], labels: list[str]) -> dict[str, list[float]]:
    keys, found = [cells.key(title) for title in sheet.header], {}
    for name in [name for name in _WEIGHTINGS if name in keys] or ["weightings"]:
        if name in keys:
            owners = [f"the weighting {name!r} of snapshot {label!r}" for label in labels]
            values = cells.floats(sheet, rows, keys.index(name), owners)
            wrong = ~np.isfinite(values) & (name != "generators")
            for at in np.flatnonzero(wrong)[:1]:
                raise sheet.error(f"{owners[at]} needs a number", rows[at][0])
            found[name] = values.tolist()
    return dict.fromkeys(_WEIGHTINGS, found["weightings"]) if "weightings" in found else found


def _label_columns(sheet: Sheet) -> tuple[int, int]:
    """The columns that number the snapshots and that name them, which may be the same."""
    keys = [cells.key(title) for title in sheet.header]
    others = [
        at
        for at, name in enumerate(keys)
        if name not in (*_WEIGHTINGS, "weightings") and any(row[at] for _, row in sheet.rows)
    ]
    if "period" in keys:
        raise sheet.error(SINGLE_PERIOD)
    if not others:
        raise sheet.error("has no snapshots; list them in a column 'snapshot'")
    named = [at for at in others if keys[at] in TIME_COLUMNS]
    dated = [at for at in others if stamps.parse(sheet.rows[len(sheet.rows) // 2][1][at])]
    label = (named or dated or others)[0]
    return next((at for at in others if not keys[at]), label), label


def _note_unread_weightings(sheet: Sheet, label: int, source: Source) -> None:
    keys, known = [cells.key(title) for title in sheet.header], (*_WEIGHTINGS, "weightings")
    for at, title in enumerate(sheet.header):
        near = near_match(title, [name for name in known if name not in keys])
        if near and at != label and keys[at] not in known:
            source.notes.append(unread_note(sheet.name, f"the column {title!r}", near))


def read_snapshots(path: Path, source: Source) -> Snapshots:
    sheet = cells.read_table(path, [*TIME_COLUMNS, *_WEIGHTINGS, "weightings", "name"])
    number, label = _label_columns(sheet)
    _note_unread_weightings(sheet, label, source)
    rows = cells.data_rows(sheet)
    if len(rows) > 1 and cells.is_missing(rows[0][1][label]) and cells.is_units(rows[0][1]):
        rows = rows[1:]
    total = len(rows) > 1 and numbers.is_total(rows[-1][1])
    if total and (cells.is_missing(rows[-1][1][label]) or stamps.parse(rows[-2][1][label])):
        rows = rows[:-1]
    labels = [row[label] for _, row in rows]
    weightings = _weightings(sheet, rows, labels)
    hours = weightings.get("objective", [1.0])[0]
    options, offset = readings(labels, hours)
    times = options[0] if options else None
    index = pd.Index(labels) if times is None else pd.to_datetime(times, unit="s")
    for (line, row), repeated in zip(rows, index.duplicated(), strict=True):
        if repeated or not row[label]:
            problem = f"repeats the snapshot {row[label]!r}" if row[label] else "has no snapshot"
            raise in_file(path, line).error(f"{problem}; give each row its own, as in UTC")
    if len(options) > 1:
        source.notes.append(
            f"{path}: line {rows[0][0]}: {labels[0]!r} could be day-first or month-first. It is "
            f"read as {index[0]:%Y-%m-%d}, as PyPSA does. Write the year first to be sure."
        )
    odd = [row for row in rows if not stamps.parse(row[1][label])] if times is None else []
    if times is None and len(odd) < len(rows):
        line, row = (odd or rows)[0]
        source.notes.append(
            f"{path}: line {line}: {row[label]!r} is not a date and time, or not one that fits "
            "the others, so the results have no times. Write each as 2024-03-31 00:00."
        )
    source.network.set_snapshots(index)
    for name, values in weightings.items():
        source.network.snapshot_weightings[name] = values
    source.offset = None if offset is None else timezone(timedelta(seconds=offset))
    return Snapshots([row[number] for _, row in rows], labels, times, offset, hours)
