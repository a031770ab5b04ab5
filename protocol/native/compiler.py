"""Compiles a function of arrays with numba. A run that finds object code never imports this."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba

from protocol.native.target import MAX_DIMENSIONS, SYMBOL, Signature, machine

# With no reference counts and no wrappers, the code needs nothing from numba's runtime.
# numba documents none of these, so a later release may drop them.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _jitted(function: Callable[..., Any], options: dict[str, bool]) -> Any:
    """A copy of the function in which it, and the others of its package, are numba's."""
    names, package = dict(function.__globals__), function.__module__.rpartition(".")[0]
    for name, value in function.__globals__.items():
        if inspect.isfunction(value) and value.__module__ == function.__module__:
            copy = FunctionType(value.__code__, names)
            names[name] = numba.njit(error_model="numpy", **options)(copy)
        elif inspect.isfunction(value) and value.__module__.startswith(f"{package}."):
            names[name] = _jitted(value, options)
    return names[function.__name__]


def _entry(jitted: Any, signature: Signature) -> Any:
    """A C function of two tables: the arrays' addresses, and their shapes."""
    names: dict[str, Any] = {"function": jitted, "carray": numba.carray}
    arguments = []
    for index, (dtype, dimensions) in enumerate(signature):
        names[f"type{index}"] = dtype
        shape = "".join(f"shapes[{MAX_DIMENSIONS * index + axis}], " for axis in range(dimensions))
        arguments.append(f"carray(addresses[{index}], ({shape}), type{index})")
    exec(f"def call(addresses, shapes): return function({', '.join(arguments)})", names)
    types = numba.types
    shape = types.int64(types.CPointer(types.voidptr), types.CPointer(types.int64))
    return numba.cfunc(shape, error_model="numpy")(names["call"])


def public_entry(function: Callable[..., Any], signature: Signature) -> Any:
    """numba's own C function, by its documented interface alone. It lives only in this process."""
    return _entry(_jitted(function, {}), signature)


def object_code(function: Callable[..., Any], signature: Signature) -> bytes:
    """The same function under the name `SYMBOL`, for a process that has not loaded numba."""
    native = _entry(_jitted(function, _PRIVATE_OPTIONS), signature)
    module, target = llvm.parse_assembly(native.inspect_llvm()), machine()
    module.get_function(native.native_name).name = SYMBOL
    for item in (*module.functions, *module.global_variables):
        if not item.is_declaration and item.name != SYMBOL:
            item.linkage = "internal"
    passes = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(module, passes)
    for item in (*module.functions, *module.global_variables):
        # LLVM ends the process that loads code with an unknown symbol.
        if item.is_declaration and not item.name.startswith("llvm.") and item.name != "sqrt":
            raise LookupError(f"the code needs {item.name} from outside")
    code: bytes = target.emit_object(module)
    return code
