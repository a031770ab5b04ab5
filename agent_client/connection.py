"""A host's two sockets to the ISO: joining, liveness and repeats."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Self

import zmq

from protocol import codec
from protocol.addresses import is_ipv6, is_name, resolve
from protocol.errors import InputError, ParticipantLostError
from protocol.heartbeat import Heartbeat, beat_interval
from protocol.keys import Key, KeyPair
from protocol.market import Strict
from protocol.messages import Call, Hello, Refusal, Reply, Settled, Welcome
from protocol.monitor import monitor, waiting_events
from protocol.versions import FEATURES

log = logging.getLogger("gridbid")

_NO_WAIT = int(zmq.NOBLOCK)  # A plain number is faster than a flag.
FAMILY_SECONDS = 2.0  # For a first connection, before the other of IPv4 and IPv6 is tried.

# From a call's bytes and the last `seq` answered, to its own `seq` and the reply's bytes.
Shortcut = Callable[[bytes, int], tuple[int, bytes] | None]


class Address(Strict):
    """Where the ISO is, and the key that proves it."""

    host: str
    prices_port: int
    bids_port: int
    key: Key

    def url(self, port: int) -> str:
        return f"tcp://[{self.host}]:{port}" if ":" in self.host else f"tcp://{self.host}:{port}"


class IsoConnection:
    """Yields the ISO's welcomes, calls and settled awards. `reply` answers the last call."""

    def __init__(self, iso: Address, keys: KeyPair, wait: float) -> None:
        """`wait` is how many seconds the ISO may take to answer at all."""
        self._iso, self._wait, self._patience = iso, wait, wait
        self._session = secrets.token_hex(8)
        self._run, self._seq, self._last_reply = "", -1, b""
        self._spoke = 0.0
        self._has: list[str] | None = None
        self._step: int | None = None
        self._shortcut: Shortcut | None = None
        self._context = zmq.Context()
        self._bids = self._socket(zmq.DEALER, keys)
        self._prices = self._socket(zmq.SUB, keys)
        self._prices.subscribe(b"")
        self._events = monitor(self._bids, zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_CONNECTED)
        self._ipv6 = False
        self._retry: float | None = None  # When to try the other family, until one connects.
        self._poller = zmq.Poller()
        for socket in (self._prices, self._bids, self._events):
            self._poller.register(socket, zmq.POLLIN)
        self._heartbeat = Heartbeat(self._beat)

    def _socket(self, kind: int, keys: KeyPair) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.curve_serverkey = self._iso.key.encode()
        socket.curve_publickey = keys.public.encode()
        socket.curve_secretkey = keys.secret.encode()
        socket.maxmsgsize = codec.LARGEST_MESSAGE
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
        socket.sndhwm, socket.linger = 32, 0
        return socket

    def _ends(self) -> list[tuple[zmq.Socket[bytes], str]]:
        iso = self._iso
        return [(self._prices, iso.url(iso.prices_port)), (self._bids, iso.url(iso.bids_port))]

    def _connect(self, *, ipv6: bool) -> None:
        self._ipv6 = ipv6
        for socket, url in self._ends():
            socket.ipv6 = ipv6
            socket.connect(url)

    def _try_other_family(self) -> None:
        """ZeroMQ tries one family of a name's addresses, and never falls back on the other."""
        if self._retry is None or time.monotonic() < self._retry:
            return
        other = any(is_ipv6(address) != self._ipv6 for address in resolve(self._iso.host))
        self._read_events()  # The look-up may have been slow.
        if other and self._retry:
            for socket, url in self._ends():
                socket.disconnect(url)
            self._connect(ipv6=not self._ipv6)
            self._hello()
        self._retry = self._retry and time.monotonic() + FAMILY_SECONDS

    def _read_events(self) -> None:
        for event in waiting_events(self._events):
            if event != zmq.EVENT_CONNECTED and self._run:
                raise ParticipantLostError("the ISO refuses this agent: its key has been revoked")
            if event != zmq.EVENT_CONNECTED:
                raise InputError(
                    "the ISO has not admitted this agent's key; ask its operator to run `gridbid "
                    "admit` with the public key. If that key was revoked, first make a new one "
                    "with `gridbid keygen --overwrite`"
                )
            self._retry = None

    def __enter__(self) -> Self:
        if is_name(self._iso.host):
            self._retry = time.monotonic() + FAMILY_SECONDS
        try:
            self._connect(ipv6=any(map(is_ipv6, resolve(self._iso.host)[:1])))
        except zmq.ZMQError as error:
            self._context.destroy(0)
            raise InputError(f"{self._iso.host!r} is not a usable host name ({error})") from None
        self._heartbeat.start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._heartbeat.stop()
        self._bids.disable_monitor()
        self._bids.close(linger=0 if failure else 2000)  # The last reply has yet to leave.
        self._context.destroy(0)

    def _send(self, data: bytes) -> None:
        self._spoke = time.monotonic()
        try:
            self._bids.send(data, _NO_WAIT)
        except zmq.Again:
            log.debug("the ISO is not taking messages; it will ask again")

    def _hello(self) -> None:
        hello = Hello(session=self._session, run=self._run, has=self._has, step=self._step)
        self._send(codec.encode(hello))

    def stored(self, step: int) -> None:
        """Tell a live market that every award before this step is written down."""
        with self._heartbeat.lock:
            self._step = step
            self._hello()

    def _beat(self) -> None:
        if time.monotonic() - self._spoke >= self._heartbeat.interval / 2:
            self._hello()

    def reply(self, message: Reply, shortcut: Shortcut | None = None) -> None:
        """Until the next call is yielded, a `shortcut` is asked first to answer each new one."""
        self._last_reply, self._shortcut = codec.encode(message), shortcut
        with self._heartbeat.lock:
            self._send(self._last_reply)

    def __iter__(self) -> Iterator[Welcome | Settled | Call]:
        while True:
            with self._heartbeat.lock:
                message, self._shortcut = self._next(), None
            yield message

    def _next(self) -> Welcome | Settled | Call:
        heard = time.monotonic()
        if not self._spoke:
            self._hello()
        while True:
            for socket, _ in self._poller.poll(int(1000 * self._heartbeat.interval)):
                if socket is self._events:
                    self._read_events()
                    continue
                data = socket.recv()
                if socket is self._prices and len(data) == codec.TOPIC_BYTES:
                    data = socket.recv()
                heard = time.monotonic()
                if self._shortcut and (answered := self._shortcut(data, self._seq)):
                    self._seq, self._last_reply = answered
                    self._send(self._last_reply)
                elif message := self._accept(data):
                    return message
            self._try_other_family()
            if time.monotonic() - self._spoke >= self._heartbeat.interval:
                self._hello()
            if time.monotonic() - heard > self._patience:
                raise ParticipantLostError(self._silence())

    def _accept(self, data: bytes) -> Welcome | Settled | Call | None:
        try:
            message = codec.decode(data)
        except codec.VersionError as error:
            raise InputError(f"cannot join the ISO: {error}; use matching releases") from None
        except codec.UnknownTypeError:
            return None
        except codec.MalformedError as error:
            log.warning("dropped a message from the ISO: %s", error)
            return None
        if isinstance(message, Refusal):
            raise ParticipantLostError(f"the ISO refuses this agent: {message.reason}")
        if isinstance(message, Welcome) and message.run != self._run:
            self._run, self._seq, self._last_reply = message.run, -1, b""
            self._has = message.needs and [name for name in message.needs if name in FEATURES]
            self._heartbeat.interval = beat_interval(message.grace)
            self._patience = message.grace + 2 * self._heartbeat.interval
            if "live" in (message.needs or ()):  # Its clock runs on, so its ISO is expected back.
                self._patience = max(self._patience, self._wait)
            self._step = None
            self._hello()
            return message
        if isinstance(message, Settled) and message.run == self._run:
            return message
        if isinstance(message, Call) and message.run == self._run:
            if message.seq > self._seq:
                self._seq, self._last_reply = message.seq, b""
                return message
            if message.seq == self._seq and self._last_reply:
                self._send(self._last_reply)
        return None

    def _silence(self) -> str:
        where = f"the ISO at {self._iso.host}:{self._iso.prices_port}"
        if self._run:
            return (
                f"{where} has gone: it was silent for {self._patience:.0f} s "
                "(raise the ISO's --grace to wait longer). "
                "Start this agent again when the ISO resumes; its state is on disk"
            )
        return (
            f"{where} did not answer in {self._patience:.0f} s; check that it runs, that both its "
            "ports are open, and that this folder holds its current public key. To wait longer, "
            "raise --wait, or --grace under `gridbid run`"
        )
