"""A summary's main figures, as names and texts, for the terminal and the report."""

from collections.abc import Iterator

from gridbid.results.wording import (
    Summary,
    counted,
    mode_in,
    money,
    number,
    power,
    power_hours,
    share,
    with_unit,
)


def _unit_figures(summary: Summary) -> Iterator[tuple[str, str]]:
    units = summary.get("commitment", {})
    if "rules" not in units:
        return
    text = f"{counted(units['units'], 'unit')}, proved gap {share(units['gap'])}"
    if units["bound"] is not None:
        text += f", welfare at most {money(units['bound'], summary)}"
    yield "Commitment", text + " in the worst window" * mode_in(summary).rolling
    if hours := units.get("outage_hours"):
        kinds = (f"{number(total)} {kind}" for kind, total in hours.items() if total)
        yield "Outage hours", ", ".join(kinds)
    for rule, found in units["rules"].items():
        text = f"mean {number(found['price_mean'])}"
        if found["uplift"] is not None:
            uplift, lost = (money(round(found[key], 6), summary) for key in ("uplift", "regret"))
            text += f", uplift {uplift}, lost opportunity {lost}"
        yield (
            f"{rule.capitalize()} prices",
            text + "; these prices are paid" * (rule == units["pricing"]),
        )


def _spread(entry: Summary) -> str:
    error = entry["standard_error"]
    return number(entry["mean"]) + ("" if error is None else f" ± {error:.3g}")


def _product_figures(summary: Summary) -> Iterator[tuple[str, str]]:
    for reserve in summary.get("reserves", []):
        text = f"mean price {number(reserve['mean_price'])}"
        if reserve["shortage"]:
            text += f", short by {power_hours(reserve['shortage'], summary)}"
        yield f"Reserve {reserve['name']}", text
    if (emissions := summary.get("emissions")) and emissions["total"] is not None:
        text = number(emissions["total"])
        if emissions["cap"] is not None:
            text += f" under a cap of {number(emissions['cap'])}"
        if emissions["price"] is not None:
            text += f", at a price of {number(emissions['price'])}"
        yield "Emissions", text


def _two_settlement_figures(summary: Summary) -> Iterator[tuple[str, str]]:
    found = summary.get("two_settlement", {})
    if "day_ahead_price_mean" in found:
        text = f"mean price {number(found['day_ahead_price_mean'])}"
        if "day_ahead_welfare" in found:
            text += f", welfare {money(found['day_ahead_welfare'], summary)}"
        yield "Day ahead", text
    if "starts" in found:
        yield (
            "Starts",
            f"{found['starts']:,g}, of which {found['real_time_starts']:,g} in real time",
        )
    for title, part, whole, of in (
        ("Shed", "shed", "demand", "demand"),
        ("Curtailed", "curtailed", "available", "renewable energy"),
    ):
        if found.get(whole):
            lost = power_hours(round(found[part], 6), summary)
            yield title, f"{lost}, {share(found[part] / found[whole])} of {of}"


def figures(summary: Summary) -> list[tuple[str, str]]:
    rows = [("Mode", f"{summary['mode']}, {summary['method']}")]
    if summary["max_imbalance"] is not None:
        rows.append(("Largest imbalance", power(summary["max_imbalance"], summary, 3)))
    rows += _unit_figures(summary)
    regret = summary.get("certificate", {}).get("regret")
    if regret is not None and "commitment" not in summary:
        left = with_unit(f"{regret:.3g}", summary, "currency")
        rows.append(("Regret", f"{left} more that agents could earn at these prices"))
    if "price_mean" in summary:
        name = "Real-time price" if "two_settlement" in summary else "Mean price"
        key = "traded_price" if "buses_without_trade" in summary else "price"
        mean, variance = number(summary[f"{key}_mean"]), summary[f"{key}_variance"]
        where = ", at the buses that trade" * (key != "price")
        spread = f"{variance:,.0f}" if 1e3 <= variance < 1e15 else f"{variance:.4g}"
        rows.append((name, f"{mean}, variance {spread} over time{where}"))
    if "congestion_rent" in summary and summary["status"] == "cleared":
        rows.append(("Congestion rent", money(summary["congestion_rent"], summary)))
        if branches := summary.get("most_congested"):
            rows.append(("Most congested", ", ".join(f"branch {name!r}" for name in branches)))
    rows += _two_settlement_figures(summary)
    rows += _product_figures(summary)
    paths = summary.get("paths", {})
    if "welfare" in paths and (paths["count"] > 1 or mode_in(summary).replays):
        rows.append((f"Welfare on {counted(paths['count'], 'path')}", _spread(paths["welfare"])))
    if "rms_imbalance" in paths:
        size = (
            f"{_spread(paths['rms_imbalance'])} power (RMS), "
            f"{_spread(paths['storage_needed'])} energy"
        )
        rows.append(("Free storage absorbs", size))
    if central := summary.get("central"):
        found = f"none: {central['status']}"
        if central["welfare"] is not None:
            gap = f", gap {central['gap']:.1e}" if "gap" in central else ""
            found = f"{money(central['welfare'], summary)}{gap}"
        if central.get("bound") is not None:
            found += f", at most {money(central['bound'], summary)}"
        rows.append((f"Central {central['meaning']}", found))
    return rows
