"""Rising polylines of (state, marginal cost) points, as row ranges of a work array.

Each is the derivative of a convex, piecewise-quadratic cost. This file is compiled.
"""

from typing import Any

from protocol.arrays import Floats


def between(key: float, key0: float, key1: float, value0: float, value1: float) -> float:
    """Interpolate from the nearer end, because the other may lie at UNLIMITED."""
    rate = (value1 - value0) / (key1 - key0)
    if key - key0 <= key1 - key:
        return value0 + (key - key0) * rate
    return value1 - (key1 - key) * rate


def read(table: Floats, first: int, end: int, row: int, by: int, key: float, column: int) -> float:
    """`column` where column `by` equals `key`, which lies just before `row`. Flat past the ends."""
    if row == first:
        return float(table[first, column])
    if row == end:
        return float(table[end - 1, column])
    return between(
        key, table[row - 1, by], table[row, by], table[row - 1, column], table[row, column]
    )


def append(work: Floats, first: int, end: int, state: float, marginal: float) -> int:
    """Add a point, unless it repeats the last. Rounding may not make the polyline fall."""
    if end > first:
        state = max(state, work[end - 1, 0])
        marginal = max(marginal, work[end - 1, 1])
        if state == work[end - 1, 0] and marginal == work[end - 1, 1]:
            return end
    work[end, 0] = state
    work[end, 1] = marginal
    return end + 1


def copy(source: Floats, a: int, a_end: int, target: Floats, first: int) -> int:
    for row in range(a_end - a):
        target[first + row, 0], target[first + row, 1] = source[a + row, 0], source[a + row, 1]
    return first + a_end - a


def state_costs(
    work: Floats,
    first: int,
    stage: Any,
    segments: Floats,
    linear: float,
    quadratic: float,
    scale: float,
) -> int:
    """Write `linear + quadratic * state + scale * curve's slope` over the stage's state limits."""
    end = first
    for k in range(len(segments)):
        left = stage.low if k == 0 else max(stage.low, segments[k, 0])
        right = stage.high if k == len(segments) - 1 else min(stage.high, segments[k + 1, 0])
        if left > right:
            continue
        level = linear + scale * segments[k, 1]
        end = append(work, first, end, left, level + quadratic * left)
        if left < -1e3 and right > 1e3:  # Between two far points, rounding would swamp the line.
            end = append(work, first, end, 0.0, level)
        end = append(work, first, end, right, level + quadratic * right)
    return end


def add_costs(work: Floats, a: int, a_end: int, b: int, b_end: int) -> int:
    """Write the vertical sum of two polylines after the first, over the first's states."""
    i, j, end = a, b, a_end
    while j < b_end and work[j, 0] < work[a, 0]:
        j += 1
    while i < a_end:
        if j == b_end or work[i, 0] < work[j, 0]:
            state = work[i, 0]
            marginal = work[i, 1] + read(work, b, b_end, j, 0, state, 1)
            i += 1
        elif work[j, 0] < work[i, 0]:
            state = work[j, 0]
            marginal = work[j, 1] + read(work, a, a_end, i, 0, state, 1)
            j += 1
        else:
            state = work[i, 0]
            marginal = work[i, 1] + work[j, 1]
            i += 1
            j += 1
        end = append(work, a_end, end, state, marginal)
    return end


def convolve(work: Floats, a: int, a_end: int, b: int, b_end: int) -> int:
    """Write the horizontal sum after the second: the cheapest way to split a total between two."""
    i, j, end = a, b, b_end
    while i < a_end or j < b_end:
        if j == b_end or (i < a_end and work[i, 1] < work[j, 1]):
            marginal = work[i, 1]
            state = work[i, 0] + read(work, b, b_end, j, 1, marginal, 0)
            i += 1
        elif i == a_end or work[j, 1] < work[i, 1]:
            marginal = work[j, 1]
            state = work[j, 0] + read(work, a, a_end, i, 1, marginal, 0)
            j += 1
        else:
            state, marginal = work[i, 0] + work[j, 0], work[i, 1]
            i += 1
            j += 1
        end = append(work, b_end, end, state, marginal)
    return end


def clip(work: Floats, a: int, a_end: int, low: float, high: float, out: Floats, end: int) -> int:
    """Append the part between two states to the polyline that fills `out` up to `end`."""
    row = a
    while row < a_end and work[row, 0] <= low:
        row += 1
    end = append(out, 0, end, low, read(work, a, a_end, row, 0, low, 1))
    while row < a_end and work[row, 0] < high:
        end = append(out, 0, end, work[row, 0], work[row, 1])
        row += 1
    return append(out, 0, end, high, read(work, a, a_end, row, 0, high, 1))
