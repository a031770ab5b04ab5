"""The summary's figures on offers, support and price limits, and each party's surplus."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import CutTotals, PartySurpluses, SupportTotals
from gridbid.settlement.transfers import Party, TransferKind
from protocol.arrays import Floats


class OfferResults:
    def __init__(self, run: Run) -> None:
        self._run, self._periods = run, set[int]()
        self._cut = np.zeros(2)  # The energy of demand, and of supply.
        self._held = False
        self._departure: float | None = None

    def add(self, auction: ClearedAuction) -> None:
        self._held |= bool(auction.outcome.held_prices)
        if auction.prefix:
            return
        if (departure := auction.private.departure) is not None:
            self._departure = (self._departure or 0.0) + float(departure.sum())
        if (cut := auction.outcome.cut) is not None:
            slots = auction.slots
            cut = cut.reshape(-1, len(slots))
            self._cut += np.maximum([cut, -cut], 0).sum(axis=1) @ slots.weight
            self._periods.update(slots.period[cut.any(axis=0)].tolist())

    def finish(
        self,
        summary: Summary,
        totals: dict[str, Floats],
        others: Mapping[TransferKind, Party],
        costs: Mapping[Party, float],
        *,
        always: bool = False,
    ) -> None:
        """`others` is as transfers.csv takes it, and `costs` are those that no agent bears.

        Each party's surplus is given if money leaves the usual way, or else `always`.
        """
        run, rules = self._run, self._run.rules
        demand, supply = (self._cut / run.paths).tolist()
        if rules.limits_prices:
            summary.cut = CutTotals(demand=demand, supply=supply, periods=len(self._periods))
            if self._held:
                summary.cut.held_prices = True
        if summary.welfare is None:
            return
        if self._departure is not None or self._periods:
            at_limits = (rules.price_floor or 0.0) * supply - (rules.price_cap or 0.0) * demand
            departure = (self._departure or 0.0) / run.paths
            summary.offered_welfare = summary.welfare + departure + at_limits
        if supported := TransferKind.SUPPORT in others:
            paid, levied = totals[TransferKind.SUPPORT].sum(), -totals[TransferKind.LEVY].sum()
            summary.support = SupportTotals(paid=paid, levied=levied + 0)
        outside = (
            always
            or supported
            or TransferKind.REDISPATCH in others
            or TransferKind.IMBALANCE in others
        )
        if outside or rules.pay_as_bid or rules.limits_prices or self._departure is not None:
            surplus = defaultdict[str, float](float, {k: 0.0 - cost for k, cost in costs.items()})
            for kind in others.keys() & totals.keys():
                surplus[others[kind]] -= float(totals[kind].sum())
            summary.surplus = PartySurpluses(
                agents=totals["surplus"].sum(), iso=surplus.pop("ISO"), **surplus
            )
