"""Getting each of the ISO's calls answered over its sockets, or finding that a host is lost."""

import logging
import time
from collections.abc import Callable

from iso_server.transport.bid_collector import Accept, AgentHost, Compose, ComposeFor
from iso_server.transport.peer_state import Peer, names_of
from iso_server.transport.peer_table import PeerTable
from iso_server.transport.plain_rounds import PlainRounds
from protocol import codec
from protocol.errors import ParticipantLostError
from protocol.messages import Hello, Refusal, Reply
from protocol.versions import WIRE

log = logging.getLogger("gridbid")

FIRST_REPEAT, LONGEST_REPEAT = 1.0, 8.0
LATE_BEATS = 2.5  # After so many, a watcher is told that a host is slow or silent.
SOLVE_GRACES = 60  # A grace above the default also gives a bid more than its hour.


class RejoinedError(Exception):
    """A host started afresh or was revoked, so the auction must start over."""


class LostError(ParticipantLostError):
    def __init__(self, message: str, hosts: list[AgentHost]) -> None:
        super().__init__(message)
        self.hosts = hosts


class SocketTransport(PeerTable):
    def presence(self, host: AgentHost) -> str:
        """Any thread may ask. Only time spent listening counts against a host."""
        peer, late = self._peers.get(host.key), LATE_BEATS * self._heartbeat.interval
        if peer is None or not peer.joined:
            return "waiting" if peer else "lost"
        if self._listened - peer.heard > late:
            return "silent"
        return (
            "slow"
            if host.key in self._waiting and self._listened - self._asked > late
            else "connected"
        )

    def gather(self, *, starting: bool = False) -> None:
        """Wait until every host has joined. The time allowed is for each next one."""
        seconds = self._timeouts.start if starting else self._timeouts.grace
        with self._heartbeat.lock:
            arrived = told = time.monotonic()
            count = -1
            while missing := [peer for peer in self._peers.values() if not peer.joined]:
                now = time.monotonic()
                if len(missing) != count:
                    arrived, count = now, len(missing)
                if now - arrived > seconds:
                    raise _lost(missing, f"did not join within {seconds:g} s")
                if now - max(told, arrived) > 10:
                    told = now
                    log.info("waiting for %s to join", names_of(missing))
                self._listen()
                self.on_wait()
            self._rejoined = False

    def call(
        self,
        compose: Compose,
        accept: Accept,
        keys: frozenset[str] | None = None,
        plain: PlainRounds | None = None,
    ) -> None:
        encode = plain.encode if plain else lambda *place: codec.encode(compose(*place))
        with self._heartbeat.lock:
            self._seq += 1
            peers = self._peers
            if keys is not None:
                peers = {key: peer for key, peer in peers.items() if key in keys}
            topics = {peer.topic for peer in peers.values()}
            calls = {
                topic: encode(self._run, self._seq, self._audiences[topic]) for topic in topics
            }
            # A topic would also wake those who are not asked.
            shared = {peer.topic for key, peer in self._peers.items() if key not in peers}
            shared = shared if self._broadcasts else topics
            for topic in topics - shared:
                self._sockets.publish(topic, calls[topic])
            for peer in peers.values():
                if peer.topic in shared or not peer.subscribed:
                    peer.repeats += peer.topic not in shared
                    self._sockets.send(peer.route, calls[peer.topic])
            self._await_replies(peers, accept, lambda peer: calls[peer.topic], plain)

    def call_each(self, compose: ComposeFor, accept: Accept) -> None:
        with self._heartbeat.lock:
            self._seq += 1
            calls = {}
            for key, peer in self._peers.items():
                calls[key] = codec.encode(compose(self._run, self._seq, peer.host))
                self._sockets.send(peer.route, calls[key])
            self._await_replies(self._peers, accept, lambda peer: calls[peer.host.key])

    def _await_replies(
        self,
        peers: dict[str, Peer],
        accept: Accept,
        call_for: Callable[[Peer], bytes],
        plain: PlainRounds | None = None,
    ) -> None:
        self._accept, self._plain, self._waiting = accept, plain, dict(peers)
        began = checked = repeated = self._asked = time.monotonic()
        if len(peers) == len(self._peers):  # Or the others still need signs of life.
            self._spoke = began
        pause = FIRST_REPEAT
        try:
            while self._waiting:
                self._listen()
                if self._rejoined:
                    raise RejoinedError
                now = time.monotonic()
                if now - repeated > pause:
                    self._repeat(list(self._waiting.values()), call_for)
                    repeated, pause = now, min(2 * pause, LONGEST_REPEAT)
                if now - checked > self._heartbeat.interval:
                    checked = now
                    self.on_wait()
                    if self._rejoined:
                        raise RejoinedError
                    self._check_life(began, now)
        finally:
            self._waiting = {}

    def _repeat(self, peers: list[Peer], call_for: Callable[[Peer], bytes]) -> None:
        for peer in peers:
            peer.repeats += 1
            self._sockets.send(peer.route, call_for(peer))

    def _check_life(self, began: float, now: float) -> None:
        grace, waiting = self._timeouts.grace, list(self._waiting.values())
        if lost := [peer for peer in waiting if now - max(peer.heard, began) > grace]:
            raise _lost(lost, f"sent nothing usable for {grace:g} s")
        solve = max(self._timeouts.solve, SOLVE_GRACES * grace)
        if waiting and now - began > solve:
            raise _lost(waiting, f"did not finish a bid in {solve:g} s")
        for peer in waiting:
            if not peer.named_silent and now - max(peer.heard, began) > min(grace / 2, 5):
                peer.named_silent = True
                log.warning(
                    "%s is silent, and has %g s (--grace) to rejoin", names_of([peer]), grace
                )

    def _listen(self, seconds: float = LONGEST_REPEAT) -> None:
        self._sockets.wait(min(seconds, self._heartbeat.interval / 2))
        for key in self._sockets.subscribers():
            if peer := self._peers.get(key):
                peer.subscribed = self._sockets.grant(peer.topic)
        for key, route, data in self._sockets.received(2 * len(self._peers) + 8):
            awaited = bool(self._waiting)
            self._handle(key, route, data)
            if awaited and not self._waiting:
                break  # Finding that no more have come costs as much as reading one.
        self._listened = time.monotonic()
        if self._listened - self._spoke >= self._heartbeat.interval:
            self._beat()

    def _handle(self, key: str, route: bytes, data: bytes | str) -> None:
        peer = self._peers.get(key) or self.invited.get(key)
        if peer is None:
            if reason := self._refusals.get(key):  # Any other was admitted a moment ago.
                self._tell(route, Refusal(reason=reason))
            return
        plain = self._plain if key in self._waiting else None
        if plain and isinstance(data, bytes) and plain.enter(key, data):
            self._answered(peer)
            return
        try:
            if isinstance(data, str):
                raise codec.MalformedError(data)
            message = codec.decode(data)
        except codec.MalformedError as error:
            if isinstance(error, codec.VersionError):
                ours = f"the ISO speaks protocol version {WIRE.current}, not {error.theirs}"
                self._tell(route, Refusal(reason=ours))
            peer.faulty = key in self._waiting
            self._drop(peer, str(error))
            return
        if isinstance(message, Hello):
            self._greet(peer, route, message)
        elif not isinstance(message, Reply):
            self._drop(peer, f"only the ISO may send {message.type}")
        elif message.run != self._run or message.seq != self._seq or key not in self._waiting:
            if peer.repeats:
                peer.repeats -= 1
            else:
                current = message.run == self._run and message.seq == self._seq
                self._drop(peer, "it is repeated" if current else "it is stale")
        elif reason := self._accept(peer.host, message):
            peer.faulty = True
            self._drop(peer, reason)
        else:
            self._answered(peer)

    def _answered(self, peer: Peer) -> None:
        del self._waiting[peer.host.key]
        peer.heard, peer.faulty, peer.named_silent = time.monotonic(), False, False


def _lost(peers: list[Peer], what: str) -> LostError:
    message = f"lost {names_of(peers)}, which {what} (raise --grace to wait longer)"
    return LostError(message, [peer.host for peer in peers])
