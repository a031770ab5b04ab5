"""Validates a scenario's [[agents]] tables, reading in the files that they name."""

from collections import Counter
from pathlib import Path
from typing import Any

from agent_client.devices import KINDS, Participant
from agent_client.series import Context
from gridbid.complaints import MOST_LINES, refuse, suggest, validated
from iso_server.settings import MOST_AGENTS
from protocol.errors import InputError
from protocol.market import Market

Table = dict[str, Any]
DEEPEST = 8


def read_agents(
    tables: object, market: Market, folder: Path, source: str
) -> tuple[list[Table], list[Participant]]:
    """The tables with their files read in, and the agents that they describe."""
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise InputError(f"{source}: has no agents; add an [[agents]] table for each")
    if len(tables) > MOST_AGENTS:
        raise InputError(
            f"{source}: has {len(tables):,} agents, above the limit of {MOST_AGENTS:,}; "
            "gather small devices into fleets"
        )
    reader = _Reader(market, folder)
    resolved, agents, problems = [], [], []
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        where = (
            f"{source}: agent {name!r:.80}"
            if isinstance(name, str)
            else f"{source}: agent {number}"
        )
        try:
            resolved.append(reader.with_files(table, where))
            agents.append(reader.agent(resolved[-1], where))
        except InputError as error:
            problems += str(error).splitlines()
        if len(problems) > MOST_LINES:
            break
    for name, count in Counter(agent.name for agent in agents).items():
        if count > 1:
            problems.append(
                f"{source}: agent {name!r}: name: is a duplicate; give each its own name"
            )
    if problems:
        raise refuse(problems)
    return resolved, agents


class _Reader:
    def __init__(self, market: Market, folder: Path) -> None:
        self._market, self._folder = market, folder
        self._context = Context(market)
        self._files: Any = None

    def with_files(self, table: Table, where: str) -> Table:
        resolved, batches = self.resolve(table, where), table.get("devices")
        if table.get("kind") == "fleet" and isinstance(batches, list):
            from gridbid.fleets import with_table

            resolved["devices"] = list(batches)
            for index, batch in enumerate(batches):
                if isinstance(batch, dict):
                    inner = f"{where}: devices {index + 1}"
                    batch = self.resolve(batch, inner)
                    resolved["devices"][index] = with_table(batch, self._folder, inner)
        return resolved

    def resolve(self, table: Table, where: str, depth: int = 0) -> Table:
        """The table with each `{ file = ... }` replaced by its values."""
        if depth > DEEPEST:
            raise InputError(f"{where}: is nested too deeply")
        resolved = dict(table)
        for key, value in table.items():
            if isinstance(value, dict):
                inner = f"{where}{'.' if depth else ': '}{key}"
                if "file" in value and key not in ("by_state", "by_private_state"):
                    resolved[key] = self._series(value, inner)
                else:
                    resolved[key] = self.resolve(value, inner, depth + 1)
        return resolved

    def _series(self, spec: Table, where: str) -> list[float]:
        from gridbid.series.aligning import SeriesFiles

        self._files = self._files or SeriesFiles(self._market, self._folder)
        values: list[float] = self._files.values(spec, where)
        return values

    def agent(self, table: Table, where: str) -> Participant:
        kind = table.get("kind")
        if isinstance(kind, str) and kind in KINDS:
            return validated(KINDS[kind], table, where, self._context)
        if kind == "fleet":
            from gridbid.fleets import read_fleet

            return read_fleet(table, self._context, where)
        from gridbid.custom import is_custom, read_custom

        if is_custom(kind):
            return read_custom(table, self._context, self._folder, where)
        problem = "is missing" if kind is None else f"{kind!r} is not a kind"
        known = [*KINDS, "fleet", "FILE.py:CLASS"]
        raise InputError(f"{where}: kind: {problem}; {suggest(kind, known)}")
