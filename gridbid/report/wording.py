"""A summary in words, for the terminal and the report."""

import re
from collections.abc import Sequence
from itertools import dropwhile, takewhile
from typing import Any, NamedTuple

from gridbid.results.summary import AnySummary, Summary
from gridbid.results.summary_entries import Shortfall, Violations
from iso_server.stages import MODES
from protocol.errors import listing

Row = dict[str, Any]  # Of comparison.csv, whose columns depend on what was swept.
# The columns of a study that come first. Those after the welfare are of homes on a feeder.
_LEADING = (
    "status",
    "welfare",
    "mean_bill",
    "lowest_voltage",
    "overload_periods",
    "low_voltage_periods",
)
CASE = "case"  # In a study, the key of a listed case's own name.
MAX_PLACES = 8
# Where all prices are zero, nothing larger shows that these are rounding.
LEAST_AMOUNT, LEAST_RATE = 1e-9, 1e-12
_OF_A_DEMAND_CURVE = re.compile(r"\.(elasticity|reference_price|demand_curve)(\.|$)")


class StageWords(NamedTuple):
    """The words that depend on which stages a run has."""

    prices: str = "Prices"
    mean_price: str = "Mean price"
    rent: str = "The rent is that of this period."
    rule_applies: str = ""  # Where the pricing rule sets prices.
    infeasible: str = ""  # Which auction had no feasible dispatch.


def _zonal_words(summary: Summary) -> StageWords:
    failed = "This is redispatch, which cannot move an agent that has redispatch = false."
    if summary.failed_auction and (stage := summary.failed_auction.stage):
        failed = f"This is the {stage} auction, where the limits between zones may be too tight."
        if summary.redispatch and summary.redispatch.design == "flow-based":
            failed = f"This is the base case of the {stage} auction, on the whole grid."
    rent = "The rent is at the nodal prices of redispatch, so the ISO does not collect it."
    ahead = " a day ahead" * bool(summary.two_settlement)
    return StageWords("Nodal prices of redispatch", "Mean zonal price", rent, ahead, failed)


def stage_words(summary: Summary) -> StageWords:
    if summary.redispatch:
        return _zonal_words(summary)
    if not summary.two_settlement:
        return StageWords()
    failed = (
        "This is the day-ahead auction, on forecasts."
        if summary.failed_auction and summary.failed_auction.stage
        else "This is real time, where only quick units may start. "
        "Reserves would leave more room for forecast errors."
    )
    rent = "The rent is that of this period, in both settlements."
    return StageWords("Real-time prices", "Real-time price", rent, " a day ahead", failed)


def number(value: float) -> str:
    return f"{value:,.2f}" if 1e3 <= abs(value) < 1e15 else f"{value:.6g}"


def cell(value: object, decimals: int | None = None) -> str:
    if decimals is not None and type(value) is float:
        return f"{value:z,.{decimals}f}"
    if type(value) is int:
        return f"{value:,}"
    return "" if value is None else number(value) if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share(value: float) -> str:
    return f"{100 * round(value, 9):.3g}%"


def money(value: float, summary: AnySummary) -> str:
    return f"{number(value)} {summary.market.currency or ''}".strip()


def power(value: float, summary: Summary, digits: int = 6) -> str:
    return f"{value:.{digits}g} {summary.market.power_unit or ''}".strip()


def apparent_power(value: float, summary: Summary, digits: int = 6) -> str:
    return power(value, summary, digits).replace("W", "VA")


def power_hours(value: float, summary: Summary) -> str:
    unit = summary.market.power_unit
    return f"{value:.6g} {unit}h" if unit else f"{value:.6g} in power times hours"


def _shortfall(entry: Shortfall, summary: Summary) -> str:
    if entry.branch is not None and entry.outage is None:
        return f"the branch {entry.branch!r} is {power(entry.short, summary)} past its limit"
    if entry.period is None:
        last = summary.market.periods - 1
        return f"emissions over periods 0 to {last} are at least {entry.short:.6g} above the cap"
    place = f"period {entry.period}"
    place += f" (node {entry.node}, {entry.state})" * (entry.state is not None)
    place += f" at bus {entry.bus}" * (entry.bus is not None)
    if entry.outage is not None:
        return (
            f"in {place}, the outage of {entry.outage!r} would put {entry.branch!r} "
            f"{power(entry.short, summary)} past its emergency limit"
        )
    way = "short" if entry.short > 0 else "in surplus"
    way += f" of the reserve {entry.product!r}" * (entry.product is not None)
    return f"{place} is {power(abs(entry.short), summary)} {way}"


def _periods(periods: list[int]) -> str:
    """With runs of them as ranges."""
    starts = [k for k in periods if k - 1 not in periods]
    ends = [k for k in periods if k + 1 not in periods]
    runs = [f"{a} to {b}" if b > a else str(a) for a, b in zip(starts, ends, strict=True)]
    more = " and more" * (len(runs) > MAX_PLACES)
    return f"period{'s' * (len(periods) > 1)} {', '.join(runs[:MAX_PLACES])}{more}"


def _ac_limits(summary: Summary) -> str:
    by_limit: dict[tuple[str | None, ...], list[Shortfall]] = {}
    for entry in (entry for entry in summary.shortfalls if entry.limit):
        by_limit.setdefault((entry.limit, entry.bus, entry.branch), []).append(entry)
    places = []
    for (kind, bus, branch), entries in by_limit.items():
        most, periods = entries[0].short, sorted({entry.period or 0 for entry in entries})
        if branch is None:
            way = "low" if kind == "low_voltage" else "high"
            what, amount = f"the voltage at bus {bus} is too {way}", f"{most:.2g} per unit"
        else:
            what, amount = f"the branch {branch!r} is overloaded", apparent_power(most, summary, 3)
        up_to = "up to " * (len(periods) > 1)
        places.append(f"{what} in {_periods(periods)}, by {up_to}about {amount}")
    return "; ".join(places[:MAX_PLACES]) + ", and more" * (len(places) > MAX_PLACES)


def violation(found: Violations, summary: Summary) -> str:
    worst, periods = found.worst, counted(found.periods, "period")
    if found.kind == "overload":
        count = f"{found.elements:,} branch{'es are' if found.elements > 1 else ' is'}"
        rated = apparent_power if summary.voltage else power
        flow, limit = (rated(value, summary, 4) for value in (worst.value, worst.limit or 0))
        return (
            f"{count} overloaded, in {periods}. The worst is {worst.name!r} in period "
            f"{worst.period}, with {flow} against a limit of {limit}."
        )
    way = "low" if found.kind == "low_voltage" else "high"
    return (
        f"the voltage is too {way} at {found.elements:,} bus{'es' * (found.elements > 1)}, in "
        f"{periods}. The worst is bus {worst.name} in period {worst.period}, with "
        f"{worst.value:.4f} per unit against a limit of {worst.limit:g}."
    )


def outcome(summary: Summary) -> str:
    """What happened, in one sentence."""
    status, rounds = summary.status, counted(summary.rounds, "round")
    if status == "cleared":
        auctions, agents = summary.auctions or 1, counted(summary.agents, "agent")
        over = f" over {counted(auctions, 'auction')}" if auctions > 1 else ""
        lost = [entry.agent for entry in summary.lost_agents]
        without = f" WITHOUT {listing(lost)}, lost on the way," if lost else ""
        sentence = f"The market of {agents} cleared{without} in {rounds}{over}"
        if gates := summary.live:
            ended = "was stopped after" if gates.stopped else "settled"
            sentence = f"The live market of {agents} {ended} {counted(gates.periods, 'period')}"
        if summary.welfare is None:
            return f"{sentence}."
        return f"{sentence}, with {_welfare_name(summary)} of {money(summary.welfare, summary)}."
    if status == "infeasible" and not summary.shortfalls:
        return "The market cannot balance: the bids prove that no commitment of its units does."
    if status == "infeasible" and summary.shortfalls[0].limit:
        return f"No dispatch keeps the grid within its limits: {_ac_limits(summary)}."
    if status == "infeasible":
        insecure = [entry for entry in summary.shortfalls if entry.outage is not None]
        places = [_shortfall(entry, summary) for entry in insecure or summary.shortfalls]
        more = ", and more" if len(places) > MAX_PLACES else ""
        verdict = "No dispatch is secure" if insecure else "The market cannot balance at any price"
        return f"{verdict}: {'; '.join(places[:MAX_PLACES])}{more}."
    if status != "not_cleared":
        return f"The run was interrupted: {summary.reason or 'the ISO stopped'}."
    if summary.reason:
        return f"The market did NOT clear: {summary.reason}."
    if summary.commitment and not summary.commitment.found:
        return f"The market did NOT clear: {rounds} found no commitment that balances it."
    left = power(summary.max_imbalance or 0.0, summary, 3)
    return f"The market did NOT clear: it stopped with an imbalance of {left}."


def _welfare_name(summary: Summary) -> str:
    if summary.kind_of_mode.stationary:
        return "a relaxed welfare per period"
    if summary.kind_of_mode.replays:
        return "an expected welfare"
    return "a mean welfare" if summary.paths and summary.paths.count > 1 else "a welfare"


def _labels(rows: Sequence[Row]) -> list[str]:
    """The keys that set a study's runs apart, or all of them if none does."""
    labels = list(takewhile(lambda key: key != "status", rows[0]))
    return [key for key in labels if len({str(row.get(key)) for row in rows}) > 1] or labels


def run_names(rows: Sequence[Row]) -> list[str]:
    labels = _labels(rows)
    if len(rows) > 1 and len({row.get(CASE) for row in rows}) == len(rows):
        labels = [CASE]  # Its own name says enough.
    return [", ".join(f"{key} = {row.get(key)!s:.60}" for key in labels) for row in rows]


def run_name(row: Row) -> str:
    """A study's run, by all of its values."""
    return run_names([row])[0]


def shown_runs(rows: list[Row]) -> list[Row]:
    """A comparison's rows for a reader: no empty column, no rounding noise, and reserves last."""
    labels, figures = _labels(rows), list(dropwhile(lambda key: key != "status", rows[0]))
    figures.sort(key=lambda key: (key.startswith("reserve_price_"), key not in _LEADING))
    keys = labels + [key for key in figures if any(row[key] is not None for row in rows)]

    def shown(row: Row, key: str) -> Any:
        value, price = row[key], max(1e-5 * abs(row["price_mean"] or 0), LEAST_RATE)
        if key in labels or not isinstance(value, float):
            return value
        noise = price**2 if key == "price_variance" else price if "price" in key else LEAST_AMOUNT
        return 0.0 if abs(value) < noise else value

    return [{key: shown(row, key) for key in keys} for row in rows]


def comparison_notes(rows: list[Row]) -> list[str]:
    notes = []
    differs = any(row["path_welfare"] not in (None, row["welfare"]) for row in rows)
    if differs and "market.seed" not in rows[0]:
        notes.append(
            "Compare path_welfare, where a run has one: it is the mean on simulated paths, whose "
            "draws all runs share."
        )
    open_by = max((row.get("commitment_gap") or 0) * abs(row["welfare"] or 0) for row in rows)
    if len(rows) > 1 and open_by > 1e-5 * max(abs(row["welfare"] or 0) for row in rows):
        notes.append(
            f"Units are committed only to within a gap, which is worth up to {number(open_by)} "
            "here. A smaller change in welfare proves nothing. Prices, uplift and each agent's "
            "surplus can move by far more than that. Lower --gap to see what stays."
        )
    if "market.pricing" in rows[0] and "day_ahead_price_mean" in rows[0]:
        notes.append(
            "The pricing rule sets day-ahead prices, for energy and reserves. The columns "
            "price_mean and reserve_price are real time's, which it leaves as they are."
        )
    if "redispatch_cost" in rows[0]:
        notes.append(
            "In a zonal design, the prices and the congestion rent are those of the zonal auction. "
            "The ISO pays for redispatch, so no agent's surplus bears that cost."
        )
    curves = [key for key in rows[0] if _OF_A_DEMAND_CURVE.search(key)]
    if any(row[key] != rows[0][key] for key in curves for row in rows):
        notes.append(
            "A different demand curve values the same energy differently. So welfare, and that "
            "load's own surplus, do not compare across these runs. Prices and other agents do."
        )
    if any("mode" in row and MODES[row["mode"]].stationary for row in rows):
        notes.append(
            "free-storage ignores how the market starts and ends, so it bounds the other modes "
            "only over many periods. Its welfare here is its long-run rate times the periods."
        )
    return notes
