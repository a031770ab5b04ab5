"""Reads a run's journals, and hands each auction to its stage and to the writers of tables."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridbid.results import security, settlement_table, transfers_table, voltages
from gridbid.results.aggregated import Aggregated
from gridbid.results.aggregators import AggregatorResults
from gridbid.results.commitment import UNIT_TABLES, CommitmentResults
from gridbid.results.congestion import COORDINATES, CongestionResults
from gridbid.results.control import ControlResults
from gridbid.results.convergence import Convergence
from gridbid.results.energy import EnergyResults
from gridbid.results.failures import record_failure
from gridbid.results.folder import COMMON_TABLES, ResultFolder
from gridbid.results.gates import GATE_TABLES, GateResults, as_settled
from gridbid.results.groups import GroupResults
from gridbid.results.ledgers import Ledgers
from gridbid.results.load_prices import LoadPrices
from gridbid.results.members import MemberResults
from gridbid.results.offers import OfferResults
from gridbid.results.on_off import NO_SCHEDULES, OnOffResults
from gridbid.results.paths import Paths
from gridbid.results.periods import in_periods
from gridbid.results.price_notes import PriceNotes
from gridbid.results.products import PRODUCT_TABLES, ProductResults
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.sites import SiteTotals
from gridbid.results.stages import STAGES, Stages
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import LostAgent
from gridbid.results.tables import Tables, Written
from gridbid.settlement.accounts import Accounts
from gridbid.settlement.imbalance import MeterBook
from gridbid.settlement.support import pays_levy
from iso_server.config import Settings
from iso_server.network.topology import Network
from iso_server.records import Outcome, RunStatus, read_header
from iso_server.stages import mode_of
from protocol.arrays import Floats
from protocol.journal import Journal
from protocol.slots import Slots

if TYPE_CHECKING:
    from gridbid.results.flows import AnyFlows


def table_names(settings: Settings, *, network: Network | None, products: bool) -> list[str]:
    """The tables that such a run may write."""
    mode, units = mode_of(settings), bool(settings.commitment)
    by_slot = ["prices", "dispatch", "states", *["commitment"] * units]
    by_slot += ["flows", *security.table_names(network)] if network else []
    by_slot += voltages.table_names(network) if network else []
    by_slot += PRODUCT_TABLES * products
    names = [*COMMON_TABLES, *(name for s in STAGES for name in s.table_names(mode, by_slot))]
    names += [*["paths"] * mode.has_paths, *[COORDINATES] * bool(network), *UNIT_TABLES * units]
    names += [name for stage in STAGES for name in stage.design_tables(settings, by_slot)]
    names += [voltages.VOLTAGE_LIMITS] * bool(network and network.is_ac)
    names.append(transfers_table.TRANSFERS)
    names += GATE_TABLES * settings.is_live
    return names + ["response", "cross_response"] * bool(settings.probe)


def write_results(
    folder: ResultFolder,
    ledgers: Sequence[Path],
    far_terminals: Collection[str] = (),
    flows: "AnyFlows | None" = None,
    written: Written | None = None,
    observed_price: Floats | None = None,
    on_auction: Sequence[Callable[[ClearedAuction], None]] = (),
    order: Sequence[str] = (),
) -> Summary | None:
    """Write the tables, and return the summary, or None if the ISO never began.

    With no ledgers, the results hold only what the ISO knows.
    `far_terminals` are the names in the roster that belong to the converter before them, beyond
    those that the ledgers list. `flows` may have been made ahead, of the run's own network.
    Where aggregators' members take their places, the tables list the agents in this `order`.
    """
    with ExitStack() as stack:
        iso = stack.enter_context(Journal(folder.iso_journal))
        known: dict[str, Any] = {"network": flows.network} if flows else {}
        header, ending = read_header(iso, **known), iso.read(RunStatus)
        if header is None or ending is None:
            return None
        stated, header = header.market.periods, as_settled(header, iso.count(Outcome))
        journals = [stack.enter_context(Journal(path)) for path in ledgers]
        header = (aggregated := Aggregated(journals, header, order)).header
        if header.network and not flows:
            from gridbid.results.flows import flows_of

            flows = flows_of(header.network, header.buses, header.connections)
        private = Ledgers(
            aggregated.agents_journals, header.agents, header.journal, live=header.settings.is_live
        )
        tables = stack.enter_context(Tables(folder.inventory(), header.market, written))
        run = Run(header, tables, private, far_terminals, flows)
        history = (
            None if observed_price is None else np.resize(observed_price, header.market.periods)
        )
        members = MemberResults(run, iso, aggregated)
        gates, meters = GateResults(run, stated), MeterBook(iso, len(header.agents))
        writer = _Writer(run, ending, history, members, gates, meters, aggregated)
        for step in range(iso.count(Outcome)):
            outcome = iso.require(Outcome, step)
            if outcome.status in ("cleared", ending.status) and (own := writer.add(step, outcome)):
                for tell in on_auction:
                    tell(own)
        return writer.finish()


class _Writer:
    def __init__(
        self,
        run: Run,
        ending: RunStatus,
        observed_price: Floats | None,
        members: MemberResults,
        gates: GateResults,
        meters: MeterBook,
        aggregated: Aggregated,
    ) -> None:
        self._run, header = run, run.header
        self._members, self._gates, self._meters = members, gates, meters
        self._aggregated, self._aggregators = aggregated, AggregatorResults(run, aggregated)
        self._summary = Summary.begun(
            ending.status, header.market, header.settings, len(run.firsts)
        )
        if ending.reason:
            self._summary.reason = ending.reason
        levied = pays_levy(run.ledgers.kinds) if run.rules.levy else None
        self._accounts, self._offers = (
            Accounts(len(run.agents), run.firsts, levied),
            OfferResults(run),
        )
        self._stages, self._convergence = Stages(self._accounts), Convergence(run)
        self._paths, self._products = Paths(run), ProductResults(run)
        self._units = CommitmentResults(run) if header.settings.commitment else None
        on_grid = (
            CongestionResults(run),
            security.SecurityResults(run),
            voltages.VoltageResults(run),
        )
        self._others = EnergyResults(run), *on_grid, PriceNotes(run), ControlResults(run)
        self._groups, self._loads = GroupResults(run), LoadPrices(run, observed_price)
        self._sites = SiteTotals(header.agents, run.ledgers.sites)
        self._on_off = OnOffResults(run.tables, run.agents)
        self._absent: dict[str, int] = {}
        self._failed_regret: Floats | float = 0.0

    def add(self, step: int, outcome: Outcome) -> ClearedAuction | None:
        run, cleared = self._run, outcome.status == "cleared"
        outcome = self._aggregated.outcome(step, self._members.widened(step, outcome))
        self._convergence.add(step, outcome)
        if self._units:
            self._units.add_search(step, outcome)
        outcome = in_periods(outcome, run.header.market) if cleared else outcome
        if (slots := outcome.slots) is None:
            return None
        for name in outcome.absent:
            if name not in run.far and self._members.is_member(name):
                self._absent.setdefault(name, int(slots.period[0]))
        if cleared:
            return self._cleared(step, outcome, slots)
        stage = self._stages.of(outcome)
        record_failure(run, outcome, slots, None if stage.delivers else stage.name, self._summary)
        if outcome.unscheduled:
            self._summary.reason = NO_SCHEDULES
        if len(outcome.trace):  # Agents write nothing of a commitment search that failed.
            regret = run.ledgers.read(step, 0, outcome.absent).regret[0]
            self._failed_regret = np.add.reduceat(regret, run.firsts)
        return None

    def _cleared(self, step: int, outcome: Outcome, slots: Slots) -> ClearedAuction:
        run, stage, grid = self._run, self._stages.of(outcome), None
        private = run.ledgers.read(step, len(slots), outcome.absent)
        awards, prices = run.awards(outcome, slots, private)
        awards = self._aggregated.at_their_prices(awards)
        if meters := self._meters.during(slots, outcome.path):
            awards = replace(awards, meters=meters)
        if run.flows and (stage.nodal or not run.header.settings.is_zonal):
            sold = stage.sold_in.flows_during(slots) if stage.sold_in else None
            grid = run.flows.state(outcome, sold)
            if run.rules.pay_as_bid:  # Buyers pay just what sellers ask, so no rent is left.
                for money in grid.columns.keys() & {"rent", "loss_surplus"}:
                    grid.columns[money] = np.zeros(grid.columns[money].shape)
        places = run.tables.places(slots, outcome.path)
        auction = ClearedAuction(
            run,
            stage.prefix,
            stage.delivers,
            outcome,
            slots,
            places,
            stage.as_paid(awards),
            private,
            prices,
            grid,
        )
        stage.add(awards)
        stage.write(auction)
        for part in (self._paths, self._products, self._offers, *self._others):
            part.add(auction)
        self._groups.add(auction)
        self._loads.add(auction)
        self._aggregators.add(auction)
        self._members.add(auction)
        self._gates.add(auction)
        self._on_off.add(places, private.on_off)
        self._sites.add(private.sites if stage.delivers else ())
        if self._units:
            self._units.add(auction, two_rules=stage.two_rules)
        return auction

    def finish(self) -> Summary:
        run, summary, header = self._run, self._summary, self._run.header
        if run.mode.rolling:
            run.paths = max(1, -(-self._paths.committed_periods // header.market.periods))
        missing = [header.agents[row] for row in run.firsts if not run.ledgers.knows(row)]
        unneeded = {name for name, period in self._absent.items() if not period}
        unneeded |= self._members.never_traded()
        run.known = run.ledgers.given and unneeded.issuperset(missing)
        totals, by_rule = self._accounts.statements(run.paths, with_uplift=bool(self._units))
        totals["regret"] = totals["regret"] + self._failed_regret / run.paths
        settlement_table.write(run, settlement_table.TABLE, totals)
        parties, costs = self._accounts.other_parties, self._products.costs(totals)
        transfers_table.write(run, totals, parties, self._aggregators)
        if summary.status == "cleared" and run.known:
            summary.welfare = float(totals["utility"].sum()) - sum(costs.values())
        elif summary.status == "cleared" and run.ledgers.given:
            summary.missing_ledgers = missing
        self._offers.finish(summary, totals, parties, costs, always=bool(self._aggregated.ledgers))
        self._aggregators.finish(summary, totals)
        self._convergence.finish(summary, float(totals["regret"].sum()))
        self._products.finish(summary, totals)
        for part in (self._paths, *self._others):
            part.finish(summary)
        self._groups.finish(totals)
        if bills := self._sites.write(run.tables, run.firsts, totals, run.paths):
            summary.sites = bills
        self._loads.finish(summary)
        self._members.finish(summary)
        self._gates.finish(summary)
        self._on_off.finish(summary, run.paths)
        for stage in self._stages.values():
            stage.finish(run, summary)
        if self._units:
            self._units.finish(summary, by_rule)
        if run.mode.has_lookahead:
            summary.lookahead = run.mode.window(header.settings, header.market)
            summary.tail = run.mode.tail(header.settings, header.market)
        if self._absent:
            summary.lost_agents = [LostAgent(agent=k, period=v) for k, v in self._absent.items()]
        return summary
