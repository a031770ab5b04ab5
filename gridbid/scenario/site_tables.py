"""Writes the columns of a site's `table` file into its own fields and its devices'."""

from agent_client.devices import KINDS
from agent_client.devices.base import CONNECTION
from gridbid.files.origins import FileLines, Origins
from gridbid.files.validation import suggest
from gridbid.scenario.document import Table
from gridbid.scenario.fleet_tables import COMFORT, table_spec, with_columns
from gridbid.scenario.sites import BARRED, DEVICE_KINDS, METER_FIELDS, device_names
from gridbid.series.tables.records import field_name, read_records
from protocol.errors import InputError, Place
from protocol.market import LARGEST_NUMBER

_TEXTS = {"name": "names", "site": "names", "bus": "bus"}  # A column, and the field that it fills.


def _places(devices: list[Table]) -> dict[str, tuple[int | None, str]]:
    """By a column's name, the device that it is for, or None for the meter, and the field."""
    places: dict[str, tuple[int | None, str]] = {name: (None, name) for name in METER_FIELDS}
    for index, (name, device) in enumerate(zip(device_names(devices), devices, strict=True)):
        fields = [*KINDS[device["kind"]].model_fields]
        for field in [*fields, *(COMFORT if "comfort" in fields else ())]:
            if field not in ("name", "kind", "offer", *BARRED):
                for prefix in (
                    f"{field_name(name)}.",
                    f"{field_name(name)}_",
                    f"devices.{index + 1}.",
                ):
                    places.setdefault(prefix + field, (index, field))
    return places


def with_table(site: Table, origins: Origins, owner: Place) -> Table:
    """A site whose devices are not in order is left for its reader to refuse."""
    devices = site.get("devices")
    known = isinstance(devices, list) and all(
        isinstance(device, dict) and device.get("kind") in DEVICE_KINDS for device in devices
    )
    if "table" not in site or not (known and devices):
        return site
    spec, places = table_spec(site["table"], where := owner.inside("table")), _places(devices)
    path = origins.folder / spec.file
    try:
        records = read_records(path, spec, places, (), origins.notes, texts=[*_TEXTS, *CONNECTION])
    except InputError as error:
        raise where.error(error) from None
    for name in (name for name in records.texts if name in CONNECTION):
        raise where.error(
            f"{path}: {name!r} is the same for all of an agent's sites; give it in the scenario, "
            "and remove or rename the column"
        )
    for name in (name for name in records.unread if "." in name):
        raise where.error(f"{path}: the column {name!r} names no field; {suggest(name, places)}")
    lines = FileLines(str(path), records.lines, records.lines, by_device=True)
    found: dict[int | None, dict[str, list[float]]] = {}
    for name, values in records.columns.items():
        index, field = places[name]
        if field in found.setdefault(index, {}):
            raise where.error(f"{path}: has two columns for {name!r}; rename all but one")
        found[index][field] = values
        holder = owner if index is None else owner.batch(index)
        origins.files[*holder.path, "comfort" if field in COMFORT else field] = lines
        for row in (row for row, value in enumerate(values) if abs(value) > LARGEST_NUMBER):
            problem = f"{name!r} is beyond {LARGEST_NUMBER:g}; use a larger unit"
            raise where.error(lines.of(row).error(problem))
    if site.get("count", len(records.lines)) != len(records.lines):
        raise owner.inside("count").error(
            f"is {site['count']!r}, but its table has {len(records.lines)} sites; remove it"
        )
    table = with_columns(site, found.get(None, {}), owner) | {"count": len(records.lines)}
    for name, cells in records.texts.items():
        if _TEXTS[name] in table:
            raise owner.inside(_TEXTS[name]).error(
                "is also a column of its table; keep one of the two"
            )
        table[_TEXTS[name]] = cells
    table["devices"] = [
        with_columns(device, found.get(index, {}), owner.batch(index))
        for index, device in enumerate(devices)
    ]
    del table["table"]
    return table
