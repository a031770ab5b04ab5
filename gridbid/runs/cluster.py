"""Places the agents' hosts on the workers of a Dask cluster. They still bid over ZeroMQ."""

import pickle
import queue
import secrets
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from gridbid.files.inventory import write_atomically
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.jobs import HostJob, Warned
from protocol.errors import InputError, ParticipantLostError

WAIT_SECONDS = 30
_JOURNAL_PARTS = ("", "-wal")


def connect(address: str) -> tuple[Any, list[str]]:
    """A client, and its cluster's workers."""
    try:
        import distributed
    except ImportError:
        raise InputError("--cluster needs Dask; install gridbid[dask]") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    if not (workers := sorted(client.nthreads())):
        client.close()
        raise InputError(f"the Dask scheduler at {address} has no workers; start some")
    return client, workers


def _host(job: HostJob, marker: Path, stop: str) -> tuple[list[Any], dict[str, bytes]]:
    """On a worker: the host's events, and its journal unless the launcher can see that."""
    import distributed

    distributed.secede()  # A host mostly waits, so it must not hold one of the worker's threads.
    with tempfile.TemporaryDirectory() as scratch:
        shared = marker.exists()
        job = job if shared else replace(job, journal=Path(scratch, "journal"))
        event, warnings = None, []
        with ForkServer() as fork_server:
            fork_server.start(0, pickle.dumps(job))
            while not distributed.Event(stop).is_set():
                with suppress(queue.Empty):
                    if not isinstance(told := fork_server.events.get(timeout=0.25)[1], Warned):
                        event = told
                        break
                    warnings.append(told)
        if type(event) is InputError and not shared and event.file == str(job.journal):
            event = ParticipantLostError("its state was on a worker that has gone")
        parts = {suffix: Path(f"{job.journal}{suffix}") for suffix in _JOURNAL_PARTS * (not shared)}
        files = {suffix: path.read_bytes() for suffix, path in parts.items() if path.exists()}
        return [*warnings, event], files


class Cluster:
    """If a worker is lost, Dask starts its hosts again elsewhere, and they rejoin."""

    def __init__(self, address: str, events: "queue.SimpleQueue[tuple[Any, Any]]") -> None:
        self._client, self._workers = connect(address)
        from distributed.comm import get_address_host
        from distributed.utils import get_ip

        self.address: str = get_ip(get_address_host(self._client.scheduler.address))
        self._events, self._token = events, f"gridbid-{secrets.token_hex(8)}"
        self._hosts: list[tuple[Any, Path]] = []

    def start(self, label: int, job: HostJob) -> None:
        marker = job.journal.with_name(f".{self._token}")
        marker.touch()
        future = self._client.submit(
            _host,
            job,
            marker,
            self._token,
            key=f"{self._token}-{label}",
            workers=[self._workers[label % len(self._workers)]],
            allow_other_workers=True,
        )
        future.add_done_callback(lambda done: self._post(label, done))
        self._hosts.append((future, job.journal))

    def _post(self, label: int, future: Any) -> None:
        for event in _events(future):
            self._events.put((label, event))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        import distributed

        with self._client:
            with suppress(Exception):  # The cluster may be gone, and then ledgers are missing.
                distributed.Event(self._token, self._client).set()
                for future, _journal in self._hosts:
                    future.exception(WAIT_SECONDS)
            for future, journal in self._hosts:
                journal.with_name(f".{self._token}").unlink(missing_ok=True)
                if future.status == "finished":
                    for suffix, data in future.result()[1].items():
                        write_atomically(Path(f"{journal}{suffix}"), data, 0o600)


def _events(future: Any) -> list[Any]:
    try:
        return list(future.result()[0])
    except BaseException as error:  # Dask raises CancelledError for a lost scheduler.
        return [ParticipantLostError(f"{type(error).__name__}: {error!s:.200}")]
