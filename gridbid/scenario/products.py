"""Validates a scenario's [[reserves]] and [emissions] tables."""

from collections.abc import Callable
from typing import TypeVar

from pydantic import Field

from agent_client.model.series import Context, Magnitudes
from gridbid.files.validation import validated
from gridbid.scenario.agents import blaming_forecasts
from gridbid.scenario.document import Table
from iso_server.products import Emissions, Magnitude, Products, Reserve, ReserveRules
from protocol.errors import Place, in_file
from protocol.market import Market, Strict
from protocol.products import MAX_RESERVES

Rules = TypeVar("Rules", bound=ReserveRules)
PlacedTable = tuple[Table, Place]


class ReserveTable(ReserveRules):
    """Capacity that agents hold back for the ISO in every slot. It is paid, and never called."""

    requirement: Magnitudes = Field(description="Power. How much must be held.")
    shortage_cost: Magnitude | None = Field(
        None, description="Per unit of power and hour not held. If left out, all must be held."
    )
    day_ahead_only: bool | None = Field(
        None, description="In two-settlement, whether real time requires none of it."
    )

    def for_iso(self) -> Reserve:
        tables = (table[..., 0].tolist() for table in self.requirement.tables)
        return Reserve(**dict(self) | dict(zip(("requirement", "forecast"), tables, strict=False)))


def reserve_tables(document: Table, source: str) -> list[PlacedTable]:
    tables, where = document.get("reserves", []), in_file(source)
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise where.inside("reserves").error("write a [[reserves]] table for each reserve")
    if len(tables) > MAX_RESERVES:
        raise where.error(f"has {len(tables):,} reserves, above the limit of {MAX_RESERVES}")
    return [(each, where.item("reserve", row, each.get("name"))) for row, each in enumerate(tables)]


def read_rules(model: type[Rules], tables: list[PlacedTable], market: Market) -> list[Rules]:
    def read(context: Context) -> list[Rules]:
        return [validated(model, table, where, context) for table, where in tables]

    reserves = read(Context(market))
    with blaming_forecasts():
        read(Context(market, on_forecasts=True))
    names = [reserve.name for reserve in reserves]
    for row, (_, where) in enumerate(tables):
        if names[row] in names[:row]:
            raise where.inside("name").error("is a duplicate; give each its own")
    return reserves


class _PriceSeries(Strict):
    price: Magnitudes


def _check_price_series(price: object, where: Place, market: Market) -> None:
    if isinstance(price, dict):
        raise where.inside("price").error(
            "may vary in time, but not by state or from its forecast; give a number, a list with "
            'one number a period, or { file = "...", column = "..." }'
        )
    if isinstance(price, list):
        validated(_PriceSeries, {"price": price}, where, Context(market))


def read_products(
    document: Table, market: Market, source: str, resolve: Callable[[Table, Place], Table]
) -> tuple[Table, Products]:
    """The document with its requirements read in by `resolve`, and what the ISO is given."""
    placed = [(resolve(table, where), where) for table, where in reserve_tables(document, source)]
    reserves = [stated.for_iso() for stated in read_rules(ReserveTable, placed, market)]
    emissions = None
    if "emissions" in document:
        where = in_file(source).section("emissions")
        table = document["emissions"]
        if isinstance(table, dict):
            document = document | {"emissions": (table := resolve(table, where))}
            _check_price_series(table.get("price"), where, market)
        emissions = validated(Emissions, table, where)
    resolved = document | {"reserves": [table for table, _ in placed]} if placed else document
    return resolved, Products(market, reserves, emissions)
