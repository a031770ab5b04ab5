"""Decides which stage an auction belongs to, and so how it is settled and which tables it feeds.

To add a stage, subclass `StageResults` in a file here, and give it the stage's name.
"""

from importlib import import_module
from pkgutil import iter_modules

from gridbid.results.stages.base import AuctionRecord, StageResults
from gridbid.settlement.accounts import Accounts

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
STAGES: list[type[StageResults]] = [StageResults, *StageResults.__subclasses__()]


class Stages(dict[type[StageResults], StageResults]):
    """The stages of one run. The market's results and one agent's own both go through these."""

    def __init__(self, accounts: Accounts) -> None:
        for kind in STAGES:
            self[kind] = kind(accounts, self)

    def of(self, record: AuctionRecord) -> StageResults:
        if record.stage:
            return next(stage for stage in self.values() if stage.name == record.stage)
        return next(stage for stage in reversed(self.values()) if stage.takes(record))
