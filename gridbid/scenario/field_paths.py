"""Finds the fields of a scenario that a sweep's keys name, such as `battery.capacity`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations
from typing import Any

from pydantic import BaseModel

from agent_client.devices import KINDS
from agent_client.devices.base import LABELS
from agent_client.offers.owner import Owner
from gridbid.files.nested import at, tables_at
from gridbid.files.validation import suggest
from gridbid.scenario.aggregators import AggregatorTable
from gridbid.scenario.document import Table
from gridbid.scenario.fleets import FleetTable
from gridbid.scenario.name_patterns import matches
from gridbid.scenario.plants import fields_of
from gridbid.scenario.sites import SiteTable, device_names
from iso_server.network.topology import Interface, Line, Link
from iso_server.products import Reserve
from protocol.errors import InputError, Keys

_MODELS: dict[Keys, type[BaseModel]] = {
    ("network", "lines"): Line,
    ("network", "transformers"): Line,
    ("network", "links"): Link,
    ("network", "interfaces"): Interface,
    ("aggregators",): AggregatorTable,
    ("reserves",): Reserve,
}
_HOLDERS: dict[str, type[BaseModel]] = {"fleet": FleetTable, "site": SiteTable}
# Tables that an agent may lack, and those in its lists.
_INNER = re.compile(
    r"(.+)\.(commitment|offer|support|reserves\..+|(?:devices|demand_curve)\.(?:\*|\d+))"
)


def _within(name: str, table: Any, place: Keys) -> Iterator[tuple[str, Keys]]:
    """The table and all those inside it. One in a list goes by its name, or else its number."""
    if not isinstance(table, dict):
        return
    for key, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            for row, item in enumerate(value):
                own = item.get("name", row + 1) if isinstance(item, dict) else row + 1
                yield from _within(f"{name}.{key}.{own}", item, (*place, key, row))
            if key == "devices" and table.get("kind") == "site" and {*map(type, value)} == {dict}:
                for row, own in enumerate(device_names(value)):  # As a table's columns name them.
                    yield from _within(f"{name}.{own}", value[row], (*place, key, row))
        else:
            yield from _within(f"{name}.{key}", value, (*place, key))
    yield name, place


class _Names:
    """Where each of a scenario's tables is."""

    def __init__(self, document: Table) -> None:
        self._document = document
        lists: list[Keys] = [*_MODELS, ("agents",)]
        # Under the prefix that settles a clash of names.
        self._lists = {
            ".".join(map(str, place)) + ".": tables_at(document, place) for place in lists
        }
        *branches, reserves, agents = map(self._named, self._lists.values())
        # Of two with one name, the later here wins, and the other has a longer name too.
        self._tables: dict[str, Keys] = {
            **{name: place for named in branches for name, place in named.items()},
            **self._section("fuels"),
            **self._section("profiles"),
            **self._section("network"),
            **self._section("uncertainty"),
            **{f"agents.{name}": place for name, place in agents.items()},
            "emissions": ("emissions",),
            **reserves,
            **{f"reserves.{name}": place for name, place in reserves.items()},
            **self._section("emissions"),
            **agents,
            **self._section("market", {}),
        }

    def _section(self, key: str, default: Table | None = None) -> dict[str, Keys]:
        return dict(_within(key, self._document.get(key, default), (key,)))

    def _name(self, place: Keys) -> str:
        return str(at(self._document, (*place, "name")))

    def _named(self, places: list[Keys]) -> dict[str, Keys]:
        found = (_within(self._name(own), at(self._document, own), own) for own in places)
        return dict(chain.from_iterable(found))

    def _groups(self, by: str) -> dict[str, list[Keys]]:
        """The tables of each fuel, or the agents of each owner or technology."""
        if by == "fuels":
            fuels = self._document.get(by)
            return {name: [(by, name)] for name in fuels} if isinstance(fuels, dict) else {}
        groups: dict[str, list[Keys]] = {}
        for place in self._lists["agents."] if by in LABELS else ():
            if isinstance(name := at(self._document, (*place, by)), str):
                groups.setdefault(name, []).append(place)
        return groups

    def _matching(self, pattern: str) -> list[Keys]:
        """The agents, branches and reserves with such a name, or else those in such a group."""
        by, _, group = pattern.partition(".")
        members = (own for name, own in self._groups(by).items() if matches(name, group))
        return self._with_name(pattern) or list(chain.from_iterable(members))

    def _with_name(self, pattern: str) -> list[Keys]:
        prefix = next((prefix for prefix in self._lists if pattern.startswith(prefix)), "")
        places = self._lists[prefix] if prefix else chain.from_iterable(self._lists.values())
        return [own for own in places if matches(self._name(own), pattern.removeprefix(prefix))]

    def _holders(self, place: Keys, field: str) -> list[Keys]:
        """A fleet or a site passes on to its devices any field that is not its own."""
        model = _HOLDERS.get(str(at(self._document, (*place, "kind"))))
        if model and field not in model.model_fields:
            return tables_at(self._document, (*place, "devices")) or [place]
        return [place]

    def _may_have(self, place: Keys, field: str) -> bool:
        """A custom agent may have any field."""
        model, kind = _MODELS.get(place[:-1]), str(at(self._document, (*place, "kind")))
        known = model.model_fields if model else fields_of(kind) if kind in KINDS else None
        of_a_batch = place[-2:-1] == ("devices",) and field in ("count", "table")
        return known is None or field in known or of_a_batch

    def _inner(self, place: Keys, parts: list[str]) -> list[Keys]:
        if parts[0] in ("devices", "demand_curve"):
            listed = enumerate(tables_at(self._document, (*place, parts[0])), 1)
            return [item for number, item in listed if parts[1] in ("*", str(number))]
        if "*" in parts[-1] and isinstance(offers := at(self._document, (*place, parts[0])), dict):
            return [(*place, parts[0], name) for name in offers if matches(name, parts[1])]
        return [] if "*" in parts[-1] else [(*place, *parts)]

    def _listed_owners(self, key: str) -> list[Keys]:
        """The [[owners]] tables that `owner.NAME.FIELD` names, if that is an owner's own field."""
        table, _, field = key.rpartition(".")
        by, _, pattern = table.partition(".")
        own = by == "owners" or (by == "owner" and field in Owner.model_fields)
        if not (own and pattern) or table in self._tables or self._with_name(table):
            return []
        names = {place: self._name(place) for place in tables_at(self._document, ("owners",))}
        if not (found := [place for place, name in names.items() if matches(name, pattern)]):
            listed = suggest(pattern, names.values()) if names else "add a table with its name"
            raise InputError(f"cannot set {key!r}: [[owners]] does not list {pattern!r}; {listed}")
        return found

    def fields(self, key: str) -> list[Keys]:
        """The fields that the key names, whether or not they have a value."""
        owner, _, field = key.rpartition(".")
        if listed := self._listed_owners(key):
            return [(*place, field) for place in listed]
        if owner.endswith(".parameters") and (listed := self._listed_owners(owner)):
            return [(*place, "parameters", field) for place in listed]
        inner = None if owner in self._tables else _INNER.fullmatch(owner)
        name, parts = (inner[1], inner[2].split(".", 1)) if inner else (owner, [])
        found = [self._tables[name]] if name in self._tables else self._matching(name)
        if not found:
            raise self._no_table(key, name)
        outer = [*parts, field][0]
        found = [held for place in found for held in self._holders(place, outer)]
        found = [place for place in found if self._may_have(place, outer)] or found
        if parts and not (found := [each for place in found for each in self._inner(place, parts)]):
            raise InputError(f"cannot set {key!r}: {name!r} has no {'.'.join(parts)}")
        return [(*place, field) for place in found]

    def _no_table(self, key: str, pattern: str) -> InputError:
        by, _, group = pattern.partition(".")
        if group and by in (*LABELS, "fuels"):
            groups = self._groups(by)
            advice = suggest(group, groups) if groups else "the scenario has none"
            return InputError(
                f"cannot set {key!r}: there is no {by.rstrip('s')} {group!r}; {advice}"
            )
        if "*" in pattern:
            names = map(self._name, chain.from_iterable(reversed(self._lists.values())))
            return InputError(
                f"cannot set {key!r}: no name matches {pattern!r}; {suggest(pattern, names)}"
            )
        owner, _, field = key.rpartition(".")
        advice = suggest(owner, tables := self._tables)
        if not owner:
            holders = (
                name for name, place in tables.items() if at(self._document, (*place, field))
            )
            advice = f"did you mean '{next(holders, 'market')}.{field}'?"
        elif by := next((by for by in ("fuels", *LABELS) if owner in self._groups(by)), ""):
            advice = f"did you mean '{by}.{key}'?"
        elif (name := owner.partition(" ")[2].strip("'")) in tables:  # As in "branch 809".
            advice = f"did you mean '{name}.{field}'?"
        elif owner.endswith(".0"):
            advice = "tables in a list count from 1"
        return InputError(
            f"cannot set {key!r}: write NAME.FIELD, for an agent, a branch or a reserve, or for "
            f"market, network, emissions or uncertainty; {advice}"
        )


def locate(document: Table, keys: Sequence[str]) -> dict[str, list[Keys]]:
    """The fields that each key sets. Where two keys overlap, the narrower one wins."""
    names = _Names(document)
    found = {key: names.fields(key) for key in keys}
    own = dict(found)
    for few, many in combinations(sorted(keys, key=lambda key: len(found[key])), 2):
        if shared := {*found[few]} & {*found[many]}:
            own[many] = [place for place in own[many] if place not in shared]
            if len(shared) < len(found[few]) or not own[many]:
                raise InputError(f"{few!r} and {many!r} set the same field; keep one of the two")
    return own


def inside(places: Mapping[str, list[Keys]], outer: str) -> str | None:
    """A key with a field that lies within one of this key's."""
    tables = set(places[outer])
    for key, own in places.items():
        if any(place[:depth] in tables for place in own for depth in range(1, len(place))):
            return key
    return None
