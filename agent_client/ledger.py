"""What a host of agents keeps in its own journal. None of it is ever sent."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from protocol.arrays import WireCodes, WireFloats, WireInts
from protocol.blocks import Pricing
from protocol.journal import Record
from protocol.market import Market, Strict
from protocol.messages import Status
from protocol.products import Product
from protocol.slots import Slots

SITE_FIGURES = (
    *("imported", "exported", "peak", "energy_cost", "import_charge", "export_charge"),
    *("peak_charge", "utility", "has_rooms", "hours_outside", "degree_hours"),
    *("lowest_temperature", "highest_temperature"),
)


class SiteNames(Strict):
    """The sites at one terminal."""

    bus: str | None = None
    names: list[str]


class LedgerHeader(Record):
    kind: ClassVar = "Owner"
    journal: str  # The ISO's name for the run.
    fingerprint: str  # Of the agents' data.
    market: Market
    agents: list[str]  # With a name for each terminal of a converter.
    kinds: list[str]
    far_terminals: list[str] | None = None  # The names that belong to the agent before them.
    groups: dict[str, dict[str, str]] | None = None  # By agent, any owner and technology.
    sites: dict[str, SiteNames] | None = None  # By terminal.


class CommitmentEntry(Strict):
    """What an entry adds after block bids. The `other` prices are those of the rule not paid."""

    pricing: Pricing
    units: WireInts
    on: WireCodes  # By unit and slot.
    dispatch_regret: WireFloats  # At the marginal prices, with the commitment fixed.
    other_regret: WireFloats
    other_prices: WireFloats
    other_reserve_prices: WireFloats
    other_emissions_price: float | None = None


class OutageEntry(Strict):
    """The units that are out or derated in a binding slot, with a row for each terminal."""

    agents: WireInts
    states: WireCodes  # As `agent_client.devices.outages` numbers them.
    available: WireFloats  # Power.
    uplift: bool  # Whether uplift covers what they must buy back.


class SupportEntry(Strict):
    """What the supported agents may claim."""

    agents: WireInts
    claims: WireFloats  # By part, as `agent_client.offers.support` has them, agent and slot.


class SitesEntry(Strict):
    """The sites' expected totals over the binding slots. The first three are by terminal."""

    agents: WireInts
    counts: WireInts  # Of its sites.
    on_retail: WireCodes
    figures: WireFloats  # By site, and as SITE_FIGURES lists them.


class OffersEntry(Strict):
    """The fields of `offer` that strategies set, with a row for each agent and field."""

    agents: list[int]
    fields: list[str]
    offered: WireFloats  # By row and slot.


class RoomsEntry(Strict):
    """The comfort of rooms in the binding slots. All but `outside` are by agent."""

    agents: WireInts
    rooms: WireInts
    outside: WireCodes  # Packed, with a bit for each room: whether it left its band.
    hours_outside: WireFloats
    degree_hours: WireFloats
    lowest: WireFloats
    highest: WireFloats


class OnOffEntry(Strict):
    """The schedules of on/off devices in the binding slots, with a row for each device."""

    agents: WireInts
    names: list[str]
    power: WireFloats
    states: WireFloats
    # The host's part of how far the optimum may lie above the award: by best responses to the last
    # prices, by those to the relaxed prices, and by the relaxation itself.
    gaps: WireFloats


class Outturn(Strict):
    """In real time, how the period turned out for loads and renewables."""

    agents: list[int]
    series: list[str]
    figures: WireFloats  # For each: the forecast, the actual, and the power curtailed.

    @classmethod
    def of(cls, rows: Sequence[tuple[int, str, Any]]) -> Self | None:
        if not rows:
            return None
        agents, series, figures = zip(*rows, strict=True)
        return cls(agents=list(agents), series=list(series), figures=np.array(figures))


class LedgerEntry(Record):
    """The binding slots of one auction. Arrays have a row for each agent and a column a slot."""

    kind: ClassVar = "Entry"
    cleared: bool
    path: int | None = None
    slots: Slots | None = None
    prices: WireFloats  # The agents of a pool share one row, unless the host has an owner.
    power: WireFloats
    utility: WireFloats  # Over the whole slot, payments left out.
    regret: WireFloats  # One an agent: how much more it could have earned at the final prices.
    reading_agents: list[int]
    reading_names: list[str]
    readings: WireFloats  # One row for each of those names.
    products: list[Product] | None = None
    reserve_prices: WireFloats | None = None  # By reserve and slot.
    reserves: WireFloats | None = None  # By reserve, agent and slot.
    emissions: WireFloats | None = None  # Per hour.
    emissions_price: float | None = None
    commitment: CommitmentEntry | None = None
    stage: str | None = None  # As the terms name it. Earlier releases left it out.
    span: int | None = None  # Of a day-ahead auction: the periods in each slot.
    outturn: Outturn | None = None
    shed: WireFloats | None = None  # Power. Empty if no load has a value, and None if unknown.
    outages: OutageEntry | None = None
    # By agent: the expected utility of its offers for the award, less its true utility.
    departure: WireFloats | None = None
    support: SupportEntry | None = None
    emissions_prices: WireFloats | None = None  # By slot, if the carbon price varies.
    as_bid: WireFloats | None = None  # Under pay-as-bid, its hourly payment for energy.
    levy: bool | None = None  # Whether loads pay for the market's support.
    move_costs: WireFloats | None = None  # By agent, as it stated them in redispatch at cost.
    offers: OffersEntry | None = None
    rooms: RoomsEntry | None = None
    on_off: OnOffEntry | None = None
    sites: SitesEntry | None = None


class DayAheadAward(Record):
    """What real time needs of a day-ahead auction. Arrays have a column for each of its slots."""

    kind: ClassVar = "DayAheadAward"
    first: int  # Its first period.
    span: int
    slots: int
    prices: WireFloats  # By agent, and net of the marginal cost of any meter that it is behind.
    scale: float
    power: list[WireFloats]  # For each group, by device.
    on: WireCodes  # By unit.
    pricing: Pricing | None = None  # In a market with units.


class Carry(Strict):
    """What one group takes from an auction to later ones."""

    state: WireFloats
    power: WireFloats  # By device and slot.
    size: WireFloats
    reserves: WireFloats | None = None  # By reserve, device and slot.


class KeptSchedule(Strict):
    """The zonal schedule of a group that redispatch may not move."""

    group: int
    price_terms: WireFloats  # Those of its last response, from which that can be found again.
    on: WireCodes  # By unit.


class ZonalAward(Strict):
    """What redispatch needs of the zonal auction before it."""

    cost: WireFloats  # By agent: that of its schedule, by its own offer.
    prices: WireFloats  # By bus and slot.
    kept: list[KeptSchedule]
    # The terms that the ISO added to make the auction balance.
    drawdown: bool | None = None
    quick_start: bool | None = None
    early_stop: float | None = None


class Checkpoint(Record):
    kind: ClassVar = "Checkpoint"
    groups: list[Carry]
    pooled: bool | None = None  # Whether some of those groups are pools.
    zonal: ZonalAward | None = None
    meters: Carry | None = None


class StrategyStates(Record):
    """Once the strategies have learned from an auction."""

    kind: ClassVar = "StrategyStates"
    by_owner: dict[str, bytes]  # Each one's attributes, pickled.


class LedgerStatus(Record):
    kind: ClassVar = "Closing"
    status: Status
    steps: int
