"""Writes a scenario as one file, with its series written in."""

import os
from pathlib import Path

from agent_client.custom.participant import Custom
from gridbid.files.toml_writer import as_toml, write_new
from gridbid.scenario.document import BuiltScenario
from protocol.errors import in_file, of_agent


def save(scenario: BuiltScenario, path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise in_file(path).error("a scenario's name must end in .toml")
    tables = list(scenario.document["agents"])
    for row, agent in enumerate(scenario.agents):
        if isinstance(agent, Custom):
            if agent.agent_class.pickled:
                raise of_agent(agent.name).error('to be saved, its kind must be "FILE.py:CLASS"')
            file = Path(os.path.relpath(agent.agent_class.filename, path.absolute().parent))
            tables[row] = tables[row] | {"kind": f"{file.as_posix()}:{agent.agent_class.name}"}
    text = as_toml(scenario.document | {"agents": tables}, scenario.notes)
    write_new(path, text, overwrite=overwrite)
