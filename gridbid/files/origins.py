"""Where a scenario's values came from, so that a refusal can name the file and the line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridbid.files.nested import at
from gridbid.files.text import read_text, read_toml
from gridbid.files.toml_lines import Keys, key_lines
from protocol.arrays import Ints
from protocol.errors import InputError

# After its source and its owner, every refusal names a fleet's batch and device, and then a field.
_PLACE = re.compile(r"(?:devices (\d+)(?:, device (\d+))?: )?((?:[\w.\[\]-]+: )*)")
_OWNER = re.compile(r"""\[(\w+)\]: |(agent|reserve) (?:(\d+): |(?=['"]))""")
_BRANCH = re.compile(r"""\[network\]: (line|transformer|link) (?:number (\d+): |(?=['"]))""")


@dataclass(frozen=True)
class FileLines:
    """The first and last line of a file that each period's, or each device's, value is from."""

    file: str
    first: Ints | list[int]
    last: Ints | list[int]
    by_device: bool = False

    def of(self, item: int) -> str:
        low, high = sorted((self.first[item], self.last[item]))
        return f"{self.file}: line {low}" if low == high else f"{self.file}: lines {low} to {high}"


@dataclass
class Origins:
    source: str
    folder: Path
    document: dict[str, Any]  # As it was given.
    files: dict[Keys, FileLines] = field(default_factory=dict)  # By the field that was read in.
    read_in: dict[Keys, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # What the reading had to assume.

    @contextmanager
    def named(self) -> Iterator[None]:
        """Adds the file and the line to each line of a refusal."""
        try:
            yield
        except InputError as error:
            raise InputError(self.explain(str(error))) from None

    def explain(self, message: str) -> str:
        written: dict[str, Any] = {}
        lines: dict[Keys, int] = {}
        if self.source.lower().endswith(".toml"):
            path = self.folder / Path(self.source).name
            with suppress(InputError):
                written = read_toml(path)
                lines = key_lines(read_text(path, 64))
        return "\n".join(self._explained(text, written, lines) for text in message.splitlines())

    def _explained(self, text: str, written: dict[str, Any], lines: dict[Keys, int]) -> str:
        if not text.startswith(f"{self.source}: "):
            return text
        owner, rest = self._owner(text.removeprefix(f"{self.source}: "))
        place = _PLACE.match(rest)
        assert place
        owner += ("devices", int(place[1]) - 1) if place[1] else ()
        parts = re.findall(r"\[(\d+)\]|([\w-]+)", place[3])
        keys = (*owner, *(int(index) if index else key for index, key in parts))
        rest = rest[place.end() :]
        for state in re.findall(r"state '([^']*)' ", rest):
            for axis in ("by_state", "by_private_state"):
                if at(self.document, (*keys, axis, state)) is not None:
                    keys += (axis, state)
                    break
        period = int(found[1]) if (found := re.search(r"\bperiod (\d+)", rest)) else None
        device = int(place[2]) - 1 if place[2] else None
        # A rule that compares two fields blames one, and names the other.
        fields = [keys[: len(owner) + 1], *((*owner, word) for word in re.findall(r"\w+", rest))]
        if places := self._in_files(fields if parts else [], period, device, rest):
            return f"{text} ({'; '.join(places)})"
        if re.search(r": (after )?lines? \d", text):
            return text
        keys += () if period is None else (period,)
        while keys and at(self.document, keys) is None:
            keys = keys[:-1]
        # A script or a sweep may have changed the value since it was read.
        if repr(at(written, keys)) != repr(at(self.document, keys)):
            return text
        while keys and keys not in lines:
            keys = keys[:-1]
        return f"{text} ({self.source}: line {lines[keys]})" if keys else text

    def _owner(self, text: str) -> tuple[Keys, str]:
        if found := _BRANCH.match(text):
            keys: Keys = ("network", f"{found[1]}s")
            if found[2]:
                return (*keys, int(found[2]) - 1), text[found.end() :]
            return self._named(keys, f"[network]: {found[1]}", text)
        if not (found := _OWNER.match(text)):
            return (), text
        if found[1] or found[3]:
            keys = (found[1],) if found[1] else (f"{found[2]}s", int(found[3]) - 1)
            return keys, text[found.end() :]
        return self._named((f"{found[2]}s",), found[2], text)

    def _named(self, keys: Keys, noun: str, text: str) -> tuple[Keys, str]:
        """Of the tables at `keys`, the one whose name follows `noun` at the start of the text."""
        tables = at(self.document, keys)
        for row in reversed(range(len(tables))) if isinstance(tables, list) else ():
            if text.startswith(label := f"{noun} {at(tables, (row, 'name'))!r:.80}: "):
                return (*keys, row), text.removeprefix(label)
        return (), text

    def _in_files(
        self, fields: list[Keys], period: int | None, device: int | None, text: str
    ) -> list[str]:
        places = []
        for wanted in fields:
            found = [
                (keys, lines, item)
                for keys, lines in self.files.items()
                if keys[: len(wanted)] == wanted
                if (item := device if lines.by_device else period or 0) is not None
                if lines.by_device or period is not None or len(lines.first) == 1
                if item < len(lines.first)
            ]
            # Of several states' series, the one that holds the value which is quoted.
            quoted = [
                (keys, lines, item)
                for keys, lines, item in found
                if keys in self.read_in and f"is {self.read_in[keys][item]:g} " in text
            ]
            places += [lines.of(item) for _, lines, item in quoted or found]
        return list(dict.fromkeys(places))
