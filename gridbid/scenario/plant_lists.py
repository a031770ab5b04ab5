"""Replaces each [[agents]] table that names a `table` file with an agent for each of its rows."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from agent_client.devices import KINDS
from gridbid.files.listed_agents import ListedAgent
from gridbid.files.origins import Origins
from gridbid.scenario.document import Draft, Table
from gridbid.scenario.field_values import put
from gridbid.scenario.fleet_tables import table_spec
from gridbid.scenario.fleets import FleetTable
from gridbid.scenario.plants import fields_of
from gridbid.scenario.site_buses import with_buses
from gridbid.scenario.sites import SiteTable
from protocol.errors import InputError, Place, in_file, listing


def _fields(kind: object, folder: Path, where: Place) -> dict[str, Any]:
    """With their annotations. An unknown kind has none, and is refused with its agent."""
    from gridbid.scenario import custom

    if custom.is_custom(kind):
        return custom.annotations(kind, folder, where)
    if kind in ("fleet", "site"):
        model = FleetTable if kind == "fleet" else SiteTable
        return {name: field.annotation for name, field in model.model_fields.items()}
    return fields_of(kind) if isinstance(kind, str) and kind in KINDS else {}


def _is_list(table: object, folder: Path, where: Place) -> bool:
    """A custom agent's own field called `table` stays its own."""
    if not (isinstance(table, dict) and "table" in table) or isinstance(table, ListedAgent):
        return False
    if table.get("kind") == "fleet" and "devices" not in table:
        raise where.inside("table").error(
            "a fleet's table belongs in its [[agents.devices]]; move it there, or for an agent in "
            "each row, give the rows' kind"
        )
    return "table" not in _fields(table.get("kind"), folder, where)


def _own_copy(value: Any) -> Any:
    """As `deepcopy`, which would visit each number of a year's series for every row."""
    if isinstance(value, dict):
        return {key: _own_copy(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return [_own_copy(item) for item in value]
    return copy.copy(value) if isinstance(value, list) else value


def _agents(
    table: Table, number: int, folder: Path, where: Place, notes: list[str]
) -> Iterator[ListedAgent]:
    from gridbid.series.tables.agent_rows import AgentRows

    spec = table_spec(table["table"], where.inside("table"))
    shared = {key: value for key, value in table.items() if key != "table"}
    path, unlimited = folder / spec.file, []
    try:
        sheet = AgentRows(path, spec, notes)
        # Another kind's field is refused in a row, where it might otherwise be left unread.
        kinds = [*KINDS, table.get("kind"), *sheet.kinds()]
        rows = sheet.read({k: v for kind in kinds for k, v in _fields(kind, folder, where).items()})
    except InputError as error:
        raise where.inside("table").error(error) from None
    for row in rows:
        agent = ListedAgent(_own_copy(shared), number, row)
        for keys, value in row.values.items():
            _make_room(agent, keys)
            put(agent, keys, _own_copy(value))
        if agent.get("kind") == "generator" and "max_power" not in agent:
            if len(row.values) == 1 and len(row.headers) > 1:
                raise where.inside("table").error(
                    in_file(path, row.line).error(
                        "has only one cell; give the plant a max_power, or remove the row"
                    )
                )
            unlimited.append(str(agent.get("name")))
        yield agent
    if unlimited:
        notes.append(f"{path}: with no max_power, there is no limit on {listing(unlimited)}.")


def _make_room(agent: Table, keys: tuple[str, ...]) -> None:
    """A cell such as `demand.actual` wins over a plain `demand` that the rows share."""
    for key in keys[:-1]:
        if not isinstance(agent.get(key), dict):
            agent[key] = {}
        agent = agent[key]


def expanded(draft: Draft) -> Draft:
    """The draft with its lists read in. Nothing is validated but the lists' own form."""
    tables = draft.document.get("agents")
    if not isinstance(tables, list):
        return draft
    agents: list[Any] = []
    notes = list(draft.notes)
    with Origins(draft.source, draft.folder, draft.document).named():
        for number, table in enumerate(tables):
            name = table.get("name") if isinstance(table, dict) else None
            where = in_file(draft.source).item("agent", number, name)
            if _is_list(table, draft.folder, where):
                agents += _agents(table, number, draft.folder, where, notes)
            else:
                agents.append(table)
        for number, table in enumerate(agents):
            if (
                isinstance(table, dict)
                and table.get("kind") == "site"
                and isinstance(table.get("bus"), dict)
            ):
                where = in_file(draft.source).item("agent", number, table.get("name"))
                agents[number] = with_buses(table, agents, where)
    return replace(draft, document=draft.document | {"agents": agents}, notes=notes)
