"""The line of each key and list item in valid TOML, which tomllib does not tell."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator

from protocol.errors import Keys

_TOKEN = re.compile(
    r""""{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'|#[^\n]*"""
    r"""|[\[\]{}=,\n]|\d{4}-\d\d-\d\d \d[\w:.+-]*|[^\s\[\]{}=,#"']+""",
    re.DOTALL,
)


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if not match[0].startswith("#"):
            yield line, match[0]
        line += match[0].count("\n")


def _dotted(written: str) -> list[str]:
    if not {'"', "'"} & set(written):
        return written.split(".")
    keys, table = [], tomllib.loads(f"{written} = 0")
    while isinstance(table, dict):
        ((key, table),) = table.items()
        keys.append(key)
    return keys


class _Scanner:
    def __init__(self, text: str) -> None:
        self.lines: dict[Keys, int] = {}
        self._tokens = _tokens(text)
        counts: Counter[Keys] = Counter()
        table: Keys = ()
        for line, token in self._tokens:
            if token == "[":
                written, table = self._until("]"), ()
                *outer, last = _dotted(written.lstrip("["))
                for key in outer:
                    table += (key,)
                    table += (counts[table] - 1,) if counts[table] else ()
                table += (last,)
                if written.startswith("["):
                    counts[table] += 1
                    table += (counts[table] - 1,)
                self.lines[table] = line
            elif token not in ("\n", "]"):
                self._pair(table, line, token)

    def _until(self, end: str) -> str:
        return "".join(iter(lambda: next(self._tokens)[1], end))

    def _pair(self, keys: Keys, line: int, first: str) -> None:
        for key in _dotted(first + self._until("=")):
            keys += (key,)
            self.lines.setdefault(keys, line)
        self._value(keys, next(self._tokens)[1])

    def _value(self, keys: Keys, first: str) -> None:
        if first not in ("[", "{"):
            return
        index = 0
        for line, token in self._tokens:
            if token in ("]", "}"):
                return
            if token == ",":
                index += 1
            elif token != "\n" and first == "{":
                self._pair(keys, line, token)
            elif token != "\n":
                if line != self.lines.get(keys):  # Otherwise the list's own line serves.
                    self.lines[*keys, index] = line
                self._value((*keys, index), token)


def key_lines(text: str) -> dict[Keys, int]:
    return _Scanner(text).lines
