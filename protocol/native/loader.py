"""Functions that numba compiles once, and that later processes load as machine code.

Importing numba and reading its own cache takes over a second and 100 MiB in every process. Loading
the object code with llvmlite alone takes a twentieth of that. If that route fails, numba's public
one gives the same function, at the cost of compiling it in each process.
"""

import ctypes
import hashlib
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import __version__ as llvm_version
from numpy.typing import NDArray

from protocol import bidding
from protocol.native.target import MAX_DIMENSIONS, SYMBOL, Signature, machine

_CALL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
_COMPILING = threading.Lock()
_FELL_BACK = threading.Event()


def _folders() -> list[Path]:
    if chosen := os.environ.get("GRIDBID_CACHE_DIR"):
        return [Path(chosen)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [Path(__file__).with_name("__pycache__"), Path(home, "gridbid")]


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if hashlib.sha256(data[32:]).digest() == data[:32]:
                return data[32:]
    return None


def _write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{name}.{os.getpid()}"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)
            return


@cache
def _sources(folder: Path) -> bytes:
    """A digest of a function's package, of this one, and of the bidding rule's constants."""
    own = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), *sorted(own.glob("*.py")), Path(bidding.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _from_object_code(function: Callable[..., Any], signature: Signature) -> tuple[int, object]:
    facts = repr((signature, llvm_version, llvm.get_process_triple())).encode()
    digest = hashlib.sha256(facts + _sources(Path(function.__code__.co_filename).parent))
    name = f"{function.__name__}-{digest.hexdigest()[:24]}.o"
    code = cached = _read(name)
    if code is None:
        from protocol.native.compiler import object_code

        code = object_code(function, signature)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(SYMBOL)):
        raise LookupError(f"the object code has no {SYMBOL}")
    if cached is None:
        _write(name, code)
    return address, engine


@cache
def _load(function: Callable[..., Any], signature: Signature) -> tuple[Any, object]:
    """The function to call, and what must stay alive for it."""
    failure = None
    if not _FELL_BACK.is_set():
        try:
            address, engine = _from_object_code(function, signature)
            return _CALL(address), engine
        except Exception as error:  # A later numba or llvmlite may fail in any way.
            failure = error
    from protocol.native.compiler import public_entry

    native = public_entry(function, signature)
    if failure:  # Only now is it known that the fault is not the function's own.
        _FELL_BACK.set()
        logging.getLogger("gridbid").warning(
            "numba or llvmlite %s works otherwise than gridbid expects (%.200r), so the solvers' "
            "code is compiled anew at each start, which is slower; upgrade gridbid",
            llvm_version,
            failure,
        )
    return _CALL(native.address), native


def _address(array: NDArray[Any]) -> int:
    """Several times faster than `array.ctypes.data`, but only for an array that can be written."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def bind(function: Callable[..., Any], *arrays: NDArray[Any]) -> Callable[[], int]:
    """A compiled call of `function` on these arrays, which can be repeated and releases the GIL.

    The function may not allocate, raise or return a slice, and may call only functions of its own
    package.
    """
    with _COMPILING:
        native = _load(function, tuple([(array.dtype, array.ndim) for array in arrays]))[0]
    addresses: list[int] = []
    shapes: list[int] = []
    for array in arrays:
        if not (flags := array.flags).c_contiguous:
            raise ValueError(f"{function.__name__} needs contiguous arrays")
        addresses.append(_address(array) if flags.writeable and array.size else array.ctypes.data)
        shapes += (*array.shape, 0, 0)[:MAX_DIMENSIONS]
    table = np.array(addresses + shapes, np.int64)
    first = _address(table)
    call = partial(native, first, first + 8 * len(arrays))
    vars(call)["keeps_alive"] = arrays, table
    return call
