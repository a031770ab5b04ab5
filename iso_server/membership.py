"""Admitting and revoking members while a run goes on.

A member keeps its row for the whole run. A newcomer gets the next one at the first auction after
it has connected, so no auction waits for an agent that was admitted and never started.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

from iso_server.config import MAX_AGENTS, Admission, IsoConfig, agent_buses
from iso_server.records import Members, RunHeader, latest_members, read_header
from iso_server.stages import mode_of
from iso_server.transport.bid_collector import AgentHost, hosts_for
from iso_server.transport.peers import SocketTransport
from protocol.errors import listing
from protocol.heartbeat import LONGEST_BEAT
from protocol.journal import Journal

log = logging.getLogger("gridbid")

# Who is admitted now. It gives the same object until that changes, and any thread may call it.
Roster = Callable[[], Sequence[Admission]]
REVOKED = "its key has been revoked"
_NO_KEY = "revoked: "  # With a name, it holds the row of a member whose key is gone.


class AdmittedKeys:
    def __init__(self, roster: Roster) -> None:
        self._roster, self._keys = roster, set[str]()
        self._read: Sequence[Admission] | None = None

    def __contains__(self, key: object) -> bool:
        if (admitted := self._roster()) is not self._read:
            self._read, self._keys = admitted, {agent.key for agent in admitted}
        return key in self._keys


def closed_to_newcomers(config: IsoConfig) -> str | None:
    """Why no agent can join such a run once it has begun, if none can."""
    settings = config.settings
    if not (mode := mode_of(settings)).takes_newcomers:
        return f"a run in {mode.name} mode"
    if settings.is_zonal:
        return f"a run with the {settings.design} design"
    return "a run with several paths" if settings.paths > 1 else None


def as_begun(config: IsoConfig, journal: Journal, revoked: Collection[str]) -> IsoConfig:
    """The config with the members of the journal's run, in their rows. Others join later.

    If a member is missing and is not among the names `revoked`, this is another market.
    """
    if (header := read_header(journal)) is None:
        return config
    left = set(members.revoked) if (members := latest_members(journal)) else set()
    admitted, roster = {agent.name: agent for agent in config.roster}, []
    drawn, left_buses = header.connections.reactive if header.connections else {}, set()
    for name, node in zip(header.agents, header.buses, strict=True):
        if name in admitted and name not in left:
            roster.append(admitted[name])
        elif name in left or name in revoked:
            roster.append(gone := _without_key(name, node, header))
            left_buses.add(gone.bus)
        else:
            return config
    kept = {bus: values for bus, values in drawn.items() if bus in left_buses}
    return replace(config, roster=roster, kept_reactive=kept)


def _without_key(name: str, node: int, header: RunHeader) -> Admission:
    """A revoked member keeps its connection, so that the grid's model stays as it began."""
    buses, factor = header.network.buses if header.network else [None], None
    if header.connections and (further := node - len(buses)) >= 0:
        node, factor = header.connections.buses[further], header.connections.power_factors[further]
    own = {"name": name, "key": _NO_KEY + name, "bus": buses[node], "power_factor": factor}
    return Admission.model_construct(None, **own)


class Membership:
    def __init__(
        self, config: IsoConfig, transport: SocketTransport, journal: Journal, roster: Roster
    ) -> None:
        self.config, self._transport, self._roster = config, transport, roster
        self._closed = closed_to_newcomers(config)
        self._read: Sequence[Admission] | None = None
        self._admitted: dict[str, list[Admission]] = {}  # By key.
        self._members: dict[str, list[str]] = {}  # Names by key, of those with rows.
        self.revoked: list[str] = []
        for host in transport.hosts:
            if host.key.startswith(_NO_KEY):
                transport.dismiss(host)
                self.revoked += host.agents
            else:
                self._members[host.key] = host.agents
        known = latest_members(journal)
        self._changed = set(self.revoked) != set(known.revoked if known else ())
        transport.on_wait = self.refresh

    def refresh(self) -> None:
        """Revoke the keys that have left the roster, and invite those that have come."""
        if (admitted := self._roster()) is self._read:
            return
        before, self._admitted, self._read = self._admitted, {}, admitted
        for agent in admitted:
            self._admitted.setdefault(agent.key, []).append(agent)
        for key, names in list(self._members.items()):
            if not {*names} <= {agent.name for agent in self._admitted.get(key, ())}:
                log.info("revoked %s", listing(names))
                self._transport.refuse(key, REVOKED)
                self.revoked, self._changed = [*self.revoked, *self._members.pop(key)], True
        for key in before.keys() - self._admitted.keys():
            self._transport.refuse(key, REVOKED)
        for key, agents in self._admitted.items():
            if agents != before.get(key) and [a.name for a in agents] != self._members.get(key):
                self._invite(key, agents)

    def _invite(self, key: str, agents: list[Admission]) -> None:
        names = [agent.name for agent in agents]
        if key in self._members:
            if further := [name for name in names if name not in self._members[key]]:
                log.warning("%s can join only the next run, as its key is in use", listing(further))
        elif reason := self._objection(agents):
            log.warning("%s is left out: %s", listing(names), reason)
            self._transport.refuse(key, reason)
        else:
            log.info("admitted %s", listing(names))
            self._transport.invite(self._host(self._with(agents), key))

    def _objection(self, agents: list[Admission]) -> str | None:
        buses = {agent.name: agent.bus for agent in self.config.roster}
        if self._closed:
            return f"no agent can join {self._closed} once it has begun; wait for the next run"
        if any(buses.get(agent.name, agent.bus) != agent.bus for agent in agents):
            return "its name has been at another bus in this run; admit it under a new name"
        if self._with(agents).connections != self.config.connections:
            return (
                "its reactive power or its power factor would change the AC model of a run that "
                "has begun; admit it without them, or wait for the next run"
            )
        if len(buses) + len(self._transport.invited) + len(agents) > MAX_AGENTS:
            return f"a run may have {MAX_AGENTS:,} agents, counting revoked ones; begin a new run"
        return None

    def _with(self, agents: list[Admission]) -> IsoConfig:
        rows = {agent.name: agent for agent in [*self.config.roster, *agents]}
        return replace(self.config, roster=[*rows.values()])

    @staticmethod
    def _host(config: IsoConfig, key: str) -> AgentHost:
        return next(h for h in hosts_for(config.roster, agent_buses(config)) if h.key == key)

    def update(self) -> list[str]:
        """Between auctions, give rows to the newcomers that are there. Returns their names."""
        self.refresh()
        enrolled: list[str] = []
        for key, peer in list(self._transport.invited.items()):
            if peer.joined and time.monotonic() - peer.heard < 3 * LONGEST_BEAT:
                self.config = self._with(self._admitted[key])
                self._transport.enrol(host := self._host(self.config, key))
                self._members[key], self._changed = host.agents, True
                enrolled += host.agents
                log.info("%s has joined", listing(host.agents))
        self.revoked = [name for name in self.revoked if name not in enrolled]
        return enrolled

    def changes(self) -> Iterator[Members]:
        """A record to commit with this auction, if its members differ from the last one's."""
        if self._changed:
            self._changed, names = False, [agent.name for agent in self.config.roster]
            self._transport.committed()
            buses = agent_buses(self.config).tolist()
            yield Members(agents=names, buses=buses, revoked=self.revoked)

    def presence(self) -> dict[str, str]:
        """For the live page, those who are in no auction. Any thread may ask."""
        invited = [name for p in list(self._transport.invited.values()) for name in p.host.agents]
        return dict.fromkeys(self.revoked, "revoked") | dict.fromkeys(invited, "admitted")
