"""The scenario format, from its models: as a JSON Schema, and as docs/scenario-fields.md."""

import inspect
import re
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from agent_client.devices import KINDS
from agent_client.devices.base import Identity
from agent_client.devices.commitment import Commitment
from agent_client.devices.demand_curve import Step
from agent_client.devices.offer_tables import OfferTable, SupportTable
from agent_client.devices.reserves import ReserveOffer
from agent_client.model.series import SeriesValues
from agent_client.offers.owner import Owner
from gridbid.files.toml_writer import inline
from gridbid.scenario.aggregators import AggregatorTable
from gridbid.scenario.feedback import FeedbackTable
from gridbid.scenario.fleets import FleetTable, Varying
from gridbid.scenario.observed import History
from gridbid.scenario.plants import PLANT_FIELDS, Fuel
from gridbid.scenario.products import ReserveTable
from gridbid.scenario.sites import SiteTable
from gridbid.series.spec import Spec, TableSpec
from iso_server.config import Settings
from iso_server.network.topology import SERIES_FIELDS, Interface, Line, Link, Network
from iso_server.network.zone_tables import Border, FlowBased
from iso_server.products import Emissions
from protocol.market import NO_LIMIT, Market, Strict, Uncertainty
from protocol.products import MAX_RESERVES
from protocol.versions import SCENARIO

Schema = dict[str, Any]
_AGENTS: dict[str, type[BaseModel]] = {**KINDS, "fleet": FleetTable, "site": SiteTable}
# The fields that a kind inherits and cannot use.
_UNUSED = {
    name: ("offer",) * (not kind.offer_fields) + ("support",) * (not kind.support_schemes)
    for name, kind in KINDS.items()
} | {"converter": ("reserves", "state_points")}


def _plain(default: Any) -> Any:
    """A default as a scenario would write it. None stands for no limit, which JSON cannot write."""
    value = default.table.item() if isinstance(default, SeriesValues) else default
    return None if isinstance(value, float) and abs(value) >= NO_LIMIT else value


class _Generator(GenerateJsonSchema):
    def encode_default(self, default: Any) -> Any:
        return super().encode_default(_plain(default))


def _named(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _for_toml(node: Any) -> Any:
    """TOML has no null, and every series is the same thing."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node if item != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    if node.get("format") == "series":
        node = {k: v for k, v in node.items() if k not in ("type", "format")} | _named("Series")
    return {key: _for_toml(value) for key, value in node.items() if value is not None}


def schema() -> Schema:
    sections = Market, Settings, Uncertainty, Network, ReserveTable, Emissions
    models: list[type[BaseModel]] = [*sections, Spec, *_AGENTS.values()]
    models += [History, Fuel, Owner, AggregatorTable, TableSpec, *PLANT_FIELDS.values()]
    _, found = models_json_schema([(m, "validation") for m in models], schema_generator=_Generator)
    named = _for_toml(found["$defs"])
    market = named.pop("Market")
    del market["properties"]["uncertainty"]
    market["properties"] |= named.pop("Settings")["properties"]
    market["properties"] |= named.pop("History")["properties"]
    for kind, plant in PLANT_FIELDS.items():
        named[KINDS[kind].__name__]["properties"] |= named.pop(plant.__name__)["properties"]
    named["Renewable"]["required"].remove("available")
    ways = (["available"], ["max_power", "availability"])
    named["Renewable"]["oneOf"] = [{"required": keys} for keys in ways]
    closed = {"type": "object", "additionalProperties": False}
    states = {"type": "object", "additionalProperties": _named("Series")}
    named["Series"] = {
        "anyOf": [
            {"type": "number"},
            {"type": "array", "items": {"type": "number"}},
            {"type": "string", "description": "The name of a profile."},
            _named("Spec"),
            *(
                closed | {"properties": {k: states}, "required": [k]}
                for k in ("by_state", "by_private_state")
            ),
        ]
    }
    named["Emissions"]["oneOf"] = [{"required": [key]} for key in Emissions.model_fields]
    kinds = [{"enum": list(_AGENTS)}, {"type": "string", "pattern": r"\.py:\w+$"}]
    agent = {
        "type": "object",
        "required": ["name", "kind"],
        "properties": {"kind": {"anyOf": kinds}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}}, "then": _named(model.__name__)}
            for kind, model in _AGENTS.items()
        ],
    }
    # A list's rows may give any field, so its table is never complete.
    listed = {"type": "object", "required": ["table"]}
    table: Schema = {"properties": {"table": {"anyOf": [{"type": "string"}, _named("TableSpec")]}}}
    fields = {key for model in _AGENTS.values() for key in named[model.__name__]["properties"]}
    table["propertyNames"] = {"enum": sorted({*fields, "table"})}
    custom = {"required": ["kind"], "properties": {"kind": kinds[1]}}
    agent = {"if": listed, "then": {"if": custom, "else": table}, "else": agent}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "gridbid scenario",
        **closed,
        "required": ["market", "agents"],
        "properties": {
            "format_version": {"type": "integer", "minimum": 1, "maximum": SCENARIO.current},
            "market": market,
            "uncertainty": _named("Uncertainty"),
            "network": _named("Network"),
            "reserves": {
                "type": "array",
                "items": _named("ReserveTable"),
                "maxItems": MAX_RESERVES,
            },
            "emissions": _named("Emissions"),
            "fuels": {"type": "object", "additionalProperties": _named("Fuel")},
            "profiles": states,
            "owners": {"type": "array", "items": _named("Owner")},
            "aggregators": {"type": "array", "items": _named("AggregatorTable")},
            "agents": {"type": "array", "items": agent},
        },
        "$defs": named,
    }


def _section(title: str, *models: type[BaseModel], skip: tuple[str, ...] = ()) -> str:
    prose = re.sub(r"(?m)::$", ":", inspect.cleandoc(models[0].__doc__ or ""))
    lines = [title, "", prose, "", "| Field | Default | Meaning |", "|---|---|---|"]
    for name, field in (item for model in models for item in model.model_fields.items()):
        if name not in skip and field.description:
            required = field.is_required()
            default = None if required else _plain(field.get_default(call_default_factory=True))
            shown = "required" * required if default in (None, [], {}) else f"`{inline(default)}`"
            of_grid = models[0] in (Line, Interface, Border) and name in SERIES_FIELDS
            is_public = of_grid or name in ("reactive", "slack_voltage")
            series = " ~" * (is_public or "SeriesValues" in str(field.annotation))
            lines.append(f"| `{name}`{series} | {shown} | {field.description} |")
    return "\n".join(lines)


def markdown() -> str:
    shared = tuple(Identity.model_fields)
    sections = [
        "# Scenario fields\n\n<!-- Generated from the models by `make docs`. -->\n\n"
        "[Scenarios](scenarios.md) explains signs, units and series. A field marked ~ is a series, "
        "and `dt` is the period's length in hours.",
        _section("## `[market]`", Market, History),
        _section("### Settings, also in `[market]`", Settings),
        _section("## `[uncertainty]` and `[agents.uncertainty]`", Uncertainty),
        _section("## `[[agents]]`", Identity),
        "With a `table`, it stands for an agent in each row of a [plant list](plant-lists.md).",
        *(
            _section(
                f"### `{kind}`",
                model,
                PLANT_FIELDS.get(kind, Strict),
                skip=shared + _UNUSED.get(kind, ()),
            )
            for kind, model in _AGENTS.items()
        ),
        _section("### A step of a load's `demand_curve`", Step),
        _section("### `[agents.commitment]`", Commitment),
        _section("### `[agents.feedback]`", FeedbackTable),
        _section("### `[agents.offer]`", OfferTable),
        _section("### `[agents.support]`", SupportTable),
        _section("### An offer in an agent's `reserves`", ReserveOffer),
        _section("### A fleet's varying numbers", Varying),
        _section("### The `table` of a plant list or a fleet", TableSpec),
        _section("## `[[owners]]`", Owner),
        _section("## `[[aggregators]]`", AggregatorTable),
        _section("## `[fuels.NAME]`", Fuel),
        "## `[profiles]`\n\nEach key names a series. An agent may give that name for any series.",
        _section("## `[[reserves]]`", ReserveTable),
        _section("## `[emissions]`", Emissions),
        _section("## A series in a file", Spec),
        _section("## `[network]`", Network),
        _section("### Lines and transformers", Line),
        _section("### Links", Link),
        _section("### Interfaces", Interface),
        _section("### Borders", Border),
        _section("### `[network.flow_based]`", FlowBased),
    ]
    return "\n\n".join(sections) + "\n"
