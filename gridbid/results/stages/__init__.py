"""Decides which stage an auction belongs to, and so how it is settled and which tables it feeds.

To add a stage, subclass `StageResults` here, and list it after the stages that it refines.
"""

from gridbid.results.stages.base import AuctionRecord, StageResults
from gridbid.results.stages.replay import ReplayResults
from gridbid.results.stages.two_settlement import DayAheadResults, RealTimeResults
from gridbid.settlement.accounts import Accounts

STAGES = (StageResults, ReplayResults, DayAheadResults, RealTimeResults)


class Stages(dict[type[StageResults], StageResults]):
    """The stages of one run. The market's results and one agent's own both go through these."""

    def __init__(self, accounts: Accounts) -> None:
        for kind in STAGES:
            self[kind] = kind(accounts, self)

    def of(self, record: AuctionRecord) -> StageResults:
        return next(stage for stage in reversed(self.values()) if stage.takes(record))
