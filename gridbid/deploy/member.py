"""An agent's folder: reading it, and taking part in the market from it."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from pydantic import Field, NonNegativeInt

from agent_client import client
from agent_client.connection import Address
from agent_client.ledger import LedgerHeader, LedgerStatus
from gridbid.deploy.secrets import AGENT_FILE, private_folder, read_keys
from gridbid.files.origins import Origins
from gridbid.files.text import read_toml
from gridbid.files.validation import check_keys, validated
from gridbid.results import control, offers_table, resuming, signatures, sites
from gridbid.results.agent_results import table_names, write_own_results
from gridbid.results.books import books_for
from gridbid.results.folder import ResultFolder, existing
from gridbid.results.notes import Notes
from gridbid.results.summary import AgentSummary
from gridbid.runs.tuning import collect_as_usual
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.building import check_sections, public_part
from gridbid.scenario.compatibility import agent_notes
from gridbid.scenario.document import SHARED_SECTIONS, Draft, derived_seed, fingerprint
from gridbid.scenario.owners import read_owners
from gridbid.scenario.plant_lists import expanded
from gridbid.scenario.products import read_rules, reserve_tables
from iso_server.products import ReserveRules
from protocol.errors import InputError, ParticipantLostError, in_file
from protocol.journal import Journal
from protocol.keys import Key
from protocol.market import Strict

log = logging.getLogger("gridbid")

_SECTIONS = (
    "format_version",
    "seed",
    "seeds",
    "iso",
    "market",
    "uncertainty",
    "reserves",
    *SHARED_SECTIONS,
    "owners",
    "agents",
)


class _Iso(Strict):
    host: str
    port: int = Field(ge=1, le=65534)
    key: Key


class Contact(Strict):
    iso: _Iso
    seed: NonNegativeInt | None = None
    seeds: dict[str, NonNegativeInt] = Field({})  # In an owner's file: by agent.

    def address(self, host: str | None) -> Address:
        """A `host` takes the place of the file's."""
        iso, host = self.iso, (host or self.iso.host).strip("[]")
        return Address(host=host, prices_port=iso.port, bids_port=iso.port + 1, key=iso.key)


def _run_in(results: ResultFolder) -> str | None:
    """The ISO's name for the run of this ledger, or "" if the ledger is still blank."""
    if not signatures.is_journal(results.host_journal(0)):
        return None
    with Journal(results.host_journal(0)) as journal:
        owner = journal.read(LedgerHeader)
    return owner.journal if owner else ""


def _has_left(results: ResultFolder) -> bool:
    """Whether its ledger was closed before the run ended, as in a live market it can be."""
    with Journal(results.host_journal(0)) as journal:
        closing = journal.read(LedgerStatus)
    return bool(closing and closing.status == "interrupted" and closing.steps)


class Member:
    def __init__(self, folder: Path, iso_host: str | None) -> None:
        self._folder, source = folder, str(folder / AGENT_FILE)
        document = check_sections(read_toml(folder / AGENT_FILE), _SECTIONS, source)
        given = {key: document[key] for key in Contact.model_fields if key in document}
        contact, keys = validated(Contact, given, source), read_keys(folder)
        market, _, _ = public_part(document, source, {})
        rules = read_rules(ReserveRules, reserve_tables(document, source), market)
        reserves = [reserve.product(market) for reserve in rules]
        document = expanded(Draft(document, source, folder)).document
        with (origins := Origins(source, folder, document)).named():
            (reader := AgentReader(market, origins)).read_shared(document)
            tables, agents = reader.read(document.get("agents"), reserves)
            _, owners = read_owners(document.get("owners", []), agents, reader, source, folder)
        if len(agents) != (len(owners[0].places_among(agents)) if owners else 1):
            raise InputError(
                f"{source}: has {len(agents)} agents; keep one, or make them a fleet, or give "
                "them all one owner with an [[owners]] table"
            )
        self.name, names = (owners or agents)[0].name, [agent.name for agent in agents]
        check_keys(contact.seeds, names, in_file(source).section("seeds"))
        products = bool(reserves) or any(agent.emits() for agent in agents)
        self._tables = table_names(products=products, unit=any(a.is_unit() for a in agents))
        self._tables += offers_table.TABLES * any(owner.strategy for owner in owners)
        self._tables += [control.TABLE] * any(agent.in_control_loop for agent in agents)
        self._tables += [sites.TABLE] * any(agent.kind == "site" for agent in agents)
        # Without a seed, its draws follow from a secret that no one else can know.
        secret = int.from_bytes(hashlib.sha256(keys.secret.encode()).digest()[:7])
        seed = secret if contact.seed is None else contact.seed
        seeds = [contact.seeds.get(n, derived_seed(seed, n) if owners else seed) for n in names]
        digest = fingerprint(tables, agents, reader.shared, seeds)
        self.config = client.HostConfig(
            market, agents, seeds, digest, keys, owners, books_for(owners)
        )
        self.iso = contact.address(iso_host)

    def _advice(self) -> Iterable[str]:
        return agent_notes(self.config.market, self.config.members)

    def _bid(self, open_journal: Callable[[str], Journal], wait: float) -> None:
        collect_as_usual()
        client.take_part(self.config, self.iso, open_journal, wait)

    def _results(self, out: Path | None, run: str) -> tuple[ResultFolder, bool]:
        """Where its results go, and whether it has been in this run before."""
        base = self._folder / "results"
        folders = list(map(ResultFolder, [out] if out else existing(base)))
        for wanted in (run, ""):
            for folder in reversed(folders):
                if _run_in(folder) == wanted:
                    return folder, True
        return ResultFolder.choose(out, base=base), False

    def take_part(
        self, out: Path | None, wait: float, *, overwrite: bool
    ) -> tuple[AgentSummary, Path]:
        """Its summary, and the folder of its results."""
        chosen: list[ResultFolder] = []
        with ExitStack() as stack:
            stack.enter_context((notes := Notes()).from_log(all_threads=True))
            notes.log_others(self._advice())

            def open_journal(run: str) -> Journal:
                results, known = self._results(out, run)
                for warning in resuming.replaced(results, resume=known, overwrite=overwrite):
                    log.warning("%s", warning)
                if not known and not overwrite and results.unfinished():
                    raise InputError(
                        f"{results.path} holds an unfinished run, and the ISO has begun another; "
                        "start the ISO with --resume, choose another --out, or add --overwrite"
                    )
                for other in [] if out else resuming.unfinished(self._folder / "results"):
                    if other.path != results.path:
                        log.warning(
                            "%s holds an unfinished run, which is left as it is. The ISO is "
                            "holding another; start the ISO with --resume to go back to it.",
                            other.path,
                        )
                claim = results.claimed(resume=known, overwrite=overwrite, tables=self._tables)
                stack.enter_context(claim)
                private_folder(results.journals)
                chosen.append(results)
                return Journal(results.host_journal(0), durable=True)

            try:
                self._bid(open_journal, wait)
            except (ParticipantLostError, KeyboardInterrupt):
                if chosen and _has_left(chosen[0]):
                    write_own_results(chosen[0], self.name, notes)
                    log.info("Its results so far are in %s", chosen[0].path)
                raise
            return write_own_results(chosen[0], self.name, notes), chosen[0].path
