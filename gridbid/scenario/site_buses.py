"""Turns a site's `bus = { of = "PATTERN" }` into the buses of the agents with such names."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from gridbid.files.validation import suggest, validated
from gridbid.scenario.document import Table
from gridbid.scenario.name_patterns import matches
from protocol.errors import Place
from protocol.market import Name, Strict


class BusesOf(Strict):
    of: Name = Field(description="The names of other agents, in which * stands for any text.")


def with_buses(site: Table, agents: Sequence[Any], where: Place) -> Table:
    """A bus is listed once, however many of those agents it has."""
    pattern = validated(BusesOf, site["bus"], where := where.inside("bus")).of
    placed = [own for own in agents if isinstance(own, dict) and type(own.get("bus")) in (str, int)]
    if not (buses := [str(own["bus"]) for own in placed if matches(own.get("name"), pattern)]):
        names = [str(own.get("name")) for own in placed]
        advice = suggest(pattern, names) if names else "list the buses instead"
        raise where.error(f"no agent at a bus has a name like {pattern!r}; {advice}")
    return site | {"bus": [*dict.fromkeys(buses)]}
