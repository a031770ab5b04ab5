"""The tables and the summary's figures of a market with on/off units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbid.results.awards import Awards
from gridbid.results.ledgers import Private
from gridbid.results.outages import OutageTable
from gridbid.results.pricing import RuleAccounts
from gridbid.results.products import Places
from gridbid.results.tables import Tables, safe
from iso_server.modes import mode_of
from iso_server.records import NO_COST, CommitmentOutcome, Outcome, RunHeader
from protocol.arrays import Floats, Ints
from protocol.slots import Slots

TABLES = ("commitment", "outages", "pricing", "rule_prices", "rule_reserve_prices", "tender")
RULES = ("marginal", "convex-hull")


def _against(bound: float, welfare: float, turnover: float, tolerance: float) -> dict[str, float]:
    """The tolerated imbalance may lift welfare just above its bound. More gives a negative gap."""
    if 0 < welfare - bound <= max(1e-5, 10 * tolerance) * max(abs(welfare), turnover, 1e-9):
        bound = welfare
    return {"bound": bound, "gap": (bound - welfare) / max(abs(welfare), 1e-6 * turnover, 1e-9)}


class CommitmentResults:
    def __init__(
        self,
        header: RunHeader,
        tables: Tables,
        buses: Sequence[str],
        priced: Ints,
        firsts: Sequence[int],
    ) -> None:
        """`priced` are the buses that have a price, and `firsts` the agents' rows in the roster."""
        self._firsts, self._outages = firsts, OutageTable(tables, header.agents, firsts)
        self._header, self._tables, self._priced = header, tables, priced
        self._agents, self._buses = [safe(name) for name in header.agents], buses
        self._pricing = header.settings.paid_rule
        # Where each of RULES is among the rule that is paid and the other.
        self._order = [0, 1] if self._pricing == RULES[0] else [1, 0]
        self._has_day_ahead = mode_of(header.settings).has_day_ahead
        self.accounts = RuleAccounts(len(self._agents), firsts)
        self._last: CommitmentOutcome | None = None
        self._rounds = self._nodes = 0
        self._gap = self._hull_gap = self._dispatch_regret = self._hours = 0.0
        self._price_hours = np.zeros(2)
        self._units: set[int] = set()

    def add_tender(self, step: int, tender: CommitmentOutcome) -> None:
        trace = tender.trace.reshape(-1, 2).tolist()
        rows = (
            [step, number, *(f"{-cost + 0:.10g}" if abs(cost) < NO_COST else "" for cost in row)]
            for number, row in enumerate(trace, 1)
        )
        self._tables.add("tender", ["auction", "round", "welfare", "bound"], rows)
        self._last = tender
        self._rounds, self._nodes = self._rounds + len(trace), self._nodes + tender.nodes

    def add(
        self, outcome: Outcome, slots: Slots, prefix: str, places: Places, private: Private | None
    ) -> None:
        """An auction that cleared. With a `prefix` it is a day ahead, and settles later."""
        tender, products, count = outcome.commitment, outcome.products, len(slots)
        assert tender
        self._units.update(tender.units.tolist())
        self._gap = max(self._gap, tender.gap or 0.0)
        self._hull_gap = max(self._hull_gap, tender.hull_gap or 0.0)
        names: dict[str, Sequence[object]] = {"agent": [self._agents[row] for row in tender.units]}
        on = {"on": tender.on.reshape(-1, count)}
        self._tables.by_slot(f"{prefix}commitment", places, names, on)
        if prefix or not self._has_day_ahead:  # Real time has only marginal prices.
            self._add_prices(outcome, tender, slots, places)
        if private is None:
            return
        self._outages.add(slots, outcome.path, private.outages)
        payment, utility = np.zeros((2, 2, len(self._agents)))
        if not prefix:
            payment += Awards.of_outcome(outcome, self._header.buses).payments(slots.weight)
            utility += private.utility @ slots.probability
        if not prefix and private.emissions is not None and (emissions := self._header.emissions):
            rates = [emissions.price or 0.0] * 2
            if products and products.allowance_price is not None:
                rates = [products.allowance_price, tender.other_allowance_price or 0.0]
            payment -= np.outer(rates, private.emissions @ slots.weight)
        regret = np.array([private.regret, private.other_regret])
        self.accounts.add(outcome.path, tender.units, payment, utility, regret)
        self._dispatch_regret += float(private.dispatch_regret.sum())

    def _add_prices(
        self, outcome: Outcome, tender: CommitmentOutcome, slots: Slots, places: Places
    ) -> None:
        other = tender.other_prices.reshape(-1, len(slots))
        prices = np.array([outcome.all_prices[: len(other)], other])
        energy, reserves = np.split(prices, [len(self._buses)], axis=1)
        buses = [self._buses[bus] for bus in self._priced]
        self._write_prices("rule_prices", places, {"bus": buses}, energy[:, self._priced])
        self._hours += float(slots.weight.sum())
        self._price_hours += energy[:, self._header.buses].mean(axis=1) @ slots.weight
        if listed := self._header.reserves:
            names = [safe(each.name) for each in listed]
            self._write_prices("rule_reserve_prices", places, {"reserve": names}, reserves)

    def _write_prices(
        self, table: str, places: Places, labels: dict[str, Sequence[object]], prices: Floats
    ) -> None:
        columns = {r.replace("-", "_"): prices[k] for r, k in zip(RULES, self._order, strict=True)}
        self._tables.by_slot(table, places, labels, columns)

    def settle(self, totals: dict[str, Floats], paths: int, known: Sequence[bool]) -> None:
        """Write both rules' accounts for agents whose ledgers are `known`, and add the uplift."""
        self._means = means = self.accounts.means(paths)
        totals |= self.accounts.outage_buy_back(paths)
        totals["uplift"] = means["uplift"][0]
        totals["surplus"] = totals["surplus"] + totals["uplift"]
        rows = (
            [self._agents[row], rule, *(float(values[k, agent]) for values in means.values())]
            for agent, row in enumerate(self._firsts)
            if known[agent]
            for rule, k in zip(RULES, self._order, strict=True)
        )
        self._tables.add("pricing", ["agent", "rule", *means], rows)

    def summary(
        self, welfare: float | None, turnover: float, paths: int, *, rolling: bool, known: bool
    ) -> dict[str, Any]:
        """A rolling run has no bound, and its gap is that of its worst window."""
        last, settings = self._last, self._header.settings
        entry: dict[str, Any] = {"bound": None, "gap": self._gap if self._hours else None}
        if last and not rolling and last.bound is not None:
            entry["bound"] = -last.bound + 0
            if welfare is not None:
                entry |= _against(entry["bound"], welfare, turnover, settings.tolerance)
        entry |= {
            "wanted_gap": settings.wanted_gap,
            "pricing": self._pricing,
            "units": len(self._units),
            "rounds": self._rounds,
            "nodes": self._nodes,
            "found": bool(last and last.cost is not None),
        }
        entry |= self._outages.summary(paths)
        if last and not rolling and last.hull_bound is not None:
            entry["hull_bound"] = -last.hull_bound + 0
        if not self._hours:
            return entry
        rules = {
            rule: {"price_mean": float(self._price_hours[k]) / self._hours}
            | {
                key: float(self._means[key][k].sum()) if known else None
                for key in ("uplift", "regret")
            }
            for rule, k in zip(RULES, self._order, strict=True)
        }
        regret = self._dispatch_regret / paths if known else None
        return entry | {"hull_gap": self._hull_gap, "dispatch_regret": regret, "rules": rules}
