import itertools
import os
import shutil
import socket
import sys
from collections import Counter

# As in gridbid's own processes. Two workers' BLAS threads would fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from support import GRIDBID, Background, need_module, need_tools

from gridbid.runs.jobs import warm_up

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
_PORTS = itertools.count(
    20_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 12), 2
)


def pytest_collection_modifyitems(items):
    """Files of a few long tests go first, so that no worker is left with one of them at the end."""
    counts = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.parent.name != "system", counts[item.path] > 20))


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    warm_up()


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start(tmp_path_factory):
    """Starts a gridbid command in the background, or another program, and ends it afterwards."""
    started, logs = [], tmp_path_factory.mktemp("logs")

    def begin(*arguments, program=GRIDBID):
        started.append(Background([*program, *arguments], logs / f"{len(started)}.log"))
        return started[-1]

    yield begin
    for command in started:
        command.kill()


@pytest.fixture
def port():
    """Two free ports in a row, below those that the system hands out."""
    for first in _PORTS:
        try:
            with (
                socket.create_server(("127.0.0.1", first)),
                socket.create_server(("127.0.0.1", first + 1)),
            ):
                return first
        except OSError:
            continue
    return None


@pytest.fixture
def cluster(start, port):
    """A Dask scheduler's address, and its two workers."""
    need_module("distributed")
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("scheduler", "--port", port, *local, program=dask).says("Scheduler at")
    workers = [
        start("worker", address, "--nthreads", 1, "--no-nanny", *local, program=dask)
        for _ in range(2)
    ]
    for worker in workers:
        worker.says("Registered to")
    return address, workers


@pytest.fixture(scope="module")
def browser():
    need_module("playwright")
    need_tools("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def pilot(port):
    from support.pilot import Pilot

    yield (made := Pilot(port))
    made.close()
