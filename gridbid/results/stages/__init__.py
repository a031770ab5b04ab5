"""Decides which stage an auction belongs to, and so how it is settled and which tables it feeds.

To add a stage, subclass `Stage` in a file here, and list it after the stages that it refines.
"""

from gridbid.results.stages.base import AuctionRecord, Stage
from gridbid.results.stages.replay import Replay
from gridbid.results.stages.two_settlement import DayAhead, RealTime
from gridbid.settlement.accounts import Accounts

STAGES = (Stage, Replay, DayAhead, RealTime)


class Stages(dict[type[Stage], Stage]):
    """The stages of one run. The market's results and one agent's own both go through these."""

    def __init__(self, accounts: Accounts) -> None:
        for kind in STAGES:
            self[kind] = kind(accounts, self)

    def of(self, record: AuctionRecord) -> Stage:
        return next(stage for stage in reversed(self.values()) if stage.takes(record))
