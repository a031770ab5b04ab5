"""Building a scenario in Python, or loading one."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

from agent_client.control.authoring import Controller
from agent_client.custom.authoring import Agent
from gridbid import importers
from gridbid.files.python_values import plain_value
from gridbid.files.validation import suggest
from gridbid.importers.zones import with_zones
from gridbid.scenario import building, plant_lists, saving
from gridbid.scenario.document import Draft
from protocol.errors import InputError

Place = str | PathLike[str]

_TABLES = (
    "market",
    "uncertainty",
    "network",
    "reserves",
    "emissions",
    "fuels",
    "profiles",
    "owners",
    "aggregators",
    "agents",
)


class Scenario:
    """A market and its agents, built in Python.

    The arguments and attributes hold the same tables as a scenario file does. Further keywords
    are fields of `[market]`. The scenario is validated when it is run or saved.

    >>> gridbid.Scenario(periods=24, power_unit="MW").market
    {'periods': 24, 'power_unit': 'MW'}
    """

    def __init__(
        self,
        periods: int,
        *,
        uncertainty: dict[str, Any] | None = None,
        network: dict[str, Any] | None = None,
        reserves: list[dict[str, Any]] | None = None,
        emissions: dict[str, Any] | None = None,
        fuels: dict[str, dict[str, Any]] | None = None,
        profiles: dict[str, Any] | None = None,
        owners: list[dict[str, Any]] | None = None,
        aggregators: list[dict[str, Any]] | None = None,
        **market: Any,
    ) -> None:
        self.market: dict[str, Any] = {"periods": periods, **market}
        self.uncertainty, self.network = uncertainty, network
        self.reserves, self.emissions = reserves, emissions
        self.fuels, self.profiles, self.owners = fuels, profiles, owners
        self.aggregators = aggregators
        self.agents: list[dict[str, Any]] = []
        self._origin = Draft({}, folder=Path.cwd())

    def add(self, name: str, kind: str | type[Agent | Controller], **fields: Any) -> "Scenario":
        """Add an agent of a built-in kind or of your own class, and return this scenario.

        >>> market = gridbid.Scenario(periods=2).add("town", "load", demand=[40, 90])
        """
        self.agents.append({"name": name, "kind": kind, **fields})
        return self

    def add_table(
        self,
        table: Place | dict[str, Any],
        kind: str | type[Agent | Controller] | None = None,
        **fields: Any,
    ) -> "Scenario":
        """Add an agent for each row of a CSV or XLSX file, and return this scenario.

        `kind` and `fields` fill the cells that are blank.

        >>> from pathlib import Path
        >>> _ = Path("plants.csv").write_text("name,max_power\\ncoal,60\\n")
        >>> market.add_table("plants.csv", "generator", cost_linear=20).agent("coal")["max_power"]
        60
        """
        listed = {"agents": [plain_value({"table": table, "kind": kind, **fields})]}
        read = plant_lists.expanded(replace(self._origin, document=listed))
        self.agents += read.document["agents"]
        self._origin = replace(read, document={})
        return self

    def agent(self, name: str) -> dict[str, Any]:
        """Return an agent's fields. Changing the dict changes the scenario.

        >>> market.agent("gas")["cost_linear"] = 60
        """
        tables = {str(table.get("name")): table for table in self.agents}
        if name not in tables:
            raise InputError(f"there is no agent {name!r}; {suggest(name, tables)}")
        return tables[name]

    def save(self, path: Place, *, overwrite: bool = False) -> None:
        """Write the scenario as one TOML file, which includes the values of its series.

        >>> market.save("market.toml")
        """
        saving.save(building.build(self._draft()), Path(path), overwrite=overwrite)

    def _draft(self) -> Draft:
        tables = {key: getattr(self, key) for key in _TABLES}
        origin = self._origin
        return Draft(plain_value(tables), origin.source, origin.folder, origin.notes)


def load(
    source: Place,
    *,
    leave_out: Collection[str] = (),
    commitment: bool = False,
    start: str | date | None = None,
    days: int | None = None,
    step_minutes: float | None = None,
    forced_outages: bool = False,
    zones: Place | None = None,
) -> Scenario:
    """Read any input that `gridbid run` takes. The options are its flags of the same names.

    >>> gridbid.load("example:town").market["periods"]
    24
    """
    if hasattr(source, "export_to_netcdf"):
        raise InputError('save the PyPSA network with n.export_to_netcdf("n.nc"), and give that')
    if isinstance(source, dict) and "bus" in source:
        raise InputError('save the network with pandapower.to_json(net, "n.json"), and give that')
    chosen: dict[str, Any] = {
        "start": start and str(start),
        "days": days,
        "step_minutes": step_minutes,
    }
    chosen |= {"forced_outages": forced_outages, "zones": zones and str(zones)}
    draft = importers.read(Path(source), leave_out, commitment=commitment, **chosen)
    document = building.check_sections(draft.document, building.SECTIONS, draft.source)
    draft = plant_lists.expanded(replace(draft, document=document))
    document, loaded = draft.document, Scenario(1)
    for key in _TABLES:
        setattr(loaded, key, copy.deepcopy(document.get(key, [] if key == "agents" else None)))
    loaded._origin = Draft({}, draft.source, draft.folder.absolute(), draft.notes)
    return loaded


def draft_and_settings(
    source: Scenario | Place, options: Mapping[str, Any]
) -> tuple[Draft, dict[str, Any]]:
    """The scenario's draft, and those of the options that are settings."""
    chosen, settings = importers.selected(plain_value(options))
    zones = chosen.pop("zones", None)
    if not isinstance(source, Scenario):
        source = load(source, commitment=settings.get("commitment") is True, **chosen)
    elif chosen:
        raise InputError(f"{next(iter(chosen))} chooses from a folder; give it to gridbid.load")
    return with_zones(source._draft(), Path(zones)) if zones else source._draft(), settings
