"""Runs a command's launcher in the test's own process, which saves a second of imports each time.

The ISO and the agents are still processes of their own that talk over sockets. They come from one
fork server, which lasts as long as the tests do.
"""

import atexit
import io
import logging
from contextlib import redirect_stderr, redirect_stdout

import pytest

from gridbid import cli
from gridbid.runs.fork_server import ForkServer


class LastingForkServer(ForkServer):
    latest = None

    @classmethod
    def get(cls):
        if cls.latest is None or cls.latest.closed:
            cls.latest = cls(reusable=True)
            atexit.register(cls.latest.close)
        return cls.latest

    def start_early(self, module):
        self.preload(module)

    def __exit__(self, *_):
        self.release()


def execute(arguments, code):
    """What the command printed, with its standard output first."""
    out, errors, log = io.StringIO(), io.StringIO(), logging.getLogger("gridbid")
    handlers, level = [*log.handlers], log.level
    try:
        with redirect_stdout(out), redirect_stderr(errors), pytest.raises(SystemExit) as ended:
            cli.execute([str(each) for each in arguments], LastingForkServer.get)
    finally:
        log.handlers[:] = handlers
        log.setLevel(level)
    output = out.getvalue() + errors.getvalue()
    assert (ended.value.code or 0) == code, output[-6000:]
    return output
