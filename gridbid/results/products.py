"""The tables and the summary's figures on reserves and emissions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbid.results.settlement import Settlement
from gridbid.results.tables import Tables, safe
from iso_server.records import Outcome, ProductOutcome, RunHeader
from protocol.arrays import Floats
from protocol.slots import Slots

TABLES = ("reserve_prices", "reserves", "emissions")
Places = tuple[list[str], list[list[object]]]


class ProductResults:
    def __init__(self, header: RunHeader, tables: Tables) -> None:
        self._tables, self._emissions = tables, header.emissions
        self._reserves = header.reserves or []
        self._agents = [safe(name) for name in header.agents]
        self._names = [safe(reserve.name) for reserve in self._reserves]
        self._shortage_costs = np.array([r.shortage_cost or 0.0 for r in self._reserves])
        self._tax = (self._emissions and self._emissions.price) or 0.0
        self._hours = 0.0
        self._price_hours, self._shortage = np.zeros((2, len(self._reserves)))
        self._allowance_price: float | None = None

    def add(
        self,
        outcome: Outcome,
        slots: Slots,
        prefix: str,
        places: Places,
        emitted: Floats | None,
        accounts: Settlement | None,
    ) -> float:
        """Returns the costs that count in welfare, and that are in no agent's utility.

        `emitted` is by agent and slot, each hour, if the ledgers say.
        """
        cost, products = 0.0, outcome.products
        if products and self._reserves:
            cost += self._add_reserves(products, slots, prefix, places, accounts)
        if products and products.allowance_price is not None:
            self._allowance_price = products.allowance_price
        if emitted is not None:
            rows = np.flatnonzero(emitted.any(axis=1))
            labels: dict[str, Sequence[object]] = {"agent": [self._agents[row] for row in rows]}
            values = {"emissions": emitted[rows] * slots.hours}
            self._tables.by_slot(f"{prefix}emissions", places, labels, values)
            totals = emitted @ slots.weight
            cost += self._tax * float(totals.sum())
        elif products and products.allowances is not None:
            totals = products.allowances
        else:
            return cost
        if accounts:
            accounts.add_emissions(totals, self._allowance_price or self._tax)
        return cost

    def _add_reserves(
        self,
        products: ProductOutcome,
        slots: Slots,
        prefix: str,
        places: Places,
        accounts: Settlement | None,
    ) -> float:
        count = len(self._reserves)
        prices, shortage = (a.reshape(count, -1) for a in (products.prices, products.shortage))
        reserve, agent = np.divmod(products.offers, len(self._agents))
        held = products.held.reshape(len(agent), len(slots))
        values = {"price": prices, "shortage": shortage}
        self._tables.by_slot(f"{prefix}reserve_prices", places, {"reserve": self._names}, values)
        order = np.lexsort((reserve, agent))
        labels: dict[str, Sequence[object]] = {
            "agent": [self._agents[row] for row in agent[order]],
            "reserve": [self._names[k] for k in reserve[order]],
        }
        self._tables.by_slot(f"{prefix}reserves", places, labels, {"amount": held[order]})
        if accounts:
            accounts.add_reserves(slots, agent, held, prices[reserve])
        if not prefix:
            self._hours += float(slots.weight.sum())
            self._price_hours += prices @ slots.weight
            self._shortage += shortage @ slots.weight
        return float(self._shortage_costs @ shortage @ slots.weight)

    def cost(self, totals: dict[str, Floats], paths: int) -> float:
        """What `add` returned for the headline result, as a mean over its paths."""
        tax = self._tax * float(totals["emissions"].sum()) if "emissions" in totals else 0.0
        return tax + float(self._shortage_costs @ self._shortage) / paths

    def summary(self, totals: dict[str, Floats], paths: int, *, known: bool) -> dict[str, Any]:
        """Without every ledger, emissions are `known` only from bids for allowances."""
        summary: dict[str, Any] = {}
        if self._hours:
            summary["reserves"] = [
                {"name": reserve.name, "mean_price": price / self._hours, "shortage": short / paths}
                for reserve, price, short in zip(
                    self._reserves, self._price_hours.tolist(), self._shortage.tolist(), strict=True
                )
            ]
        if self._emissions or "emissions" in totals:
            cap = self._emissions and self._emissions.cap
            known = "emissions" in totals and (known or self._allowance_price is not None)
            summary["emissions"] = {
                "total": float(totals["emissions"].sum()) if known else None,
                "price": self._tax if cap is None else self._allowance_price,
                "cap": cap,
            }
        return summary

    def shortfalls(self, outcome: Outcome, slots: Slots) -> list[tuple[int | None, str, float]]:
        """Of an infeasible auction: a slot or None for all, a product's name, and the amount."""
        if not (products := outcome.products):
            return []
        if products.excess_emissions:
            return [(None, "emissions", products.excess_emissions)]
        shortage = products.shortage.reshape(len(self._reserves), len(slots))
        return [
            (slot, self._reserves[k].name, float(shortage[k, slot]))
            for slot, k in np.argwhere(shortage.T).tolist()
        ]
