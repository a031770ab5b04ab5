"""Validates a scenario's tables, and builds the scenario from them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from agent_client.devices import Participant
from gridbid.files.origins import Origins
from gridbid.files.python_values import TimedValues
from gridbid.files.validation import check_keys, combined, validated
from gridbid.scenario import (
    compatibility,
    feeders,
    grid_limits,
    observed,
    plant_lists,
    plants,
    zero_limits,
    zones,
)
from gridbid.scenario.agents import AgentReader
from gridbid.scenario.aggregators import read_aggregators
from gridbid.scenario.document import SHARED_SECTIONS, BuiltScenario, Draft, Table
from gridbid.scenario.network import OPTIONS, read_network, with_options
from gridbid.scenario.owners import owner_notes, read_owners
from gridbid.scenario.products import read_products
from iso_server.config import Settings
from iso_server.stages import with_default_mode
from protocol.errors import InputError, in_file
from protocol.market import Market, Uncertainty
from protocol.versions import SCENARIO

PUBLIC_SECTIONS = ("uncertainty", "network", "reserves", "emissions")  # Beside [market].
_PARTIES = ("owners", "aggregators", "agents")
SECTIONS = ("format_version", "market", *PUBLIC_SECTIONS, *SHARED_SECTIONS, *_PARTIES)


def check_sections(document: Table, known: tuple[str, ...], source: str) -> Table:
    """The document in the current format. One that states no version has the first."""
    document = SCENARIO.read(document, source)
    check_keys(document, known, in_file(source))
    return document


def public_part(
    document: Table, source: str, overrides: Mapping[str, Any]
) -> tuple[Market, Settings, Uncertainty | None]:
    table, where = document.get("market"), in_file(source).section("market")
    if not isinstance(table, dict):
        raise in_file(source).error("has no [market] table; add one, with periods = N")
    clock = [key for key in Market.model_fields if key != "uncertainty"]
    if observed.KEY in table:
        raise where.inside(observed.KEY).error("is for comparison, so no party has it; remove it")
    check_keys(table, [*clock, *Settings.model_fields, observed.KEY], where)
    uncertainty, chain = None, in_file(source).section("uncertainty")
    if "uncertainty" in document:
        uncertainty = validated(Uncertainty, document["uncertainty"], chain)
    fields = {key: value for key, value in table.items() if key in clock}
    market = validated(Market, fields | {"uncertainty": uncertainty and uncertainty.law()}, where)
    try:
        if uncertainty:
            uncertainty.check_path(market)
    except InputError as error:
        raise chain.error(error) from None
    validated(Settings, dict(overrides), "option")
    written = {key: value for key, value in table.items() if key not in clock}
    return market, validated(Settings, written | dict(overrides), where), uncertainty


def build(
    draft: Draft, overrides: Mapping[str, Any] | None = None, *, allow_empty: bool = False
) -> BuiltScenario:
    """`overrides` are settings that win over the file's. Raises InputError."""
    draft = plant_lists.expanded(draft)
    origins = Origins(draft.source, draft.folder, draft.document)
    with origins.named():
        return _built(draft, origins, overrides or {}, allow_empty)


def _with_realized(document: Table, origins: Origins) -> Table:
    """The document with its public states in order of time, if they are a pandas Series."""
    chain = document.get("uncertainty")
    if not (isinstance(chain, dict) and isinstance(chain.get("realized"), TimedValues)):
        return document
    market, _, _ = public_part(
        observed.withheld({"market": document.get("market")}), origins.source, {}
    )
    where = in_file(origins.source).section("uncertainty").inside("realized")
    realized = AgentReader(market, origins).by_period(chain["realized"], where)
    return document | {"uncertainty": chain | {"realized": realized}}


def _built(
    draft: Draft, origins: Origins, overrides: Mapping[str, Any], allow_empty: bool
) -> BuiltScenario:
    source = draft.source
    document = _with_realized(check_sections(draft.document, SECTIONS, source), origins)
    document = with_options(document, overrides, source)
    asked_for_ac = source.endswith(".toml") or overrides.get("voltage") is not None
    overrides = {key: value for key, value in overrides.items() if key not in OPTIONS}
    market, settings, uncertainty = public_part(observed.withheld(document), source, overrides)
    reader = AgentReader(market, origins)
    document, network = read_network(document, market, source, reader.series)
    if problem := compatibility.too_many_devices(document, market, settings):
        raise in_file(source).error(problem)
    document, products = read_products(document, market, source, reader.resolve)
    document, history = observed.read(document, market, source, reader.series)
    document = document | reader.read_shared(document)
    tables: list[Table] = []
    agents: list[Participant] = []
    if "agents" in document or not allow_empty:
        tables, agents = reader.read(document.get("agents"), products.traded(capped=False) or ())
    owner_tables, owners = read_owners(
        document.get("owners", []), agents, reader, source, draft.folder
    )
    aggregators = read_aggregators(document.get("aggregators", []), agents, owners, reader, source)
    private = any(agent.uncertainty for agent in agents)
    settings = with_default_mode(settings, public_chain=bool(uncertainty), private_chain=private)
    has_units, asked = any(agent.is_unit() for agent in agents), settings.commitment
    if agents and asked is not False:
        settings = settings.model_copy(update={"commitment": has_units or None})
    resolved = document | {"agents": tables} | ({"owners": owner_tables} if owners else {})
    resolved |= {"aggregators": [each.table for each in aggregators]} if aggregators else {}
    built = BuiltScenario(
        source, [], market, settings, uncertainty, network, products, agents, resolved, origins
    )
    built = replace(built, shared=reader.shared, observed_price=history, owners=owners)
    built = replace(built, aggregators=aggregators)
    if problems := compatibility.problems(built):
        raise combined(map(in_file(source).error, problems))
    notes = [
        *draft.notes,
        *dict.fromkeys(origins.notes),
        *compatibility.notes(built),
        *compatibility.agent_notes(market, agents),
        *plants.label_notes(agents),
        *owner_notes(owners, agents),
        *compatibility.offer_notes(settings, agents),
        *zero_limits.notes(network),
        *grid_limits.notes(network, market.periods),
        *feeders.notes(network, agents, asked=asked_for_ac),
        *([draft.under_ac] if network and network.is_ac and draft.under_ac else []),
        *zones.notes(built, zones_given=draft.zones_given),
        *compatibility.product_notes(products, agents),
        *compatibility.unit_notes(settings, asked=bool(asked)),
    ]
    return replace(built, notes=notes)
