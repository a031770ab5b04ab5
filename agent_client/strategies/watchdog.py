"""Runs a user's code with a time limit, and says at which line it was when the time ran out.

A host's heartbeat goes on while such code hangs, so the ISO would wait for an hour. The code gets
a thread of its own, because a signal reaches only a process's main thread, and only on Unix.
"""

import ctypes
import sys
import threading
import traceback
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from agent_client.custom.participant import user_errors, users_lines
from protocol.errors import Place

T = TypeVar("T")
_Answers = SimpleQueue[tuple[Any, BaseException | None]]


def _serve(jobs: SimpleQueue[Callable[[], Any] | None], answers: _Answers) -> None:
    while job := jobs.get():
        try:
            answers.put((job(), None))
        except BaseException as error:
            answers.put((None, error))
        del job  # Or the thread would keep alive the watchdog whose end it waits for.


class Watchdog:
    def __init__(
        self, where: Place, filename: str, seconds: float, field: str = "strategy_seconds"
    ) -> None:
        """`field` is where the user sets `seconds`."""
        self._field = field
        self._where, self._filename, self._seconds = where, filename, seconds
        self._jobs, self._answers = SimpleQueue[Callable[[], Any] | None](), _Answers()
        self._thread = threading.Thread(target=_serve, args=(self._jobs, self._answers))
        self._thread.daemon = True
        self._thread.start()
        weakref.finalize(self, self._jobs.put, None)

    def call(self, job: Callable[[], T]) -> T:
        """Raises InputError, after which the watchdog must not be used again."""
        self._jobs.put(job)
        try:
            answer, error = self._answers.get(timeout=min(self._seconds, threading.TIMEOUT_MAX))
        except Empty:
            place = self._place()
            self._stop()
            raise self._where.error(
                f"{place}: was still running after {self._seconds:g} s; if it needs longer, "
                f"raise {self._field}"
            ) from None
        except KeyboardInterrupt:
            self._stop()
            raise
        if error:
            with user_errors(self._where, self._filename):
                raise error
        found: T = answer
        return found

    def _place(self) -> str:
        stack = traceback.extract_stack(sys._current_frames()[self._thread.ident or 0])
        lines = users_lines(stack, self._filename)
        return f"{self._filename}, line {lines[-1]}" if lines else self._filename

    def _stop(self) -> None:
        """With `processes=0`, an endless loop would otherwise go on in the caller's process."""
        thread = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
