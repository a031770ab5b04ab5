"""Reads users' text files, however their editor saved them."""

import codecs
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from protocol.errors import InputError, in_file

MEBIBYTE = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Says why a file cannot be read."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_bytes(path: Path, most_mebibytes: int, first: int = -1) -> bytes:
    """The whole file, or only its `first` bytes."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file")
        if path.stat().st_size > most_mebibytes * MEBIBYTE:
            raise InputError(f"{path} is larger than the limit of {most_mebibytes} MiB")
        with path.open("rb") as file:
            return file.read(first)


def unicode_encoding(data: bytes, more: Iterable[bytes] = ()) -> str | None:
    """The Unicode encoding that the bytes, and any that follow them, are in."""
    guess = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    head = data[:400]
    if guess == "utf-8" and head.count(0) > len(head) // 4:
        guess = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        for _ in codecs.iterdecode(chain([data], more), guess):
            pass
    except UnicodeError:
        return None
    return guess


def file_encoding(path: Path) -> str | None:
    """As `unicode_encoding`, without holding the file in memory."""
    with reading(path), path.open("rb") as file:
        return unicode_encoding(file.read(MEBIBYTE), iter(lambda: file.read(MEBIBYTE), b""))


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. What is not Unicode is taken for Windows' Western code page."""
    text = data.decode(encoding or unicode_encoding(data) or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, most_mebibytes: int) -> str:
    return decode(read_bytes(path, most_mebibytes))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, 64)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise in_file(path).error("is nested too deeply to be a scenario") from None
    except ValueError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = '; it holds curly quotes, where TOML needs straight ones (")'
        elif "\u00a0" in text:
            hint = "; it holds no-break spaces, where TOML needs plain ones"
        raise in_file(path).error(f"is not valid TOML: {error}{hint}") from None
