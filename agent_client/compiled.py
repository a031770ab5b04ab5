"""How functions are handed to numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def inner(function: Function) -> Function:
    """For functions that only compiled code calls. They may not allocate."""
    # Without reference counts, passing an array costs nothing.
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def entry(function: Function) -> Function:
    """For functions that Python calls. They are cached on disk, and release the GIL."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # No folder can be written to, so compile on every start.
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))
