"""Sets a scenario's fields by names such as `battery.capacity`, as a sweep gives them."""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any

from agent_client.model.series import NESTING
from gridbid.files.validation import suggest
from gridbid.scenario.document import Table
from gridbid.scenario.fleets import FleetTable, Varying
from protocol.errors import InputError

_PERCENTAGE = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+))\s*%\s*")
_NUMBERED = ("devices", "demand_curve")
# Tables that an agent may lack, and those in its lists.
_INNER = re.compile(rf"(.+)\.(commitment|reserves\..+|(?:{'|'.join(_NUMBERED)})\.(?:\*|\d+))")
_COST_POINTS = (".cost_curve", ".startup_cost")  # Of each pair, only the cost is scaled.
_BRANCHES = ("lines", "transformers", "links")
_TEXTS = ("name", "currency", "power_unit", "bus", "from_bus", "to_bus", "column", "initial")


def _within(path: str, table: Any) -> Iterator[tuple[str, Table]]:
    """The table and all those inside it. One in a list goes by its name, or else its number."""
    if not isinstance(table, dict):
        return
    for key, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            for number, item in enumerate(value, 1):
                name = item.get("name", number) if isinstance(item, dict) else number
                yield from _within(f"{path}.{key}.{name}", item)
        else:
            yield from _within(f"{path}.{key}", value)
    yield path, table


def _items(listed: Any) -> list[Table]:
    return [item for item in listed if isinstance(item, dict)] if isinstance(listed, list) else []


def _lists(document: Table) -> dict[str, list[Table]]:
    """The tables that have names, under the prefix that settles a clash of names."""
    network = found if isinstance(found := document.get("network"), dict) else {}
    lists = {f"network.{kind}.": _items(network.get(kind)) for kind in _BRANCHES}
    return lists | {f"{key}.": _items(document.get(key)) for key in ("reserves", "agents")}


def _named(tables: list[Table]) -> dict[str, Table]:
    return dict(chain.from_iterable(_within(str(table.get("name")), table) for table in tables))


def _tables(document: Table) -> dict[str, Table]:
    """By name. Of two with one name, the later here wins, and the other has a longer name too."""
    *branches, reserves, agents = map(_named, _lists(document).values())
    return {
        **{name: table for named in branches for name, table in named.items()},
        **dict(_within("network", document.get("network"))),
        **dict(_within("uncertainty", document.get("uncertainty"))),
        **{f"agents.{name}": table for name, table in agents.items()},
        **reserves,
        **{f"reserves.{name}": table for name, table in reserves.items()},
        **dict(_within("emissions", document.get("emissions"))),
        **agents,
        **dict(_within("market", document.get("market", {}))),
    }


def share(value: object) -> float | None:
    """Of a value such as "150%"."""
    found = _PERCENTAGE.fullmatch(value) if isinstance(value, str) else None
    return float(found[1]) / 100 if found else None


def is_written_out(document: Table, key: str) -> bool:
    """Whether the field is one that no file has a part in."""
    owner, _, field = key.rpartition(".")
    return owner == "market" or type(_tables(document).get(owner, {}).get(field)) in (int, float)


def _scaled(value: Any, factor: float, key: str) -> Any:
    if type(value) in (int, float):
        scaled = value * factor if factor else 0.0
        return (
            round(scaled) if type(value) is int and abs(scaled - round(scaled)) < 1e-9 else scaled
        )
    if isinstance(value, list) and key.endswith(_COST_POINTS):
        return [[at, _scaled(cost, factor, key)] for at, cost in value]
    if isinstance(value, list):
        return [_scaled(item, factor, key) for item in value]
    if isinstance(value, dict) and value.keys() <= Varying.model_fields.keys():
        return {k: v if k == "of" else _scaled(v, factor, key) for k, v in value.items()}
    if isinstance(value, dict) and value.keys() <= {*NESTING}:
        return {
            side: {state: _scaled(series, factor, key) for state, series in inner.items()}
            if side.startswith("by_")
            else _scaled(inner, factor, key)
            for side, inner in value.items()
        }
    raise InputError(f"cannot take a percentage of {key!r}, which is no number or series")


def _no_table(key: str, tables: Mapping[str, Table]) -> InputError:
    owner, _, field = key.rpartition(".")
    advice = suggest(owner, tables)
    if not owner:
        holders = [name for name, table in tables.items() if field in table]
        advice = f"did you mean '{next(iter(holders), 'market')}.{field}'?"
    elif (name := owner.partition(" ")[2].strip("'")) in tables:  # As in "branch 809".
        advice = f"did you mean '{name}.{field}'?"
    elif owner.endswith(".0"):
        advice = "tables in a list count from 1"
    return InputError(
        f"cannot set {key!r}: write NAME.FIELD, for an agent, a branch or a reserve, or for "
        f"market, network, emissions or uncertainty; {advice}"
    )


def removes(key: str, value: Any) -> bool:
    is_text = key.rpartition(".")[2] in _TEXTS
    return value is None or (not is_text and isinstance(value, str) and value == "none")


def _matching(pattern: str, document: Table) -> list[Table]:
    """The agents, branches and reserves with such a name. A * stands for any text in a name."""
    lists = _lists(document)
    if prefix := next((prefix for prefix in lists if pattern.startswith(prefix)), None):
        pattern, lists = pattern.removeprefix(prefix), {prefix: lists[prefix]}
    wanted = re.sub(r"[?[]", r"[\g<0>]", pattern)
    tables = chain.from_iterable(lists.values())
    return [table for table in tables if fnmatchcase(str(table.get("name")), wanted)]


def _holders(table: Table, field: str) -> list[Table]:
    """A fleet passes on to its devices any field that is not its own."""
    if table.get("kind") == "fleet" and field not in FleetTable.model_fields:
        return _items(table.get("devices")) or [table]
    return [table]


def _owners(key: str, value: Any, tables: Mapping[str, Table], document: Table) -> list[Table]:
    """The tables in which a key sets a field."""
    owner, _, field = key.rpartition(".")
    inner = None if owner in tables else _INNER.fullmatch(owner)
    name, parts = (inner[1], inner[2].split(".", 1)) if inner else (owner, [])
    found = [tables[name]] if name in tables else _matching(name, document) if "*" in name else []
    if parts and parts[0] in _NUMBERED:
        numbered = (each for table in found for each in enumerate(_items(table.get(parts[0])), 1))
        found, parts = [item for number, item in numbered if parts[1] in ("*", str(number))], []
    else:
        found = [held for table in found for held in _holders(table, parts[0] if parts else field)]
    if not found:
        raise _no_table(key, tables)
    relative = share(value) is not None or removes(key, value)
    for part in parts:
        inside = (
            table.get(part, {}) if relative else table.setdefault(part, {}) for table in found
        )
        found = [table for table in inside if isinstance(table, dict)]
    if not found:
        raise _no_table(key, tables)
    having = [table for table in found if table.get(field) is not None]
    return (having or found[:1]) if relative else found


def has(document: Table, key: str) -> bool:
    """Whether any of the tables that a key names has a value for its field."""
    tables: dict[str, Table] = {"emissions": {}, **_tables(document)}
    return _owners(key, None, tables, document)[0].get(key.rpartition(".")[2]) is not None


def _set(table: Table, key: str, value: Any) -> None:
    field = key.rpartition(".")[2]
    if field not in _TEXTS and (factor := share(value)) is not None:
        if table.get(field) is None:
            raise InputError(
                f"cannot take a percentage of {key!r}: the scenario has no value for it; "
                "give numbers" + f", or {suggest(field, table)}" * bool(table)
            )
        table[field] = _scaled(table[field], factor, key)
    elif removes(key, value):
        table.pop(field, None)
    else:
        table[field] = value


def assign(document: Table, values: Mapping[str, Any]) -> None:
    """A percentage is one of the value that is there. None, or "none", removes the field."""
    tables, emissions = _tables(document), document.get("emissions")
    own = {key for key in values if key.rpartition(".")[0] == "emissions"}
    if own and tables.get("emissions") is emissions:  # And not an agent of that name.
        # A swept price stands in for a cap, and a cap for a price.
        given = emissions.items() if isinstance(emissions, dict) else ()
        kept = {field: value for field, value in given if f"emissions.{field}" in own}
        tables["emissions"] = document["emissions"] = kept
    changed = [
        (table, key, value)
        for key, value in values.items()
        for table in _owners(key, value, tables, document)
    ]
    for table, key, value in changed:
        _set(table, key, value)
    for table, key, _ in changed:  # Without its elasticity, a load is firm.
        if key.endswith(".elasticity") and table.get("elasticity") is None:
            table.pop("reference_price", None)
    if own and all(value is None for value in (document.get("emissions") or {}).values()):
        document.pop("emissions", None)
