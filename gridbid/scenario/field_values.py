"""Gives a scenario's fields the values of a sweep: new ones, percentages of the old, or none."""

import re
from collections.abc import Mapping
from typing import Any

from agent_client.model.series import NESTING
from gridbid.files.nested import at
from gridbid.files.validation import suggest
from gridbid.scenario.document import Table
from gridbid.scenario.fleets import Varying
from protocol.errors import InputError, Keys

_PERCENTAGE = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+))\s*%\s*")
_COST_POINTS = (".cost_curve", ".startup_cost")  # Of each pair, only the cost is scaled.
_TEXTS = ("name", "currency", "power_unit", "bus", "from_bus", "to_bus", "column", "initial")


def _is_text(key: str) -> bool:
    return key.rpartition(".")[2] in _TEXTS


def share(key: str, value: object) -> float | None:
    """1.5 for the value "150%", or None if the value is not a percentage."""
    found = _PERCENTAGE.fullmatch(value) if isinstance(value, str) and not _is_text(key) else None
    return float(found[1]) / 100 if found else None


def check_unsigned(key: str, value: object) -> None:
    """Refuses +10%, which could mean 110% or 10% of the old value."""
    if (factor := share(key, value)) is not None and str(value).strip()[0] in "+-":
        raise InputError(
            f"{key}: {value} has a sign, but a percentage is the new value as a share of the old; "
            f"for that change, write {100 + 100 * factor:g}%"
        )


def removes(key: str, value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "none" and not _is_text(key))


def with_values(document: Table, places: list[Keys]) -> list[Keys]:
    return [place for place in places if at(document, place) is not None]


def no_value(document: Table, place: Keys, doing: str, remedy: str) -> InputError:
    table = at(document, place[:-1])
    fields = table.items() if isinstance(table, dict) else ()
    if others := [field for field, value in fields if not isinstance(value, str)]:
        remedy += f", or {suggest(place[-1], others)}"
    left = " that no narrower key sets" * ("*" in doing)
    return InputError(f"cannot {doing}: the scenario has no value for it{left}; {remedy}")


def _scaled(value: Any, factor: float, key: str) -> Any:
    if type(value) in (int, float):
        scaled = value * factor if factor else 0.0
        whole = type(value) is int and (
            key.endswith(".count") or abs(scaled - round(scaled)) < 1e-9
        )
        return round(scaled) if whole else scaled
    if isinstance(value, list) and key.endswith(_COST_POINTS):
        return [[point, _scaled(cost, factor, key)] for point, cost in value]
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


def put(document: Table, place: Keys, value: Any) -> None:
    """Sets a field, adding any missing tables. Validation will refuse a parent of another type."""
    table: Any = document
    for part in place[:-1]:
        table = table.setdefault(part, {}) if isinstance(table, dict) else at(table, (part,))
    if isinstance(table, dict):
        table[place[-1]] = value


def _set(document: Table, places: list[Keys], key: str, value: Any) -> None:
    if (factor := share(key, value)) is not None:
        if not (having := with_values(document, places)):
            raise no_value(document, places[0], f"take a percentage of {key!r}", "give numbers")
        for place in having:
            put(document, place, _scaled(at(document, place), factor, key))
    elif removes(key, value):
        for place in places:
            if isinstance(table := at(document, place[:-1]), dict):
                table.pop(place[-1], None)
                if place[-1] == "elasticity":  # The load is then firm.
                    table.pop("reference_price", None)
                if place[-1] == "retail_price" and table.get("kind") == "site":
                    table.pop("retail_export_price", None)
    else:
        for place in places:
            put(document, place, value)


def assign(document: Table, values: Mapping[str, Any], places: Mapping[str, list[Keys]]) -> None:
    """A percentage is one of the value that is there. None, or "none", removes the field."""
    swept = {own[0][1] for own in places.values() if own[0][:-1] == ("emissions",)}
    if swept:  # A swept price stands in for a cap, and a cap for a price.
        given = found if isinstance(found := document.get("emissions"), dict) else {}
        document["emissions"] = {field: given[field] for field in given if field in swept}
    # Removals come last, so that a swept reference_price goes with its elasticity.
    for key in sorted(values, key=lambda key: removes(key, values[key])):
        _set(document, places[key], key, values[key])
    if swept and not document["emissions"]:
        del document["emissions"]
