"""Writes a scenario as one file, with its series written in."""

import os
from pathlib import Path

from agent_client.custom.participant import AgentClass, Custom
from gridbid.files.toml_writer import as_toml, write_new
from gridbid.scenario import feedback, strategies
from gridbid.scenario.document import BuiltScenario
from protocol.errors import in_file, of_agent


def save(scenario: BuiltScenario, path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() != ".toml":
        raise in_file(path).error("a scenario's name must end in .toml")

    def path_of(file: Path) -> str:
        return Path(os.path.relpath(file, path.absolute().parent)).as_posix()

    def file_of(found: AgentClass) -> str:
        return path_of(Path(found.filename))

    tables = list(scenario.document["agents"])
    for row, agent in enumerate(scenario.agents):
        tables[row] = feedback.as_written(tables[row], agent, file_of, path_of)
        if isinstance(agent, Custom):
            if agent.agent_class.pickled:
                raise of_agent(agent.name).error('to be saved, its kind must be "FILE.py:CLASS"')
            kind = f"{file_of(agent.agent_class)}:{agent.agent_class.name}"
            tables[row] = tables[row] | {"kind": kind}
    document = scenario.document | {"agents": tables}
    if scenario.owners:
        listed = zip(document["owners"], scenario.owners, strict=True)
        document["owners"] = [strategies.as_written(*each, file_of) for each in listed]
    text = as_toml(document, scenario.notes)
    write_new(path, text, overwrite=overwrite)
