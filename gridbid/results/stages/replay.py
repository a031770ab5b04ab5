"""In `policy` and `free-storage`, the first auction is the result. Later ones replay it."""

from collections.abc import Sequence

from gridbid.results import settlement_table
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.stages.base import AuctionRecord, StageMap, StageResults
from gridbid.results.summary import Summary
from gridbid.settlement.accounts import Accounts
from iso_server.stages import Mode


class ReplayResults(StageResults):
    prefix = "path_"

    def __init__(self, accounts: Accounts, stages: StageMap) -> None:
        super().__init__(Accounts(accounts.terminals, accounts.firsts, accounts.levied), stages)

    @classmethod
    def table_names(cls, mode: Mode, by_slot: Sequence[str]) -> list[str]:
        names = [settlement_table.OF_PATHS, *(cls.prefix + name for name in by_slot)]
        return names * mode.replays + ["imbalance"] * mode.stationary

    def takes(self, record: AuctionRecord) -> bool:
        plan = self.stages[StageResults].awards
        return plan is not None and plan.path is None and record.path is not None

    def write(self, auction: ClearedAuction) -> None:
        if auction.run.mode.stationary:
            surplus = auction.outcome.surplus.reshape(-1, len(auction.slots))
            auction.run.tables.by_slot("imbalance", auction.places, {}, surplus=surplus)

    def finish(self, run: Run, summary: Summary) -> None:
        if run.mode.replays and summary.status == "cleared":
            totals = self.accounts.statements(run.header.settings.paths).columns
            del totals["regret"]
            settlement_table.write(run, settlement_table.OF_PATHS, totals)
