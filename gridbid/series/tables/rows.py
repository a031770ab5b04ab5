"""A table's rows. A large file is read again for each pass over it, and never held whole."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

Row = tuple[int, list[str]]  # Its line, and its cells.

SAMPLE = 60
FIRST_ROWS = 1500
MAX_HELD_CELLS = 500_000


class Typed(str):
    """A number that a workbook stored as one, so that its decimal mark is known."""


@dataclass(frozen=True)
class Stream:
    """Rows that can be iterated over more than once."""

    restart: Callable[[], Iterator[Row]]

    def __iter__(self) -> Iterator[Row]:
        return self.restart()


def sample(rows: Iterable[Row], width: int) -> list[list[str]]:
    """The cells of rows that are spread evenly through a table."""
    most = 2 * max(4, min(SAMPLE, MAX_HELD_CELLS // width))
    found: list[list[str]] = []
    stride = 1
    for number, (_, cells) in enumerate(rows):
        if number % stride == 0:
            found.append(cells)
            if len(found) > most:
                found, stride = found[::2], 2 * stride
    return found


def first_rows(rows: Iterable[Row]) -> list[Row]:
    found = []
    for row in rows:
        found.append(row)
        if len(found) >= min(FIRST_ROWS, max(4, MAX_HELD_CELLS // len(row[1]))):
            break
    return found
