"""What a launched process does: one job, reporting to the launcher through a private pipe."""

import logging
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NoReturn

from agent_client import client
from agent_client.connection import Address
from gridbid.runs.tuning import lasting
from iso_server.clearing.admm import single_bus
from iso_server.config import IsoConfig, Timeouts
from protocol.errors import GridbidError
from protocol.journal import Journal

Tell = Callable[[object], None]


@dataclass(frozen=True)
class Listening:
    ports: tuple[int, int]


@dataclass(frozen=True)
class Warned:
    text: str


@dataclass(frozen=True)
class Finished:
    pass


@dataclass(frozen=True)
class IsoJob:
    config: IsoConfig
    journal: Path
    timeouts: Timeouts
    bind: str
    watched: bool = False

    def run(self, tell: Tell) -> None:
        from iso_server import server  # The launcher has no use for it.

        with Journal(self.journal) as journal, server.open_sockets(self.config) as sockets:
            sockets.expect_closures = True  # The launcher knows why a process left, and says so.
            tell(Listening(sockets.bind(self.bind, 0)))  # The agents start while the ISO sets up.
            on_status = tell if self.watched else None
            own = self.config, sockets, journal, self.timeouts
            with server.serving(*own, tell, on_status) as session:
                session.run()


@dataclass(frozen=True)
class HostJob:
    config: bytes  # A pickled HostConfig, so that it can be made before the ISO has its ports.
    iso: Address
    journal: Path
    wait: float

    def run(self, _: Tell) -> None:
        with lasting():
            config = pickle.loads(self.config)
        client.take_part(config, self.iso, lambda _: Journal(self.journal), self.wait)


@dataclass(frozen=True)
class AggregatorJob(HostJob):
    """Its `config` is a pickled AggregatorConfig. It listens at the same address as its ISO."""

    def run(self, tell: Tell) -> None:
        from gridbid.aggregator import process

        config = pickle.loads(self.config)
        with process.open_sockets(config) as sockets:
            sockets.expect_closures = True
            tell(Listening(sockets.bind(self.iso.host, 0)))
            process.take_part(config, sockets, self.iso, lambda _: Journal(self.journal), self.wait)


class _Forward(logging.Handler):
    def __init__(self, tell: Tell) -> None:
        super().__init__(logging.WARNING)
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(Warned(record.getMessage()))


def warm_up() -> None:
    """Do once, before forking, what each child would otherwise do for itself."""
    from agent_client import preload

    preload.warm_up()
    single_bus.warm_up()


def work(reader: IO[bytes], writer: IO[bytes]) -> NoReturn:
    lock = threading.Lock()

    def tell(event: object) -> None:
        with lock, suppress(OSError):
            pickle.dump(event, writer)
            writer.flush()

    def lifeline() -> None:
        with suppress(OSError):
            reader.read(1)
        os._exit(1)

    try:
        path, job = pickle.load(reader)
        sys.path += [entry for entry in path if entry not in sys.path]
        threading.Thread(target=lifeline, daemon=True).start()
        logging.getLogger("gridbid").addHandler(_Forward(tell))
        with lasting():
            job = pickle.loads(job)
        job.run(tell)
        tell(Finished())
    except GridbidError as error:
        tell(error)
    except BaseException:
        tell(Warned(traceback.format_exc()))
    finally:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(0)


def main() -> NoReturn:
    """Where there is no fork, the pipes are the standard streams."""
    writer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    work(sys.stdin.buffer, writer)
