"""What the compiler and the loader agree on: the entry point and the processor."""

from typing import Any

import llvmlite.binding as llvm
import numpy as np

SYMBOL = "gridbid_entry"
MAX_DIMENSIONS = 3
Signature = tuple[tuple[np.dtype[Any], int], ...]  # Each array's type and dimensions.


def machine() -> Any:
    """For any processor of this family, so that the code can travel in a container image."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=3, jit=True)
