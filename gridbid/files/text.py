"""Reads users' text files, however their editor saved them."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from protocol.errors import InputError, in_file

MEBIBYTE = 2**20
WESTERN = "cp1252"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Says why a file cannot be read."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path", file=str(path)) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {cause}", file=str(path)) from None


def read_bytes(path: Path, most_mebibytes: int, first: int = -1) -> bytes:
    """The whole file, or only its `first` bytes."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file", file=str(path))
        if path.stat().st_size > most_mebibytes * MEBIBYTE:
            limit = f"the limit of {most_mebibytes} MiB"
            raise InputError(f"{path} is larger than {limit}", file=str(path))
        with path.open("rb") as file:
            return file.read(first)


def encoding_of(data: bytes, code_page: str = WESTERN) -> str:
    """A form of Unicode, or else `code_page`.

    The library is offered one code page, because a table of numbers has too few letters for it to
    tell one from another.
    """
    import chardet

    allowed = [*_UNICODE, code_page]
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=allowed, no_match_encoding=code_page
    )
    return found["encoding"] or "utf-8"  # It names none for a file with many control characters.


def decode(data: bytes) -> str:
    """Text with plain line ends."""
    text = data.decode(encoding_of(data), errors="replace")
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
