"""The prices that really cleared. They are for comparison afterwards, so no party is given them."""

from collections.abc import Callable

from pydantic import Field

from agent_client.model.series import Context, Series
from gridbid.files.validation import validated
from gridbid.scenario.document import Table
from protocol.arrays import Floats
from protocol.errors import Place, in_file
from protocol.market import Market, Strict

KEY = "observed_price"


class History(Strict):
    observed_price: Series | None = Field(
        None, description="The prices that really cleared, to compare with. No party sees them."
    )


def withheld(document: Table) -> Table:
    """The document without the observed price."""
    if not isinstance(market := document.get("market"), dict):
        return document
    return document | {"market": {key: value for key, value in market.items() if key != KEY}}


def read(
    document: Table, market: Market, source: str, resolve: Callable[[object, Place], object]
) -> tuple[Table, Floats | None]:
    """The document with the observed price read in by `resolve`, and that price by period."""
    if KEY not in document["market"]:
        return document, None
    where = in_file(source).section("market")
    given = resolve(document["market"][KEY], where.inside(KEY))
    if isinstance(given, dict):
        raise where.inside(KEY).error(
            "is what really happened, so it has no states and no forecast; give a list, or "
            '{ file = "...", column = "..." }'
        )
    values = validated(History, {KEY: given}, where, Context(market)).observed_price
    assert values
    by_period = values.table.ravel().repeat(market.periods // len(values.table))
    return document | {"market": document["market"] | {KEY: given}}, by_period
