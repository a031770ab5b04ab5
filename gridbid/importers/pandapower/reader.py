"""Reads a pandapower network as an AC optimal power flow."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from gridbid.importers.omissions import Omissions
from gridbid.importers.pandapower.agents import SIGNS, Agents
from gridbid.importers.pandapower.grid import ENDS, Grid
from gridbid.importers.pandapower.profiles import Profiles
from gridbid.importers.pandapower.tables import Net
from gridbid.scenario.document import Draft
from iso_server.network.topology import MAX_BUSES
from protocol.errors import in_file, listing

_READ = {"bus", "shunt", *SIGNS, *ENDS}
_MEANINGS = {
    "controller": "controllers, such as those of taps, which are code",
    "trafo3w": "three-winding transformers",
    "asymmetric_load": "loads that differ by phase",
    "asymmetric_sgen": "generators that differ by phase",
}


def _check_tables(net: Net, omissions: Omissions) -> None:
    if (count := len(net.frames["bus"].index) if "bus" in net.frames else 0) > MAX_BUSES:
        raise in_file(net.source).error(f"has {count:,} buses, above the limit of {MAX_BUSES:,}")
    if not count:
        raise in_file(net.source).error("has no buses; add some, and save it with to_json")
    for table, frame in net.frames.items():
        unread = table not in _READ and "in_service" in frame.columns
        if unread and (rows := net.in_service(table)):
            what = _MEANINGS.get(table, "elements that gridbid has no model of")
            omissions.add(table, what, (row.name for row in rows))


def parts(net: Net, omissions: Omissions, **selection: Any) -> tuple[Grid, Profiles, Agents]:
    """`selection` chooses from its profiles."""
    _check_tables(net, omissions)
    if net.profiles and omissions.asked("profiles"):
        omissions.add("profiles", "SimBench's profiles")
        net = replace(net, profiles={})
    grid, profiles = Grid(net, omissions), Profiles(net, **selection)
    return grid, profiles, Agents(net, grid, profiles, omissions)


def read(net: Net, leave_out: Collection[str], **selection: Any) -> Draft:
    omissions = Omissions(net.source, leave_out)
    grid, profiles, agents = parts(net, omissions, **selection)
    document = {"market": profiles.market, "network": grid.table(), "agents": agents.tables}
    notes = [*omissions.notes(), *grid.notes, *agents.notes()]
    if isinstance(options := net.settings.get("user_pf_options"), dict) and options:
        notes.append(f"Its options for pandapower ({listing([*map(str, options)])}) play no part.")
    return Draft(document, net.source, notes=notes)
