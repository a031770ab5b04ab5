"""Writes one folder for each party, holding that party's data and key and nothing else."""

import hashlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from agent_client.custom.participant import AgentClass, Custom
from agent_client.devices import Participant
from gridbid.deploy import compose, history
from gridbid.deploy.replacing import make_way
from gridbid.deploy.secrets import (
    AGENT_FILE,
    AGGREGATOR_FILE,
    HOW_TO_JOIN,
    INVITATION,
    ISO_FILE,
    key_files,
    private_folder,
)
from gridbid.files.toml_writer import as_toml
from gridbid.files.validation import suggest
from gridbid.scenario import feedback, strategies
from gridbid.scenario.building import PUBLIC_SECTIONS
from gridbid.scenario.document import BuiltScenario, ListedAggregator, Table
from gridbid.scenario.feeders import admissions
from iso_server.products import ReserveRules
from protocol.addresses import is_ipv6, is_name
from protocol.errors import InputError
from protocol.keys import KeyPair

LAST_PORT = 65534
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|::1")
_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def folder_names(names: Sequence[str]) -> list[str]:
    """An agent's own name where every file system and shell takes it, or else a likeness."""
    taken: set[str] = set()
    folders = []
    for name in names:
        ascii_only = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        folder = re.sub(r"[^\w.-]+", "_", ascii_only)[:48].strip(".-")
        if folder != name or folder.lower() in taken or _WINDOWS.fullmatch(folder):
            stem = folder.replace(".", "_").strip("_-") or "agent"
            folder = f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"
        taken.add(folder.lower())
        folders.append(folder)
    return folders


def _invitation(scenario: BuiltScenario, host: str, port: int, key: str) -> Table:
    """What every agent may know."""
    market = scenario.market.model_dump(exclude_none=True)
    law = {"uncertainty": market.pop("uncertainty")} if scenario.uncertainty else {}
    told = set(ReserveRules.model_fields)
    reserves = [each.model_dump(include=told) for each in scenario.products.reserves]
    iso = {"host": host, "port": port, "key": key}
    return {"iso": iso, "market": market, **law, "reserves": reserves or None}


def _party_files(
    scenario: BuiltScenario, rows: list[int], invitation: Table, keys: KeyPair
) -> dict[str, str]:
    """For one agent, or for all those of a listed owner."""
    files, tables, shared = key_files(keys), [], dict[str, Any]()

    def file_of(found: AgentClass) -> str:
        if files.setdefault(file := Path(found.filename).name, found.source) != found.source:
            raise InputError(
                f"owner {_party_name(scenario, rows)!r}: its code is in two files called {file}, "
                "and its folder can hold only one; rename the other"
            )
        return file

    for row in rows:
        agent, table = scenario.agents[row], scenario.document["agents"][row]
        if isinstance(agent, Custom):
            table = table | {"kind": f"{file_of(agent.agent_class)}:{agent.agent_class.name}"}
        tables.append(feedback.as_written(table, agent, file_of))
        for section, entries in scenario.shared[agent.name].items():
            shared[section] = shared.get(section, {}) | entries
    seeds = {table["name"]: scenario.seed_for(table["name"]) for table in tables}
    seeding: Table = {"seed": seeds[tables[0]["name"]]}
    for owner in scenario.owners_of(rows):
        table = next(each for each in scenario.document["owners"] if each["name"] == owner.name)
        seeding, shared["owners"] = {"seeds": seeds}, [strategies.as_written(table, owner, file_of)]
    return files | {AGENT_FILE: as_toml({**seeding, **invitation, **shared, "agents": tables})}


def _party_name(scenario: BuiltScenario, rows: list[int]) -> str:
    owners = scenario.owners_of(rows)
    return owners[0].name if owners else scenario.agents[rows[0]].name


def _bind(host: str) -> str:
    """A name may stand for either family on the agents' machines, and `::` takes both."""
    if _LOOPBACK.fullmatch(host):
        return host
    return "::" if is_ipv6(host) or is_name(host) else "0.0.0.0"


def _host(host: str, flag: str, port_advice: str) -> str:
    if not re.fullmatch(r"[\w.:%-]+", host := host.strip("[]")) or host.count(":") == 1:
        raise InputError(f"{flag} {host!r} is not a host name or address; {port_advice}")
    return host


class _Server(NamedTuple):
    """The ISO, or an aggregator."""

    folder: str
    keys: KeyPair
    listen: Table
    invitation: Table


def _servers(
    scenario: BuiltScenario, host: str, port: int, hosts: Mapping[str, str]
) -> dict[str | None, _Server]:
    """By an aggregator's name, and None for the ISO. Each has the next two ports."""
    names = [each.name for each in scenario.aggregators]
    for name in hosts.keys() - set(names):
        advice = suggest(name, names) if names else "the scenario has none"
        raise InputError(f"--aggregator-host: there is no aggregator {name!r}; {advice}")
    if port + 2 * len(names) > LAST_PORT:
        raise InputError(f"--port {port} leaves no room for two more for each aggregator; lower it")
    host, advice = _host(host, "--iso-host", "a port goes in --port"), "ports follow from --port"
    places: list[tuple[str | None, str, str]] = [(None, "iso", host)]
    for name, folder in zip(names, folder_names(names), strict=True):
        own = _host(hosts.get(name, host), "--aggregator-host", advice)
        places.append((name, f"aggregators/{folder}", own))
    found = {}
    for number, (holder, folder, own) in enumerate(places):
        keys, first = KeyPair.new(), port + 2 * number
        invitation = _invitation(scenario, own, first, keys.public)
        found[holder] = _Server(folder, keys, {"bind": _bind(own), "port": first}, invitation)
    return found


def _roster(
    scenario: BuiltScenario,
    of: str | None,
    access: dict[int, Table],
    servers: dict[str | None, _Server],
) -> list[Table] | None:
    """Of this aggregator, which needs no buses, or else of the ISO."""
    roster: list[Table] = []
    for each in scenario.bidders(of):
        if isinstance(each, ListedAggregator):
            bus = None if of else scenario.agents[each.rows_below[0]].bus
            roster.append({"name": each.name, "key": servers[each.name].keys.public, "bus": bus})
        elif of:
            roster.append({"name": scenario.agents[each].name, **access[each]})
        else:
            roster += _entries(scenario.agents[each], access[each])
    return roster or None


def _entries(agent: Participant, access: Table) -> list[Table]:
    first, *others = admissions(agent, access["key"])
    if any(each.reactive is not None or each.power_factor for each in others):
        # An entry's outputs draw no reactive power, so these terminals get their own entries.
        return [dict(first) | access, *(dict(each) | {"shares_key": True} for each in others)]
    return [dict(first) | access | {"outputs": [each.bus for each in others] or None}]


def _aggregator_file(
    scenario: BuiltScenario, own: ListedAggregator, servers: dict[str | None, _Server]
) -> Table:
    told, server = servers[own.above].invitation, servers[own.name]
    table = {"name": own.name, "host": server.invitation["iso"]["host"]}
    return told | {
        "market": told["market"] | {"on_lost": scenario.settings.on_lost},
        "profiles": own.profiles or None,
        "aggregator": table | {name: own.table[name] for name in own.own.limits},
        "listen": server.listen,
    }


def split(
    scenario: BuiltScenario,
    out: Path,
    host: str,
    port: int,
    *,
    overwrite: bool,
    aggregator_hosts: Mapping[str, str] | None = None,
) -> tuple[list[Path], list[str]]:
    """Returns the agents' folders, and warnings about what `out` held."""
    servers = _servers(scenario, host, port, aggregator_hosts or {})
    if out.exists() and any(out.iterdir()) and not overwrite:
        raise InputError(f"{out} is not empty; choose another --out, or add --overwrite")
    members, aggregator_of = scenario.parties(), scenario.aggregator_of()
    names = folder_names([_party_name(scenario, rows) for rows in members])
    parties, access = {}, dict[int, Table]()
    above = {
        servers[e.name].folder: servers[e.above].folder for e in scenario.aggregators if e.above
    }
    for rows, name in zip(members, names, strict=True):
        keys, server = KeyPair.new(), servers[aggregator_of.get(rows[0])]
        parties[f"agents/{name}"] = _party_files(scenario, rows, server.invitation, keys)
        access |= {row: {"key": keys.public, "shares_key": row != rows[0] or None} for row in rows}
        above |= {f"agents/{name}": server.folder} if rows[0] in aggregator_of else {}

    settings = scenario.settings.model_copy(update={"seed": scenario.seed_for(None)})
    documents: dict[str | None, Table] = {
        each.name: _aggregator_file(scenario, each, servers) for each in scenario.aggregators
    }
    documents[None] = {
        "listen": servers[None].listen,
        "market": servers[None].invitation["market"] | settings.model_dump(exclude_defaults=True),
        **{key: scenario.document[key] for key in PUBLIC_SECTIONS if key in scenario.document},
    }
    for holder, server in servers.items():
        document = documents[holder] | {"roster": _roster(scenario, holder, access, servers)}
        parties[server.folder] = key_files(server.keys) | {
            AGGREGATOR_FILE if holder else ISO_FILE: as_toml(document),
            INVITATION: as_toml(server.invitation, [HOW_TO_JOIN]),
        }
    contents = compose.files(names, above) | {
        f"{party}/{name}": text.encode()
        for party, files in parties.items()
        for name, text in files.items()
    }
    contents |= history.files(scenario.observed_price)
    inventory, warnings = make_way(out, list(contents))
    for party in ("agents", *["aggregators"] * bool(above), *parties):
        private_folder(out / party)
    inventory.notes = scenario.notes
    inventory.write(contents, private=("iso/", "agents/", "aggregators/"))
    return [out / "agents" / name for name in names], warnings
