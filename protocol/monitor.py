"""A socket's connection events."""

import secrets
import sys
from collections.abc import Iterator

import zmq


def monitor(socket: zmq.Socket[bytes], events: int) -> zmq.Socket[bytes]:
    """Its queue has no limit, because ZeroMQ blocks all its traffic while that queue is full."""
    address = f"inproc://monitor-{secrets.token_hex(8)}"
    socket.monitor(address, events)
    receiver: zmq.Socket[bytes] = socket.context.socket(zmq.PAIR)
    receiver.rcvhwm = 0
    receiver.connect(address)
    return receiver


def waiting_events(receiver: zmq.Socket[bytes]) -> Iterator[int]:
    while receiver.poll(0):
        # pyzmq's own parser imports asyncio, which would slow every start.
        yield int.from_bytes(receiver.recv_multipart()[0][:2], sys.byteorder)
