"""Reads any input that gridbid takes as the tables of a scenario."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridbid.files.text import encoding_of, read_toml
from gridbid.importers.omissions import Omissions
from gridbid.importers.pandapower import tables as pandapower
from gridbid.importers.zones import with_zones
from gridbid.scenario.document import Draft
from gridbid.scenario.examples import locate
from protocol.errors import InputError, in_file

SELECTION = ("start", "days", "step_minutes", "forced_outages", "zones")
_ONLY_DC = (
    "From this format, gridbid reads only what a DC power flow needs. So the AC power flow has "
    "none of its line charging, shunts, reactive power or voltage control, and takes every line "
    "as an AC line."
)


def selected(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of a run's options that are for `read`, and the rest, which are settings."""
    chosen = {name: options[name] for name in SELECTION if name in options}
    return chosen, {name: value for name, value in options.items() if name not in chosen}


def read_pandapower(
    net: pandapower.Net, leave_out: Collection[str], commitment: bool, selection: dict[str, Any]
) -> Draft:
    from gridbid.importers.pandapower import reader

    if commitment:
        raise in_file(net.source).error(
            "--commitment cannot read a pandapower network, which has no on/off units; convert it, "
            "and add [agents.commitment] tables"
        )
    return reader.read(net, leave_out, **selection)


def read(
    source: str | Path,
    leave_out: Collection[str] = (),
    *,
    commitment: bool = False,
    zones: str | None = None,
    **selection: Any,
) -> Draft:
    """`leave_out` names the features of a grid model that may be dropped.

    With `commitment`, a pglib-uc day keeps its on/off units, as a PyPSA network always does.
    `selection` has the rest of SELECTION, which choose from a folder in RTS-GMLC's layout, or
    from SimBench's profiles.
    """
    if zones is not None:
        return with_zones(read(source, leave_out, commitment=commitment, **selection), Path(zones))
    if commitment and Omissions(str(source), leave_out).asked("commitment"):
        raise InputError("--commitment and --leave-out commitment contradict; keep one")
    path = locate(source)
    suffix = path.suffix.lower()
    given = {name: value for name, value in selection.items() if value is not None}
    if given.get("forced_outages") is False:
        del given["forced_outages"]
    if suffix in (".p", ".pkl", ".pickle") and not path.is_dir():
        raise in_file(path).error(
            "is a pickle, which can run any code when it is opened; save the network with "
            "pandapower's to_json, and give that"
        )
    is_file = suffix == ".json" and not path.is_dir() and pandapower.is_network(path)
    if (is_file or str(source).startswith(pandapower.SIMBENCH)) and "forced_outages" not in given:
        if is_file:
            return read_pandapower(pandapower.from_file(path), leave_out, commitment, given)
        net = pandapower.from_object(pandapower.simbench_network(str(source)), str(source))
        return read_pandapower(net, leave_out, commitment, given)
    if path.is_dir():
        from gridbid.importers.rts_gmlc import reader as rts_gmlc

        if rts_gmlc.is_case(path):
            draft = rts_gmlc.read(path, leave_out, **given)
            return replace(draft, source=str(source), under_ac=_ONLY_DC)
    if "forced_outages" in given and path.exists():
        raise in_file(source).error(
            "--forced-outages reads the rates of a folder in RTS-GMLC's layout, which this is not; "
            "in a scenario, give forced_outage_rate and repair_hours in [agents.commitment] instead"
        )
    if given and path.exists():
        raise in_file(source).error(
            f"--{next(iter(given)).replace('_', '-')} chooses from a folder in RTS-GMLC's layout, "
            "or from the profiles of a SimBench or pandapower grid, which this is not; drop it"
        )
    if path.is_dir() or suffix == ".nc":
        from gridbid.importers.pypsa import reader as pypsa_network

        return replace(pypsa_network.read(path, leave_out), under_ac=_ONLY_DC)
    if suffix == ".m":
        if commitment:
            raise in_file(path).error(
                "--commitment cannot read a MATPOWER case, which has no minimum times or initial "
                "states; convert it, and add [agents.commitment] tables"
            )
        from gridbid.importers.matpower import reader as matpower

        return matpower.read(path, leave_out)
    if suffix == ".json":
        from gridbid.importers import pglib_uc

        return pglib_uc.read(path, commitment=commitment)
    if suffix == ".toml" or not path.exists():
        draft = Draft(read_toml(path), str(source), path.parent)
        if encoding_of(path.read_bytes()).lower() == "windows-1252":
            draft.notes.append(
                f"{path} is not Unicode, so it is read as Windows-1252. "
                "If names look wrong, save it as UTF-8."
            )
        return draft
    raise in_file(path).error(
        "give a scenario (.toml), a pglib-uc day (.json), a MATPOWER case (.m), a PyPSA network (a "
        "CSV folder or .nc), a pandapower network (.json), simbench:CODE, or a folder in "
        "RTS-GMLC's layout"
    )
