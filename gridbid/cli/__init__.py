"""The command line's entry point."""

import errno
import os
import signal
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from gridbid.cli.terminal import complain
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.tuning import collect_less
from protocol.errors import GridbidError


def _terminated(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def main() -> None:
    collect_less()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, _terminated)
    signal.signal(signal.SIGINT, _terminated)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # A run waits for the fork server's imports, so those begin before this process's own.
    execute(sys.argv[1:], ForkServer if sys.argv[1:2] == ["run"] else nullcontext)


def execute(
    arguments: list[str], fork_server: Callable[[], AbstractContextManager[ForkServer | None]]
) -> None:
    """Carry out one command, and exit with its code."""
    try:
        with fork_server() as started:
            from gridbid.cli.commands import app

            app(arguments, prog_name="gridbid", obj=started)
    except GridbidError as error:
        complain(str(error))
        sys.exit(error.exit_code)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "; make room on the disk, and try again. A run goes on with --resume" * full
        complain(f"{error.filename or 'the system refused'}: {error.strerror}{remedy}")
        sys.exit(2)
