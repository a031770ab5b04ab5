"""Settings of the interpreter and the C libraries that only make a run faster or smaller.

`python benchmarks tuning` measures each. Keep none that it does not show to gain.
"""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

# A hundred processes on a few cores gain nothing from more threads, and each takes memory.
THREADS = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL")}
# Or glibc gives each round's large arrays back to the system, and faults them in again.
MALLOC = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_USUAL = gc.get_threshold()


def collect_less() -> None:
    """For the command's own process, whose imports and scenario are many objects and no garbage."""
    gc.set_threshold(1_000_000, 10, 10)
    atexit.register(gc.freeze)  # This skips the last collection.


def collect_as_usual() -> None:
    """For an agent that has loaded. It may run for ever, and a user's code may leave garbage."""
    gc.freeze()
    gc.set_threshold(*_USUAL)


@contextmanager
def lasting() -> Iterator[None]:
    """For making objects that stay, which no collection then visits.

    A visit also writes to each object, so a forked process would copy every page that it shares.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
