"""Starts processes that share loaded modules, and no data.

The fork server is a fresh interpreter that imports gridbid's modules and forks on request. It never
reads a scenario, so a child inherits none, and gets its own part through a private socket.
This module imports little, so that the fork server can start before the scenario is read.
"""

import importlib
import os
import pickle
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, Self

from gridbid.runs.tuning import MALLOC, THREADS, lasting

CAN_FORK = hasattr(os, "fork") and hasattr(socket, "send_fds")
REQUEST_BYTES = 64
FILES_PER_PROCESS = 4
_REAP = "-"  # In place of a module to load.


def _python(function: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    module, name = function.rsplit(".", 1)
    code = f"import sys; sys.path.append(sys.argv[1]); import {module} as m; m.{name}()"
    root = str(Path(__file__).parents[2])
    with _ctrl_c_blocked():
        command = [sys.executable, "-P", "-c", code, root, *arguments]
        return subprocess.Popen(command, env=os.environ | THREADS | MALLOC, **options)


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Children inherit the mask, so the launcher alone decides how a run ends."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def allow_files(processes: int) -> int:
    """Raise this process's limit on open files, and return how many peers fit in it."""
    if sys.platform == "win32":
        return processes
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = FILES_PER_PROCESS * processes + 128
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
            )
        return (resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 128) // FILES_PER_PROCESS
    return processes


class ForkServer:
    """Children post `(label, event)` to `events`, and `(label, None)` when they are gone."""

    def __init__(self, *, fork: bool = CAN_FORK, reusable: bool = False) -> None:
        self.reusable = reusable and fork
        self.closed = False
        self.events: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._listeners: list[threading.Thread] = []
        self._control: socket.socket | None = None
        self._early: Any = None  # The pipes of a child that has no job yet.
        if fork:
            self._control, theirs = socket.socketpair()
            with theirs:
                fd = theirs.fileno()
                options = {"pass_fds": [fd], "stdin": subprocess.DEVNULL}
                self._processes.append(_python(f"{__name__}.serve", str(fd), **options))

    def preload(self, module: str) -> None:
        """Import a module for later children to share, or call `MODULE:FUNCTION`."""
        if self._control:
            with suppress(OSError):  # Its death shows when a child is wanted.
                self._control.sendall(module.encode().ljust(REQUEST_BYTES))

    def start_early(self, module: str) -> None:
        """Fork the next job's process at once, for it alone to import this module meanwhile."""
        if self._control:
            self._early = self._fork(self._control, module)

    def _fork(self, control: socket.socket, module: str = "") -> Any:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            with suppress(OSError):
                socket.send_fds(control, [module.encode().ljust(REQUEST_BYTES)], [theirs.fileno()])
            return ours.makefile("rb"), ours.makefile("wb")

    def start(self, label: object, job: bytes) -> None:
        """Run a pickled job in a new process."""
        if self._control:
            pipes, self._early = self._early or self._fork(self._control), None
        else:
            child = _python("gridbid.runs.jobs.main", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self._processes.append(child)
            pipes = child.stdout, child.stdin
        listener = threading.Thread(target=self._attend, args=(label, job, *pipes), daemon=True)
        self._listeners.append(listener)
        listener.start()

    def _attend(self, label: object, job: bytes, reader: IO[bytes], writer: IO[bytes]) -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError), reader, writer:
            pickle.dump((sys.path, job), writer)
            writer.flush()
            while True:
                self.events.put((label, pickle.load(reader)))
        self.events.put((label, None))

    def release(self) -> None:
        """End every child. A reusable server stays ready for another run, unless it is stuck."""
        if self.reusable:
            self.preload(_REAP)
            for listener in self._listeners:
                listener.join(2)
            if not any(listener.is_alive() for listener in self._listeners):
                self._listeners, self.events = [], queue.SimpleQueue()
                return
        self.close()

    def close(self) -> None:
        """End every child, and return once they are gone."""
        self.closed = True
        for pipe in self._early or ():
            pipe.close()
        if self._control:
            self._control.close()
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.wait()
        for listener in self._listeners:
            listener.join(5)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def serve() -> None:
    """The fork server's main loop. It ends when the launcher does, and then ends its children."""
    control = socket.socket(fileno=int(sys.argv[2]))
    with lasting():
        from gridbid.runs import jobs

        importlib.import_module("iso_server.server")

    warm_up = cache(lasting()(jobs.warm_up))
    children: list[int] = []

    def reap() -> None:
        # Children are reaped only here, so none of these ids can have been reused.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)
        children.clear()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    def leave(*_: object) -> None:
        reap()
        os._exit(0)

    signal.signal(signal.SIGTERM, leave)
    try:
        while True:
            if not select.select([control], [], [], 0)[0]:
                warm_up()
            request, fds = socket.recv_fds(control, REQUEST_BYTES, 1)[:2]
            if not request:
                break
            name = request.decode().strip()
            if not (fds and name):  # An early child has no use for it.
                warm_up()
            if not fds:
                if name == _REAP:
                    reap()
                else:
                    module, _, function = name.partition(":")
                    loaded = importlib.import_module(module)
                    if function:
                        getattr(loaded, function)()
                continue
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            if not (pid := os.fork()):
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
                control.close()
                children.clear()
                line = socket.socket(fileno=fds[0])
                with suppress(Exception), lasting():  # Its job will then say what is wrong.
                    importlib.import_module(name or __name__)
                jobs.work(line.makefile("rb"), line.makefile("wb"))
            children.append(pid)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
            os.close(fds[0])
    except Exception:
        traceback.print_exc()
    leave()
