"""What the ISO knows of each host at the other end of its sockets."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from iso_server.transport.bid_collector import AgentHost
from protocol.errors import listing

log = logging.getLogger("gridbid")


@dataclass
class Peer:
    host: AgentHost
    topic: bytes
    route: bytes = b""
    session: str = ""
    past_sessions: set[str] = field(default_factory=set)
    joined: bool = False
    subscribed: bool = False
    heard: float = 0.0
    named_silent: bool = False
    faulty: bool = False  # Its last reply was refused, so its hellos no longer count as life.
    repeats: int = 0  # Calls sent twice, each of which excuses one repeated reply.
    newcomer: bool = False  # The run began without it, and it has no award yet.


def names_of(peers: list[Peer]) -> str:
    return listing([name for peer in peers for name in peer.host.agents])


class DropLog:
    """Logs the first few dropped messages of each sort, so that a flood cannot fill the disk."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, peer: Peer, reason: str) -> None:
        sort = (peer.host.key, "".join(filter(str.isalpha, reason[:16])))
        self._counts[sort] += 1
        count = self._counts[sort]
        if count <= 3 or count & (count - 1) == 0:
            times = f" ({count} times)" if count > 3 else ""
            log.warning("dropped a message from %s: %s%s", names_of([peer]), reason, times)
