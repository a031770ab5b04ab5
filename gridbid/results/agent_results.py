"""The results that one agent can write alone, from its own ledger."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader, LedgerStatus
from gridbid.results import day_ahead
from gridbid.results.awards import Awards
from gridbid.results.folder import ResultFolder
from gridbid.results.outages import OutageTable
from gridbid.results.pricing import RuleAccounts
from gridbid.results.settlement import Settlement
from gridbid.results.tables import Tables, safe
from protocol.journal import Journal
from protocol.slots import Slots

OWN_TABLES = ("dispatch", "states", "path_dispatch", "path_states", "settlement")
OWN_PRODUCT_TABLES = ("reserves", "emissions", "path_reserves", "path_emissions")
OWN_UNIT_TABLES = ("commitment", "outages")


def own_day_ahead_tables(tables: Iterable[str]) -> tuple[str, ...]:
    """What a market with two settlements adds to these."""
    by_slot = [name for name in tables if not name.startswith(("path_", "settlement", "outages"))]
    return *(day_ahead.PREFIX + name for name in by_slot), "forecasts"


def _under_both_rules(entry: LedgerEntry, slots: Slots, rules: RuleAccounts) -> None:
    units, count = entry.commitment, len(slots)
    assert units
    payment = Awards.of_entry(entry).payments(slots.weight)
    if entry.emissions is not None:
        price, other = entry.emissions_price or 0.0, units.other_emissions_price
        emitted = entry.emissions.reshape(-1, count) @ slots.weight
        payment -= np.outer([price, price if other is None else other], emitted)
    utility = entry.utility.reshape(-1, count) @ slots.probability
    regret, settled = np.array([entry.regret, units.other_regret]), entry.span is None
    rules.add(entry.path, units.units, payment * settled, utility * settled, regret)


def _products(
    entry: LedgerEntry,
    slots: Slots,
    tables: Tables,
    prefix: str,
    name: dict[str, list[str]],
    accounts: Settlement,
) -> None:
    places = tables.places(slots, entry.path)
    if entry.products and entry.reserves is not None and entry.reserve_prices is not None:
        count = len(entry.products)
        held = entry.reserves.reshape(count, -1, len(slots))[:, 0]  # A converter has more rows.
        prices = entry.reserve_prices.reshape(count, -1)
        reserves = [safe(product.name) for product in entry.products]
        labels = {"agent": name["agent"] * count, "reserve": reserves}
        tables.by_slot(f"{prefix}reserves", places, {**labels}, {"amount": held, "price": prices})
        accounts.add_reserves(slots, np.zeros(count, np.int64), held, prices)
    if entry.emissions is not None:
        hourly = entry.emissions.reshape(-1, len(slots))
        emitted = {"emissions": hourly[:1] * slots.hours}
        tables.by_slot(f"{prefix}emissions", places, {**name}, emitted)
        accounts.add_emissions(hourly @ slots.weight, entry.emissions_price or 0.0)


def write_own_results(folder: ResultFolder, notes: Iterable[str]) -> dict[str, Any]:
    with Journal(folder.host_journal(0)) as journal:
        owner, closing = journal.require(LedgerHeader), journal.require(LedgerStatus)
        name = {"agent": [safe(owner.agents[0])]}
        terminals = [safe(terminal) for terminal in owner.agents]
        accounts, paths, planned = Settlement(len(terminals)), set(), False
        shed_is_whole = True  # Earlier releases left it out of their ledgers.
        rules: RuleAccounts | None = None
        position: day_ahead.Position | None = None
        with Tables(folder.inventory(), owner.market) as tables:
            outages = OutageTable(tables, owner.agents, [0])
            for step in range(closing.steps):
                entry = day_ahead.in_periods(journal.require(LedgerEntry, step), owner.market)
                if (slots := entry.slots) is None:
                    continue
                planned |= entry.path is None
                prefix = "path_" * (planned and entry.path is not None)
                prefix = day_ahead.PREFIX if entry.span else prefix
                places = tables.places(slots, entry.path)
                power, prices, utility = (
                    a.reshape(-1, len(slots)) for a in (entry.power, entry.prices, entry.utility)
                )
                values = {"power": power, "price": prices}
                tables.by_slot(f"{prefix}dispatch", places, {"agent": terminals}, values)
                if names := [safe(text) for text in entry.reading_names]:
                    readings = {"value": entry.readings.reshape(len(names), -1)}
                    labels = {"agent": name["agent"] * len(names), "quantity": names}
                    tables.by_slot(f"{prefix}states", places, {**labels}, readings)
                counted = Settlement(len(terminals)) if prefix else accounts
                _products(entry, slots, tables, prefix, name, counted)
                if units := entry.commitment:
                    rules = rules or RuleAccounts(len(terminals), [0])
                    _under_both_rules(entry, slots, rules)
                    if len(units.units):
                        on = {"on": units.on[None]}
                        tables.by_slot(f"{prefix}commitment", places, {**name}, on)
                if entry.outturn:
                    day_ahead.write_outturn(tables, places, terminals, entry.outturn)
                lost = [entry.outages] if entry.outages else []
                outages.add(slots, entry.path, lost)
                if entry.span:
                    upward = [reserve.kind == "up" for reserve in entry.products or ()]
                    position = day_ahead.Position(slots, Awards.of_entry(entry), upward)
                    accounts.add_regret(entry.regret)
                elif position:
                    awards = Awards.of_entry(entry)
                    position.settle(entry.path, slots, awards, accounts, rules, lost)
                if not prefix:
                    paths.add(entry.path)
                    accounts.add_energy(slots, power, prices)
                    accounts.add_utility(slots, utility)
                    shed_is_whole &= entry.shed is not None
                    if entry.shed is not None and len(entry.shed) and shed_is_whole:
                        accounts.add_shed(slots, entry.shed)
                    accounts.add_regret(entry.regret)
            means = accounts.means(len(paths), [0])
            figures = {key: float(mean[0]) for key, mean in means.items()}
            if rules:
                both = rules.means(len(paths))
                figures |= {key: float(both[key][0, 0]) for key in ("uplift", "surplus")}
                figures |= {f"other_rule_{key}": float(mean[1, 0]) for key, mean in both.items()}
                figures |= {k: float(v[0]) for k, v in rules.outage_buy_back(len(paths)).items()}
            tables.add("settlement", ["agent", *figures], [[*name["agent"], *figures.values()]])
    summary = {"status": closing.status, "agent": owner.agents[0], **figures, "notes": [*notes]}
    folder.write_summary(summary)
    return summary
