"""Writes one folder for each party, holding that party's data and key and nothing else."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agent_client.custom.participant import Custom
from gridbid.deploy import compose
from gridbid.deploy.secrets import new_keys, private_folder, write_private
from gridbid.saving import as_toml
from gridbid.scenario import Scenario
from protocol.errors import InputError

Table = dict[str, Any]
ISO_FILE, AGENT_FILE, INVITATION = "iso.toml", "agent.toml", "invitation.toml"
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


def _invitation(scenario: Scenario, host: str, port: int, key: str) -> Table:
    """What every agent may know."""
    market = scenario.market.model_dump(exclude_none=True)
    law = {"uncertainty": market.pop("uncertainty")} if scenario.uncertainty else {}
    return {"iso": {"host": host, "port": port, "key": key}, "market": market, **law}


def _write_agent(folder: Path, scenario: Scenario, row: int, invitation: Table) -> Table:
    """Returns its entry in the roster."""
    agent, table = scenario.agents[row], scenario.document["agents"][row]
    keys = new_keys(folder)
    if isinstance(agent, Custom):
        file = Path(agent.blueprint.filename).name
        write_private(folder / file, agent.blueprint.source)
        table = table | {"kind": f"{file}:{agent.blueprint.name}"}
    document = {"seed": scenario.seed_for(agent.name), **invitation, "agents": [table]}
    write_private(folder / AGENT_FILE, as_toml(document))
    return {"name": agent.name, "key": keys.public, "bus": agent.bus}


def split(scenario: Scenario, out: Path, host: str, port: int, *, overwrite: bool) -> list[Path]:
    """Returns the agents' folders."""
    if not re.fullmatch(r"[\w.:%-]+", host := host.strip("[]")) or host.count(":") == 1:
        raise InputError(
            f"--iso-host {host!r} is not a host name or address; a port goes in --port"
        )
    if out.exists() and any(out.iterdir()) and not overwrite:
        raise InputError(f"{out} is not empty; choose another --out, or add --overwrite")
    names = folder_names([agent.name for agent in scenario.agents])
    iso, folders = out / "iso", [out / "agents" / name for name in names]
    invitation = _invitation(scenario, host, port, new_keys(iso).public)
    private_folder(out / "agents")
    roster = [_write_agent(folder, scenario, row, invitation) for row, folder in enumerate(folders)]

    settings = scenario.settings.model_copy(update={"seed": scenario.seed_for(None)})
    everywhere = "::" if ":" in host else "0.0.0.0"
    public = ("uncertainty", "network")
    document: Table = {
        "listen": {"bind": host if _LOOPBACK.fullmatch(host) else everywhere, "port": port},
        "market": invitation["market"] | settings.model_dump(exclude_defaults=True),
        **{key: scenario.document[key] for key in public if key in scenario.document},
        "roster": roster or None,
    }
    write_private(iso / ISO_FILE, as_toml(document))
    advice = (
        f"To join, save this as {AGENT_FILE}, add one [[agents]] table, and run gridbid keygen."
    )
    write_private(iso / INVITATION, as_toml(invitation, [advice]))
    compose.write(out, names)
    return folders
