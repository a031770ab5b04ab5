"""Writes one folder for each party, holding that party's data and key and nothing else."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agent_client.custom.participant import AgentClass, Custom
from agent_client.devices.converter import terminals
from gridbid.deploy import compose, history
from gridbid.deploy.replacing import make_way
from gridbid.deploy.secrets import AGENT_FILE, INVITATION, ISO_FILE, key_files, private_folder
from gridbid.files.toml_writer import as_toml
from gridbid.scenario import strategies
from gridbid.scenario.building import PUBLIC_SECTIONS
from gridbid.scenario.document import BuiltScenario, Table
from gridbid.scenario.feeders import admissions
from iso_server.products import ReserveRules
from protocol.addresses import is_ipv6, is_name
from protocol.errors import InputError
from protocol.keys import KeyPair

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
        tables.append(table)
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


def split(
    scenario: BuiltScenario, out: Path, host: str, port: int, *, overwrite: bool
) -> tuple[list[Path], list[str]]:
    """Returns the agents' folders, and warnings about what `out` held."""
    if not re.fullmatch(r"[\w.:%-]+", host := host.strip("[]")) or host.count(":") == 1:
        raise InputError(
            f"--iso-host {host!r} is not a host name or address; a port goes in --port"
        )
    if out.exists() and any(out.iterdir()) and not overwrite:
        raise InputError(f"{out} is not empty; choose another --out, or add --overwrite")
    members = scenario.parties()
    names = folder_names([_party_name(scenario, rows) for rows in members])
    iso_keys = KeyPair.new()
    invitation = _invitation(scenario, host, port, iso_keys.public)
    parties, access = {}, dict[int, Table]()
    for rows, name in zip(members, names, strict=True):
        keys = KeyPair.new()
        parties[f"agents/{name}"] = _party_files(scenario, rows, invitation, keys)
        access |= {row: {"key": keys.public, "shares_key": row != rows[0] or None} for row in rows}
    roster = []
    for row, agent in enumerate(scenario.agents):
        far = [terminal.bus for terminal in terminals(agent)[1:]] or None
        first, *others = admissions(agent, access[row]["key"])
        if any(each.reactive is not None or each.power_factor for each in others):
            # An entry's outputs draw no reactive power, so these terminals get their own entries.
            roster += [dict(first) | access[row], *(dict(o) | {"shares_key": True} for o in others)]
        else:
            roster.append(dict(first) | access[row] | {"outputs": far})

    settings = scenario.settings.model_copy(update={"seed": scenario.seed_for(None)})
    document: Table = {
        "listen": {"bind": _bind(host), "port": port},
        "market": invitation["market"] | settings.model_dump(exclude_defaults=True),
        **{key: scenario.document[key] for key in PUBLIC_SECTIONS if key in scenario.document},
        "roster": roster or None,
    }
    advice = (
        f"To join, save this as {AGENT_FILE}, add one [[agents]] table, and run gridbid keygen."
    )
    parties["iso"] = key_files(iso_keys) | {
        ISO_FILE: as_toml(document),
        INVITATION: as_toml(invitation, [advice]),
    }
    contents = compose.files(names) | {
        f"{party}/{name}": text.encode()
        for party, files in parties.items()
        for name, text in files.items()
    }
    contents |= history.files(scenario.observed_price)
    inventory, warnings = make_way(out, list(contents))
    for party in ("agents", *parties):
        private_folder(out / party)
    inventory.notes = scenario.notes
    inventory.write(contents, private=("iso/", "agents/"))
    return [out / "agents" / name for name in names], warnings
