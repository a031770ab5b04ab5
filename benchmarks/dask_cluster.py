"""A Dask scheduler and its workers, on loopback."""

import socket
import subprocess
from contextlib import ExitStack, contextmanager

from timing import python


@contextmanager
def cluster(workers):
    """Gives its address, once they have all joined."""
    from distributed import Client

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", 1, "--no-nanny"]
    with ExitStack() as stack:
        for command in (["scheduler", "--port", port], *[worker] * workers):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(python("-m", "dask", *command, *local), **quiet)
            stack.callback(process.wait, 60)
            stack.callback(process.kill)
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield address
