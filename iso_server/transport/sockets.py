"""The ISO's two encrypted sockets. Every message that passes is tied to an admitted key."""

import errno
import logging
import math
from collections.abc import Container, Iterator
from typing import Self

import zmq
from zmq.auth.thread import ThreadAuthenticator

from protocol.addresses import is_ipv6, listening_address
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.monitor import monitor, waiting_events

log = logging.getLogger("gridbid")

DOMAIN = "gridbid"
_NO_WAIT = int(zmq.NOBLOCK)  # A plain number is faster than a flag.


class _Roster:
    def __init__(self, keys: Container[str]) -> None:
        self._keys, self._refused = keys, 0

    def callback(self, _domain: str, key: bytes) -> bool:
        if key.decode() in self._keys:
            return True
        self._refused += 1
        if self._refused & (self._refused - 1) == 0:
            log.warning("refused the unknown key %s, which may be a revoked one", key.decode())
        return False


class ServerSockets:
    def __init__(self, keys: KeyPair, admitted: Container[str], largest: int) -> None:
        """`largest` is the size, in bytes, of the largest message that an honest host sends."""
        self._largest, self._cutoff = largest, 2 * largest + 2**20
        self._context = zmq.Context()
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(DOMAIN, _Roster(admitted))
        self._prices = self._socket(zmq.XPUB, keys, 1024)
        self._prices.xpub_manual = 1
        # ZeroMQ cuts off a larger frame without a word, so leave room to see one and say so.
        self._bids = self._socket(zmq.ROUTER, keys, self._cutoff)
        self._bids.rcvhwm = 64
        self._closures = monitor(self._bids, zmq.EVENT_DISCONNECTED)
        self._poller = zmq.Poller()
        for socket in (self._prices, self._bids, self._closures):
            self._poller.register(socket, zmq.POLLIN)
        self._ready: dict[object, int] = {}
        self._granting = True
        self._closed = 0
        self.expect_closures = False

    def make_room(self, largest: int) -> None:
        """For a newcomer with more agents than any other host. The cutoff stays as it is."""
        self._largest = max(self._largest, largest)

    def _socket(self, kind: int, keys: KeyPair, largest: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.curve_server = True
        socket.curve_secretkey = keys.secret.encode()
        socket.zap_domain = DOMAIN.encode()
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)
        socket.maxmsgsize, socket.backlog, socket.linger, socket.sndhwm = largest, 1024, 0, 64
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
        return socket

    def bind(self, host: str, port: int) -> tuple[int, int]:
        """Listen on `port` and the next, or on any two free ports for 0. Returns both."""
        ports, address = [], listening_address(host)
        for socket, wanted in ((self._prices, port), (self._bids, port and port + 1)):
            try:
                _bind(socket, address, wanted)
            except zmq.ZMQError as error:
                raise InputError(
                    f"cannot listen on {host}:{wanted} ({error.strerror}); "
                    "stop what uses that port, or change port or bind"
                ) from None
            ports.append(int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rsplit(":", 1)[1]))
        return ports[0], ports[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bids.disable_monitor()
        self._authenticator.stop()
        self._context.destroy(0)

    def publish(self, topic: bytes, data: bytes) -> None:
        self._prices.send(topic, zmq.SNDMORE)
        self._prices.send(data)

    def send(self, route: bytes, data: bytes) -> None:
        if route:
            self._bids.send(route, zmq.SNDMORE)
            self._bids.send(data)

    def wait(self, seconds: float) -> None:
        self._ready = dict(self._poller.poll(math.ceil(1000 * seconds)))
        for _ in waiting_events(self._closures) if self._closures in self._ready else ():
            self._closed += 1
            if not self.expect_closures and self._closed & (self._closed - 1) == 0:
                log.warning(
                    "a connection closed: its peer left, was refused, or sent an oversize frame "
                    "(above %d bytes)",
                    self._cutoff,
                )

    def subscribers(self) -> Iterator[str]:
        """The key of a host that asks for prices. `grant` applies to the last one yielded."""
        if self._prices in self._ready:
            frame = self._prices.recv(copy=False)
            if frame.bytes[:1] == b"\x01":
                yield _sender(frame)
            elif frame.bytes[:1] != b"\x00":
                # After stray data, ZeroMQ may pin a request on the wrong peer.
                self._granting = False

    def grant(self, topic: bytes) -> bool:
        if self._granting:
            self._prices.subscribe(topic)
        return self._granting

    def received(self, most: int) -> Iterator[tuple[str, bytes, bytes | str]]:
        """Waiting messages, as (key, route, bytes). In place of bad bytes comes the reason."""
        for _ in range(most if self._bids in self._ready else 0):
            try:
                route = self._bids.recv(_NO_WAIT)
            except zmq.Again:
                return
            frame = last = self._bids.recv(copy=False)
            while last.more:
                last = self._bids.recv(copy=False)
            data: bytes | str = frame.bytes
            if last is not frame:
                data = "it has more than one frame"
            elif len(frame) > self._largest:
                data = f"it is oversize: {len(frame)} bytes, where {self._largest} suffice"
            yield _sender(frame), route, data


def _bind(socket: zmq.Socket[bytes], host: str, port: int) -> None:
    socket.ipv6 = is_ipv6(host)
    try:
        socket.bind(f"tcp://{f'[{host}]' if is_ipv6(host) else host}:{port}")
    except zmq.ZMQError as error:
        if host != "::" or error.errno == errno.EADDRINUSE:
            raise
        _bind(socket, "0.0.0.0", port)  # This machine has no IPv6.


def _sender(frame: zmq.Frame) -> str:
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""
