"""An aggregator's folder: reading it, and serving its members from it."""

from collections.abc import Callable, Iterable
from pathlib import Path

from pydantic import Field

from gridbid.aggregator import process
from gridbid.aggregator.config import Aggregator, AggregatorConfig
from gridbid.deploy.member import Contact, Member
from gridbid.deploy.roster import Access, read_access
from gridbid.deploy.secrets import AGGREGATOR_FILE, read_keys
from gridbid.files.origins import Origins
from gridbid.files.text import read_toml
from gridbid.files.validation import validated
from gridbid.results.agent_results import table_names
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.aggregators import limits_digest, read_table
from gridbid.scenario.building import check_sections, public_part
from gridbid.scenario.document import Table
from gridbid.scenario.products import reserve_tables
from protocol.errors import InputError, in_file
from protocol.journal import Journal

_PUBLIC = ("market", "uncertainty", "reserves")
_SECTIONS = (
    *("format_version", "iso", *_PUBLIC),
    *("profiles", "aggregator", "listen", "roster", "revoked"),
)


class _OwnTable(Aggregator):
    host: str = Field(min_length=1)  # Its machine, as its members reach it.


def is_aggregators(folder: Path) -> bool:
    return (folder / AGGREGATOR_FILE).exists()


class AggregatorFolder(Member):
    """To the ISO it is an agent, and it keeps its results as one does."""

    def __init__(
        self, folder: Path, iso_host: str | None = None, document: Table | None = None
    ) -> None:
        """A `document` stands in for its file."""
        self._folder, source = folder, str(folder / AGGREGATOR_FILE)
        document = document or read_toml(folder / AGGREGATOR_FILE)
        self._document = document = check_sections(document, _SECTIONS, source)
        contact = validated(Contact, {k: document[k] for k in ("iso",) if k in document}, source)
        market, settings, _ = public_part(document, source, {})
        if not isinstance(given := document.get("aggregator"), dict):
            raise in_file(source).error(
                "has no [aggregator] table; add one, with its name and host"
            )
        with (origins := Origins(source, folder, document)).named():
            (reader := AgentReader(market, origins)).read_shared(document)
            where = in_file(source).section("aggregator")
            own, table, profiles = read_table(_OwnTable, given, reader, where)
        self.access = _access(document, source, own.name)
        roster = [admission for entry in self.access.roster for admission in entry.admissions()]
        reserves = len(reserve_tables(document, source))
        self.aggregator = AggregatorConfig(
            *(market, own, roster, limits_digest(table, profiles), read_keys(folder)),
            *(reserves, settings.on_lost),
        )
        self.name, self._host, self.iso = own.name, own.host, contact.address(iso_host)
        self.bind, self._tables = self.access.listen.bind, table_names(products=True, unit=False)

    def invitation(self) -> Table:
        """What its members may know. It has no key or address of the ISO above."""
        key, document = self.aggregator.keys.public, self._document
        public = {name: document[name] for name in _PUBLIC if name in document}
        public["market"] = {k: v for k, v in public["market"].items() if k != "on_lost"}
        return {"iso": {"host": self._host, "port": self.access.listen.port, "key": key}, **public}

    def _advice(self) -> Iterable[str]:
        return ()

    def _bid(self, open_journal: Callable[[str], Journal], wait: float) -> None:
        if not self.aggregator.roster:
            raise InputError(
                f"{self._folder / AGGREGATOR_FILE}: has no members; add some with `gridbid admit`"
            )
        with process.open_sockets(self.aggregator) as sockets:
            sockets.bind(self.bind.strip("[]"), self.access.listen.port)
            process.take_part(self.aggregator, sockets, self.iso, open_journal, wait)


def _access(document: Table, source: str, name: str) -> Access:
    entries = document.get("roster")
    for entry in entries if isinstance(entries, list) else ():
        if isinstance(entry, dict) and entry.keys() & {"bus", "outputs"}:
            raise in_file(source).error(
                "an aggregator's members are all at its own bus, so none takes a bus or an output"
            )
    access, roster = read_access(document, source, None)
    if any(member.name == name for member in roster):
        raise in_file(source).error(f"a member is called {name!r}, as it is itself; rename one")
    return access
