"""A summary in words, for the terminal and the report."""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, takewhile
from typing import TYPE_CHECKING, Any

from protocol.errors import listing

if TYPE_CHECKING:
    from gridbid.scenario.document import BuiltScenario
    from iso_server.config import IsoConfig
    from iso_server.modes import Mode

Summary = dict[str, Any]
MAX_PLACES = 8
# Where all prices are zero, nothing larger shows that these are rounding.
LEAST_AMOUNT, LEAST_RATE = 1e-9, 1e-12
CTRL_C = "stopped by the user"
_OF_A_DEMAND_CURVE = re.compile(r"\.(elasticity|reference_price|demand_curve)(\.|$)")


def unfinished(run: "BuiltScenario | IsoConfig") -> Summary:
    """What a reader finds if the process that would write the summary is killed."""
    return {
        "status": "interrupted",
        "mode": run.settings.mode,
        "method": run.settings.method,
        "agents": len(run.roster if hasattr(run, "roster") else run.agents),
        "rounds": 0,
        "max_imbalance": None,
        "welfare": None,
        "market": run.market.model_dump(exclude={"uncertainty"}),
        "reason": "the run has not finished",
    }


def mode_in(summary: Summary) -> "Mode":
    from iso_server.modes import MODES  # The command line starts faster without it.

    return MODES[summary["mode"]]


def number(value: float) -> str:
    return f"{value:,.2f}" if 1e3 <= abs(value) < 1e15 else f"{value:.6g}"


class Fixed(float):
    """A number that is shown with so many decimals."""

    text: str

    def __new__(cls, value: float, decimals: int) -> "Fixed":
        self = super().__new__(cls, value)
        self.text = f"{value:z,.{decimals}f}"
        return self


def cell(value: object) -> str:
    if isinstance(value, Fixed):
        return value.text
    if type(value) is int:
        return f"{value:,}"
    return "" if value is None else number(value) if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_unit(value: str, summary: Summary, unit: str) -> str:
    return f"{value} {summary.get('market', {}).get(unit) or ''}".strip()


def money(value: float, summary: Summary) -> str:
    return with_unit(number(value), summary, "currency")


def power(value: float, summary: Summary, digits: int = 6) -> str:
    return with_unit(f"{value:.{digits}g}", summary, "power_unit")


def power_hours(value: float, summary: Summary) -> str:
    unit = summary["market"].get("power_unit")
    return f"{value:.6g} {unit}h" if unit else f"{value:.6g} in power times hours"


def _shortfall(entry: Summary, summary: Summary) -> str:
    if "branch" in entry:
        return f"the branch {entry['branch']!r} is {power(entry['short'], summary)} past its limit"
    if entry["period"] is None:
        last = summary["market"]["periods"] - 1
        return f"emissions over periods 0 to {last} are at least {entry['short']:.6g} above the cap"
    place = f"period {entry['period']}"
    if entry["state"] is not None:
        place += f" (node {entry['node']}, {entry['state']})"
    if entry["bus"] is not None:
        place += f" at bus {entry['bus']}"
    way = "short" if entry["short"] > 0 else "in surplus"
    way += f" of the reserve {entry['product']!r}" if "product" in entry else ""
    return f"{place} is {power(abs(entry['short']), summary)} {way}"


def outcome(summary: Summary) -> str:
    """What happened, in one sentence."""
    status, rounds = summary["status"], counted(summary["rounds"], "round")
    if status == "cleared":
        auctions = summary.get("auctions", 1)
        over = f" over {counted(auctions, 'auction')}" if auctions > 1 else ""
        lost = [entry["agent"] for entry in summary.get("lost_agents", [])]
        without = f" WITHOUT {listing(lost)}, lost on the way," if lost else ""
        agents = counted(summary["agents"], "agent")
        sentence = f"The market of {agents} cleared{without} in {rounds}{over}"
        if summary["welfare"] is None:
            return f"{sentence}."
        return f"{sentence}, with {_welfare_name(summary)} of {money(summary['welfare'], summary)}."
    if status == "infeasible" and not summary["shortfalls"]:
        return "The market cannot balance: the bids prove that no commitment of its units does."
    if status == "infeasible":
        places = [_shortfall(entry, summary) for entry in summary["shortfalls"]]
        more = ", and more" if len(places) > MAX_PLACES else ""
        return f"The market cannot balance at any price: {'; '.join(places[:MAX_PLACES])}{more}."
    if status == "not_cleared" and "reason" in summary:
        return f"The market did NOT clear: {summary['reason']}."
    if status == "not_cleared" and _no_commitment(summary):
        return f"The market did NOT clear: {rounds} found no commitment that balances it."
    if status == "not_cleared":
        left = power(summary["max_imbalance"], summary, 3)
        return f"The market did NOT clear: it stopped with an imbalance of {left}."
    return f"The run was interrupted: {summary.get('reason', 'the ISO stopped')}."


def failed(summary: Summary) -> bool:
    return summary["status"] != "cleared" or summary.get("central", {}).get("agrees") is False


def _no_commitment(summary: Summary) -> bool:
    return "commitment" in summary and not summary["commitment"]["found"]


def _welfare_name(summary: Summary) -> str:
    if mode_in(summary).stationary:
        return "a relaxed welfare per period"
    if mode_in(summary).replays:
        return "an expected welfare"
    return "a mean welfare" if summary.get("paths", {}).get("count", 0) > 1 else "a welfare"


def advice(summary: Summary) -> list[str]:
    """What to make of the outcome, and what to do next."""
    status, lines = summary["status"], []
    if status == "infeasible" and not summary["shortfalls"]:
        lines.append(
            "Units that are off or at their min_power may leave no way to meet demand exactly. "
            "Add flexibility, shorten minimum times, or give loads a `value`."
        )
    elif status == "infeasible" and "branch" in (first := summary["shortfalls"][0]):
        lines.append(
            "No dispatch at all keeps the grid within its limits, and this is the least overload. "
            "Check the phase shifts, and the limits of the branches in their loops."
        )
    elif status == "infeasible" and "product" in first:
        lines.append(
            "Energy can balance, but no dispatch emits less. Raise the cap, or add cleaner supply."
            if first["period"] is None
            else "Energy can balance, and these are the least shortages of hard reserve that any "
            "dispatch leaves. Let more agents offer it, lower its requirement, or give it a "
            "`shortage_cost`."
        )
    elif status == "infeasible":
        lines.append(
            "These amounts are the least that any dispatch leaves; with ramps, "
            "storage or a network "
            "they may fall elsewhere too. Add supply or flexibility, or give loads a `value`."
        )
        if "two_settlement" in summary:
            lines.append(
                "This is the day-ahead auction, on forecasts."
                if "stage" in summary["failed_auction"]
                else "This is real time, where only quick units may start. "
                "Reserves would leave more room for forecast errors."
            )
        elif "lookahead" in summary and summary.get("committed_periods"):
            lines.append(
                "Earlier windows did not see this coming; a longer --lookahead may cure it."
            )
    if (
        status == "infeasible"
        and summary["shortfalls"]
        and "commitment" in summary
        and "branch" not in first
    ):
        lines.append("Those amounts hold even if units could be partly on, so may be too small.")
    if status == "not_cleared" and "reason" not in summary and _no_commitment(summary):
        lines.append("One may still exist. Raise --max-rounds, or give loads a `value`.")
    elif status == "not_cleared" and "reason" not in summary:
        remedy = "Raise --max-rounds, or loosen --tolerance."
        if summary["method"] == "subgradient":
            remedy = (
                "Try another --step-size, or --method adaptive, which also clears linear costs."
            )
        lines.append(f"Its last prices, in unbalanced.csv, bind no one. {remedy}")
    if status != "cleared" and (kept := summary.get("committed_periods")):
        lines.append(f"The tables keep the {counted(kept, 'period')} already committed.")
    if status == "interrupted":
        lines.append("Add --resume to go on from there.")
    if status == "cleared" and mode_in(summary).stationary:
        lines.append(
            "The relaxation is an upper bound on the long-run welfare of any balanced "
            "mode. Devices "
            "with a state keep to a grid of states, which can only lower it, so a finer grid "
            "(state_points) may give a little more."
        )
    units = summary.get("commitment")
    if status == "cleared" and units:
        lines += _unit_advice(summary, units)
    if status == "cleared" and (
        regret := units["dispatch_regret"] if units else summary["certificate"]["regret"]
    ):
        mode = mode_in(summary)
        # In a rolling mode each window adds its own, so the sum says little about any one.
        allowed = (
            100 * summary["tolerance"] * max(summary["turnover"], abs(summary["welfare"] or 0))
        )
        if not (mode.rolling or mode.stationary) and regret > max(allowed, 1e-6):
            lines.append(
                "WARNING: the agents' regret is large, "
                f"so the welfare may be up to {money(regret, summary)} "
                "below the optimum. Tighten --tolerance, or compare with --check."
            )
    for reserve in summary.get("reserves", []) if status == "cleared" else ():
        if short := reserve["shortage"]:
            lines.append(
                f"The reserve {reserve['name']!r} falls short by {power_hours(short, summary)}. "
                "reserve_prices.csv says when."
            )
    lines += _price_advice(summary)
    if missing := summary.get("missing_ledgers"):
        lines.append(f"Welfare is unknown without the ledgers of {listing(missing)}.")
    if (central := summary.get("central", {})).get("agrees") is False and central[
        "welfare"
    ] is None:
        lines.append(
            "WARNING: the central solve found no optimum, so --check could not confirm this result."
        )
    elif "bound" in central and "agrees" not in central and status == "cleared":
        lines.append(f"WARNING: --check could not confirm this result: {central['status']}.")
    elif central.get("agrees") is False:
        lines.append("WARNING: this result disagrees with the central solve. Do not rely on it.")
    return lines


def _unit_advice(summary: Summary, units: Summary) -> Iterator[str]:
    slack = 10 * summary["tolerance"]
    if units["gap"] < 0:
        yield (
            "WARNING: the welfare is above its bound, so some agent's block bids were not its best "
            "schedules. No gap is proved; compare with --check."
        )
    if units["gap"] > units["wanted_gap"] + slack:
        where = " in the worst window" * mode_in(summary).rolling
        yield (
            f"WARNING: the gap proved{where} is {share(units['gap'])}, not the "
            f"{share(units['wanted_gap'])} asked for. The schedule balances, but a better one may "
            "exist. Raise --max-rounds, or --gap."
        )
    if units["gap"] > slack:
        yield "Another schedule within the gap may have very different prices and uplift."
    if units["pricing"] == "convex-hull" and units["hull_gap"] > slack:
        yield (
            f"WARNING: the convex-hull prices are rough. Their bound may be "
            f"{share(units['hull_gap'])} from the best."
        )


def share(value: float) -> str:
    return f"{100 * round(value, 9):.3g}%"


def _price_advice(summary: Summary) -> Iterator[str]:
    if loose := summary.get("price_not_unique"):
        yield _not_unique(loose, summary.get("price_not_unique_at"))
    if idle := summary.get("buses_without_trade"):
        yield (
            f"Nothing measurable is traded at {_buses(idle)}. A price there says little, so the "
            "mean price shown leaves it out."
        )
    probe = summary.get("probe")
    if probe and probe["left_out"]:
        yield (
            f"WARNING: --probe leaves out {listing(probe['left_out'])}. It measures only "
            "consumers, which buy in some period at the cleared prices and sell in none. To "
            "measure a load that shares an agent with generation or storage, give it its own agent."
        )
    if probe and not probe["consumers"]:
        yield (
            "WARNING: --probe found no consumer, so response.csv is empty, and the zeros in "
            "cross_response.csv measure nothing."
        )


def _buses(names: list[str]) -> str:
    return f"the bus{'es' * (len(names) > 1)} {listing(names)}"


def _not_unique(entry: Summary, at: Summary | None) -> str:
    shown, count = entry["periods"][:MAX_PLACES], entry["count"]
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    where = f"period{'s' * (count > 1)} {', '.join(map(str, shown))}{more}"
    given = "one of many, and payments depend on which"
    if entry["nearest_zero"]:
        given = "the one nearest zero: the marginal offer, the value of lost load, or zero itself"
    prices = [f" at {_buses(at['buses'])}"] if at and at["buses"] else []
    if at and at["products"]:
        prices = (prices or [" of energy"] * at["energy"]) + [f" of {listing(at['products'])}"]
    which = " or".join(prices)
    return f"The price{which} in {where} is not unique, as no one is at the margin. It is {given}."


def _labels(rows: Sequence[Summary]) -> list[str]:
    """The keys that set a study's runs apart, or all of them if none does."""
    labels = list(takewhile(lambda key: key != "status", rows[0]))
    return [key for key in labels if len({str(row.get(key)) for row in rows}) > 1] or labels


def run_names(rows: Sequence[Summary]) -> list[str]:
    labels = _labels(rows)
    return [", ".join(f"{key} = {row.get(key)!s:.60}" for key in labels) for row in rows]


def run_name(row: Summary) -> str:
    """A study's run, by all of its values."""
    return run_names([row])[0]


def shown_runs(rows: list[Summary]) -> list[Summary]:
    """A comparison's rows for a reader: no empty column, no rounding noise, and reserves last."""
    labels, figures = _labels(rows), list(dropwhile(lambda key: key != "status", rows[0]))
    figures.sort(key=lambda key: key.startswith("reserve_price_"))
    keys = labels + [key for key in figures if any(row[key] is not None for row in rows)]

    def shown(row: Summary, key: str) -> Any:
        value, price = row[key], max(1e-5 * abs(row["price_mean"] or 0), LEAST_RATE)
        if key in labels or not isinstance(value, float):
            return value
        noise = price**2 if key == "price_variance" else price if "price" in key else LEAST_AMOUNT
        return 0.0 if abs(value) < noise else value

    return [{key: shown(row, key) for key in keys} for row in rows]


def comparison_notes(rows: list[Summary]) -> list[str]:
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
    curves = [key for key in rows[0] if _OF_A_DEMAND_CURVE.search(key)]
    if any(row[key] != rows[0][key] for key in curves for row in rows):
        notes.append(
            "Another demand curve puts another worth on the same energy. So welfare, and that "
            "load's own surplus, do not compare across these runs. Prices and other agents do."
        )
    if any("mode" in row and mode_in(row).stationary for row in rows):
        notes.append(
            "free-storage ignores how the market starts and ends, so it bounds the other modes "
            "only over many periods. Its welfare here is its long-run rate times the periods."
        )
    return notes
