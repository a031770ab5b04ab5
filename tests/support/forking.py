"""Forks gridbid commands from one interpreter that has loaded everything, so each starts at once.

As a program, it reads a line of JSON for each command, and answers with the new process's id.
"""

import ctypes
import gc
import json
import os
import signal
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import psutil

MODULES = (
    *("gridbid.cli.commands", "gridbid.deploy.member", "gridbid.deploy.operator"),
    *("gridbid.report.figures", "gridbid.live", "iso_server.live.session"),
)
CLONE_NEWNET = 0x40000000


def _child(arguments, log, folder, namespace):
    from gridbid import cli

    code = 1
    try:
        os.chdir(folder)
        output = os.open(log, os.O_WRONLY | os.O_APPEND)
        for stream in (1, 2):
            os.dup2(output, stream)
        if namespace and ctypes.CDLL(None).setns(os.open(namespace, os.O_RDONLY), CLONE_NEWNET):
            raise OSError(f"cannot enter {namespace}")
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        sys.argv[1:] = arguments
        cli.main()
    except SystemExit as ended:
        code = ended.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        Path(f"{log}.draft").write_text(str(code))
        Path(f"{log}.draft").rename(f"{log}.code")
        os._exit(0)


def _reap(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for name in MODULES:
        import_module(name)
    import_module("gridbid.runs.jobs").warm_up()
    gc.freeze()
    signal.signal(signal.SIGCHLD, _reap)
    for line in sys.stdin:
        if not (pid := os.fork()):
            _child(*json.loads(line))
        print(pid, flush=True)
    for child in psutil.Process().children():  # The tests have ended, perhaps by a signal.
        with suppress(psutil.NoSuchProcess):
            child.kill()


if __name__ == "__main__":
    main()
