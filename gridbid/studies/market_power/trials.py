"""Runs of one scenario with different offers, and what its owners earn in each."""

import tempfile
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent_client.devices.converter import terminals
from agent_client.model.series import ZERO
from gridbid.report import gains
from gridbid.results.folder import ResultFolder
from gridbid.results.run import ClearedAuction
from gridbid.results.settlement_table import TABLE
from gridbid.results.summary import Summary
from gridbid.runs import runner
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.launcher import Watcher
from gridbid.scenario.document import BuiltScenario
from gridbid.settlement.support import pays_levy
from gridbid.studies.market_power.markups import Markups, with_markups
from gridbid.studies.market_power.next_markups import Point
from gridbid.studies.market_power.trades import Trades
from protocol.arrays import Floats
from protocol.errors import ParticipantLostError

PATIENCE, LEAST_ROUNDS = 2, 300


@dataclass(frozen=True)
class Trial:
    """One run. Its folder is deleted once nothing refers to it."""

    scenario: BuiltScenario
    markups: Markups
    summary: Summary
    folder: Path
    trades: Trades
    surplus: Floats  # By agent.

    @property
    def cleared(self) -> bool:
        return self.summary.status == "cleared"

    @property
    def consumer_surplus(self) -> float:
        return float(self.surplus @ pays_levy([agent.label() for agent in self.scenario.agents]))


class Portfolio:
    """An owner's agents and its forward contracts."""

    def __init__(self, scenario: BuiltScenario, name: str) -> None:
        self.name, agents = name, scenario.agents
        self.agents = np.flatnonzero([agent.owner == name for agent in agents])
        self.terminals = np.flatnonzero([a.owner == name for a in agents for _ in terminals(a)])
        listed = {owner.name: owner.contracted for owner in scenario.owners}
        self.contracted = listed.get(name, ZERO)
        self._as_bid = scenario.settings.pricing == "pay-as-bid"

    def price(self, trial: Trial) -> Floats:
        """By period, the mean over its agents' buses. Its contracts refer to this price."""
        price: Floats = trial.trades.prices[self.terminals].mean(axis=0)
        return price

    def _sold_ahead(self, trial: Trial) -> Floats:
        energy: Floats = self.contracted.table.mean(axis=(1, 2)) * trial.trades.hours
        return energy

    def profit(self, trial: Trial) -> float:
        return float(trial.surplus[self.agents].sum() - self._sold_ahead(trial) @ self.price(trial))

    def markup(self, trial: Trial) -> Floats:
        return trial.markups.get(self.name, np.zeros(len(trial.trades.hours)))

    def point(self, trial: Trial) -> Point:
        trades, own = trial.trades, self.terminals
        price, ahead = trades.dispatch_prices[own].mean(axis=0), self._sold_ahead(trial)
        profit = trades.earned[own].sum(axis=0) - ahead * self.price(trial)
        if self._as_bid:  # What it is paid can then rise while the clearing price stays.
            sold, revenue = trades.sold[own].sum(axis=0), trades.revenue[own].sum(axis=0)
            sells = sold > 1e-4 * trades.sold.sum(axis=0)
            price = np.where(sells, revenue / np.where(sells, sold, 1), price)
        return Point(self.markup(trial), price, trades.energy[own].sum(axis=0) - ahead, profit)


class Trials:
    def __init__(
        self,
        scenario: BuiltScenario,
        options: runner.Options,
        fork_server: ForkServer,
        watcher: Watcher,
    ) -> None:
        self.scenario, self._fork_server, self._watcher = scenario, fork_server, watcher
        self._options = replace(options, report=False, overwrite=False)
        self.paths = scenario.settings.paths
        self.held = self.failed = self.unproved = 0

    def limit_rounds(self, given: Summary) -> None:
        """Odd offers can make a commitment's gap far harder to prove than it was as `given`."""
        settings = self.scenario.settings
        if settings.commitment:
            most = min(max(PATIENCE * given.most_rounds, LEAST_ROUNDS), settings.max_rounds)
            limited = settings.model_copy(update={"max_rounds": most})
            self.scenario = replace(self.scenario, settings=limited)

    def run(
        self,
        markups: Markups,
        scenario: BuiltScenario | None = None,
        more: Sequence[Callable[[ClearedAuction], None]] = (),
    ) -> Trial:
        """The mark-ups are added to the offers of `scenario`, if that is not the study's own."""
        built = with_markups(scenario or self.scenario, markups)
        count = sum(len(terminals(agent)) for agent in built.agents)
        trades = Trades(count, built.market.periods, self.paths)
        folder = ResultFolder(Path(tempfile.mkdtemp(prefix="gridbid-")))
        weakref.finalize(trades, folder.discard)
        options = replace(self._options, on_auction=[trades.add, *more])
        summary = runner.run(built, folder, options, self._fork_server, self._watcher)
        if summary.stopped_by_user:
            raise KeyboardInterrupt
        if summary.status == "interrupted":
            raise ParticipantLostError(f"a run of the search was interrupted: {summary.reason}")
        self.held += 1
        self.failed += summary.status != "cleared"
        if units := summary.commitment:
            self.unproved += (units.gap or 0.0) > units.wanted_gap
        settled = gains.of_run([(folder.path, 1.0)], TABLE) if summary.status == "cleared" else {}
        surplus = np.array([settled[agent.name]["surplus"] for agent in built.agents if settled])
        return Trial(built, markups, summary, folder.path, trades, surplus)
