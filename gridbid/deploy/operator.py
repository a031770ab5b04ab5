"""The ISO's folder: reading it, admitting agents to it, and serving the market from it."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import Field

from gridbid.complaints import suggest, validated
from gridbid.deploy.secrets import read_keys, write_private
from gridbid.deploy.split import ISO_FILE
from gridbid.results import wording
from gridbid.results.folder import ResultFolder
from gridbid.results.writer import Summary, write_results
from gridbid.saving import as_toml
from gridbid.scenario import check_sections, network_of, public_part
from gridbid.text import read_toml
from iso_server import modes, server
from iso_server.settings import MOST_AGENTS, Admission, Brief, Patience
from protocol.errors import InputError
from protocol.journal import Journal
from protocol.market import Strict

_SECTIONS = ("format_version", "listen", "market", "uncertainty", "network", "roster")
START_GRACES = 10  # People take longer to start a process than to restart one.


class Listen(Strict):
    bind: str
    port: int = Field(ge=1, le=65534)


class _Door(Strict):
    listen: Listen
    roster: list[Admission] = Field([], max_length=MOST_AGENTS)


def _brief(folder: Path, document: dict[str, Any], flags: dict[str, Any]) -> tuple[Brief, Listen]:
    source = str(folder / ISO_FILE)
    check_sections(document, _SECTIONS, source)
    market, settings, uncertainty = public_part(document, source, flags)
    if settings.mode is None:
        settings = settings.model_copy(update={"mode": "policy" if uncertainty else "plan"})
    network = network_of(document, source)
    modes.check(market, settings, network)
    door = validated(_Door, {k: document[k] for k in _Door.model_fields if k in document}, source)
    for field in ("name", "key"):
        for value, count in Counter(getattr(entry, field) for entry in door.roster).most_common(1):
            if count > 1:
                raise InputError(
                    f"{source}: two agents have the {field} {value!r}; each needs its own"
                )
    buses = network.buses if network else []
    for entry in door.roster:
        if (entry.bus or network) and entry.bus not in buses:
            remedy = suggest(entry.bus, buses) if network else "this market has no network"
            raise InputError(f"{source}: agent {entry.name!r}: bus: is {entry.bus!r}; {remedy}")
    return Brief(
        market, settings, uncertainty, network, door.roster, read_keys(folder)
    ), door.listen


def admit(folder: Path, name: str, key: str, bus: str | None, *, replace: bool) -> None:
    document = read_toml(folder / ISO_FILE)
    roster = [dict(entry) for entry in _brief(folder, document, {})[0].roster]
    entry = next((entry for entry in roster if entry["name"] == name), None)
    if entry and not replace:
        raise InputError(f"{name!r} is already admitted; add --replace to give it this key instead")
    if entry is None:
        roster.append(entry := {"name": name, "bus": None})
    entry |= {"key": key, "bus": bus or entry["bus"]}
    validated(Admission, entry, "agent")
    _brief(folder, document := document | {"roster": roster}, {})
    write_private(folder / ISO_FILE, as_toml(document))


class Operator:
    def __init__(self, folder: Path, flags: dict[str, Any], bind: str | None) -> None:
        self.brief, listen = _brief(folder, read_toml(folder / ISO_FILE), flags)
        self.bind, self.port = (bind or listen.bind).replace("localhost", "127.0.0.1"), listen.port
        if not self.brief.roster:
            raise InputError(f"{folder / ISO_FILE}: has no agents; add some with `gridbid admit`")

    def serve(
        self, results: ResultFolder, grace: float, on_progress: Callable[[server.Progress], None]
    ) -> Summary:
        """`results` must be claimed."""
        patience = Patience(grace=grace, start=START_GRACES * grace)
        stopped = False
        try:
            with server.open_gate(self.brief) as gate:
                gate.bind(self.bind, self.port)
                with Journal(results.iso_journal, durable=True) as journal:
                    iso = server.Server(self.brief, gate, journal, patience, on_progress)
                    results.write_summary(wording.unfinished(self.brief))
                    iso.run()
        except InputError:
            results.undo()
            raise
        except KeyboardInterrupt:
            stopped = True
        summary = write_results(results, results.iso_journal, []) or wording.unfinished(self.brief)
        if stopped and summary["status"] == "interrupted":
            summary["reason"] = wording.CTRL_C
        results.write_summary(summary)
        return summary
