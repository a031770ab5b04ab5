"""Runs the central solve of `--check` in a process of its own.

Python cannot handle Ctrl-C while a solver's compiled code runs, but it can end another process.
"""

import pickle
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from gridbid.results import offers_table
from gridbid.results.offers_table import MadeOffers
from gridbid.results.sites import RetailPower, retail_power
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import CentralCheck
from gridbid.runs.fork_server import ForkServer
from gridbid.runs.jobs import Tell, Warned
from gridbid.runs.launcher import Watcher
from gridbid.scenario.document import BuiltScenario
from protocol.errors import GridbidError


@dataclass(frozen=True)
class CheckJob:
    scenario: BuiltScenario
    summary: Summary
    seconds: float
    made: MadeOffers
    taken: RetailPower

    def run(self, tell: Tell) -> None:
        # The libraries' advice is about gridbid's model, which a user cannot change.
        with warnings.catch_warnings(action="ignore"):
            from gridbid.central import planner

            summary = self.summary.as_dict()
            tell(planner.check(self.scenario, summary, self.seconds, self.made, self.taken))


def check(
    scenario: BuiltScenario, summary: Summary, seconds: float, watcher: Watcher, folder: Path
) -> CentralCheck:
    """The `central` entry of a run's summary."""
    made, taken = offers_table.read(folder, scenario), retail_power(folder, scenario, summary)
    # The tables may hold a notebook's classes, which another process cannot import.
    job = CheckJob(replace(scenario, document={}, origins=None), summary, seconds, made, taken)
    with ForkServer(fork=False) as processes:
        processes.start("check", pickle.dumps(job))
        while (event := processes.events.get()[1]) is not None:
            if isinstance(event, Warned):
                watcher.warn(event.text)
            elif isinstance(event, GridbidError):
                raise event
            else:
                return CentralCheck(**event)
    status = "its process ended early, as it does when memory runs out"
    meaning = "perfect foresight" if scenario.mode.rolling else "optimum"
    return CentralCheck(welfare=None, status=status, solver=None, meaning=meaning, agrees=False)
