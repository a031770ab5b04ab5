"""The ISO's folder: reading it, admitting agents to it, and serving the market from it."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from agent_client.devices.converter import far_terminals
from gridbid.deploy.secrets import ISO_FILE, read_keys, write_private
from gridbid.files.origins import Origins
from gridbid.files.text import read_toml
from gridbid.files.toml_writer import as_toml
from gridbid.files.validation import validated
from gridbid.report.advice import with_notes
from gridbid.results import resuming, signatures
from gridbid.results.folder import ResultFolder, existing, next_free
from gridbid.results.notes import Notes
from gridbid.results.summary import CTRL_C, Summary
from gridbid.results.writer import write_results
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.building import PUBLIC_SECTIONS, check_sections, public_part
from gridbid.scenario.compatibility import bus_problems, public_problem
from gridbid.scenario.document import Table
from gridbid.scenario.network import read_network
from gridbid.scenario.products import read_products
from iso_server import run_header, server
from iso_server.config import MAX_AGENTS, Admission, IsoConfig, Timeouts
from iso_server.session import Progress
from iso_server.stages import with_default_mode
from iso_server.status import LiveStatus
from protocol.errors import InputError, Place, in_file
from protocol.journal import Journal
from protocol.market import Bus, Strict

_SECTIONS = ("format_version", "listen", "market", *PUBLIC_SECTIONS, "roster")
START_GRACES = 10  # People take longer to start a process than to restart one.


class Listen(Strict):
    bind: str
    port: int = Field(ge=1, le=65534)


class _Entry(Admission):
    """An agent in the ISO's file. Its `outputs` are the other buses where it may bid."""

    outputs: list[Bus] | None = Field(None, max_length=MAX_AGENTS)
    shares_key: bool | None = None  # With another agent, as those of one party do.

    def admissions(self) -> list[Admission]:
        far = far_terminals(self.name, sorted({*(self.outputs or ())} - {self.bus}))
        own = Admission.model_construct(**{k: getattr(self, k) for k in Admission.model_fields})
        return [own, *(Admission.model_construct(name=n, key=self.key, bus=bus) for n, bus in far)]


class _Access(Strict):
    listen: Listen
    roster: list[_Entry] = Field([], max_length=MAX_AGENTS)


def _config(folder: Path, document: Table, flags: dict[str, Any]) -> tuple[IsoConfig, _Access]:
    source = str(folder / ISO_FILE)
    document = check_sections(document, _SECTIONS, source)
    market, settings, uncertainty = public_part(document, source, flags)
    settings = with_default_mode(settings, public_chain=bool(uncertainty), private_chain=False)
    with (origins := Origins(source, folder, document)).named():
        reader = AgentReader(market, origins)
        _, network = read_network(document, market, source, reader.series)
        _, products = read_products(document, market, source, reader.resolve)
    if refusal := public_problem(market, settings, network, products):
        raise Place().error(refusal)
    access = validated(
        _Access, {k: document[k] for k in _Access.model_fields if k in document}, source
    )
    roster = [admission for entry in access.roster for admission in entry.admissions()]
    if len(roster) > MAX_AGENTS:
        raise InputError(f"{source}: has more than {MAX_AGENTS:,} agents and outputs; admit fewer")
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
    for entry in roster:
        if isinstance(entry.reactive, list) and len(entry.reactive) != market.periods:
            raise InputError(
                f"{source}: agent {entry.name!r}: reactive has {len(entry.reactive)} values, but "
                f"the market has {market.periods} periods; give one a period, or a single number"
            )
    keys = read_keys(folder)
    return IsoConfig(market, settings, uncertainty, network, roster, keys, products), access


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
) -> None:
    document = read_toml(folder / ISO_FILE)
    roster = [dict(entry) for entry in _config(folder, document, {})[1].roster]
    entry = next((entry for entry in roster if entry["name"] == name), None)
    if entry and not replace:
        raise InputError(f"{name!r} is already admitted; add --replace to give it this key instead")
    if entry is None:
        roster.append(entry := {"name": name, "bus": None, "outputs": None})
    entry |= {"key": key, "bus": bus or entry["bus"], "outputs": [*outputs] or entry["outputs"]}
    entry["shares_key"] = share_key or entry.get("shares_key")
    entry |= connection or {}
    validated(_Entry, entry, "agent")
    _config(folder, document := document | {"roster": roster}, {})
    write_private(folder / ISO_FILE, as_toml(document))


class Operator:
    def __init__(self, folder: Path, flags: dict[str, Any], bind: str | None) -> None:
        self.config, access = _config(folder, read_toml(folder / ISO_FILE), flags)
        listen, self.agents = access.listen, len(access.roster)
        self._far = [far.name for entry in access.roster for far in entry.admissions()[1:]]
        self.bind, self.port = (bind or listen.bind).strip("[]"), listen.port
        self._base = folder / "results"
        if not self.config.roster:
            raise InputError(f"{folder / ISO_FILE}: has no agents; add some with `gridbid admit`")

    def _fits(self, results: ResultFolder) -> bool:
        if not signatures.has_schema(results.iso_journal):
            return False
        with Journal(results.iso_journal) as journal:
            return run_header.can_resume(self.config, journal)

    def results(
        self, out: Path | None, *, resume: bool, overwrite: bool
    ) -> tuple[ResultFolder, list[str]]:
        """Where its results go, and a warning for each unfinished run that it does not resume."""
        if not (out or resume or overwrite):
            # Its agents may be waiting for it, and would all leave a new run.
            for last in map(ResultFolder, existing(self._base)[-1:]):
                if last.unfinished() and resuming.committed_any(last) and self._fits(last):
                    raise InputError(
                        f"{last.path} holds an unfinished run; add --resume to go on with it, "
                        f"or begin a new one with --out {next_free(self._base)}"
                    )
        earlier = resuming.to_resume(out, self._base, self._fits) if resume else None
        results = earlier or ResultFolder.choose(out, base=self._base)
        warnings = resuming.replaced(results, resume=resume, overwrite=overwrite)
        if resume and not results.has_journal():
            warnings.append(resuming.nothing_to_resume(results))
        return results, warnings + resuming.passed_over(results, self._base)

    def serve(
        self,
        results: ResultFolder,
        grace: float,
        on_progress: Callable[[Progress], None],
        warnings: Iterable[str] = (),
        on_status: Callable[[LiveStatus], None] | None = None,
    ) -> Summary:
        """`results` must be claimed. `warnings` go to the summary's notes."""
        timeouts = Timeouts(grace=grace, start=START_GRACES * grace)
        notes, began, reason = Notes(warnings), False, None
        try:
            with notes.from_log(all_threads=True), server.open_sockets(self.config) as sockets:
                sockets.bind(self.bind, self.port)
                with (
                    Journal(results.iso_journal, durable=True) as journal,
                    server.serving(
                        self.config, sockets, journal, timeouts, on_progress, on_status
                    ) as session,
                ):
                    results.write_summary(self._unfinished())
                    began = True
                    session.run()
        except (InputError, OSError) as error:
            with suppress(InputError, OSError):  # The first error is the cause.
                if not resuming.committed_any(results):
                    results.undo()
                elif began:
                    self._write(results, notes, str(error))
            raise
        except KeyboardInterrupt:
            reason = CTRL_C
        return self._write(results, notes, reason)

    def _unfinished(self) -> Summary:
        return Summary.unfinished(self.config.market, self.config.settings, self.agents)

    def _write(self, results: ResultFolder, notes: Notes, reason: str | None) -> Summary:
        summary = write_results(results, [], self._far) or self._unfinished()
        if reason and summary.status == "interrupted":
            summary.reason = reason
        results.write_summary(summary := with_notes(summary, notes))
        return summary
