"""aggregators.csv and aggregator_prices.csv: what each aggregator is paid, pays and keeps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent_client.ledger import LedgerEntry
from gridbid.results.aggregated import Aggregated
from gridbid.results.ledgers import Private
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.stages import STAGES, Stages
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import AggregatorTotals
from gridbid.results.tables import safe
from gridbid.settlement.accounts import Accounts
from gridbid.settlement.transfers import TransferKind
from protocol.arrays import Floats

TABLE, PRICES = "aggregators", "aggregator_prices"
# Of the ISO's payments, those that pass through an aggregator. The first is for all energy.
_PASSED_ON = (TransferKind.ENERGY, TransferKind.REDISPATCH, TransferKind.RESERVE)
_HEADER = ("aggregator", "member_of", "members", "energy", "received", "paid_out", "surplus")


def table_names() -> list[str]:
    return [TABLE, *(stage.prefix + PRICES for stage in STAGES)]


class AggregatorResults:
    """Settles the aggregators with the parties above them, by the same rules as any agent."""

    def __init__(self, run: Run, aggregated: Aggregated) -> None:
        self._run, self._aggregated, self.above = run, aggregated, aggregated.above
        self._names = sorted(aggregated.ledgers)
        self._accounts = Accounts(len(self._names), range(len(self._names)))
        self._stages = Stages(self._accounts)
        self._totals: dict[str, Floats] | None = None

    def add(self, auction: ClearedAuction) -> None:
        if not self._names:
            return
        count, slots, reserves = len(self._names), auction.slots, len(self._run.reserves)
        power, price, inner = np.zeros((3, count, len(slots)))
        held, moves = np.zeros((reserves, count, len(slots))), np.full(count, np.nan)
        for row, name in enumerate(self._names):
            if entry := self._aggregated.entries.get(name):
                first = slice(len(slots))
                power[row], price[row] = entry.power[first], entry.prices[first]
                inner[row] = entry.prices[-len(slots) :]
                held[:, row] = _first_rows(entry, len(slots))
                moves[row] = np.nan if entry.move_costs is None else entry.move_costs[0]
        labels = {"aggregator": [*map(safe, self._names)]}
        auction.write(PRICES, labels, power=power, price=price, members_price=inner)
        nothing = Private.of([], count, len(slots))
        awards = replace(
            auction.awards,
            power=power,
            prices=price[None],
            reserves=held,
            emitted=None,
            carbon_cost=None,
            valuation=nothing,
            move_costs=None if auction.awards.move_costs is None else moves,
        )
        self._stages.of(auction.outcome).add(awards)

    def _statements(self) -> dict[str, Floats]:
        self._totals = self._totals or self._accounts.statements(self._run.paths).columns
        return self._totals

    def receipts(self, kind: TransferKind) -> Iterator[tuple[str, float]]:
        """What each aggregator is paid by the party that it bids to."""
        if self._names and kind in self._statements():
            yield from zip(self._names, self._statements()[kind].tolist(), strict=True)

    def finish(self, summary: Summary, agents: dict[str, Floats]) -> None:
        """`agents` are the statements of the market's agents."""
        if not self._names:
            return
        run, own, rows = self._run, self._statements(), []
        paid = dict(zip((run.header.agents[row] for row in run.firsts), _paid(agents), strict=True))
        paid |= zip(self._names, _paid(own), strict=True)
        kept = 0.0
        for name, energy in zip(self._names, own["energy"].tolist(), strict=True):
            members = self._aggregated.ledgers[name].members
            paid_out = sum(paid[member] for member in members)
            kept += (surplus := paid[name] - paid_out)
            place = safe(name), safe(self.above.get(name, "")), len(members)
            rows.append([*place, energy, paid[name], paid_out, surplus])
        run.tables.add(TABLE, _HEADER, rows)
        summary.aggregators = AggregatorTotals(count=len(rows), surplus=kept)
        if summary.surplus:  # So far, the ISO was taken to pay every agent itself.
            summary.surplus.aggregators, summary.surplus.iso = kept, summary.surplus.iso - kept


def _first_rows(entry: LedgerEntry, slots: int) -> Floats:
    """By reserve and slot, what the aggregator as a whole holds."""
    assert entry.reserves is not None
    return entry.reserves.reshape(-1, len(entry.power))[:, :slots]


def _paid(statements: dict[str, Floats]) -> list[float]:
    amounts: list[float] = np.sum(
        [statements[k] for k in _PASSED_ON if k in statements], 0
    ).tolist()
    return amounts
