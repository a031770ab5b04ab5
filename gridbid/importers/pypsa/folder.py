"""Fills a PyPSA network from a CSV folder, however its tables were saved.

PyPSA's own reader takes only what its exporter writes. It reads "no" as true, and a table with
semicolons as one with no columns.
"""

import re
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.files.text import reading
from gridbid.importers.pypsa import cells
from gridbid.importers.pypsa.series import read_series
from gridbid.importers.pypsa.snapshots import SINGLE_PERIOD, Snapshots, read_snapshots
from gridbid.importers.pypsa.source import PORT, Source
from gridbid.series.tables import numbers
from gridbid.series.tables.headers import near_match, unread_note
from gridbid.series.tables.rows import Row
from gridbid.series.tables.sheets import Sheet
from protocol.errors import InputError, in_file, listing

_NO_PART = ("Shape", "SubNetwork")
_DROPPED_WHOLE = ("GlobalConstraint", "Process")  # By --leave-out with the name of their table.
# Links and processes have as many ports as their table has columns for.
_OF_A_PORT = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)(\d+)")
Columns = dict[str, Any]


def table_files(folder: Path) -> dict[str, Path]:
    """By name in lower case. Of two with one name, PyPSA's own spelling wins, and then a CSV."""
    with reading(folder):
        paths = [path for path in folder.iterdir() if path.suffix.lower() in (".csv", ".xlsx")]
    paths.sort(key=lambda path: (path.suffix.lower() == ".csv", path.name.islower(), path.name))
    return {path.stem.lower(): path for path in paths}


def _model(component: Any, attribute: str) -> str:
    """The attribute that has its type and default: for a further port's, that of port 1."""
    known = component.defaults.index
    if attribute in known or component.name not in ("Link", "Process"):
        return attribute
    port = _OF_A_PORT.fullmatch(attribute)
    models = [f"{port[1]}1", port[1]] if port and int(port[2]) > 1 else []
    return next((name for name in models if name in known), attribute)


def _attributes(sheet: Sheet, component: Any, source: Source) -> dict[str, int]:
    """The column of each attribute. As in PyPSA, the first holds the names unless one says so."""
    defaults, found = component.defaults, dict[str, int]()
    known = list(defaults.index[defaults.static])
    # An exact heading wins over a user's own column that differs only in case.
    for at, title in sorted(enumerate(sheet.header), key=lambda pair: pair[1] not in known):
        name = re.sub(r"_(?=\d+$)", "", cells.key(title))  # As in "Bus 2".
        if name in found and sheet.header[found[name]] == title:
            raise sheet.error(f"has two columns {title!r}; keep one")
        if name in known or _model(component, name) != name:
            found.setdefault(name, at)
    if 0 not in found.values() and ("name" not in found or not sheet.header[0]):
        # Row numbers, which pandas writes unasked, are the names only if there are no others.
        counted = all(row[0] == str(k) for k, (_, row) in enumerate(sheet.rows))
        if "name" not in found or not counted or component.name == "Bus":
            found["name"] = 0
    if "name" not in found:
        raise sheet.error("has no column 'name'; add it as the first")
    ports = [port[1] for port in map(PORT.fullmatch, found) if port and port[1]]
    further = [f"{stem}{number}" for number in ports for stem in ("efficiency", "rate")]
    known += [name for name in further if _model(component, name) != name]
    unused = [name for name in known if name not in found]
    for at, title in enumerate(sheet.header):
        bare = cells.key(re.sub(r"[(\[].*", "", title))
        if at in found.values():
            continue
        if near := near_match(title, unused) or "".join(get_close_matches(bare, unused, 1, 0.87)):
            source.notes.append(unread_note(sheet.name, f"the column {title!r}", near))
    return found


def _items(sheet: Sheet, found: dict[str, int]) -> list[Row]:
    """The rows that are components, and not units or totals."""
    rows, name = cells.data_rows(sheet), found["name"]
    ports = [at for attribute, at in found.items() if PORT.fullmatch(attribute)]
    if rows and cells.is_missing(rows[0][1][name]) and cells.is_units(rows[0][1]):
        rows = rows[:1] * any(not cells.is_missing(rows[0][1][at]) for at in ports) + rows[1:]
    if rows and ports and numbers.is_total([rows[-1][1][name]]):
        rows = rows if any(rows[-1][1][at] for at in ports) else rows[:-1]
    lines: dict[str, int] = {}
    for line, row in rows:
        if not row[name]:
            raise sheet.error("has no name; give one, or remove the row", line)
        if (first := lines.setdefault(row[name], line)) != line:
            raise sheet.error(
                f"repeats the name {row[name]!r} of line {first}; give each its own", line
            )
    return rows


def _static(path: Path, component: Any, source: Source) -> Columns:
    defaults = component.defaults
    sheet = cells.read_table(path, [*defaults.index, component.name])
    found = _attributes(sheet, component, source)
    rows = _items(sheet, found)
    names = [row[found["name"]] for _, row in rows]
    lines = {name: line for name, (line, _) in zip(names, rows, strict=True)}
    source.tables[component.name] = str(path), lines
    columns: Columns = {}
    for attribute, at in found.items():
        model = _model(component, attribute)
        kind, default = defaults.typ.get(model, str), defaults.default.get(model, "")
        texts = [row[at] for _, row in rows]
        if kind not in (bool, int, float):
            blank = ("", "nan", "NaN") if attribute != "name" else ()
            columns[attribute] = [default if text in blank else text for text in texts]
            continue
        owners = [f"{attribute} of {component.name} {name!r}" for name in names]
        if kind is bool:
            given = cells.flags(sheet, rows, at, owners)
            columns[attribute] = [default if flag is None else flag for flag in given]
            continue
        values = cells.floats(sheet, rows, at, owners)
        columns[attribute] = np.where(np.isnan(values), default, values)
        marked = [k for k in np.flatnonzero(np.isnan(values)) if texts[k]]
        if marked and not np.isnan(default):
            source.notes.append(
                f"{path}: line {rows[marked[0]][0]}: {owners[marked[0]]} is {texts[marked[0]]!r}, "
                f"so it has PyPSA's default of {default:g}"
                + (f", as do {len(marked) - 1} more." if marked[1:] else ".")
            )
    return columns | _own_columns(sheet, rows, found, component)


def _own_columns(sheet: Sheet, rows: list[Row], found: dict[str, int], component: Any) -> Columns:
    """The user's own, which a global constraint may count and `to_pypsa` hands back."""
    columns: Columns = {}
    for at, title in enumerate(sheet.header):
        taken = title in found or title in component.defaults.index or PORT.fullmatch(title)
        if at in found.values() or not title or taken:
            continue
        try:
            columns[title] = cells.floats(sheet, rows, at, [title] * len(rows))
        except InputError:
            columns[title] = [row[at] for _, row in rows]
    return columns


def _records_a_solve(path: Path) -> bool:
    """Whether network.csv has an objective."""
    with suppress(InputError):
        sheet = cells.read_table(path, ["name", "_objective", "objective"])
        for at, title in enumerate(sheet.header):
            if cells.key(title).strip("_") == "objective":
                return any(numbers.is_number(row[at]) for _, row in sheet.rows)
    return False


def _join_buses(tables: dict[str, Columns]) -> None:
    """Spells each bus as buses.csv does, and drops a row of totals there."""
    buses = tables["Bus"]
    known, used = cells.Spellings(buses["name"]), set()
    for columns in tables.values():
        for port in filter(PORT.fullmatch, columns):
            columns[port] = [known.find(bus) or bus for bus in columns[port]]
            used.update(columns[port])
    if numbers.is_total(buses["name"][-1:]) and buses["name"][-1] not in used:
        tables["Bus"] = {attribute: values[:-1] for attribute, values in buses.items()}


def _series(files: dict[str, Path], when: Snapshots, source: Source) -> None:
    """Reads the files that hold inputs. Those that look like one, and are not, get a note."""
    inputs, known = {}, {"network", "investment_periods"}
    for component in source.network.components.values():
        known.add(component.list_name)
        for attribute, status in component.defaults.status.items():
            known.add(stem := f"{component.list_name}-{attribute}")
            if status.startswith("Input"):
                inputs[stem] = component.name, attribute
    for stem, path in sorted(files.items()):
        if stem in inputs and inputs[stem][0] not in ("Bus", *_NO_PART):
            read_series(path, *inputs[stem], when, source)
        elif stem.endswith("-pw") and stem[:-3] in inputs:
            source.omissions.add("piecewise", " ".join(inputs[stem[:-3]]) + " as a curve")
        elif stem not in known and (near := get_close_matches(stem, [*known, "snapshots"], 1, 0.8)):
            source.notes.append(f"{path} is not read. Did you mean {near[0]}.csv?")


def _add(network: Any, component: str, names: list[str], columns: Columns) -> None:
    items = network.components[component]
    known = {key for key in columns if _model(items, key) in items.defaults.index}
    network.add(component, names, **{key: list(columns[key]) for key in columns if key in known})
    for title in [key for key in columns if key not in known]:
        # One by one, since a title may also be one of the options of `add`.
        items.static.loc[names, title] = columns[title]


def _wanted_files(source: Source) -> dict[str, Path]:
    """Without the tables and series of the components that are left out."""
    files = table_files(source.path)
    for component in _DROPPED_WHOLE:
        table = source.network.components[component].list_name
        if source.omissions.asked(feature := table.replace("_", "-")):
            own = [files.pop(stem).name for stem in sorted(files) if stem.split("-")[0] == table]
            if own:
                source.omissions.add(feature, f"each {component}", own)
    return files


def read_folder(source: Source) -> None:
    files, network = _wanted_files(source), source.network
    periods = files.pop("investment_periods", None)
    if "scenarios" in files or (periods and cells.read_table(periods, ["period"]).rows):
        raise in_file(source.path).error(SINGLE_PERIOD)
    if workbooks := [path.name for path in files.values() if path.suffix.lower() == ".xlsx"]:
        source.notes.append(
            f"{source.path}: has no CSV file for {listing(workbooks)}. PyPSA would pass over such "
            "a workbook, and here it is read if it is named as a table."
        )
    when = Snapshots(["0"], ["now"])
    if "snapshots" in files:
        when = read_snapshots(files.pop("snapshots"), source)
    tables = {
        component.name: _static(files[component.list_name], component, source)
        for component in sorted(network.components.values(), key=lambda c: c.name != "Bus")
        if component.list_name in files and component.name not in _NO_PART
    }
    _join_buses(tables)
    for component, columns in tables.items():
        if names := columns.pop("name"):
            _add(network, component, names, columns)
    source.solved = "network" in files and _records_a_solve(files["network"])
    _series(files, when, source)
