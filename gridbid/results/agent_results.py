"""The results that one agent, or one owner, can write alone, from its own ledger."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from agent_client.ledger import LedgerEntry, LedgerHeader, LedgerStatus
from gridbid.aggregator.records import Aggregation
from gridbid.results.comfort import ComfortResults, warning
from gridbid.results.control import write_imbalances
from gridbid.results.folder import ResultFolder
from gridbid.results.ledgers import Private
from gridbid.results.on_off import OnOffResults
from gridbid.results.outages import OutageTable
from gridbid.results.periods import in_periods
from gridbid.results.sites import SiteTotals
from gridbid.results.stages import STAGES, Stages
from gridbid.results.summary import AgentSummary
from gridbid.results.tables import Tables, safe
from gridbid.settlement.accounts import Accounts
from gridbid.settlement.awards import Awards
from gridbid.settlement.imbalance import MeterBook
from gridbid.settlement.support import pays_levy
from protocol.arrays import Floats
from protocol.journal import Journal
from protocol.market import Market
from protocol.slots import Slots

# Any other total, such as that of a new kind of transfer, comes after these.
_ORDER = (
    *("energy", "payment", "utility", "regret", "reserve_payment", "emissions"),
    *("emissions_payment", "shed", "day_ahead_payment", "real_time_payment", "surplus", "uplift"),
    *(f"other_rule_{key}" for key in ("payment", "uplift", "surplus", "regret")),
)
_LEVY_UNKNOWN = (
    "Its surplus leaves out the levy for support, which depends on the other agents' ledgers. "
    "gridbid merge gives it."
)


def table_names(*, products: bool, unit: bool) -> list[str]:
    """The tables that such an agent may write. It does not know the market's mode."""
    by_slot = ["dispatch", "states", *["reserves", "emissions"] * products, *["commitment"] * unit]
    staged = [stage.prefix + name for stage in STAGES for name in by_slot]
    return [*staged, "settlement", "forecasts", *["outages"] * unit]


def own_awards(market: Market, entry: LedgerEntry, slots: Slots, private: Private) -> Awards:
    shape, units = private.utility.shape, entry.commitment
    held, prices = (np.zeros(0) if a is None else a for a in (entry.reserves, entry.reserve_prices))
    rules = [(entry.prices, prices, rate := entry.emissions_price or 0.0)]
    if units:
        other = rate if units.other_emissions_price is None else units.other_emissions_price
        rules.append((units.other_prices, units.other_reserve_prices, other))
    energy_prices, reserve_prices, rates = zip(*rules, strict=True)
    carbon = None
    if entry.emissions_prices is not None and private.emissions is not None:
        carbon = private.emissions @ (slots.weight * entry.emissions_prices)
    return Awards(
        market,
        slots,
        entry.path,
        entry.power.reshape(shape),
        np.reshape(energy_prices, (len(rules), *shape)),
        np.reshape(held, (-1, *shape)),
        np.reshape(reserve_prices, (len(rules), -1, len(slots))),
        [reserve.kind == "up" for reserve in entry.products or ()],
        None if private.emissions is None else private.emissions @ slots.weight,
        rates,
        units.units if units else None,
        private,
        carbon,
        None if entry.as_bid is None else entry.as_bid.reshape(shape),
        entry.move_costs,
    )


def _write_slots(
    tables: Tables,
    prefix: str,
    names: list[str],
    firsts: list[int],
    entry: LedgerEntry,
    awards: Awards,
    own: Private,
) -> None:
    """`names` are those of the terminals. Only each agent's first holds reserves or emits."""
    places, agents = tables.places(awards.slots, entry.path), [names[row] for row in firsts]
    values = {"power": awards.power, "price": awards.prices[0]}
    tables.by_slot(f"{prefix}dispatch", places, {"agent": names}, **values)
    own.write(tables, prefix, places, names)
    if len(awards.reserves):
        reserves = [safe(product.name) for product in entry.products or ()]
        labels = {"agent": agents * len(reserves), "reserve": [r for r in reserves for _ in agents]}
        values = {
            "amount": awards.reserves[:, firsts].reshape(-1, len(awards.slots)),
            "price": awards.reserve_prices[0].repeat(len(agents), axis=0),
        }
        tables.by_slot(f"{prefix}reserves", places, labels, **values)
    if own.emissions is not None:
        emitted = own.emissions[firsts] * awards.slots.hours
        tables.by_slot(f"{prefix}emissions", places, {"agent": agents}, emissions=emitted)
    if entry.commitment and len(entry.commitment.units):
        units = {"agent": [names[row] for row in entry.commitment.units]}
        on = entry.commitment.on.reshape(-1, len(awards.slots))
        tables.by_slot(f"{prefix}commitment", places, units, on=on)


def _of_an_aggregator(totals: dict[str, Floats], keys: list[str]) -> dict[str, Any]:
    """Its ledger's first row is its own trade, and the others are its members'."""
    received, paid_out = totals["surplus"][0].item(), totals["surplus"][1:].sum().item()
    own = {key: totals[key][0].item() for key in keys}
    return own | {"paid_out": paid_out, "surplus": received - paid_out, "regret": None}


def write_own_results(folder: ResultFolder, party: str, notes: Iterable[str]) -> AgentSummary:
    """`party` names the agent, or the owner of several. The summary adds up their statements."""
    with Journal(folder.host_journal(0)) as journal:
        owner, closing = journal.require(LedgerHeader), journal.require(LedgerStatus)
        names, rows = [*map(safe, owner.agents)], [*range(len(owner.agents))]
        firsts = [row for row in rows if owner.agents[row] not in (owner.far_terminals or ())]
        stages, paths = Stages(accounts := Accounts(len(names), firsts)), set()
        levied, comfort = False, ComfortResults(owner.agents, firsts)
        committed, shed_is_whole = False, True  # Earlier releases left it out of their ledgers.
        with Tables(folder.inventory(), owner.market) as tables:
            outages, meters = OutageTable(tables, names, firsts), MeterBook(journal, len(names))
            sites, on_off = SiteTotals(owner.agents, owner.sites or {}), OnOffResults(tables, names)
            for step in range(closing.steps):
                if (stored := journal.read(LedgerEntry, step)) is None:
                    continue  # It was not yet a member.
                entry = in_periods(stored, owner.market)
                if (slots := entry.slots) is None:
                    continue
                private = Private.of([(entry, rows)], len(rows), len(slots))
                stage, awards = stages.of(entry), own_awards(owner.market, entry, slots, private)
                if stage.delivers and (metered := meters.during(slots, entry.path)):
                    awards = replace(awards, meters=metered)
                    places = tables.places(slots, entry.path)
                    write_imbalances(tables, places, names, stage.as_paid(awards))
                stage.add(awards)
                _write_slots(tables, stage.prefix, names, firsts, entry, awards, private)
                on_off.add(tables.places(slots, entry.path), private.on_off)
                outages.add(slots, entry.path, private.outages)
                if stage.delivers:
                    comfort.add(stage.prefix, entry.path, private.rooms)
                sites.add(private.sites if stage.delivers else ())
                levied |= bool(entry.levy and pays_levy(owner.kinds).any())
                committed |= entry.commitment is not None
                if not stage.prefix:
                    paths.add(entry.path)
                    shed_is_whole &= entry.shed is not None
            totals, by_rule = accounts.statements(len(paths), with_uplift=committed)
            sites.write(tables, firsts, totals, len(paths))
            if committed:
                totals |= {f"other_rule_{key}": both[1] for key, both in by_rule.items()}
            totals.pop("levy", None)
            if levied:
                notes = [*notes, _LEVY_UNKNOWN]
            if (rooms := comfort.totals()) and rooms.rooms_outside:
                notes = [*notes, warning(rooms)]
            if not shed_is_whole:
                totals.pop("shed", None)
            keys = [key for key in dict.fromkeys([*_ORDER, *totals]) if key in totals]
            figures: dict[str, Any] = {key: totals[key].sum().item() for key in keys}
            if journal.read(Aggregation):
                keys = [key for key in keys if key not in ("utility", "regret", "surplus")]
                figures = _of_an_aggregator(totals, keys)
            columns = [names[row] for row in firsts], *(totals[key].tolist() for key in keys)
            tables.add("settlement", ["agent", *keys], zip(*columns, strict=True))
    summary = AgentSummary(status=closing.status, agent=party, notes=[*notes], **figures)
    folder.write_summary(summary)
    return summary
