"""The tables and the summary's figures of a market with on/off units."""

import numpy as np

from gridbid.results.outages import OutageTable
from gridbid.results.run import ClearedAuction, Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import Certificate, CommitmentTotals, RuleTotals
from gridbid.results.tables import Labels, safe
from iso_server.records import NO_COST, CommitmentOutcome, Outcome
from protocol.arrays import Floats

UNIT_TABLES = ("outages", "pricing", "rule_prices", "rule_reserve_prices", "tender")
RULES = ("marginal", "convex-hull")


def _bound_and_gap(bound: float, welfare: float, summary: Summary) -> tuple[float, float]:
    """The tolerated imbalance may lift welfare just above its bound. More gives a negative gap."""
    slack = max(1e-5, 10 * summary.tolerance) * max(abs(welfare), summary.turnover, 1e-9)
    bound = welfare if 0 < welfare - bound <= slack else bound
    return bound, (bound - welfare) / max(abs(welfare), 1e-6 * summary.turnover, 1e-9)


class CommitmentResults:
    def __init__(self, run: Run) -> None:
        self._run, self._outages = run, OutageTable(run.tables, run.agents, run.firsts)
        # Each rule's row in arrays by pricing rule, where the one that is paid comes first.
        self._rules = {rule: int(rule != run.header.settings.paid_rule) for rule in RULES}
        self._last: CommitmentOutcome | None = None
        self._rounds = self._nodes = 0
        self._gap = self._hull_gap = self._dispatch_regret = self._hours = 0.0
        self._price_hours = np.zeros(2)
        self._local_bound = False
        self._units: set[int] = set()

    def add_search(self, step: int, outcome: Outcome) -> None:
        if not ((search := outcome.commitment) and len(search.trace)):
            return
        trace = search.trace.reshape(-1, 2).tolist()
        rows = (
            [step, number, *(f"{-cost + 0:.10g}" if abs(cost) < NO_COST else "" for cost in row)]
            for number, row in enumerate(trace, 1)
        )
        self._run.tables.add("tender", ["auction", "round", "welfare", "bound"], rows)
        self._last = search
        self._local_bound |= bool(search.local_bound)
        self._rounds, self._nodes = self._rounds + len(trace), self._nodes + search.nodes

    def add(self, auction: ClearedAuction, *, two_rules: bool) -> None:
        """Real time does not have `two_rules`, since its prices are always marginal."""
        run, search, slots = self._run, auction.outcome.commitment, auction.slots
        assert search
        self._units.update(search.units.tolist())
        self._gap = max(self._gap, search.gap or 0.0)
        self._hull_gap = max(self._hull_gap, search.hull_gap or 0.0)
        names = [run.agents[row] for row in search.units]
        auction.write("commitment", {"agent": names}, on=search.on.reshape(-1, len(slots)))
        self._outages.add(slots, auction.outcome.path, auction.private.outages)
        self._dispatch_regret += float(auction.private.dispatch_regret.sum())
        if not two_rules:
            return

        def write(table: str, labels: Labels, prices: Floats) -> None:
            columns = {rule.replace("-", "_"): prices[k] for rule, k in self._rules.items()}
            run.tables.by_slot(table, auction.places, labels, **columns)

        write("rule_prices", {"bus": run.priced_buses}, auction.prices[:, run.priced])
        if names := [safe(reserve.name) for reserve in run.reserves]:
            write("rule_reserve_prices", {"reserve": names}, auction.awards.reserve_prices)
        self._hours += float(slots.weight.sum())
        self._price_hours += auction.awards.prices.mean(axis=1) @ slots.weight

    def finish(self, summary: Summary, by_rule: dict[str, Floats]) -> None:
        """A rolling run has no bound, and its gap is that of its worst window."""
        run, last, settings = self._run, self._last, self._run.header.settings
        if run.ledgers.given:
            rows = (
                [run.agents[row], rule, *(float(values[k, agent]) for values in by_rule.values())]
                for agent, row in enumerate(run.firsts)
                if run.ledgers.knows(row)
                for rule, k in self._rules.items()
            )
            run.tables.add("pricing", ["agent", "rule", *by_rule], rows)
        summary.commitment = entry = CommitmentTotals(
            bound=None,
            gap=self._gap if self._hours else None,
            wanted_gap=settings.wanted_gap,
            pricing=settings.paid_rule,
            units=len(self._units),
            rounds=self._rounds,
            nodes=self._nodes,
            found=bool(last and last.cost is not None),
        )
        if not (summary.status == "cleared" or entry.found or summary.max_imbalance):
            summary.max_imbalance = None
            summary.certificate = Certificate(regret=None, imbalance=None, price_gap=None)
        if last and not run.mode.rolling and last.bound is not None:
            entry.bound = -last.bound + 0
            if (reached := summary.objective) is not None:
                entry.bound, entry.gap = _bound_and_gap(entry.bound, reached, summary)
        if last and not run.mode.rolling and last.hull_bound is not None:
            entry.hull_bound = -last.hull_bound + 0
        if self._local_bound:
            entry.local_bound = True
        if hours := self._outages.hours(run.paths):
            entry.outage_hours = hours
        if self._hours:
            entry.hull_gap = self._hull_gap
            entry.dispatch_regret = self._dispatch_regret / run.paths if run.known else None
            entry.rules = {
                rule: RuleTotals(
                    price_mean=self._price_hours[k] / self._hours,
                    uplift=by_rule["uplift"][k].sum() if run.known else None,
                    regret=by_rule["regret"][k].sum() if run.known else None,
                )
                for rule, k in self._rules.items()
            }
