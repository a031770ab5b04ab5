"""A run and each of its auctions, as the writers of tables see them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridbid.results.grid_state import GridState
from gridbid.results.ledgers import Ledgers, Private
from gridbid.results.tables import Labels, Places, Tables, safe
from gridbid.settlement.awards import Awards
from iso_server.config import market_rules
from iso_server.records import Outcome, RunHeader
from iso_server.stages import mode_of
from protocol.arrays import Floats, Ints
from protocol.rules import buyers_prices, paid_as_bid
from protocol.slots import Slots

if TYPE_CHECKING:
    from gridbid.results.flows import AnyFlows

SINGLE_BUS = "main"


class Run:
    def __init__(
        self,
        header: RunHeader,
        tables: Tables,
        ledgers: Ledgers,
        far_terminals: Collection[str],
        flows: "AnyFlows | None",
    ) -> None:
        self.header, self.tables, self.ledgers, self.flows = header, tables, ledgers, flows
        self.mode, self.far = mode_of(header.settings), {*far_terminals, *ledgers.far_terminals}
        self.firsts = [row for row, name in enumerate(header.agents) if name not in self.far]
        self.agents, self.agent_buses = [*map(safe, header.agents)], np.array(header.buses)
        names = header.network.buses if header.network else [SINGLE_BUS]
        further = header.connections.buses if header.connections else []
        self.bus_names = [*names, *(names[bus] for bus in further)]  # By row of prices.
        self.buses = [*map(safe, self.bus_names)]
        self.priced = np.flatnonzero(flows.priced) if flows else np.arange(1)
        self.priced_buses = [self.buses[bus] for bus in self.priced]
        # By a stage's prefix, where its table of prices has other rows than the buses'.
        self.price_rows: dict[str, tuple[Labels, Ints]] = {}
        self.reserves = header.reserves or []
        self.shortage_costs = np.array([reserve.shortage_cost or 0.0 for reserve in self.reserves])
        self.tax = (header.emissions and header.emissions.fixed_price) or 0.0
        self.rules = market_rules(header.settings, header.emissions)
        self.carbon_prices = np.array(self.rules.emissions_prices or [])  # By period, if they vary.
        self.allowance_price: float | None = None  # It also holds when the plan is replayed.
        # Set at the end: how many paths began, and whether every ledger that counts is here.
        self.paths, self.known = 1, False

    def awards(self, outcome: Outcome, slots: Slots, private: Private) -> tuple[Awards, Floats]:
        """An auction's awards, and its energy prices by pricing rule, bus and slot."""
        products, units, count = outcome.products, outcome.commitment, len(slots)
        if products and products.allowance_price is not None:
            self.allowance_price = products.allowance_price
        rows = [np.append(outcome.prices, products.prices if products else [])]
        rates = [self.allowance_price or self.tax]
        if units:
            rows.append(units.other_prices)
            rates.append(units.other_allowance_price or self.tax)
        by_rule = np.reshape(rows, (len(rows), -1, count))
        prices, reserve_prices = by_rule[:, : len(self.buses)], by_rule[:, len(self.buses) :]
        held = np.zeros((len(self.reserves), len(self.agents), count))
        emitted = None if private.emissions is None else private.emissions @ slots.weight
        if products:
            held.reshape(-1, count)[products.offers] = products.held.reshape(-1, count)
            emitted = products.allowances if emitted is None else emitted
        power, paid = outcome.power.reshape(-1, count), prices.take(self.agent_buses, axis=1)
        upward = [reserve.direction == "up" for reserve in self.reserves]
        trades = power, paid, held, reserve_prices, upward, emitted, rates
        committed = units.units if units else None
        carbon = as_bid = None
        if len(self.carbon_prices) and private.emissions is not None:
            carbon = private.emissions @ (slots.weight * self.carbon_prices[slots.period])
        if outcome.asks is not None:
            asks = outcome.asks.reshape(power.shape)
            as_bid = paid_as_bid(asks, power, buyers_prices(asks, power))
        if (moves := outcome.move_costs) is not None and outcome.absent:
            moves = np.where(np.isin(self.header.agents, outcome.absent), np.nan, moves)
        own = committed, private, carbon, as_bid, moves
        return Awards(self.header.market, slots, outcome.path, *trades, *own), prices


@dataclass(frozen=True)
class ClearedAuction:
    run: Run
    prefix: str  # Of its stage's tables. The summary's totals count only auctions without one.
    delivers: bool  # Its dispatch really happens.
    outcome: Outcome
    slots: Slots
    places: Places
    awards: Awards
    private: Private
    prices: Floats  # By pricing rule, bus and slot.
    grid: GridState | None  # On a network.

    @property
    def flows(self) -> dict[str, Floats]:
        """The columns of flows.csv."""
        return self.grid.columns if self.grid else {}

    def write(self, table: str, labels: Labels, **values: Any) -> None:
        self.run.tables.by_slot(self.prefix + table, self.places, labels, **values)

    @property
    def rent(self) -> Floats:
        """By slot, what the ISO keeps of the payments for energy."""
        rent: Floats = np.zeros(len(self.slots))
        if self.flows:
            rent = self.flows["rent"].sum(axis=0)
        elif self.run.flows:  # A zonal auction has no flows on branches.
            rent = -(self.awards.prices[0] * self.awards.power).sum(axis=0) * self.slots.hours
        return rent

    def flows_during(self, slots: Slots) -> dict[str, Floats]:
        known = self.flows | ((self.grid and self.grid.traded) or {})
        return {k: v[:, slots.period - self.slots.period[0]] for k, v in known.items()}

    @property
    def mean_prices(self) -> Floats:
        """By slot, over the agents."""
        means: Floats = self.awards.prices[0].mean(axis=0)
        return means

    @property
    def shortage(self) -> Floats:
        """By reserve and slot."""
        products = self.outcome.products
        return np.reshape(products.shortage if products else [], (-1, len(self.slots)))

    @property
    def varying_carbon_cost(self) -> float:
        return 0.0 if self.awards.carbon_cost is None else float(self.awards.carbon_cost.sum())

    @property
    def welfare(self) -> float:
        """Reserve shortages and priced emissions are costs that are in no agent's utility."""
        cost = float(self.run.shortage_costs @ self.shortage @ self.slots.weight)
        if self.awards.emitted is not None:
            cost += self.run.tax * float(self.awards.emitted.sum()) + self.varying_carbon_cost
        return float(self.private.utility.sum()) - cost
