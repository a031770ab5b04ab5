"""Who may bid, as the ISO's file has it: checking it, changing it, and following its changes."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pydantic import Field

from agent_client.devices.converter import far_terminals
from gridbid.files.text import read_toml
from gridbid.files.validation import validated
from gridbid.scenario.compatibility import bus_problems
from gridbid.scenario.document import Table
from iso_server.config import MAX_AGENTS, Admission
from iso_server.network.topology import Network
from protocol.errors import InputError, in_file
from protocol.keys import Key
from protocol.market import Bus, Name, Strict

log = logging.getLogger("gridbid")


class Listen(Strict):
    bind: str
    port: int = Field(ge=1, le=65534)


class Entry(Admission):
    """An agent in the ISO's file. Its `outputs` are the other buses where it may bid."""

    outputs: list[Bus] | None = Field(None, max_length=MAX_AGENTS)
    shares_key: bool | None = None  # With another agent, as those of one party do.

    def admissions(self) -> list[Admission]:
        far = far_terminals(self.name, sorted({*(self.outputs or ())} - {self.bus}))
        own = Admission.model_construct(**{k: getattr(self, k) for k in Admission.model_fields})
        return [own, *(Admission.model_construct(name=n, key=self.key, bus=bus) for n, bus in far)]


class RevokedKey(Strict):
    key: Key
    names: list[Name]  # Those that it bid for.


class Access(Strict):
    listen: Listen
    roster: list[Entry] = Field([], max_length=MAX_AGENTS)
    revoked: list[RevokedKey] = Field([])

    @property
    def revoked_names(self) -> set[str]:
        return {name for each in self.revoked for name in each.names}


def read_access(
    document: Table, source: str, network: Network | None
) -> tuple[Access, list[Admission]]:
    given = {key: document[key] for key in Access.model_fields if key in document}
    access = validated(Access, given, source)
    roster = [admission for entry in access.roster for admission in entry.admissions()]
    if len(roster) > MAX_AGENTS:
        raise InputError(f"{source}: has more than {MAX_AGENTS:,} agents and outputs; admit fewer")
    revoked = {each.key for each in access.revoked}
    for entry in (entry for entry in access.roster if entry.key in revoked):
        raise InputError(
            f"{source}: the key of {entry.name!r} has been revoked, and is never admitted again; "
            "make a new one with `gridbid keygen --overwrite`"
        )
    with_own_key = [entry for entry in access.roster if not entry.shares_key]
    for field, entries in (("name", roster), ("key", with_own_key)):
        for value, count in Counter(getattr(entry, field) for entry in entries).most_common(1):
            if count > 1:
                unless = ", unless they have one owner and are admitted with --share-key"
                raise InputError(
                    f"{source}: two agents have the {field} {value!r}; each needs its own"
                    + unless * (field == "key")
                )
    if problems := bus_problems(network, roster):
        raise in_file(source).error(problems[0])
    return access, roster


class RosterFile:
    """Gives the admissions that the file has now. A file that is unfit changes nothing."""

    def __init__(self, path: Path, network: Network | None, admitted: Sequence[Admission]) -> None:
        self._path, self._network, self._admitted = path, network, admitted
        self._stamp: tuple[int, ...] | None = None
        self._lock = threading.Lock()

    def __call__(self) -> Sequence[Admission]:
        with self._lock:
            try:
                found = self._path.stat()
                stamp: tuple[int, ...] = found.st_ino, found.st_mtime_ns, found.st_size
            except OSError:
                stamp = ()
            if stamp != self._stamp:
                self._stamp = stamp
                self._read()
            return self._admitted

    def _read(self) -> None:
        try:
            access, admitted = read_access(read_toml(self._path), str(self._path), self._network)
        except InputError as error:
            log.warning("the roster stays as it was: %s", error)
            return
        # An editor may be caught with the file half written, which must not revoke anyone.
        named = {agent.name for agent in admitted} | access.revoked_names
        if missing := [agent.name for agent in self._admitted if agent.name not in named]:
            log.warning(
                "the roster stays as it was: %s no longer has %r; put it back, and use `gridbid "
                "revoke`",
                self._path,
                missing[0],
            )
        else:
            self._admitted = admitted
