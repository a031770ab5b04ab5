"""A MATPOWER case's tables, checked. Everything that is wrong with them is named in one error."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from gridbid.files.text import read_text
from gridbid.importers.matpower.script import CELLS, Script
from gridbid.importers.matpower.statements import UnreadableError
from gridbid.importers.omissions import Omissions
from iso_server.network.topology import MAX_BUSES
from protocol.arrays import Floats
from protocol.errors import InputError, Place, in_file

Matrix = list[list[float]]

# For each table: its least width, the columns that must be finite, and those that may be infinite.
_COLUMNS = {
    "bus": (5, (0, 1, 2, 4, 8), ()),
    "gen": (10, (0, 7), (8, 9)),
    "branch": (11, (0, 1, 3, 8, 9, 10), (5, 11, 12)),
    "gencost": (4, (), ()),
    "dcline": (17, (0, 1, 2, 15, 16), (9, 10)),
    "dclinecost": (4, (), ()),
}
_REQUIRED = ("baseMVA", "bus", "gen", "branch", "gencost")
_LABELS = re.compile(r"version|baseMVA|areas|genfuel|gentype|\w+_names?")
_USER_TERMS = ("A", "l", "u", "N", "Cw", "H", "fparm", "z0", "zl", "zu")
_LINES_SHOWN = 20
_EMPTY = np.zeros((0, 0))


class MatpowerCase:
    """A table that is missing or malformed is empty, and `notes` then raises InputError."""

    def __init__(self, path: Path, leave_out: Collection[str]) -> None:
        try:
            self._script = Script(read_text(path, 128))
        except UnreadableError as error:
            raise InputError(f"{path}, {error}", file=str(path), line=error.line) from None
        self._path, self._fields = path, self._script.fields
        self._faults: list[InputError] = []
        self._notes: list[str] = []
        self.omissions = Omissions(str(path), leave_out)

        self._check_required()
        self._list_unread()
        self.base = self._base()
        self.bus, self.gen, self.gencost = map(self._rows, ("bus", "gen", "gencost"))
        self.branch = self._table("branch")
        self.dcline = self._optional("dcline")
        self.dclinecost = self._optional("dclinecost") if self.dcline else []
        if self._script.dclines_off and self.dcline:
            self.dcline = []
            self._notes.append("Its DC lines play no part, since toggle_dcline turns them off.")
        self._check_sizes()
        self._check_buses()

    def fault(self, field: str, problem: str, rows: Iterable[int] = ()) -> None:
        """`rows` count from 1."""
        where, numbers = self._script.label(field), list(rows)
        if numbers:
            where += f", row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:6]))}"
            where += f" and {len(numbers) - 6} more" * (len(numbers) > 6)
        self._faults.append(in_file(self._path).error(f"{where}: {problem}"))

    def generator_labels(self) -> list[tuple[str, ...]]:
        """Each generator's fuel and type, from whichever of those lists has one for each."""
        lists = [self._script.texts(field) for field in ("genfuel", "gentype")]
        whole = [texts for texts in lists if len(texts) == len(self.gen)]
        return list(zip(*whole, strict=True)) or [()] * len(self.gen)

    def notes(self) -> list[str]:
        self.omissions.check(self._faults)
        return self._notes + self.omissions.notes()

    def _check_required(self) -> None:
        refusals = self._script.refusals
        failed = {refusal.target: refusal for refusal in reversed(refusals)}
        missing = [field for field in _REQUIRED if field not in self._fields]
        unwritten = [field for field in missing if self._script.label(field) not in failed]
        if {"bus", "gen", "branch"} <= set(unwritten):
            first = f" Line {refusals[0].line} is not read: {refusals[0].text}." if refusals else ""
            raise in_file(self._path).error(
                f"has no bus, gen or branch table, so it is not a MATPOWER case.{first} If code "
                "builds the case, write it out with MATPOWER's savecase."
            )
        for field in missing:
            if refusal := failed.get(self._script.label(field)):
                where = Place(f"{self._path}, line {refusal.line}", str(self._path), refusal.line)
                remedy = "correct it, or write the case out with MATPOWER's savecase"
                self._faults.append(where.error(f"cannot read {refusal.text}; {remedy}"))
                refusals.remove(refusal)
            elif field != "gencost":
                self.fault(field, "is missing; add it")
        costs = self._fields.get("gencost")
        if "gencost" in unwritten or (isinstance(costs, np.ndarray) and not costs.size):
            problem = (
                "has no gencost, so it is a power flow case with no costs to clear on. Add "
                f"{self._script.label('gencost')} with a row for each generator, such as "
                "[2 0 0 2 20 0] for 20 a MWh"
            )
            problem += ", and return it as the sixth output" * bool(self._script.outputs)
            self._faults.append(in_file(self._path).error(problem))

    def _list_unread(self) -> None:
        refusals = self._script.refusals
        if refusals:
            lines = [f"\n    line {each.line}: {each.text}" for each in refusals[:_LINES_SHOWN]]
            if more := refusals[_LINES_SHOWN:]:
                lines.append(f"\n    and {len(more)} more, from line {more[0].line}")
            advice = (
                "MATLAB code, which is not run. MATPOWER's savecase writes its result as tables"
            )
            self.omissions.add("code", advice + "".join(lines))
        ignored = []
        for field, value in self._fields.items():
            label, (feature, nested, _) = self._script.label(field), field.partition(".")
            if field in _COLUMNS or _LABELS.fullmatch(field):
                continue
            size = 2 if value is CELLS else 1 if isinstance(value, str) else value.size
            if nested and size:
                self.omissions.add("code" if self.omissions.asked("code") else feature, label)
            elif size > 1 or (size and field in _USER_TERMS):
                self.omissions.add(field, label)
            elif size:
                ignored.append(label)
        if ignored:
            self._notes.append(f"As in MATPOWER, these play no part: {', '.join(ignored[:20])}.")

    def _base(self) -> float:
        base = self._fields.get("baseMVA", np.ones(1))
        if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
            self.fault("baseMVA", "must be one positive number, such as 100")
            return 1.0
        return float(base.item())

    def _optional(self, field: str) -> Matrix:
        if not self.omissions.asked(field):
            return self._rows(field)
        if field in self._fields:
            self.omissions.add(field, self._script.label(field))
        return []

    def _rows(self, field: str) -> Matrix:
        rows: Matrix = self._table(field).tolist()
        return rows

    def _table(self, field: str) -> Floats:
        table = self._fields.get(field, _EMPTY)
        least, finite, limits = _COLUMNS[field]
        if isinstance(table, str):
            self.fault(field, "must be a table of numbers, in square brackets")
            return _EMPTY
        if not table.size:
            if field in ("bus", "gen") and field in self._fields:
                self.fault(field, "is empty; add a row")
            return _EMPTY
        if table.shape[1] < least:
            self.fault(field, f"has {table.shape[1]} columns, and needs {least}; complete it")
            return _EMPTY
        if len(table) > (most := MAX_BUSES * (1 if field == "bus" else 10)):
            self.fault(
                field, f"has {len(table):,} rows, and the limit is {most:,}; reduce the case"
            )
            return _EMPTY
        if field == "branch":
            table = self._in_version_2(table)
        count = len(self._faults)
        for column in (column for column in finite + limits if column < table.shape[1]):
            wrong = np.isnan(table[:, column]) | (np.isinf(table[:, column]) & (column in finite))
            if wrong.any():
                problem = f"column {column + 1} holds {table[wrong, column][0]}; give a number"
                self.fault(field, problem.replace("nan", "NaN"), np.flatnonzero(wrong) + 1)
        return table if len(self._faults) == count else _EMPTY

    def _in_version_2(self, branch: Floats) -> Floats:
        """Version 1 has no angle limits: its columns 12 and 13 hold a solved case's flows."""
        version = self._fields.get("version")
        if version is None and self.gen and len(self.gen[0]) < 21:
            if branch.shape[1] == 13 and (abs(branch[:, 11:]) % 360).any():
                self._notes.append(
                    "With no version and under 21 columns in gen, it is version 1 to MATPOWER, so "
                    "it has no angle limits. To keep them, set its version to '2'."
                )
            return branch[:, :11]
        return branch[:, :11] if isinstance(version, str) and version == "1" else branch

    def _check_sizes(self) -> None:
        if 0 < len(self.gencost) < len(self.gen):
            self.fault(
                "gencost", f"has {len(self.gencost)} rows for {len(self.gen)} generators; add some"
            )
        if self.dcline and len(self.dclinecost) not in (0, len(self.dcline)):
            self.fault("dclinecost", f"must have a row for each of {len(self.dcline)} DC lines")
            self.dclinecost = []

    def _check_buses(self) -> None:
        if not (counts := Counter(row[0] for row in self.bus)):
            return
        numbered = list(enumerate((row[0] for row in self.bus), 1))
        if rows := [k for k, bus in numbered if counts[bus] > 1 or bus % 1]:
            self.fault("bus", "each bus needs a whole number of its own; renumber them", rows)
        for field, ends, status in (("gen", 1, 7), ("branch", 2, 10), ("dcline", 2, 2)):
            if not len(table := np.asarray(getattr(self, field))):
                continue
            buses = table[:, :ends]
            unknown = ~np.isin(buses, [*counts]) & (table[:, [status]] != 0)
            if len(wrong := np.flatnonzero(unknown.any(axis=1))):
                bus = buses[wrong[0], unknown[wrong[0]]][-1]
                self.fault(field, f"bus {bus:.15g} is not in the bus table; add it", wrong + 1)
