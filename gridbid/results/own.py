"""The results that one agent can write alone, from its own ledger."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader, LedgerStatus
from gridbid.results.folder import ResultFolder
from gridbid.results.pricing import RuleAccounts
from gridbid.results.settlement import Settlement
from gridbid.results.tables import Tables, safe
from protocol.journal import Journal
from protocol.slots import Slots

OWN_TABLES = ("dispatch", "states", "path_dispatch", "path_states", "settlement")
OWN_PRODUCT_TABLES = ("reserves", "emissions", "path_reserves", "path_emissions")
OWN_UNIT_TABLES = ("commitment",)


def _under_both_rules(entry: LedgerEntry, slots: Slots, rules: RuleAccounts) -> None:
    units, count = entry.commitment, len(slots)
    assert units
    hourly = np.array([entry.prices, units.other_prices]) * entry.power
    payment = hourly.reshape(2, -1, count) @ slots.weight
    if entry.reserves is not None and entry.reserve_prices is not None:
        prices = np.array([entry.reserve_prices, units.other_reserve_prices])
        held = entry.reserves.reshape(-1, len(entry.regret), count)
        payment += np.einsum("rkt,kat,t->ra", prices.reshape(2, -1, count), held, slots.weight)
    if entry.emissions is not None:
        price, other = entry.emissions_price or 0.0, units.other_emissions_price
        emitted = entry.emissions.reshape(-1, count) @ slots.weight
        payment -= np.outer([price, price if other is None else other], emitted)
    utility = entry.utility.reshape(-1, count) @ slots.probability
    regret = np.array([entry.regret, units.other_regret])
    rules.add(entry.path, units.units, payment, utility, regret)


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
        held, prices = (a.reshape(count, -1) for a in (entry.reserves, entry.reserve_prices))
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
        rules: RuleAccounts | None = None
        with Tables(folder.inventory(), owner.market) as tables:
            for step in range(closing.steps):
                entry = journal.require(LedgerEntry, step)
                if (slots := entry.slots) is None:
                    continue
                planned |= entry.path is None
                prefix = "path_" * (planned and entry.path is not None)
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
                    rules = rules or RuleAccounts(len(terminals))
                    _under_both_rules(entry, slots, rules)
                    if len(units.units):
                        tables.by_slot("commitment", places, {**name}, {"on": units.on[None]})
                if not prefix:
                    paths.add(entry.path)
                    accounts.add_energy(slots, power, prices)
                    accounts.add_utility(slots, utility)
                    accounts.add_regret(entry.regret)
            means = accounts.means(len(paths), [0])
            figures = {key: float(mean[0]) for key, mean in means.items()}
            if rules:
                both = rules.means(len(paths), [0])
                figures |= {key: float(both[key][0, 0]) for key in ("uplift", "surplus")}
                figures |= {f"other_rule_{key}": float(mean[1, 0]) for key, mean in both.items()}
            tables.add("settlement", ["agent", *figures], [[*name["agent"], *figures.values()]])
    summary = {"status": closing.status, "agent": owner.agents[0], **figures, "notes": [*notes]}
    folder.write_summary(summary)
    return summary
