"""Writes tables as TOML that a person can read and edit."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from gridbid.results.folder import write_atomically
from gridbid.scenario import FORMAT_VERSION
from protocol.errors import InputError


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def inline(value: Any) -> str:
    """A value on one line. tomli_w would give each of a year's numbers a line of its own."""
    if type(value) in (float, int):
        return repr(value)
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {inline(item)}' for key, item in value.items())} }}"
    try:
        return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
    except TypeError:
        raise InputError(f"{value!r:.60} cannot be written to a scenario file") from None


def _section(table: dict[str, Any], path: str) -> list[str]:
    lines, nested = [], []
    for key, value in table.items():
        name = f"{path}.{_key(key)}".lstrip(".")
        if isinstance(value, dict) and (not path or key in ("uncertainty", "device")):
            nested += ["", f"[{name}]", *_section(value, name)]
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for item in value:
                nested += ["", f"[[{name}]]", *_section(item, name)]
        elif value is not None:
            lines.append(f"{_key(key)} = {inline(value)}")
    return lines + nested


def as_toml(document: dict[str, Any], comments: Sequence[str] = ()) -> str:
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in comments)
    header = [f"# {line}" for text in printable for line in textwrap.wrap(text, 96)]
    return "\n".join([*header, *_section({"format_version": FORMAT_VERSION, **document}, ""), ""])


def write_new(path: Path, text: str, *, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or add --overwrite")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text)


def save(
    document: dict[str, Any], path: Path, comments: Sequence[str] = (), *, overwrite: bool
) -> None:
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: a scenario's name must end in .toml")
    write_new(path, as_toml(document, comments), overwrite=overwrite)
