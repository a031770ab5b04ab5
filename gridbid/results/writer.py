"""Writes a run's tables from its journals, and works out its summary."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridbid.results import day_ahead, settlement_table
from gridbid.results.awards import Awards
from gridbid.results.commitment import TABLES as COMMITMENT_TABLES
from gridbid.results.commitment import CommitmentResults
from gridbid.results.days import TABLES as DAY_TABLES
from gridbid.results.days import Days
from gridbid.results.failures import failure
from gridbid.results.folder import COMMON_TABLES, ResultFolder
from gridbid.results.ledgers import Ledgers
from gridbid.results.paths import Paths
from gridbid.results.price_notes import PriceNotes
from gridbid.results.products import TABLES as PRODUCT_TABLES
from gridbid.results.products import ProductResults
from gridbid.results.settlement import Settlement
from gridbid.results.tables import Tables, safe
from iso_server.clearing.auction import TRACED_PRICES
from iso_server.config import Settings
from iso_server.modes import mode_of
from iso_server.modes.day_ahead import DayAheadClock
from iso_server.records import Outcome, RunHeader, RunStatus
from protocol.arrays import Floats
from protocol.journal import Journal
from protocol.slots import Slots

if TYPE_CHECKING:
    from gridbid.results.flows import Flows

SINGLE_BUS = "main"
MOST_CONGESTED = 3
COORDINATES = "bus_coordinates"
Summary = dict[str, Any]


def table_names(settings: Settings, *, network: bool, products: bool) -> list[str]:
    """Those that such a run may write."""
    mode = mode_of(settings)
    by_slot = ["prices", "dispatch", "states", *["flows"] * network, *PRODUCT_TABLES * products]
    names = [*COMMON_TABLES, *by_slot, *["paths"] * mode.has_paths, *[COORDINATES] * network]
    if mode.replays:
        names += [settlement_table.OF_PATHS, *(f"path_{name}" for name in by_slot)]
    if settings.commitment:
        names += COMMITMENT_TABLES
        by_slot.append("commitment")
    if mode.has_day_ahead:
        names += [*DAY_TABLES, *(day_ahead.PREFIX + name for name in by_slot)]
    if settings.probe:
        names += ["response", "cross_response"]
    return names + ["imbalance"] * mode.stationary


def write_results(
    folder: ResultFolder,
    iso_journal: Path,
    ledgers: Sequence[Path],
    far_terminals: Collection[str] = (),
    flows: "Flows | None" = None,
) -> Summary | None:
    """None if the ISO never began. With no ledgers, the results hold only what the ISO knows.

    `far_terminals` are the names in the roster that belong to the converter before them, beyond
    those that the ledgers list. `flows` may have been made ahead, of the run's own network.
    """
    with ExitStack() as stack:
        iso = stack.enter_context(Journal(iso_journal))
        known: dict[str, Any] = {"network": flows.network} if flows else {}
        header, ending = iso.read(RunHeader, **known), iso.read(RunStatus)
        if header is None or ending is None:
            return None
        journals = [stack.enter_context(Journal(path)) for path in ledgers]
        private = Ledgers(journals, header.agents, header.journal) if journals else None
        tables = stack.enter_context(Tables(folder.inventory(), header.market))
        far = {*far_terminals, *(private.far_terminals if private else ())}
        writer = _Writer(header, private, tables, far, flows)
        for step in range(iso.count(Outcome)):
            outcome = iso.require(Outcome, step)
            if outcome.status in ("cleared", ending.status):
                writer.add(step, outcome)
        return writer.finish(ending)


class _Writer:
    def __init__(
        self,
        header: RunHeader,
        ledgers: Ledgers | None,
        tables: Tables,
        far: set[str],
        flows: "Flows | None",
    ) -> None:
        self._header, self._ledgers, self._tables = header, ledgers, tables
        self._far = far
        self._firsts = [row for row, name in enumerate(header.agents) if name not in far]
        self._mode = mode_of(header.settings)
        self._agents = [safe(name) for name in header.agents]
        self._buses = (
            [safe(bus) for bus in header.network.buses] if header.network else [SINGLE_BUS]
        )
        self._flows = flows
        if header.network and not flows:
            from gridbid.results.flows import Flows

            self._flows = Flows(header.network, header.buses)
        self._at_limit = np.zeros(len(header.network.branches) if header.network else 0)  # Rent.
        self._accounts, self._played = Settlement(len(self._agents)), Settlement(len(self._agents))
        self._products = ProductResults(header, tables)
        self._priced = np.flatnonzero(self._flows.priced) if self._flows else np.arange(1)
        self._commitment = None
        if header.settings.commitment:
            self._commitment = CommitmentResults(
                header, tables, self._buses, self._priced, self._firsts
            )
        self._paths = Paths(header.market.periods, header.market.hours)
        self._days = None
        if self._mode.has_day_ahead:
            units = self._commitment is not None
            self._days = Days(header.market, tables, private=ledgers is not None, units=units)
        self._position: day_ahead.Position | None = None
        self._day_ahead_flows: dict[str, Floats] = {}
        self._rounds: list[int] = []
        self._imbalance = self._rent = self._turnover = 0.0
        self._worst = np.zeros(2)
        self._price_moments = np.zeros(3)
        self._absent: dict[str, int] = {}
        self._failure: Summary = {}
        island = self._flows.island if self._flows else np.zeros(1, np.int64)
        self._price_notes = PriceNotes(header, island)
        self._probe: Summary = {}

    def add(self, step: int, outcome: Outcome) -> None:
        replay = self._mode.stationary and step > 0
        if not replay:
            self._convergence(step, outcome)
        if outcome.status == "cleared":
            outcome = day_ahead.in_periods(outcome, self._header.market)
        if (slots := outcome.slots) is None:
            return
        for name in outcome.absent:
            if name not in self._far:
                self._absent.setdefault(name, int(slots.period[0]))
        prices, power, surplus = (
            a.reshape(-1, len(slots)) for a in (outcome.prices, outcome.power, outcome.surplus)
        )
        if not replay:
            self._imbalance = max(self._imbalance, float(np.abs(surplus).sum(axis=0).max()))
        if outcome.status == "cleared":
            self._committed(step, outcome, slots, prices, power)
            self._price_notes.add_ties(outcome, slots)
            if replay:
                places = self._tables.places(slots, outcome.path)
                self._tables.by_slot("imbalance", places, {}, {"surplus": surplus})
        else:
            self._failed(step, outcome, slots, prices, surplus)

    def _convergence(self, step: int, outcome: Outcome) -> None:
        trace = outcome.trace.reshape(-1, 3 + TRACED_PRICES)
        self._rounds.append(outcome.rounds)
        if self._commitment and outcome.commitment and len(outcome.commitment.trace):
            self._commitment.add_tender(step, outcome.commitment)
        if len(trace):
            self._worst = np.maximum(self._worst, trace[-1, :2])
        header = ["auction", "round", "imbalance", "gap", "consumer_norm"]
        header += [f"price_{node}" for node in range(TRACED_PRICES)]
        rows = (
            [step, number, *(f"{x:.7g}" for x in row)]
            for number, row in enumerate(trace.tolist(), 1)
        )
        self._tables.add("convergence", header, rows)

    def _committed(
        self, step: int, outcome: Outcome, slots: Slots, prices: Floats, power: Floats
    ) -> None:
        tables = self._tables
        prefix = "" if self._mode.rolling or outcome.path is None else "path_"
        prefix = day_ahead.PREFIX if outcome.span else prefix
        places = tables.places(slots, outcome.path)
        self._write_prices(prefix, places, slots, prices, tree=outcome.path is None)
        tables.by_slot(f"{prefix}dispatch", places, {"agent": self._agents}, {"power": power})
        rent = np.zeros(len(slots))
        if self._flows:
            ahead = None
            if self._position and not outcome.span:
                now = self._position.column(slots)
                ahead = {key: rows[:, now, None] for key, rows in self._day_ahead_flows.items()}
            columns = self._flows.columns(power, outcome.link_flows, prices, slots.hours, ahead)
            self._day_ahead_flows = columns if outcome.span else self._day_ahead_flows
            tables.by_slot(f"{prefix}flows", places, self._flows.labels, columns)
            rent = columns["rent"].sum(axis=0)
            if not prefix:
                self._at_limit += (
                    columns["congested"] * np.abs(columns["rent"])
                ) @ slots.probability
        utility, regret, emitted = np.zeros(power.shape), np.zeros(len(power)), None
        private = self._ledgers.read(step, len(slots), outcome.absent) if self._ledgers else None
        if self._commitment:
            self._commitment.add(outcome, slots, prefix, places, private)
        if private:
            private.write(tables, f"{prefix}states", places, self._agents)
            utility, regret, emitted = private.utility, private.regret, private.emissions
        accounts = {"": self._accounts, "path_": self._played}.get(prefix)
        cost = self._products.add(outcome, slots, prefix, places, emitted, accounts)
        paid = prices[self._header.buses]
        welfare, price = float(utility.sum()) - cost, paid.mean(axis=0)
        if self._days and outcome.span:
            upward = [reserve.direction == "up" for reserve in self._header.reserves or ()]
            self._position = day_ahead.Position(slots, self._awards(outcome), upward)
            self._days.begin(outcome, slots, welfare, day_ahead_price=price, day_ahead_rent=rent)
            self._accounts.add_regret(regret)
            return
        if self._days and self._position:
            rules = self._commitment.accounts if self._commitment and private else None
            awards, outages = self._awards(outcome), private.outages if private else ()
            self._position.settle(outcome.path, slots, awards, self._accounts, rules, outages)
            outturn = private.outturn if private else None
            self._days.add(outcome, slots, welfare, float(price[0]), outturn)
            if outturn:
                day_ahead.write_outturn(tables, places, self._agents, outturn)
        if outcome.path is not None:
            self._paths.add(outcome.path, welfare, price, power.sum(axis=0))
        if accounts:
            accounts.add_energy(slots, power, paid)
            accounts.add_utility(slots, utility)
            if private and private.shed is not None:
                accounts.add_shed(slots, private.shed)
        if not prefix:
            self._accounts.add_regret(regret)
            self._rent += float(rent @ slots.probability)
            self._turnover += float(np.abs(paid * power).sum(axis=0) @ slots.weight / 2)
            self._price_moments += price ** np.arange(3)[:, None] @ slots.weight
            self._price_notes.add_trade(slots, paid, power)
        if outcome.response is not None and outcome.cross_response is not None:
            own, cross = (
                a.reshape(-1, len(slots)) for a in (outcome.response, outcome.cross_response)
            )
            buys = np.flatnonzero((power.max(axis=1) <= 0) & (power.min(axis=1) < 0))
            if outcome.consumers is not None:
                buys = np.array(outcome.consumers, np.int64)
            left_out = [self._header.agents[row] for row in outcome.unmeasured or ()]
            self._probe = {"probe": {"consumers": len(buys), "left_out": left_out}}
            consumers = {"agent": [self._agents[row] for row in buys]}
            tables.by_slot("response", places, {**consumers}, {"du_dprice": own[buys]})
            tables.by_slot(
                "cross_response", places, {"price_period": range(len(slots))}, {"du_dprice": cross}
            )

    def _awards(self, outcome: Outcome) -> Awards:
        return Awards.of_outcome(outcome, self._header.buses)

    def _write_prices(
        self, prefix: str, places: Any, slots: Slots, prices: Floats, *, tree: bool
    ) -> None:
        header, rows = places
        if tree and self._mode.branches:
            parents = ["" if parent < 0 else parent for parent in slots.parent.tolist()]
            places = [*header, "parent"], [[*row, p] for row, p in zip(rows, parents, strict=True)]
        keep = self._priced
        buses = [self._buses[bus] for bus in keep]
        self._tables.by_slot(f"{prefix}prices", places, {"bus": buses}, {"price": prices[keep]})

    def _failed(
        self, step: int, outcome: Outcome, slots: Slots, prices: Floats, surplus: Floats
    ) -> None:
        places = self._tables.places(slots, None)
        if len(outcome.trace) or surplus.any():  # A tender may fail with no imbalance to show.
            self._tables.by_slot(
                "unbalanced", places, {"bus": self._buses}, {"price": prices, "surplus": surplus}
            )
        products = self._products.shortfalls(outcome, slots)
        self._failure = failure(self._header, outcome, slots, products)
        if self._ledgers and len(outcome.trace):  # Agents write nothing of a tender that failed.
            self._accounts.add_regret(self._ledgers.read(step, 0, outcome.absent).regret)

    def _settlement(self, name: str, totals: dict[str, Floats]) -> None:
        columns = settlement_table.columns(self._header, self._ledgers, self._firsts, totals)
        self._tables.add(name, list(columns), zip(*columns.values(), strict=True))

    def finish(self, ending: RunStatus) -> Summary:
        header, settings = self._header, self._header.settings
        self._tables.add("prices", ["period", "node", "bus", "price"], [])
        self._tables.add("dispatch", ["period", "node", "agent", "power"], [])
        begun = (
            max(1, -(-self._paths.committed_periods // header.market.periods))
            if self._mode.rolling
            else 1
        )
        totals = self._accounts.means(begun, self._firsts)
        if self._commitment and self._ledgers:
            have = [bool(self._ledgers.kinds[row]) for row in self._firsts]
            self._commitment.settle(totals, begun, have)
        self._settlement(settlement_table.TABLE, totals)
        if self._mode.replays and ending.status == "cleared":
            played = self._played.means(settings.paths, self._firsts)
            del played["regret"]
            self._settlement(settlement_table.OF_PATHS, played)
        missing = self._ledgers.missing() if self._ledgers else header.agents
        missing = [name for name in missing if name not in self._far]
        known = self._ledgers is not None and all(self._absent.get(name) == 0 for name in missing)
        cleared = ending.status == "cleared"
        welfare = float(totals["utility"].sum()) - self._products.cost(totals, begun)
        summary: Summary = {
            "status": ending.status,
            "mode": settings.mode,
            "method": settings.method,
            "agents": len(self._firsts),
            "rounds": sum(self._rounds),
            "max_imbalance": self._imbalance if self._rounds else None,
            "welfare": welfare if known and cleared else None,
            "auctions": len(self._rounds),
            "most_rounds": max(self._rounds, default=0),
            "tolerance": settings.tolerance,
            "certificate": {
                "regret": float(totals["regret"].sum()) if known and self._rounds else None,
                "imbalance": float(self._worst[0]) if self._rounds else None,
                "price_gap": float(self._worst[1]) if self._rounds else None,
            },
            "turnover": self._turnover / begun,
            "market": header.market.model_dump(exclude={"uncertainty"}),
            **self._products.summary(totals, begun, known=known),
            **self._failure,
        }
        if self._commitment:
            summary["commitment"] = self._commitment.summary(
                summary["welfare"],
                summary["turnover"],
                begun,
                rolling=self._mode.rolling,
                known=known,
            )
            if not (cleared or summary["commitment"]["found"] or self._imbalance):
                summary |= {
                    "max_imbalance": None,
                    "certificate": dict.fromkeys(summary["certificate"]),
                }
        if (mass := self._price_moments[0]) > 0:
            mean, square = (self._price_moments[1:] / mass).tolist()
            summary |= {"price_mean": mean, "price_variance": max(square - mean**2, 0.0)}
        if self._mode.has_lookahead:
            summary["lookahead"] = self._mode.window(settings, header.market)
            summary["tail"] = self._mode.tail(settings, header.market)
        if self._days:
            clock, step = DayAheadClock.of(settings, header.market), header.market.step_minutes
            summary["two_settlement"] = {
                "day_ahead_hours": clock.horizon * step / 60,
                "day_ahead_step_minutes": clock.span * step,
                **self._days.summary(begun, known=known),
            }
        if self._mode.has_paths:
            imbalance = self._mode.stationary
            summary["paths"] = self._paths.write(self._tables, welfare=known, imbalance=imbalance)
            summary["committed_periods"] = self._paths.committed_periods
        if header.network:
            summary["congestion_rent"] = self._rent / begun
            worst = np.argsort(-self._at_limit)[:MOST_CONGESTED]
            branches, least = header.network.branches, 1e-6 * self._turnover
            summary["most_congested"] = [
                branches[k].name for k in worst if self._at_limit[k] > least
            ]
            if places := header.network.coordinates:
                rows = ([safe(bus), *place] for bus, place in places.items())
                self._tables.add(COORDINATES, ["bus", "x", "y"], rows)
                summary[COORDINATES] = len(places)
        summary |= self._price_notes.summary() | self._probe
        if self._absent:
            summary["lost_agents"] = [{"agent": k, "period": v} for k, v in self._absent.items()]
        if self._ledgers and not known and cleared:
            summary["missing_ledgers"] = missing
        return summary | ({"reason": ending.reason} if ending.reason else {})
