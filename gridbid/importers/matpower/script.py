"""Follows a case file's assignments to find its fields, and lists what is not read."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridbid.importers.matpower import columns
from gridbid.importers.matpower.arithmetic import NAME, Expression, NotReadError, Value, number
from gridbid.importers.matpower.statements import (
    TEXT,
    Budget,
    Statement,
    UnreadableError,
    statements,
)

VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
CELLS = "{...}"  # Stands for a cell array that holds something. None of them affects a DC OPF.
MAX_REFUSALS = 1000

_HEADER = re.compile(r"function\s*+(?:\[([\w\s,]*+)\]|(\w++))\s*+=[^=]*+")
_KEYWORD = re.compile(
    r"(if|elseif|else|for|parfor|while|switch|try|function|return"
    r"|end(?:if|for|while|switch|function|_try_catch)?)\b\s*+"
)
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_TARGET = re.compile(rf"({NAME})\s*+(?:(=)(?!=)|(?=\())\s*+", re.ASCII)
_TARGETS = re.compile(r"\[([\w\s,~]{0,5000}+)\]\s*+=\s*+(\w*+)(\(\))?")
_CELLS = re.compile(rf"\{{(?:[-+.\deE\s,;]++|{TEXT})*+\}}'?")
_TOGGLE = re.compile(r"""toggle_dcline\(\s*+(\w++)\s*+,\s*+['"]((?i:on|off))['"]\s*+\)""")


@dataclass(frozen=True)
class UnreadStatement:
    line: int
    text: str
    target: str  # The variable that the statement would have set, if any.


class Script:
    """`fields` are the case's, by their names in version 2. Raises UnreadableError."""

    def __init__(self, text: str) -> None:
        self._budget, self._struct = Budget(), "mpc"
        self.outputs: dict[str, str] = {}  # In version 1, the variable for each field.
        self._names: dict[str, Value] = {}
        self._cells: dict[str, str] = {}  # The source of each cell array.
        self.refusals: list[UnreadStatement] = []
        self.dclines_off = False
        self._follow(statements(text, self._budget))

        prefix = f"{self._struct}."
        self.fields = {
            name.removeprefix(prefix): value
            for name, value in self._names.items()
            if name.startswith(prefix)
        }
        if not self.fields and not self.outputs and "bus" in self._names:
            self.outputs = {name: name for name in VERSION_1_OUTPUTS}
        if self.outputs:
            found = {field: self._names.get(name) for field, name in self.outputs.items()}
            self.fields = {field: value for field, value in found.items() if value is not None}
            self.fields["version"] = "1"

    def texts(self, field: str) -> list[str]:
        """Those in a field's cell array, such as the generators' fuels."""
        if self.fields.get(field) is not CELLS:
            return []
        quoted = re.findall(TEXT, self._cells.get(self.label(field), ""))
        return [text[1:-1].replace(2 * text[0], text[0]) for text in quoted]

    def label(self, field: str) -> str:
        """A field as the file names it."""
        return self.outputs.get(field, field) if self.outputs else f"{self._struct}.{field}"

    def _follow(self, source: Iterator[Statement]) -> None:
        opened: list[Statement] = []  # The `if` statements whose true branch is being read.
        for count, statement in enumerate(source):
            word = found[1] if (found := _KEYWORD.match(statement.text)) else ""
            if word == "return":
                return
            if word == "function" and count:
                self._refuse(statement, NotReadError("a second function, to the end of the file"))
                return
            if word == "function":
                self._read_header(statement)
            elif word == "if":
                opened += [statement] * self._enter(statement, source)
            elif word in _BLOCKS:
                self._refuse_block(statement, source, NotReadError(f"a {word} block"))
            elif word.startswith("else") and opened:
                self._skip(opened.pop(), source)
            elif word.startswith("end"):
                opened = opened[:-1]
            else:
                self._read(statement)
        if opened:
            raise UnreadableError(opened[-1].line, "this block has no end; add one")

    def _read_header(self, statement: Statement) -> None:
        if not (found := _HEADER.fullmatch(statement.text)):
            return
        outputs = (found[1] or found[2] or "").replace(",", " ").split()
        if len(outputs) == 1:
            self._struct = outputs[0]
        elif outputs[4:] == ["gencost"]:
            self.outputs = dict(zip((*VERSION_1_OUTPUTS[:4], "gencost"), outputs, strict=True))
        else:
            self.outputs = dict(zip(VERSION_1_OUTPUTS, outputs, strict=False))

    def _enter(self, opening: Statement, source: Iterator[Statement]) -> bool:
        """Moves to the branch of an `if` whose switch is on. False if there is none."""
        branch = opening
        while (found := _KEYWORD.match(branch.text)) and not found[1].startswith("end"):
            if found[1] == "else":
                if rest := branch.text[found.end() :]:
                    self._read(Statement(branch.line, rest))
                return True
            try:
                switch = Expression(branch.text, found.end(), self._names, self._budget).value()
                if isinstance(switch, str) or switch.size != 1 or np.isnan(switch).any():
                    raise NotReadError("the condition is not one number")
            except NotReadError as error:
                self._refuse_block(branch, source, error)
                return False
            if switch.item():
                return True
            branch = self._skip(opening, source, to_else=True)[-1]
        return False

    def _skip(
        self, opening: Statement, source: Iterator[Statement], *, to_else: bool = False
    ) -> list[Statement]:
        """The statements up to and including the block's end."""
        depth, skipped = 0, []
        for statement in source:
            self._budget.spend(5)
            skipped.append(statement)
            word = found[1] if (found := _KEYWORD.match(statement.text)) else ""
            if not depth and word.startswith(("end", "else") if to_else else "end"):
                return skipped
            depth += (word in _BLOCKS) - word.startswith("end")
        raise UnreadableError(opening.line, "this block has no end; add one")

    def _refuse_block(
        self, opening: Statement, source: Iterator[Statement], error: NotReadError
    ) -> None:
        self._refuse(opening, error)
        for statement in self._skip(opening, source):
            self._forget(statement)

    def _refuse(self, statement: Statement, error: NotReadError) -> None:
        line = statement.line_at(error.position)
        if len(self.refusals) == MAX_REFUSALS:
            first = self.refusals[0]
            problem = f"{first.text}, and a thousand more are not read; is this a MATPOWER case?"
            raise UnreadableError(first.line, problem)
        text = f"{statement.opening!r} ({error})" if str(error) else repr(statement.opening)
        self.refusals.append(UnreadStatement(line, text, self._forget(statement)))

    def _forget(self, statement: Statement) -> str:
        """What a refused statement sets is unknown, so that whatever uses it is refused too."""
        targets: list[str] = []
        if found := _TARGETS.match(statement.text):
            targets = found[1].replace(",", " ").split()
        elif found := re.match(rf"({NAME})[^=]*+=", statement.text):
            targets = [found[1]]
        for name in targets:
            if not name.startswith(f"{self._struct}.") and name not in self.outputs.values():
                self._names.pop(name, None)
        return targets[0] if targets else ""

    def _read(self, statement: Statement) -> None:
        self._budget.spend(10)
        text = statement.text
        try:
            if text in ("define_constants", "define_constants()"):
                for named in columns.BY_FUNCTION.values():
                    self._name_columns(named)
            elif (found := _TARGETS.fullmatch(text)) and found[2] in columns.BY_FUNCTION:
                names, known = found[1].replace(",", " ").split(), columns.BY_FUNCTION[found[2]]
                if len(names) > len(known):
                    raise NotReadError(f"{found[2]} gives only {len(known)} names")
                self._name_columns(dict(zip(names, known.values(), strict=False)))
            elif (found := _TARGET.match(text)) and found[2]:
                self._assign(found[1], text, found.end())
            elif found and found[1] in self._names:
                self._assign_part(found[1], text, found.end())
            else:
                raise NotReadError(f"{found[1][:30]!r} is not known" if found else "")
        except NotReadError as error:
            self._refuse(statement, error)

    def _name_columns(self, named: dict[str, int], prefix: str = "") -> None:
        self._budget.spend(len(named))
        self._names |= {prefix + name: number(column) for name, column in named.items()}

    def _assign(self, name: str, text: str, start: int) -> None:
        source = text[start:]
        if name == self._struct:
            if (found := _TOGGLE.fullmatch(source)) and found[1] == name:
                self.dclines_off = found[2].lower() == "off"
            elif source in ("struct", "struct()", "[]"):
                self._budget.spend(len(self._names))
                self._names = {k: v for k, v in self._names.items() if k.split(".")[0] != name}
            else:
                Expression(text, start, self._names, self._budget).value()
                raise NotReadError(f"{name} must be a struct")
        elif source in ("idx_dcline", "idx_dcline()"):
            self._name_columns(columns.DCLINE, f"{name}.")
        elif _CELLS.fullmatch(source):
            self._cells[name] = source
            self._names[name] = CELLS if source.strip("{}' \t\n") else np.zeros((0, 0))
        else:
            pad = name.endswith(("gencost", "dclinecost"))
            value = Expression(text, start, self._names, self._budget, pad=pad).value()
            if not isinstance(value, str) and not source.startswith("["):
                self._budget.spend(numbers=value.size)
                value = value.copy()  # It may be another variable's table.
            self._names[name] = value

    def _assign_part(self, name: str, text: str, start: int) -> None:
        if isinstance(table := self._names[name], str):
            raise NotReadError(f"{name[:30]} is not a table of numbers")
        expression = Expression(text, start, self._names, self._budget)
        rows, cols = expression.subscripts(table)
        expression.expect("=")
        value, shape = expression.value(), (rows.size, cols.size)
        if isinstance(value, str) or (
            value.size != 1 and value.squeeze().shape != tuple(n for n in shape if n != 1)
        ):
            raise NotReadError("the two sides differ in size")
        table[rows, cols] = value if value.size == 1 else value.reshape(shape).copy()
