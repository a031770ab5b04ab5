"""MATLAB's arithmetic on tables of real numbers. Nothing in a file is ever run as code."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from gridbid.importers.matpower.statements import CONTINUED, TEXT, Budget, end_of
from protocol.arrays import Floats, Ints

Value = Floats | str  # Every number is a table, of one row and one column at least.

NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
MAX_TERMS = 1000
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0} | {
    name: float(name) for name in ("Inf", "inf", "NaN", "nan")
}
_OPERATORS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
# ++ and -- are refused, since MATLAB and Octave read them differently.
_TOKEN = re.compile(
    rf"([ \t{CONTINUED}]*+)((?:\d++(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?+(?!\w|\.\d)"
    rf"|{NAME}|\.[*/^']|\+\+|--|[\w.]++|.|\Z)",
    re.ASCII | re.DOTALL,
)
_NUMBER = re.compile(r"(\d++\.?\d*+|\.\d++)([eEdD][-+]?\d++)?", re.ASCII)
_PLAIN_ROW = re.compile(r"([-+.\deEInf \t,]{1,50000}+)(?=[;\n\]])", re.ASCII)
_PLAIN_TABLE = re.compile(r"([-+.\deE \t;\n]{1,20000000}+)]", re.ASCII)
_PLAIN_CELLS = re.compile(
    r"(?:[ \t]*+[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?+(?=[ \t]++[-+]?\.?\d)){1,1000}+",
    re.ASCII,
)
_EMPTY_ROWS = re.compile(r"[\s;]*+", re.ASCII)
_EMPTY_CELL = re.compile(r",\s*+,")
_TEXT = re.compile(TEXT)


class NotReadError(Exception):
    """A statement is outside the part of MATLAB that is read."""

    def __init__(self, problem: str, position: int = 0) -> None:
        super().__init__(problem)
        self.position = position


def number(value: float) -> Floats:
    return np.array([[value]], float)


class Expression:
    """Evaluates by recursive descent, in MATLAB's order of precedence."""

    def __init__(
        self,
        text: str,
        start: int,
        names: Mapping[str, Value],
        budget: Budget,
        *,
        pad: bool = False,
    ) -> None:
        """With `pad`, a table's short rows are filled with NaN."""
        self._text, self._names, self._budget, self._pad = text, names, budget, pad
        self._in_table, self._terms = False, 0
        self._last: int | None = None  # What `end` means, in a subscript.
        self._move_to(start)

    def _move_to(self, position: int) -> None:
        found = _TOKEN.match(self._text, position)
        assert found
        self._spaced, self._token = bool(found[1]), found[2]
        self._start, self._end = found.span(2)

    def _take(self) -> str:
        token = self._token
        self._budget.spend(2)
        self._terms += 1
        if self._terms > MAX_TERMS:
            raise self.refusal("the expression is too long")
        self._move_to(self._end)
        return token

    def refusal(self, problem: str = "") -> NotReadError:
        token = f"{self._token[:30]!r} is not expected" if self._token else "it ends too soon"
        return NotReadError(problem or token, self._start)

    def expect(self, token: str) -> None:
        if self._token != token:
            raise self.refusal()
        self._take()

    def value(self) -> Value:
        """Of all the remaining text."""
        if text := _TEXT.fullmatch(self._text, self._start):
            return text[0][1:-1]
        with np.errstate(all="ignore"):
            found = self._range()
        self.expect("")
        return found

    def subscripts(self, table: Floats) -> tuple[Ints, ...]:
        """The cells that `(rows, columns)` picks, for numpy."""
        outer, picked = (self._in_table, self._last), []
        self._in_table = False
        for size, before in zip(table.shape, "(,", strict=True):
            if self._token == ")":
                raise self.refusal("a subscript must give a row and a column")
            self.expect(before)
            self._last = size
            if self._token == ":":
                self._take()
                picked.append(np.arange(size))
                continue
            with np.errstate(all="ignore"):
                wanted = self._range().ravel(order="F")
            self._budget.spend(numbers=wanted.size)
            if not ((wanted >= 1) & (wanted <= size) & (wanted == np.floor(wanted))).all():
                raise self.refusal(f"a subscript is not a whole number from 1 to {size}")
            picked.append(wanted.astype(np.int64) - 1)
        self.expect(")")
        self._in_table, self._last = outer
        self._budget.spend(10, len(picked[0]) * len(picked[1]) + sum(map(len, picked)))
        return np.ix_(*picked)

    def _range(self) -> Floats:
        parts = [self._sum()]
        while self._token == ":" and len(parts) < 3:
            self._take()
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or not abs(part.item()) < 1e15 or part % 1 for part in parts):
            raise self.refusal("a range must be of whole numbers")
        first, last = int(parts[0].item()), int(parts[-1].item())
        step = int(parts[1].item()) if len(parts) == 3 else 1
        count = max((last - first) // step + 1, 0) if step else 0
        self._budget.spend(numbers=count)
        return first + step * np.arange(count, dtype=float)[None]

    def _sum(self) -> Floats:
        total = self._product()
        while self._token in ("+", "-"):
            # In a table, "1 -2" is two cells, and "1 - 2" is one.
            if self._in_table and self._spaced and self._text[self._end : self._end + 1].strip():
                break
            total = self._combine(total, self._take(), self._product())
        return total

    def _product(self) -> Floats:
        total = self._signed(self._power)
        while self._token in ("*", "/", ".*", "./"):
            total = self._combine(total, self._take(), self._signed(self._power))
        return total

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        negative = False
        while self._token in ("+", "-"):
            negative ^= self._take() == "-"
        return self._apply(np.negative, operand()) if negative else operand()

    def _power(self) -> Floats:
        total = self._operand()
        while True:
            if self._token in ("'", ".'") and not self._spaced:
                self._take()
                total = total.T
            elif self._token in ("^", ".^"):
                operator, signed = self._take(), self._token in ("+", "-")
                total = self._combine(total, operator, self._signed(self._operand))
                if signed and self._token in ("^", ".^"):
                    raise self.refusal("a chain of powers with a sign needs brackets")
            else:
                return total

    def _combine(self, left: Floats, operator: str, right: Floats) -> Floats:
        scalars = left.size == 1, right.size == 1
        if not {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True):
            raise self.refusal(f"{operator} is matrix algebra here")
        if not any(scalars) and left.shape != right.shape:
            raise self.refusal(f"the two sides of {operator} differ in size")
        return self._apply(_OPERATORS[operator[-1]], left, right)

    def _apply(self, function: Callable[..., Floats], *tables: Floats) -> Floats:
        self._budget.spend(4, max(table.size for table in tables))
        found = function(*tables)
        if np.isnan(found).any() and (np.isnan(found) & (sum(map(np.isnan, tables)) == 0)).any():
            raise self.refusal("the result is not a real number")
        return found

    def _bracketed(self) -> Floats:
        outer, self._in_table = self._in_table, False
        self.expect("(")
        found = self._range()
        self.expect(")")
        self._in_table = outer
        return found

    def _operand(self) -> Floats:
        token = self._token
        if token == "(":
            return self._bracketed()
        if token == "[":
            return self._table()
        if _NUMBER.fullmatch(token):
            return number(float(self._take().lower().replace("d", "e")))
        if token == "end" and self._last is not None:
            self._take()
            return number(self._last)
        if (known := self._names.get(token)) is not None:
            if isinstance(known, str):
                raise self.refusal(f"{token[:30]} is not a number")
            self._take()
            subscripted = self._token == "(" and not (self._in_table and self._spaced)
            return known[self.subscripts(known)] if subscripted else known
        if token in _CONSTANTS:
            return number(_CONSTANTS[self._take()])
        if token in _FUNCTIONS:
            return self._apply(_FUNCTIONS[self._take()], self._bracketed())
        raise self.refusal(f"{token[:30]!r} is not known" if token[:1].isalpha() else "")

    def _plain_table(self) -> Floats | None:
        """As `_table`, but faster still, if it holds only numbers in rows of one length."""
        found = _PLAIN_TABLE.match(self._text, self._end)
        if not found or not (rows := found[1].replace(";", "\n")).strip():
            return None
        try:
            table = np.loadtxt(rows.splitlines(), ndmin=2)
        except ValueError:
            return None
        self._budget.spend(len(table), table.size)
        self._move_to(found.end())
        return table

    def _table(self) -> Floats:
        if (plain := self._plain_table()) is not None:
            return plain
        outer, self._in_table = (self._in_table, self._terms), True
        rows: list[list[float]] = []
        position = self._end
        while True:
            start = end_of(_EMPTY_ROWS, self._text, position)
            added, position = self._plain_row(start) or self._row(start)
            self._budget.spend(1, sum(map(len, added)))
            if rows and added and len(added[0]) != len(rows[0]) and not self._pad:
                problem = (
                    f"row {len(rows) + 1} has {len(added[0])} columns, and row 1 has {len(rows[0])}"
                )
                raise NotReadError(problem, start)
            rows += added
            if self._text.startswith("]", position):
                break
            position += 1
        self._in_table, self._terms = outer
        self._move_to(position + 1)
        width = max(map(len, rows), default=0)
        if self._pad:
            self._budget.spend(numbers=width * len(rows))
            rows = [row + [np.nan] * (width - len(row)) for row in rows]
        return np.array(rows, float).reshape(len(rows), width)

    def _plain_row(self, position: int) -> tuple[list[list[float]], int] | None:
        """As `_row`, but many times faster, if the row holds only numbers."""
        found = _PLAIN_ROW.match(self._text, position)
        if not found or ("," in found[1] and _EMPTY_CELL.search(found[1])):
            return None
        try:
            cells = list(map(float, found[1].replace(",", " ").split()))
        except ValueError:
            return None
        return [cells] if cells else [], found.end()

    def _row(self, position: int) -> tuple[list[list[float]], int]:
        """Its rows, since a cell may be a whole table, and where it ends."""
        self._budget.spend(2)
        self._move_to(position)
        blocks = []
        if self._token == ",":
            self._move_to(self._end)
        while self._token not in (";", "\n", "]"):
            self._terms = 0
            if plain := _PLAIN_CELLS.match(self._text, self._start):
                block = np.array([plain[0].split()], float)
                self._move_to(plain.end())
            else:
                block = self._range()
            self._budget.spend(2, block.size)
            blocks += [block] if block.size else []
            if self._token == ",":
                self._take()
            elif not self._spaced and self._token not in (";", "\n", "]"):
                raise self.refusal()
        if len({len(block) for block in blocks}) > 1:
            raise NotReadError("tables side by side differ in height", position)
        self._budget.spend(len(blocks[0]) if blocks else 0)
        return np.hstack(blocks).tolist() if blocks else [], self._start
