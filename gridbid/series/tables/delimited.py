"""The rows of a CSV file, or of text with another separator. Nothing else parses users' CSV."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridbid.files.text import reading
from gridbid.series.tables.rows import Row
from protocol.errors import InputError, in_file

_INVISIBLE = "\u200b\ufeff\x00\x1a"
_END = "\x04"  # A line of our own, which only an unclosed quote can take into a cell.


def text_lines(path: Path, encoding: str) -> Iterator[str]:
    with reading(path), path.open(encoding=encoding, errors="replace") as file:
        yield file.readline().lstrip("\ufeff")
        yield from file


@contextmanager
def cells_up_to(characters: int) -> Iterator[None]:
    """Meanwhile, `split` takes a long cell for a cell, and not for an unclosed quote."""
    before = csv.field_size_limit(characters)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def split(lines: Iterable[str], separator: str, name: str, *, whole: bool = True) -> Iterator[Row]:
    """Rows that are not empty. Unless `whole`, the lines may stop in the middle of a cell."""
    plain, ended = True, False

    def watched() -> Iterator[str]:
        nonlocal plain, ended
        for line in lines:
            plain = plain and line.isascii() and "\x00" not in line and "\x1a" not in line
            yield line
        ended = True
        yield _END

    reader = csv.reader(watched(), delimiter=separator, skipinitialspace=separator != "\t")
    before = 0
    try:
        for cells in reader:
            if ended:
                cells[-1] = cells[-1].removesuffix(_END)
                if whole and "\n" in cells[-1].strip():
                    raise in_file(name, before + 1).error(
                        "opens a quote that is never closed; close it, or remove it"
                    )
            cells = list(map(str.strip, cells))
            if not plain:
                cells, plain = [cell.strip(_INVISIBLE) for cell in cells], True
            before = reader.line_num - ended
            if any(cells):
                yield before, cells
    except csv.Error:
        raise in_file(name, before + 1).error(
            "is not CSV, or opens a quote that is never closed; correct it"
        ) from None


def header(line: str) -> list[str]:
    """The cells of a line with commas. There are none if it is not a whole row of plain CSV."""
    if line.count('"') % 2 == 0 and "\x00" not in line:
        with suppress(InputError):
            for _, cells in split([line], ",", ""):
                return cells
    return []
