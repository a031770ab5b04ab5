"""What a run's outcome means, and what to do next. It also goes into the summary's `notes`."""

from collections.abc import Iterable, Iterator

from gridbid.report.control_advice import control_notes, control_warnings
from gridbid.report.wording import (
    MAX_PLACES,
    counted,
    money,
    power_hours,
    share,
    stage_words,
    violation,
)
from gridbid.results import comfort
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import CommitmentTotals, GateTotals, TiedPeriods, TiedPrices
from iso_server.config import DEFAULT_GAP
from protocol.errors import listing


class Alert(str):
    """Advice that casts doubt on the result. The terminal shows it in red."""


def advice(summary: Summary) -> Iterator[str]:
    cleared, central = summary.status == "cleared", summary.central
    yield from _cleared(summary) if cleared else _failed(summary)
    yield from map(Alert, control_warnings(summary))
    yield from control_notes(summary)
    if gates := summary.live:
        yield from _gates(gates)
    for broken in summary.violations:
        yield Alert(
            f"WARNING: the market ignored the grid's limits, and {violation(broken, summary)}"
        )
    if ties := summary.price_not_unique:
        yield _not_unique(ties, summary.price_not_unique_at)
    if idle := summary.buses_without_trade:
        yield (
            f"Nothing measurable is traded at {_buses(idle)}. A price there says little, so the "
            "mean price shown leaves it out."
        )
    if (probe := summary.probe) and probe.left_out:
        yield Alert(
            f"WARNING: --probe leaves out {listing(probe.left_out)}. It measures only "
            "consumers, which buy in some period at the cleared prices and sell in none. To "
            "measure a load that shares an agent with generation or storage, give it its own agent."
        )
    if probe and not probe.consumers:
        yield Alert(
            "WARNING: --probe found no consumer, so response.csv is empty, and the zeros in "
            "cross_response.csv measure nothing."
        )
    if (rooms := summary.comfort) and rooms.rooms_outside:
        yield Alert(comfort.warning(rooms))
    if missing := summary.missing_ledgers:
        whole = "whole " * bool(summary.live)
        yield f"Welfare is unknown without the {whole}ledgers of {listing(missing)}."
    if central and summary.disagrees and central.welfare is None:
        yield Alert(
            "WARNING: the central solve found no optimum, so --check could not confirm this result."
        )
    elif summary.disagrees:
        yield Alert("WARNING: this result disagrees with the central solve. Do not rely on it.")
    elif central and central.burns_power and summary.voltage:
        yield Alert(
            "WARNING: --check gives only an upper bound, so this dispatch is proved to be no more "
            "than a local optimum. The check relaxes the AC equations, which is not exact on a "
            "meshed grid, at a negative price, or where a high voltage binds."
        )
    elif central and central.burns_power:
        yield Alert(
            "WARNING: --check gives only an upper bound. Its convex model of losses disposes of "
            "power that no line would lose, as it does where a price is negative."
        )
    elif cleared and summary.commitment and central and central.agrees is None:
        yield Alert(f"WARNING: --check could not confirm this result: {central.status}.")


def _gates(gates: GateTotals) -> Iterator[str]:
    if gates.best_round:
        yield Alert(
            f"WARNING: {counted(gates.best_round, 'auction')} closed before converging. The best "
            "round was balanced and awarded, so those prices are rough. gates.csv says how rough. "
            "Raise auction_seconds, or loosen the tolerance."
        )
    if gates.kept_plans:
        yield Alert(
            f"WARNING: {counted(gates.kept_plans, 'period')} kept the last plans and prices, "
            "because no round of bids was complete by the gate."
        )
    if gates.cut_to_balance:
        yield Alert(
            f"WARNING: in {counted(gates.cut_to_balance, 'period')} that did not converge, demand "
            "or supply was cut to make the awards balance."
        )
    if gates.unbalanced:
        yield Alert(
            f"WARNING: in {counted(gates.unbalanced, 'period')}, no awards could balance, even "
            "with everything cut. Check the least flows of the links."
        )
    if gates.missed_deadlines:
        yield "Members that missed a deadline kept their last plans. late.csv names them."


def with_notes(summary: Summary, notes: Iterable[str]) -> Summary:
    """A copy whose notes are these, followed by its advice."""
    return summary.model_copy(update={"notes": [*dict.fromkeys([*notes, *advice(summary)])]})


def other_notes(summary: Summary) -> list[str]:
    """Its notes without its advice, for a reader who is shown the advice anyway."""
    given = set(advice(summary))
    return [note for note in summary.notes if note not in given]


def _failed(summary: Summary) -> Iterator[str]:
    out_of_rounds = summary.status == "not_cleared" and not summary.reason
    if summary.status == "infeasible":
        yield from _infeasible(summary)
        if summary.losses:
            yield (
                "This proof takes the losses as linear near one dispatch, so it leaves out any "
                "dispatch that would balance only by losing more power in the lines."
            )
    elif out_of_rounds and summary.commitment and not summary.commitment.found:
        yield "A feasible commitment may exist. Raise --max-rounds, or give loads a `value`."
    elif out_of_rounds:
        yield "Its last prices, in unbalanced.csv, bind no one. " + (
            "Try another --step-size, or --method adaptive, which also clears linear costs."
            if summary.method == "subgradient"
            else "Raise --max-rounds, or loosen --tolerance."
        )
    if kept := summary.committed_periods:
        yield f"The tables keep the {counted(kept, 'period')} already committed."
    if summary.status == "interrupted":
        yield "Add --resume to go on from there."


def _infeasible(summary: Summary) -> Iterator[str]:
    if not summary.shortfalls:
        yield (
            "Units that are off or at their min_power may leave no way to meet demand exactly. "
            "Add flexibility, shorten minimum times, or give loads a `value`."
        )
        return
    if (first := summary.shortfalls[0]).limit:
        yield (
            "To keep these limits, power would have to be added or removed as unbalanced.csv "
            "shows. Connect less load, add flexibility, give loads a `value`, or widen the limits. "
            "To see every overload and voltage of this market, add --no-enforce-limits."
        )
        return
    if first.outage is not None:
        yield (
            "To avoid these overloads, power would have to be added or removed as unbalanced.csv "
            "shows. Give loads a `value`, raise an `emergency_limit`, or name fewer contingencies."
        )
        return
    if first.branch is not None:
        yield (
            "No dispatch at all keeps the grid within its limits, and this is the least overload. "
            "Check the phase shifts, and the limits of the branches in their loops."
        )
        return
    if first.product is not None:
        yield (
            "Energy can balance, but no dispatch emits less. Raise the cap, or add cleaner supply."
            if first.period is None
            else "Energy can balance, and these are the least shortages of hard reserve that any "
            "dispatch leaves. Let more agents offer it, lower its requirement, or give it a "
            "`shortage_cost`."
        )
    else:
        yield (
            "These amounts are the least that any dispatch leaves. With ramps, storage or a "
            "network, they could also fall in other periods or at other buses. Add supply or "
            "flexibility, or give loads a `value`."
        )
        if stage := stage_words(summary).infeasible:
            yield stage
        elif summary.lookahead and summary.committed_periods:
            yield "Earlier windows did not see this coming; a longer --lookahead may cure it."
    if summary.commitment:
        yield "These amounts assume that units can be partly on, so the true ones may be larger."


def _cleared(summary: Summary) -> Iterator[str]:
    mode, units = summary.kind_of_mode, summary.commitment
    if mode.stationary:
        yield (
            "The relaxation is an upper bound on the long-run welfare of any balanced mode. "
            "Devices with a state keep to a grid of states, which can only lower it, so a finer "
            "grid (state_points) may give a little more."
        )
    if units:
        yield from _commitment(summary, units)
    if (moved := summary.redispatch) and moved.cost < -10 * summary.tolerance * summary.turnover:
        yield (
            "Redispatch earns the ISO money. The limits between zones are tighter than the grid "
            "needs, so redispatch also makes the trades that they held back."
        )
    if summary.losses and summary.losses.negative_prices:
        yield (
            "Some prices are negative, and losing power pays there. The losses are the true ones, "
            "but the dispatch may be only a local optimum."
        )
    regret = (units.dispatch_regret if units else summary.certificate.regret) or 0.0
    regret -= summary.controllers.regret if summary.controllers else 0.0  # It has its own warning.
    if on_off := summary.on_off:
        regret -= on_off.lost_opportunity
        if (on_off.gap or 0.0) > DEFAULT_GAP:
            yield Alert(
                f"WARNING: the welfare may be up to {share(on_off.gap or 0.0)} below the optimum. "
                "Every on/off device can run its schedule, but better ones may exist. The bound is "
                "loose where there are few such devices, or where a limit binds."
            )
    allowed = 100 * summary.tolerance * max(summary.turnover, abs(summary.welfare or 0))
    # In a rolling mode each window adds its own regret, so the sum says little about any one.
    if not (mode.rolling or mode.stationary) and regret > max(allowed, 1e-6):
        yield Alert(
            "WARNING: the agents' regret is large, so the welfare may be up to "
            f"{money(regret, summary)} below the optimum. Tighten --tolerance, or compare with "
            "--check."
        )
    if (cut := summary.cut) and cut.demand:
        yield f"At the price cap, {power_hours(cut.demand, summary)} of demand is cut."
    if cut and cut.held_prices:
        yield Alert(
            "WARNING: congestion took a price past the cap or the floor, at a bus with nothing "
            "left to cut. That price is held at the limit, so an agent there may regret its award, "
            "and --check gives only an upper bound."
        )
    if cut and cut.supply:
        yield f"At the price floor, {power_hours(cut.supply, summary)} of supply is cut."
    for reserve in summary.reserves:
        if reserve.shortage:
            name, short = reserve.name, power_hours(reserve.shortage, summary)
            yield f"The reserve {name!r} falls short by {short}. reserve_prices.csv says when."


def _commitment(summary: Summary, units: CommitmentTotals) -> Iterator[str]:
    slack, gap = 10 * summary.tolerance, units.gap or 0.0
    if gap < 0:
        yield Alert(
            "WARNING: the welfare is above its bound, so some agent's block bids were not its best "
            "schedules. No gap is proved; compare with --check."
        )
    if gap > units.wanted_gap + slack:
        where = " in the worst window" * summary.kind_of_mode.rolling
        yield Alert(
            f"WARNING: the gap proved{where} is {share(gap)}, not the {share(units.wanted_gap)} "
            "asked for. The schedule balances, but a better one may exist. Raise --max-rounds, or "
            "--gap."
        )
    if units.local_bound and summary.voltage:
        yield "The gap rests on a tangent of the AC equations, so it holds only near this dispatch."
    elif units.local_bound:
        yield (
            "Some prices in the commitment search were negative or very low. There its bound takes "
            "the losses as linear, so the gap leaves out schedules that gain by losing more power."
        )
    if gap > slack:
        yield "Another schedule within the gap may have very different prices and uplift."
    if units.pricing == "convex-hull" and units.hull_gap > slack:
        yield Alert(
            "WARNING: the convex-hull prices are rough. Their bound may be "
            f"{share(units.hull_gap)} from the best."
        )


def _buses(names: list[str]) -> str:
    return f"the bus{'es' * (len(names) > 1)} {listing(names)}"


def _not_unique(ties: TiedPeriods, at: TiedPrices | None) -> str:
    shown, count = ties.periods[:MAX_PLACES], ties.count
    more = f" and {count - len(shown):,} more" if count > len(shown) else ""
    where = f"period{'s' * (count > 1)} {', '.join(map(str, shown))}{more}"
    given = "one of many, and payments depend on which"
    if ties.nearest_zero:
        given = "the one nearest zero: the marginal offer, the value of lost load, or zero itself"
    prices = [f" at {_buses(at.buses)}"] if at and at.buses else []
    if at and at.products:
        prices = (prices or [" of energy"] * at.energy) + [f" of {listing(at.products)}"]
    which = " or".join(prices)
    return f"The price{which} in {where} is not unique, as no one is at the margin. It is {given}."
