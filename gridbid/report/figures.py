"""A summary's main figures, as names and texts, for the terminal and the report."""

from collections.abc import Iterator

from gridbid.report.wording import counted, money, number, power, power_hours, share, stage_words
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import (
    Backtest,
    CommitmentTotals,
    Estimate,
    GateTotals,
    TwoSettlementTotals,
)

Figures = Iterator[tuple[str, str]]


def _commitment(summary: Summary, units: CommitmentTotals) -> Figures:
    text = f"{counted(units.units, 'unit')}, proved gap {share(units.gap or 0.0)}"
    if units.bound is not None:
        text += f", welfare{' as offered' * (summary.offered_welfare is not None)} at most "
        text += money(units.bound, summary)
    yield "Commitment", text + " in the worst window" * summary.kind_of_mode.rolling
    if hours := units.outage_hours:
        yield "Outage hours", ", ".join(f"{number(h)} {kind}" for kind, h in hours.items() if h)
    for rule, found in units.rules.items():
        text = f"mean {number(found.price_mean)}"
        if found.uplift is not None and found.regret is not None:
            uplift, lost = (money(round(x, 6), summary) for x in (found.uplift, found.regret))
            text += f", uplift {uplift}, lost opportunity {lost}"
        paid = "; these prices are paid" * (rule == units.pricing)
        yield f"{rule.capitalize()} prices", text + paid


def _spread(estimate: Estimate) -> str:
    error = estimate.standard_error
    return number(estimate.mean) + ("" if error is None else f" ± {error:.3g}")


def _products(summary: Summary) -> Figures:
    for reserve in summary.reserves:
        short = f", short by {power_hours(reserve.shortage, summary)}" * bool(reserve.shortage)
        yield f"Reserve {reserve.name}", f"mean price {number(reserve.mean_price)}{short}"
    if (emissions := summary.emissions) and emissions.total is not None:
        text = number(emissions.total)
        if emissions.cap is not None:
            text += f" under a cap of {number(emissions.cap)}"
        if emissions.price is not None:
            text += f", at a price of {number(emissions.price)}"
        yield "Emissions", text


def _offers(summary: Summary) -> Figures:
    if summary.offered_welfare is not None:
        yield "Welfare as offered", money(summary.offered_welfare, summary)
    if support := summary.support:
        payer = "a levy on loads" if support.levied else "the state"
        yield "Support", f"{money(support.paid, summary)}, paid by {payer}"
    if surplus := summary.surplus:
        # What the tolerance leaves with the ISO is no surplus.
        iso = surplus.iso * (abs(surplus.iso) > 10 * summary.tolerance * summary.turnover)
        parties = {"agents": surplus.agents, "the ISO": iso + 0, "the state": surplus.state}
        if summary.aggregators:
            kept = surplus.aggregators
            parties["aggregators"] = (
                kept * (abs(kept) > 10 * summary.tolerance * summary.turnover) + 0
            )
        others = {"the network": surplus.network, "suppliers": surplus.suppliers}
        parties |= {name: amount for name, amount in others.items() if amount is not None}
        yield "Surplus", "; ".join(f"{k} {money(v, summary)}" for k, v in parties.items())


def _two_settlement(summary: Summary, found: TwoSettlementTotals) -> Figures:
    if found.day_ahead_price_mean is not None:
        text = f"mean price {number(found.day_ahead_price_mean)}"
        if found.day_ahead_welfare is not None:
            text += f", welfare {money(found.day_ahead_welfare, summary)}"
        yield "Day ahead", text
    if found.starts is not None:
        yield "Starts", f"{found.starts:,g}, of which {found.real_time_starts:,g} in real time"
    for title, part, whole, of in (
        ("Shed", found.shed, found.demand, "demand"),
        ("Curtailed", found.curtailed, found.available, "renewable energy"),
    ):
        if whole:
            yield title, f"{power_hours(round(part, 6), summary)}, {share(part / whole)} of {of}"


def _gates(gates: GateTotals) -> Figures:
    results = {
        "converged": gates.converged,
        "took the best round": gates.best_round,
        "kept the last plans": gates.kept_plans,
    }
    yield "Gates", ", ".join(f"{n:,} {words}" for words, n in results.items() if n) or "none"
    late = f"{gates.late_gates:,}, by at most {gates.longest_delay:.3g} s"
    yield "Gates closed late", late if gates.late_gates else "none"
    yield "Deadlines missed", f"{gates.missed_deadlines:,}"


def _errors(found: Backtest) -> str:
    text = f"mean absolute error {found.mae:.3g}, RMSE {found.rmse:.3g}, bias {found.bias:+.3g}"
    return text + ("" if found.correlation is None else f", correlation {found.correlation:.2f}")


def figures(summary: Summary) -> Figures:
    yield "Mode", f"{summary.mode}, {summary.method}"
    if gates := summary.live:
        yield from _gates(gates)
    if changes := summary.members:
        yield "Members", f"{len(changes.joined):,} joined, {len(changes.revoked):,} revoked"
    if summary.max_imbalance is not None:
        yield "Largest imbalance", power(summary.max_imbalance, summary, 3)
    if (units := summary.commitment) and units.rules:
        yield from _commitment(summary, units)
    if not units and (regret := summary.certificate.regret) is not None:
        left = f"{regret:.3g} {summary.market.currency or ''}".strip()
        yield "Regret", f"{left} more that agents could earn at these prices"
    if summary.price_mean is not None:
        mean, variance, where = summary.price_mean, summary.price_variance, ""
        if summary.buses_without_trade:
            mean, variance = summary.traded_price_mean, summary.traded_price_variance
            where = ", at the buses that trade"
        spread = f"{variance:,.0f}" if 1e3 <= variance < 1e15 else f"{variance:.4g}"
        yield stage_words(summary).mean_price, f"{number(mean)}, variance {spread} over time{where}"
    if summary.price_load_weighted is not None:
        yield "Load-weighted price", number(summary.price_load_weighted)
    if backtest := summary.backtest:
        yield "Against observed", _errors(backtest)
    if summary.congestion_rent is not None and summary.status == "cleared":
        yield "Congestion rent", money(summary.congestion_rent, summary)
        if branches := summary.most_congested:
            yield "Most congested", ", ".join(f"branch {name!r}" for name in branches)
        if outages := summary.binding_outages:
            pairs = (f"{each.outage!r}, on branch {each.branch!r}" for each in outages)
            yield "Outages that bind", "; ".join(pairs)
        if losses := summary.losses:
            lost, surplus = power_hours(losses.energy, summary), money(losses.surplus, summary)
            yield "Losses", f"{lost}, with a loss surplus of {surplus}"
        if voltage := summary.voltage:
            ends = (voltage.lowest, voltage.highest)
            span = " to ".join(f"{each.value:.4f} at bus {each.name}" for each in ends)
            binds = f"; a limit binds in {counted(voltage.binding_periods, 'period')}"
            yield "Voltage", span + binds * bool(voltage.binding_periods)
    if (moved := summary.redispatch) and summary.status == "cleared":
        rule = "at cost" if moved.rule == "cost" else "by a market"
        yield "Design", f"{moved.design}, {counted(moved.zones, 'zone')}, redispatch {rule}"
        least = 10 * summary.tolerance * summary.turnover  # Less is only rounding.
        cost = money(moved.cost if abs(moved.cost) > least else 0.0, summary)
        yield (
            "Redispatch",
            f"cost {cost}, upward moves {power_hours(round(moved.energy, 3), summary)}",
        )
    if summary.two_settlement:
        yield from _two_settlement(summary, summary.two_settlement)
    yield from _products(summary)
    if (sites := summary.sites) and sites.count > 1:
        low, usual, high = map(number, (sites.lowest_bill, sites.mean_bill, sites.highest_bill))
        yield f"Bills of {sites.count:,} sites", f"mean {usual}, from {low} to {high}"
    yield from _offers(summary)
    if (
        (paths := summary.paths)
        and paths.welfare
        and (paths.count > 1 or summary.kind_of_mode.replays)
    ):
        yield f"Welfare on {counted(paths.count, 'path')}", _spread(paths.welfare)
    if paths and paths.rms_imbalance and paths.storage_needed:
        rms, energy = _spread(paths.rms_imbalance), _spread(paths.storage_needed)
        yield "Free storage absorbs", f"{rms} power (RMS), {energy} energy"
    if central := summary.central:
        found = f"none: {central.status}"
        if central.welfare is not None:
            gap = "" if central.gap is None else f", gap {central.gap:.1e}"
            found = f"{money(central.welfare, summary)}{gap}"
        if central.bound is not None:
            found += f", at most {money(central.bound, summary)}"
        yield f"Central {central.meaning}{', as offered' * central.offered}", found
        if central.zonal_welfare is not None:
            found = f"{money(central.zonal_welfare, summary)}, gap {central.zonal_gap:.1e}"
            yield "Central zonal optimum", found
