"""An agent's folder: reading it, and taking part in the market from it."""

import hashlib
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path
from typing import Any

from pydantic import Field

from agent_client import client
from agent_client.ledger import Owner
from agent_client.link import Address
from gridbid.agents import read_agents
from gridbid.complaints import validated
from gridbid.deploy.secrets import private_folder, read_keys
from gridbid.deploy.split import AGENT_FILE
from gridbid.results.folder import ResultFolder, numbered
from gridbid.results.own import write_own_results
from gridbid.scenario import check_sections, fingerprint, public_part
from gridbid.text import read_toml
from protocol.errors import InputError
from protocol.journal import Journal
from protocol.keys import Key
from protocol.market import Strict

_SECTIONS = ("format_version", "seed", "iso", "market", "uncertainty", "agents")


class _Iso(Strict):
    host: str
    port: int = Field(ge=1, le=65534)
    key: Key


class _Contact(Strict):
    iso: _Iso
    seed: int | None = Field(None, ge=0)


def _holds(results: ResultFolder, run: str) -> bool:
    if not results.host_journal(0).exists():
        return False
    with Journal(results.host_journal(0)) as journal:
        owner = journal.read(Owner)
    return owner is None or owner.journal == run


class Member:
    def __init__(self, folder: Path, iso_host: str | None) -> None:
        self._folder, source = folder, str(folder / AGENT_FILE)
        document = read_toml(folder / AGENT_FILE)
        check_sections(document, _SECTIONS, source)
        given = {key: document[key] for key in _Contact.model_fields if key in document}
        contact, keys = validated(_Contact, given, source), read_keys(folder)
        market, _, _ = public_part(document, source, {})
        tables, agents = read_agents(document.get("agents"), market, folder, source)
        if len(agents) != 1:
            raise InputError(f"{source}: has {len(agents)} agents; keep one, or make them a fleet")
        # Without a seed, its draws follow from a secret that no one else can know.
        secret = int.from_bytes(hashlib.sha256(keys.secret.encode()).digest()[:7])
        seeds = [secret if contact.seed is None else contact.seed]
        self.brief = client.Brief(market, agents, seeds, fingerprint(tables, agents, seeds), keys)
        iso = contact.iso
        self.iso = Address(
            host=iso_host or iso.host, prices_port=iso.port, bids_port=iso.port + 1, key=iso.key
        )

    def _results(self, out: Path | None, run: str) -> tuple[ResultFolder, bool]:
        """Where its results go, and whether it has been in this run before."""
        base = self._folder / "results"
        for path in [out] if out else takewhile(Path.exists, numbered(base)):
            if _holds(ResultFolder(path), run):
                return ResultFolder(path), True
        return ResultFolder.choose(out, base=base), False

    def take_part(
        self, out: Path | None, wait: float, *, overwrite: bool
    ) -> tuple[dict[str, Any], Path]:
        """Its summary, and the folder of its results."""
        chosen: list[ResultFolder] = []
        with ExitStack() as stack:

            def open_journal(run: str) -> Journal:
                results, known = self._results(out, run)
                stack.enter_context(results.claimed(resume=known, overwrite=overwrite))
                private_folder(results.journals)
                chosen.append(results)
                return Journal(results.host_journal(0), durable=True)

            client.take_part(self.brief, self.iso, open_journal, wait)
            return write_own_results(chosen[0]), chosen[0].path
