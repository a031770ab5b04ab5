"""Scenarios and data that install with gridbid. `example:NAME` stands for one of their files."""

import re
from pathlib import Path

from gridbid.files.validation import suggest
from protocol.errors import InputError

_INSTALLED = Path(__file__).parents[1] / "example_files"
FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "examples"
PREFIX = "example:"


def names() -> list[str]:
    files = (path.name for path in FOLDER.glob("*.*") if path.suffix in (".toml", ".csv", ".m"))
    folders = (path.parent.name for path in FOLDER.glob("*/gen.csv"))
    return sorted([*(name.removesuffix(".toml") for name in files), *folders])


def locate(source: str | Path) -> Path:
    """A path, or the file that `example:NAME` stands for."""
    if not str(source).startswith(PREFIX):
        return Path(source)
    name = str(source).removeprefix(PREFIX).removesuffix(".toml")
    if name not in names():
        raise InputError(f"there is no example {name!r}; {suggest(name, names())}")
    return FOLDER / (name if "." in name or (FOLDER / name).is_dir() else f"{name}.toml")


def scenario_and_files(name: str) -> tuple[str, list[Path]]:
    """An example scenario's text, and the files beside it that it names."""
    path = locate(PREFIX + name)
    if path.suffix != ".toml":
        raise InputError(
            f"the example {name!r} is not a scenario file; to edit it, make one with "
            f"`gridbid convert example:{name} --out FILE.toml`"
        )
    text = path.read_text("utf-8")
    live = re.sub(r"(?m)^\s*#.*", "", text)
    return text, [FOLDER / file for file in sorted(set(re.findall(r'"([\w-]+\.(?:csv|py))', live)))]
