"""Writes the columns of a fleet's `table` file into its batch."""

from typing import TYPE_CHECKING

from agent_client.devices import KINDS
from gridbid.files.origins import FileLines, Origins
from gridbid.files.validation import validated
from gridbid.scenario.document import Table
from gridbid.scenario.fleets import BARRED
from protocol.errors import InputError, Place
from protocol.market import LARGEST_NUMBER

if TYPE_CHECKING:
    from gridbid.series.spec import TableSpec

COMFORT = ("comfort_low", "comfort_high")
# A column of words with such a name is a label, as in "heating: gas".
_MAY_LABEL = (
    *("heating", "cop", "cop_curve", "outdoor_temperature", "setpoint", "violation_cost"),
    *("min_temperature", "max_temperature", "final_temperature"),
    *("min_up_hours", "min_down_hours"),
)
_NO_COLUMN = ("kind", "offer", "support", *BARRED)  # A column of such a name stays a label.


def table_spec(table: object, where: Place) -> "TableSpec":
    from gridbid.series.spec import TableSpec

    if not isinstance(table, str | dict):
        raise where.error("give a file's name, in quotes")
    return validated(TableSpec, {"file": table} if isinstance(table, str) else table, where)


def _columns(batch: Table, origins: Origins, owner: Place) -> dict[str, list[float]]:
    from gridbid.series.tables.records import read_records

    spec = table_spec(batch["table"], where := owner.inside("table"))
    fields = [name for name in KINDS[batch["kind"]].model_fields if name not in _NO_COLUMN]
    fields += COMFORT if "comfort" in fields else ()
    path = origins.folder / spec.file
    try:
        records = read_records(path, spec, [*fields, "count"], [*batch, *_MAY_LABEL], origins.notes)
    except InputError as error:
        raise where.error(error) from None
    lines = FileLines(str(path), records.lines, records.lines, by_device=True)
    for name, values in records.columns.items():
        origins.files[*owner.path, "comfort" if name in COMFORT else name] = lines
        for row in (row for row, value in enumerate(values) if abs(value) > LARGEST_NUMBER):
            problem = f"{name!r} is beyond {LARGEST_NUMBER:g}; use a larger unit"
            raise where.error(lines.of(row).error(problem))
    return records.columns


def with_table(batch: Table, origins: Origins, where: Place) -> Table:
    """Each column names a field. A batch of no known kind is left for its reader to refuse."""
    if "table" not in batch or str(batch.get("kind")) not in KINDS:
        return batch
    columns = _columns(batch, origins, where)
    fields = {key: value for key, value in batch.items() if key != "table"}
    fields.setdefault("count", len(next(iter(columns.values()))))
    return with_columns(fields, columns, where)


def with_columns(batch: Table, columns: dict[str, list[float]], where: Place) -> Table:
    fields = dict(batch)
    if set(COMFORT) <= set(columns) and "comfort" not in fields:
        fields["comfort"] = [{"each": columns[end]} for end in COMFORT]
    for name, values in columns.items():
        given = fields.get(name, {})
        if not isinstance(given, dict) or set(given) - {"of", "within"}:
            raise where.inside(name).error("is also a column of its table; keep one of the two")
        if not (name in COMFORT and "comfort" not in batch and "comfort" in fields):
            fields[name] = given | {"each": values}
    return fields
