"""Writes tables as TOML that a person can read and edit."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from gridbid.files.inventory import write_atomically
from protocol.errors import InputError
from protocol.versions import SCENARIO

_BRANCHES = ("lines", "transformers", "links")
_TABLE_LISTS = (
    "agents",
    "devices",
    "owners",
    "aggregators",
    "roster",
    "revoked",
    "reserves",
    *_BRANCHES,
)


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
        if isinstance(value, dict) and (not path or key in ("uncertainty", "coordinates")):
            nested += ["", f"[{name}]", *_section(value, name)]
        elif key in _TABLE_LISTS and isinstance(value, list) and {*map(type, value)} == {dict}:
            for item in value:
                nested += ["", f"[[{name}]]", *_section(item, name)]
        elif value is not None:
            lines.append(f"{_key(key)} = {inline(value)}")
    return lines + nested


def as_toml(
    document: dict[str, Any], comments: Sequence[str] = (), *, versioned: bool = True
) -> str:
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in comments)
    header = [f"# {line}" for text in printable for line in textwrap.wrap(text, 96)]
    version = {"format_version": SCENARIO.current} if versioned else {}
    return "\n".join([*header, *_section(version | document, ""), ""])


def check_new(path: Path, *, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or add --overwrite")


def write_new(path: Path, text: str, *, overwrite: bool) -> None:
    check_new(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text)
