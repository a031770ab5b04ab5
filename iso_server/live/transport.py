"""The sockets of a live market. No call waits past the gate, and awards are sent afterwards."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from iso_server.config import Timeouts
from iso_server.transport.bid_collector import Accept, AgentHost, Compose
from iso_server.transport.peer_state import Peer, names_of
from iso_server.transport.peers import FIRST_REPEAT, SocketTransport
from iso_server.transport.plain_rounds import PlainRounds
from iso_server.transport.sockets import ServerSockets
from protocol.messages import Hello, Settled, Welcome

log = logging.getLogger("gridbid")

AWARDS_AHEAD = 8  # Sent to a host before it confirms the first of them.
RESEND_SECONDS = 1.0


class LateError(Exception):
    """Some hosts did not answer in time, so the auction must start over without their bids."""


class GateClosedError(Exception):
    """No time is left for another round."""


class AwardSource(Protocol):
    step: int  # How many auctions are committed.

    def first_step(self, host: AgentHost) -> int | None:
        """That of its first award, if it has had one."""

    def settled(self, run: str, host: AgentHost, step: int) -> Settled: ...


@dataclass
class _Delivery:
    """How far one process has got with its awards. Each count is the step of the next one."""

    session: str
    stored: int
    sent: int = 0
    moved: float = 0.0  # When either count last rose.
    prompt: bool = True  # It has not been late since it last confirmed an award.


class LiveTransport(SocketTransport):
    awards: AwardSource

    def __init__(
        self,
        sockets: ServerSockets,
        hosts: list[AgentHost],
        welcome: Callable[[str, AgentHost], Welcome],
        timeouts: Timeouts,
        needs: Sequence[str],
    ) -> None:
        super().__init__(sockets, hosts, welcome, timeouts, needs)
        self._broadcasts = False  # On one socket, a host's awards and calls stay in order.
        sockets.expect_closures = True
        self.grace = timeouts.grace
        self._deliveries: dict[str, _Delivery] = {}
        self.bidding: frozenset[str] = frozenset()  # The keys that are in time for this auction.
        self.late: frozenset[str] = frozenset()
        self._closes = self._patience = 0.0
        self.stopping = False  # A signal handler may set it, and every wait then ends.

    def wait(self, seconds: float, done: Callable[[], object] = lambda: False) -> None:
        """Hear hosts and send them what they have missed, for so long or until `done`."""
        deadline = time.monotonic() + seconds
        with self._heartbeat.lock:
            self._listen(0)
            while not (done() or self.stopping) and (left := deadline - time.monotonic()) > 0:
                self._listen(left)

    def _due(self, peer: Peer) -> int | None:
        """The step of the first award that it lacks, or None if it has not said."""
        own = self._deliveries.get(peer.host.key)
        if not (peer.joined and own and own.session == peer.session):
            return None
        first = self.awards.first_step(peer.host)
        return self.awards.step if first is None else max(own.stored, first)

    def _ready(self) -> frozenset[str]:
        step = self.awards.step
        return frozenset(key for key, peer in self._peers.items() if self._due(peer) == step)

    def everyone_is_ready(self) -> bool:
        return len(self._ready()) == len(self._peers)

    def _confirming(self) -> int:
        """How many hosts that were in time are still writing down an award."""
        return sum(
            self._due(peer) not in (None, self.awards.step) and self._deliveries[key].prompt
            for key, peer in self._peers.items()
        )

    def open(self, seconds: float, patience: float) -> None:
        """Begin an auction with so long for bids. Only hosts that have every award may bid."""
        self._closes, self._patience = time.monotonic() + seconds, patience
        before, halfway = len(self._peers) + 1, self._closes - seconds / 2
        while 0 < (left := self._confirming()) < before:  # For as long as confirmations come.
            self.wait(min(halfway - time.monotonic(), patience), lambda: not self._confirming())
            before = left
        if seconds > 0:
            self.bidding = self._ready()
            self._mark_late()
        else:  # It is the ISO that is late.
            self.bidding = self.late = frozenset()

    @property
    def members(self) -> frozenset[str]:
        return frozenset(self._peers)

    def _mark_late(self) -> None:
        before, self.late = self.late, self.members - self.bidding
        for key in self.late & self._deliveries.keys():
            self._deliveries[key].prompt = False
        if newly := [peer for key, peer in self._peers.items() if key in self.late - before]:
            log.info("late for period %d: %s", self.awards.step, names_of(newly))

    def call(
        self,
        compose: Compose,
        accept: Accept,
        keys: frozenset[str] | None = None,
        plain: PlainRounds | None = None,
    ) -> None:
        if self.stopping or time.monotonic() >= self._closes:
            raise GateClosedError
        super().call(compose, accept, self.bidding if keys is None else keys & self.bidding, plain)

    def _await_replies(
        self,
        peers: dict[str, Peer],
        accept: Accept,
        call_for: Callable[[Peer], bytes],
        plain: PlainRounds | None = None,
    ) -> None:
        """Patience counts from the latest reply, so a busy ISO does not make its members late.

        If none of several has replied, the fault is likely the ISO's, and they have until the gate.
        """
        self._accept, self._plain, self._waiting = accept, plain, dict(peers)
        repeated = self._asked = now = time.monotonic()
        late_at = self._closes if len(peers) > 1 else now + self._patience
        try:
            while count := len(self._waiting):
                self._listen(max(min(self._closes, late_at) - now, 0))
                now = time.monotonic()
                late_at = now + self._patience if len(self._waiting) < count else late_at
                if self._waiting and now >= max(late_at, self._asked + self._patience):
                    self.bidding -= frozenset(self._waiting)
                    self._mark_late()
                    raise LateError
                if self._waiting and (self.stopping or now >= self._closes):
                    raise GateClosedError
                if now - repeated > FIRST_REPEAT:
                    self._repeat(list(self._waiting.values()), call_for)
                    repeated = now
        finally:
            for peer in self._waiting.values():
                peer.repeats += 1  # Its reply may yet come, and is no fault.
            self._waiting = {}

    def _greet(self, peer: Peer, route: bytes, hello: Hello) -> None:
        super()._greet(peer, route, hello)
        if not (peer.joined and hello.session == peer.session and hello.run == self._run):
            return
        if hello.step is None:
            return
        own, now = self._deliveries.get(peer.host.key), time.monotonic()
        if own is None or own.session != hello.session:
            own = self._deliveries[peer.host.key] = _Delivery(hello.session, hello.step)
        if hello.step > own.stored:
            own.stored, own.moved, own.prompt = hello.step, now, True
        elif now - own.moved > RESEND_SECONDS:
            own.sent = 0  # Whatever it has not confirmed may have been lost with a connection.
        if peer.host.key in self._peers:
            self._send_awards(peer)

    def _send_awards(self, peer: Peer) -> None:
        if (due := self._due(peer)) is None:
            return
        own = self._deliveries[peer.host.key]
        for step in range(max(due, own.sent), min(due + AWARDS_AHEAD, self.awards.step)):
            self._tell(peer.route, self.awards.settled(self._run, peer.host, step))
            own.sent, own.moved = step + 1, time.monotonic()

    def send_awards(self) -> None:
        """Once an auction is committed. A host that is behind gets its own as it catches up."""
        with self._heartbeat.lock:
            for peer in self._peers.values():
                self._send_awards(peer)

    def refuse(self, key: str, reason: str) -> None:
        super().refuse(key, reason)
        self._deliveries.pop(key, None)

    def close(self, patience: float) -> None:
        """Let those that are there write down their last awards, and be called once more."""
        self.stopping = False
        self.wait(self.grace, lambda: not self._catching_up(patience))
        self.bidding, self._patience = self._ready(), patience
        self._closes = time.monotonic() + min(self.grace, 5 * patience)

    def _catching_up(self, patience: float) -> bool:
        return any(
            self._due(peer) not in (None, self.awards.step)
            and time.monotonic() - self._deliveries[key].moved < patience
            for key, peer in self._peers.items()
        )

    def presence(self, host: AgentHost) -> str:
        found = super().presence(host)
        return "late" if found in ("connected", "slow") and host.key in self.late else found
