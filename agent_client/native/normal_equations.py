"""Sparse products and a Cholesky factorisation, by the schedule of `solvers/elimination.py`.

This file is compiled. `entries` are the values of a matrix `A`, whose pattern the schedule holds.
"""

from typing import Any

from protocol.arrays import Floats

Places = Any  # An array of unsigned indices, which compiled code need not check for a sign.
DUAL_RIDGE, PIVOT_RIDGE = 1e-11, 1e-14  # They let rows depend on each other, or be empty.


def factorise(
    factor: Floats, entries: Floats, give: Floats, ridge: Floats, level: float, pattern: Any
) -> None:
    """`A diag(give) A'` as `L D L'`. `factor` gets the inverse of `D`, and then the rest of `L`.

    The first half of `ridge`, over `level`, is added to the pivots. Its second half is for work.
    """
    _, products, updates, ends, below = pattern
    rows = len(ends)
    for k in range(len(factor)):
        factor[k] = 0.0
    for k in range(len(products)):
        term = entries[products[k, 1]] * entries[products[k, 2]] * give[products[k, 3]]
        factor[products[k, 0]] += term
    for i in range(rows):
        ridge[rows + i] = ridge[i] / level + PIVOT_RIDGE * factor[i]
    first = ends[0] - ends[0]  # A zero of their type.
    for i in range(rows):
        factor[i] = inverse = 1.0 / (abs(factor[i]) + ridge[rows + i])
        for k in range(first, ends[i]):
            factor[updates[k, 0]] -= factor[updates[k, 1]] * factor[updates[k, 2]] * inverse
        first = ends[i]
    lower = factor[rows:]
    for k in range(len(lower)):
        lower[k] *= factor[below[k, 1]]


def residual(x: Floats, entries: Floats, rhs: Floats, places: Places, out: Floats) -> None:
    """`rhs - A x`."""
    for i in range(len(rhs)):
        out[i] = rhs[i]
    for k in range(len(entries)):
        out[places[k, 0]] -= entries[k] * x[places[k, 1]]


def transposed(y: Floats, entries: Floats, places: Places, out: Floats) -> None:
    """`A' y`."""
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(len(entries)):
        out[places[k, 1]] += entries[k] * y[places[k, 0]]


def substitute(factor: Floats, below: Places, y: Floats) -> None:
    """Solve the factorised equations in place."""
    lower = factor[len(y) :]
    for k in range(len(lower)):
        y[below[k, 0]] -= lower[k] * y[below[k, 1]]
    for i in range(len(y)):
        y[i] *= factor[i]
    last = len(lower) - 1
    for k in range(len(lower)):
        y[below[last - k, 1]] -= lower[last - k] * y[below[last - k, 0]]
