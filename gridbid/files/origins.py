"""Where a scenario's values came from, so that a refusal can name the file and the line."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridbid.files.listed_agents import ListedAgent, written_number
from gridbid.files.nested import at, tables_at
from gridbid.files.text import read_text, read_toml
from gridbid.files.toml_lines import key_lines
from protocol.arrays import Ints
from protocol.errors import InputError, Keys, Place, in_file


@dataclass(frozen=True)
class FileLines:
    """The first and last line of a file that each period's, or each device's, value is from."""

    file: str
    first: Ints | list[int]
    last: Ints | list[int]
    by_device: bool = False
    values: Sequence[float] = ()  # Of a series, as they were read.

    def of(self, item: int) -> Place:
        low, high = sorted((int(self.first[item]), int(self.last[item])))
        if low == high:
            return in_file(self.file, low)
        return Place(f"{self.file}: lines {low} to {high}", self.file, low)


@dataclass
class Origins:
    source: str
    folder: Path
    document: dict[str, Any]  # As it was given.
    files: dict[Keys, FileLines] = field(default_factory=dict)  # By the field that was read in.
    notes: list[str] = field(default_factory=list)  # What the reading had to assume.

    @contextmanager
    def named(self) -> Iterator[None]:
        """Adds the file and the line to each problem of an InputError."""
        try:
            yield
        except InputError as error:
            raise self.explain(error) from None

    def explain(self, error: InputError) -> InputError:
        written: dict[str, Any] = {}
        lines: dict[Keys, int] = {}
        if self.source.lower().endswith(".toml"):
            path = self.folder / Path(self.source).name
            with suppress(InputError):
                written = read_toml(path)
                lines = key_lines(read_text(path, 64))
        return InputError.joined(self._located(each, written, lines) for each in error.problems)

    def _located(self, error: InputError, written: object, lines: dict[Keys, int]) -> InputError:
        if error.file is None or error.line is not None:
            return error
        error = error.reworded(error.args[0], path=self._numbered(error.path))
        places = self._in_data_files(error) or self._in_scenario(error, written, lines)
        if isinstance(agent := at(self.document, error.path[:2]), ListedAgent):
            places = [agent.cell(error.path[2:]), *places]
            error = error.reworded(error.args[0].replace(", without quotes", ""))
        if not places:
            return error
        first = {"file": places[0].file, "line": places[0].line}
        text = f"{error} ({'; '.join(map(str, places))})"
        return error.reworded(text, **first if error.file == self.source else {})

    def _numbered(self, path: Keys) -> Keys:
        """With an agent's or a reserve's number in place of its name."""
        for keys in reversed(tables_at(self.document, path[:1])):
            if path[1:2] == (at(self.document, (*keys, "name")),) and isinstance(path[1], str):
                return keys + path[2:]
        return path

    def _in_scenario(
        self, error: InputError, written: object, lines: dict[Keys, int]
    ) -> list[Place]:
        keys = error.path if error.period is None else (*error.path, error.period)
        while keys and at(self.document, keys) is None:
            keys = keys[:-1]
        # A script or a sweep may have changed the value since it was read.
        value = at(self.document, keys)
        if keys[:1] == ("agents",) and keys[1:] and isinstance(keys[1], int):
            keys = ("agents", written_number(self.document["agents"], keys[1]), *keys[2:])
        if repr(at(written, keys)) != repr(value):
            return []
        while keys and keys not in lines:
            keys = keys[:-1]
        return [in_file(self.source, lines[keys])] if keys else []

    def _in_data_files(self, error: InputError) -> list[Place]:
        """The rows that gave the field to blame, and those of the fields it is compared with."""
        # Of an agent's table, or of a batch in a fleet.
        depth = 4 if error.path[2:3] == ("devices",) and error.device is not None else 2
        if error.path[:1] in (("market",), ("profiles",)):
            depth = 1
        depth += error.path[:1] == ("network",)
        owner, blamed = error.path[:depth], error.path[depth : depth + 1]
        places = []
        for name in (*blamed, *error.related) if blamed else ():
            found = [
                (lines, item)
                for keys, lines in self.files.items()
                if keys[: depth + 1] == (*owner, name)
                if (item := error.device if lines.by_device else error.period or 0) is not None
                if lines.by_device or error.period is not None or len(lines.first) == 1
                if item < len(lines.first)
            ]
            # Of several states' series, the one that holds the refused value.
            holding = [(lines, k) for lines, k in found if error.value in lines.values[k : k + 1]]
            places += [lines.of(item) for lines, item in holding or found]
        return list(dict.fromkeys(places))
