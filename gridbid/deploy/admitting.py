"""Changes to the roster of the ISO, which follows them as it runs, or of an aggregator."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gridbid.deploy.aggregator import AggregatorFolder, is_aggregators
from gridbid.deploy.operator import read_config
from gridbid.deploy.roster import Access, Entry, RevokedKey
from gridbid.deploy.secrets import (
    AGENT_FILE,
    AGGREGATOR_FILE,
    HOW_TO_JOIN,
    INVITATION,
    ISO_FILE,
    key_files,
    private_folder,
    write_private,
)
from gridbid.files.text import read_toml
from gridbid.files.toml_writer import as_toml
from gridbid.files.validation import suggest, validated
from gridbid.results.folder import locked
from gridbid.scenario.document import Table
from iso_server.config import IsoConfig
from protocol.errors import InputError
from protocol.keys import KeyPair


def _read(folder: Path, document: Table) -> tuple[IsoConfig | None, Access]:
    """An aggregator is not told the ISO's settings."""
    if not is_aggregators(folder):
        return read_config(folder, document, {})
    own = AggregatorFolder(folder, document=document)
    if not (folder / INVITATION).exists():
        write_private(folder / INVITATION, as_toml(own.invitation(), [HOW_TO_JOIN]))
    return None, own.access


@contextmanager
def _editing(folder: Path) -> Iterator[tuple[IsoConfig | None, Access]]:
    """Commands take turns, so that an admission cannot undo a revocation made at the same time."""
    file = folder / (AGGREGATOR_FILE if is_aggregators(folder) else ISO_FILE)
    read_toml(file)  # It explains a folder that is not the ISO's.
    with locked(folder, wait=True):
        document = read_toml(file)
        config, access = _read(folder, document)
        yield config, access
        for name in ("roster", "revoked"):
            document[name] = [each.model_dump(exclude_none=True) for each in getattr(access, name)]
        document = {name: value for name, value in document.items() if value != []}
        _read(folder, document)
        write_private(file, as_toml(document))


def _retire(access: Access, key: str, entries: Sequence[Entry]) -> None:
    names = [each.name for entry in entries for each in entry.admissions()]
    access.revoked.append(RevokedKey(key=key, names=names))


def admit(
    folder: Path,
    name: str,
    key: str,
    bus: str | None,
    outputs: Sequence[str] = (),
    *,
    replace: bool,
    share_key: bool = False,
    connection: Table | None = None,
) -> IsoConfig | None:
    """A key that is replaced is revoked, once no other agent has it. Returns the market."""
    with _editing(folder) as (config, access):
        roster = access.roster
        old = next((entry for entry in roster if entry.name == name), None)
        if old and not replace:
            raise InputError(
                f"{name!r} is already admitted; add --replace to give it this key instead"
            )
        given = {"key": key, "bus": bus, "outputs": [*outputs], "shares_key": share_key}
        fields = dict(old or {"name": name}) | {k: v for k, v in given.items() if v or k == "key"}
        entry = validated(Entry, fields | (connection or {}), "agent")
        roster[:] = [entry if each is old else each for each in roster] + [entry] * (old is None)
        if old and all(each.key != old.key for each in roster):
            _retire(access, old.key, [old])
    return config


def revoke(folder: Path, name: str) -> list[str]:
    """Revokes an agent's key. Returns the names of all the agents that had it."""
    with _editing(folder) as (_, access):
        keys = {entry.name: entry.key for entry in access.roster}
        if name not in keys and name in access.revoked_names:
            raise InputError(f"{name!r} has already been revoked")
        if name not in keys:
            raise InputError(f"{name!r} is not admitted; {suggest(name, keys)}")
        gone = [entry for entry in access.roster if entry.key == keys[name]]
        access.roster[:] = [entry for entry in access.roster if entry.key != keys[name]]
        _retire(access, keys[name], gone)
    return [entry.name for entry in gone]


def invite(folder: Path, name: str, out: Path, bus: str | None) -> IsoConfig | None:
    """Admits a new key, and writes a newcomer's folder with it. Only the agent is left to add."""
    if is_aggregators(folder):  # One that was set up by hand has no invitation until it is read.
        _read(folder, read_toml(folder / AGGREGATOR_FILE))
    invitation, keys = read_toml(folder / INVITATION), KeyPair.new()
    if os.path.lexists(out) and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} is not an empty folder; choose another --out")
    agent = {"name": name, "bus": bus}
    advice = "Add the agent's kind and its other fields at the end, and run gridbid agent."
    with ExitStack() as on_refusal:
        if not out.exists():
            out.mkdir(0o700, parents=True)  # First, so that no key is admitted in vain.
            on_refusal.callback(out.rmdir)
        config = admit(folder, name, keys.public, bus, replace=False)
        on_refusal.pop_all()
    private_folder(out)
    files = key_files(keys) | {AGENT_FILE: as_toml(invitation | {"agents": [agent]}, [advice])}
    for file, text in files.items():
        write_private(out / file, text)
    return config
