"""The tables and the summary's figures on reserves and emissions."""

import numpy as np

from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import EmissionsTotals, ReserveTotals
from gridbid.results.tables import safe
from gridbid.settlement.transfers import Party
from protocol.arrays import Floats

PRODUCT_TABLES = ("reserve_prices", "reserves", "emissions")


class ProductResults:
    def __init__(self, run: Run) -> None:
        self._run, self._names = run, [safe(reserve.name) for reserve in run.reserves]
        self._hours = self._varying_cost = 0.0
        self._price_hours, self._shortage = np.zeros((2, len(run.reserves)))

    def add(self, auction: ClearedAuction) -> None:
        agents, slots, awards = self._run.agents, auction.slots, auction.awards
        self._varying_cost += 0.0 if auction.prefix else auction.varying_carbon_cost
        if (hourly := auction.private.emissions) is not None:
            rows = np.flatnonzero(hourly.any(axis=1))
            labels = {"agent": [agents[row] for row in rows]}
            auction.write("emissions", labels, emissions=hourly[rows] * slots.hours)
        if not (self._names and (products := auction.outcome.products)):
            return
        prices, shortage = awards.reserve_prices[0], auction.shortage
        auction.write("reserve_prices", {"reserve": self._names}, price=prices, shortage=shortage)
        reserve, agent = np.divmod(products.offers, len(agents))
        reserve, agent = np.array([reserve, agent])[:, np.lexsort((reserve, agent))]
        labels = {"agent": [agents[k] for k in agent], "reserve": [self._names[k] for k in reserve]}
        auction.write("reserves", labels, amount=awards.reserves[reserve, agent])
        if not auction.prefix:
            self._hours += float(slots.weight.sum())
            self._price_hours += prices @ slots.weight
            self._shortage += shortage @ slots.weight

    def costs(self, totals: dict[str, Floats]) -> dict[Party, float]:
        """Priced emissions and reserve shortages are in no agent's utility, so others bear them."""
        run = self._run
        tax = run.tax * float(totals["emissions"].sum()) if "emissions" in totals else 0.0
        shortage = float(run.shortage_costs @ self._shortage) / run.paths
        return {"state": tax + self._varying_cost / run.paths, "ISO": shortage}

    def finish(self, summary: Summary, totals: dict[str, Floats]) -> None:
        run, emissions = self._run, self._run.header.emissions
        if self._hours:
            prices, shortages = self._price_hours / self._hours, self._shortage / run.paths
            summary.reserves = [
                ReserveTotals(name=reserve.name, mean_price=price, shortage=shortage)
                for reserve, price, shortage in zip(run.reserves, prices, shortages, strict=True)
            ]
        if emissions or "emissions" in totals:
            cap = emissions.cap if emissions else None
            # Without every ledger, emissions are known only from the bids for allowances.
            known = "emissions" in totals and (run.known or run.allowance_price is not None)
            total = float(totals["emissions"].sum()) if known else None
            price = run.tax if cap is None else run.allowance_price
            if len(varying := run.carbon_prices):  # Its mean is weighted by the emissions, if any.
                price = self._varying_cost / run.paths / total if total else float(varying.mean())
            summary.emissions = EmissionsTotals(total=total, price=price, cap=cap)
