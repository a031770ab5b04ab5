"""The schedule by which compiled code factorises `A D A'`, for any values in one pattern of `A`."""

import heapq
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from protocol.arrays import Ints


class Schedule(NamedTuple):
    """A factor is stored as its diagonal, and then the entries below that, column by column."""

    places: Any  # For each entry of A: its row, in the order of elimination, and its column.
    products: Any  # A place in the factor, and the two entries and the column that add to it.
    updates: Any  # A place in the factor, and the two whose product a pivot takes from it.
    ends: Any  # For each pivot, where its updates end.
    below: Any  # For each entry below the diagonal, its row and its column.


def _pairs(group: Ints) -> tuple[Ints, Ints]:
    """Each item with itself, and with each later one of its group. `group` is sorted."""
    items = np.arange(len(group))
    counts = np.searchsorted(group, group, side="right") - items
    first = np.repeat(items, counts)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)


def _minimum_degree(rows: int, one: Ints, other: Ints) -> tuple[list[int], list[set[int]]]:
    """An order that makes little fill, and the later rows that each row then meets."""
    meets: list[set[int]] = [set() for _ in range(rows)]
    for a, b in zip(one[one != other].tolist(), other[one != other].tolist(), strict=True):
        meets[a].add(b)
        meets[b].add(a)
    queue = sorted((len(own), row) for row, own in enumerate(meets))
    order: dict[int, None] = {}
    while queue:
        degree, row = heapq.heappop(queue)
        if row in order or degree != len(meets[row]):
            continue
        order[row] = None
        for near in meets[row]:
            meets[near] |= meets[row]
            meets[near] -= {row, near}
            heapq.heappush(queue, (len(meets[near]), near))
    return list(order), meets


def schedule(rows: int, row: Ints, column: Ints) -> tuple[Ints, Schedule]:
    """Each row's place in the order of elimination, and the schedule for these entries."""
    return _schedule(rows, row.astype(np.int64).tobytes(), column.astype(np.int64).tobytes())


@lru_cache(maxsize=64)  # Sites at many buses, and the windows of a rolling run, share patterns.
def _schedule(rows: int, row_bytes: bytes, column_bytes: bytes) -> tuple[Ints, Schedule]:
    row, column = np.frombuffer(row_bytes, np.int64), np.frombuffer(column_bytes, np.int64)
    by_column = np.argsort(column, kind="stable")
    one, other = (by_column[each] for each in _pairs(column[by_column]))
    order, meets = _minimum_degree(rows, row[one], row[other])
    rank = np.argsort(np.array(order, np.int64))
    pivot = np.repeat(rank, [len(own) for own in meets])
    keys = np.sort(pivot * rows + rank[[near for own in meets for near in own]])
    pivot, later = np.divmod(keys, rows)

    def place(a: Ints, b: Ints) -> Ints:
        key = np.minimum(a, b) * rows + np.maximum(a, b)
        return np.where(a == b, a, rows + np.searchsorted(keys, key))

    def table(*columns: Ints) -> Any:
        return np.column_stack(columns).astype(np.uint32)

    first, second = _pairs(pivot)
    return rank, Schedule(
        table(rank[row], column),
        table(place(rank[row[one]], rank[row[other]]), one, other, column[one]),
        table(place(later[first], later[second]), rows + first, rows + second),
        np.searchsorted(pivot[first], np.arange(rows), side="right").astype(np.uint32),
        table(later, pivot),
    )
