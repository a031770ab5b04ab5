"""An agent from a plant list, which remembers its row so that a refusal can name the cell."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from gridbid.files.nested import at
from protocol.errors import Keys, Place, in_file

FieldKeys = tuple[str, ...]  # A dotted column's parts.


@dataclass(frozen=True)
class ListRow:
    file: str
    line: int
    headers: Mapping[FieldKeys, str]  # Of the columns that are read, as the file has them.
    values: Mapping[FieldKeys, Any]  # Of the cells that are not blank.

    def __deepcopy__(self, memo: object) -> Self:
        return self


class ListedAgent(dict[str, Any]):
    def __init__(self, fields: Mapping[str, Any], table: int, row: ListRow) -> None:
        """`table` is the number of the [[agents]] table that names the list."""
        super().__init__(fields)
        self.table, self.row = table, row

    def with_fields(self, fields: Mapping[str, Any]) -> "ListedAgent":
        return ListedAgent(fields, self.table, self.row)

    def cell(self, field: Keys) -> Place:
        """The cell that gave this field, or was left blank. Failing that, the row."""
        row = self.row
        place = in_file(row.file, row.line)
        columns = [k for k in row.headers if field and k[: len(field)] == field[: len(k)]]
        for keys in sorted(columns, key=lambda keys: keys not in row.values)[:1]:
            # The scenario, a script or a sweep may have given another value.
            if at(self, keys) == row.values.get(keys):
                return Place(f"{place}, column {row.headers[keys]!r}", row.file, row.line)
        return place


def written_number(agents: list[Any], number: int) -> int:
    """The number of the [[agents]] table that an agent comes from."""
    lists = [agent.table for agent in agents[: number + 1] if isinstance(agent, ListedAgent)]
    return number - len(lists) + len(set(lists))
