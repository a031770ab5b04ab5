"""The hosts at the ISO's sockets: who is admitted, who has joined, and signs of life."""

import logging
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Self

from iso_server.config import Timeouts
from iso_server.transport.bid_collector import Accept, AgentHost
from iso_server.transport.peer_state import DropLog, Peer, names_of
from iso_server.transport.plain_rounds import PlainRounds
from iso_server.transport.sockets import ServerSockets
from protocol import codec
from protocol.heartbeat import Heartbeat, beat_interval
from protocol.messages import Alive, Hello, Message, Refusal, Welcome
from protocol.versions import FEATURES

log = logging.getLogger("gridbid")


class PeerTable:
    def __init__(
        self,
        sockets: ServerSockets,
        hosts: list[AgentHost],
        welcome: Callable[[str, AgentHost], Welcome],
        timeouts: Timeouts,
        needs: Sequence[str] = (),
    ) -> None:
        """`needs` are the features of the protocol without which an agent is refused."""
        self.hosts, self._needs = hosts, needs
        self._sockets, self._welcome, self._timeouts = sockets, welcome, timeouts
        self._topics: dict[tuple[int, ...], bytes] = {}
        self._audiences: dict[bytes, list[int]] = {}
        self._peers = {host.key: self._new_peer(host) for host in hosts}
        self.invited: dict[str, Peer] = {}  # They are admitted, and are in no auction yet.
        self._refusals: dict[str, str] = {}  # By key.
        self._broadcasts = True
        self.on_wait: Callable[[], None] = lambda: None  # Called now and then during a long wait.
        self._run, self._seq = secrets.token_hex(8), 0
        self._waiting: dict[str, Peer] = {}
        self._accept: Accept = lambda *_: None
        self._plain: PlainRounds | None = None
        self._rejoined = False
        self._spoke = self._asked = self._listened = 0.0
        self._drop = DropLog().add
        self._heartbeat = Heartbeat(self._beat, beat_interval(timeouts.grace))

    def _new_peer(self, host: AgentHost) -> Peer:
        topic = self._topics.setdefault(host.buses, len(self._topics).to_bytes(codec.TOPIC_BYTES))
        self._audiences.setdefault(topic, list(host.buses))
        return Peer(host, topic)

    def __enter__(self) -> Self:
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._heartbeat.stop()

    def dismiss(self, host: AgentHost) -> None:
        with self._heartbeat.lock:
            self._peers.pop(host.key, None)
            self._refusals.setdefault(host.key, "the market went on without it")

    def invite(self, host: AgentHost) -> None:
        """Welcome a newcomer when it comes. It hears no call until it is enrolled."""
        with self._heartbeat.lock:
            self._refusals.pop(host.key, None)
            self.invited[host.key] = peer = self._new_peer(host)
            peer.newcomer = True

    def enrol(self, host: AgentHost) -> None:
        """An invited host, which now has its rows, takes part from the next auction."""
        with self._heartbeat.lock:
            self._peers[host.key] = peer = self.invited.pop(host.key)
            peer.host = host
            self.hosts = [*(h for h in self.hosts if h.agents[0] not in host.agents), host]

    def refuse(self, key: str, reason: str) -> None:
        """From now on this key is sent the reason, and nothing else."""
        with self._heartbeat.lock:
            self._rejoined |= key in self._peers
            self._refusals[key] = reason
            # ZeroMQ cannot take a subscription back, so each host is now sent its own calls.
            self._broadcasts = False
            if peer := self._peers.pop(key, None) or self.invited.pop(key, None):
                self._tell(peer.route, Refusal(reason=reason))

    def committed(self) -> None:
        """An auction is final, so each host in it has a state that it must not lose."""
        for peer in self._peers.values():
            peer.newcomer = False

    def expect_departures(self) -> None:
        self._sockets.expect_closures = True

    def _beat(self) -> None:
        if time.monotonic() - self._spoke >= self._heartbeat.interval / 2:
            self._spoke = time.monotonic()
            for peer in (*self._peers.values(), *self.invited.values()):
                self._tell(peer.route, Alive())

    def _tell(self, route: bytes, message: Message) -> None:
        self._sockets.send(route, codec.encode(message))

    def _greet(self, peer: Peer, route: bytes, hello: Hello) -> None:
        if hello.session in peer.past_sessions:
            self._tell(route, Refusal(reason="another process has joined with the same key"))
            return
        if hello.session != peer.session:
            if peer.session:
                peer.past_sessions.add(peer.session)
                peer.faulty = False
                self._rejoined |= peer.host.key in self._peers
                log.warning("%s has rejoined", names_of([peer]))
            peer.session, peer.joined = hello.session, False
        if route != peer.route:
            for other in (*self._peers.values(), *self.invited.values()):
                if other.route == route:  # A client may claim any route that has fallen free.
                    other.route = b""
            peer.route = route
        if not peer.faulty:
            peer.heard = time.monotonic()
        needs = [*self._needs, *["joining"] * (peer.newcomer and "live" not in self._needs)]
        if hello.run != self._run:
            welcome = self._welcome(self._run, peer.host)
            own = {"needs": needs} if peer.newcomer else {}
            self._tell(route, welcome.model_copy(update=own))
        elif lacking := [FEATURES[name] for name in needs if name not in (hello.has or [])]:
            reason = f"this market needs {' and '.join(lacking)}, and this one cannot; upgrade it"
            self._tell(route, Refusal(reason=reason))
            self._drop(peer, reason)
        else:
            peer.joined = True
