"""The ISO's folder: reading it, and serving the market from it."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridbid.deploy.roster import Access, RosterFile, read_access
from gridbid.deploy.secrets import ISO_FILE, read_keys
from gridbid.files.origins import Origins
from gridbid.files.text import read_toml
from gridbid.report.advice import with_notes
from gridbid.results import resuming, signatures
from gridbid.results.folder import ResultFolder, existing, next_free
from gridbid.results.notes import Notes
from gridbid.results.summary import CTRL_C, Summary
from gridbid.results.writer import write_results
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.building import PUBLIC_SECTIONS, check_sections, public_part
from gridbid.scenario.compatibility import public_problem
from gridbid.scenario.document import Table
from gridbid.scenario.network import read_network
from gridbid.scenario.products import read_products
from iso_server import run_header, server
from iso_server.config import IsoConfig, Timeouts
from iso_server.membership import as_begun
from iso_server.session import MarketSession, Progress
from iso_server.stages import with_default_mode
from iso_server.status import LiveStatus
from protocol.errors import InputError, Place
from protocol.journal import Journal

_SECTIONS = ("format_version", "listen", "market", *PUBLIC_SECTIONS, "roster", "revoked")
START_GRACES = 10  # People take longer to start a process than to restart one.


def read_config(folder: Path, document: Table, flags: dict[str, Any]) -> tuple[IsoConfig, Access]:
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
    access, roster = read_access(document, source, network)
    for entry in roster:
        if isinstance(entry.reactive, list) and len(entry.reactive) != market.periods:
            raise InputError(
                f"{source}: agent {entry.name!r}: reactive has {len(entry.reactive)} values, but "
                f"the market has {market.periods} periods; give one a period, or a single number"
            )
    keys = read_keys(folder)
    return IsoConfig(market, settings, uncertainty, network, roster, keys, products), access


@contextmanager
def _stopped_by_signals(session: MarketSession) -> Iterator[None]:
    """A first Ctrl-C or SIGTERM ends a live market cleanly. A second one interrupts it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def stop(number: int, _: object) -> None:
        restore()
        if not session.stop():
            signal.raise_signal(number)

    for number in usual:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()


class Operator:
    def __init__(self, folder: Path, flags: dict[str, Any], bind: str | None) -> None:
        self.config, access = read_config(folder, read_toml(folder / ISO_FILE), flags)
        listen, self.agents = access.listen, len(access.roster)
        self._far = [far.name for entry in access.roster for far in entry.admissions()[1:]]
        self.bind, self.port = (bind or listen.bind).strip("[]"), listen.port
        self._base, self._revoked = folder / "results", access.revoked_names
        self._roster = RosterFile(folder / ISO_FILE, self.config.network, self.config.roster)
        if not self.config.roster:
            raise InputError(f"{folder / ISO_FILE}: has no agents; add some with `gridbid admit`")

    def _fits(self, results: ResultFolder) -> bool:
        if not signatures.has_schema(results.iso_journal):
            return False
        with Journal(results.iso_journal) as journal:
            return run_header.can_resume(as_begun(self.config, journal, self._revoked), journal)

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
            with (
                notes.from_log(all_threads=True),
                server.open_sockets(self.config, self._roster) as sockets,
            ):
                sockets.bind(self.bind, self.port)
                with (
                    Journal(results.iso_journal, durable=True) as journal,
                    server.serving(
                        as_begun(self.config, journal, self._revoked),
                        *(sockets, journal, timeouts, on_progress, on_status, self._roster),
                    ) as session,
                    _stopped_by_signals(session),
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
