"""The report's charts of what the market did."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gridbid.report import html
from gridbid.report.charts import COLOURS, INK, Chart
from gridbid.report.data import Panel, panel
from gridbid.results.tables import plain, records
from iso_server.modes import MODES
from protocol.arrays import Floats

Summary = dict[str, Any]
MAX_LINES = 8
MAX_QUANTITIES = 8
FAN = [0, 0.25, 0.75, 1]


def unit(summary: Summary, what: str) -> str:
    """As ` (MWh)`, or nothing if the scenario names no unit."""
    market = summary["market"]
    power, money = market.get("power_unit"), market.get("currency")
    energy = power and f"{power}h"
    name = {"power": power, "energy": energy, "money": money}.get(what)
    if what == "price" and energy:
        name = f"{money}/{energy}" if money else f"per {energy}"
    return f" ({name})" if name else ""


def _stationary(summary: Summary) -> bool:
    return MODES[summary["mode"]].stationary


def by_time(summary: Summary, table: Panel, height: float = 2.7) -> Chart:
    if _stationary(summary):
        chart = Chart("public state", height)
        chart.name_columns(table.states)
        return chart
    return _by_period(summary, height)


def _by_period(summary: Summary, height: float = 2.7) -> Chart:
    market = summary["market"]
    since = f", from {market['start'][:16].replace('T', ' ')}" if market.get("start") else ""
    length = (
        "unequal length" if "period_minutes" in market else f"{market['step_minutes']:g} minutes"
    )
    return Chart(f"period of {length}{since}", height)


def _mean(summary: Summary, table: Panel, values: Floats) -> Floats:
    return values if _stationary(summary) else table.mean(values)


def averaged(summary: Summary, table: Panel) -> str:
    if _stationary(summary):
        return " Long-run means in each state."
    return " Means over all outcomes." * table.uncertain


def prices(folder: Path, summary: Summary) -> Iterator[str]:
    if not (table := panel(folder, "prices", "price", "bus")):
        return
    name = "Real-time prices" if "two_settlement" in summary else "Prices"
    title, buses = name + unit(summary, "price"), [label[0] for label in table.labels]
    if _stationary(summary):
        chart, caption = Chart("public state"), "One price for each public state."
        chart.bars(table.values[0], table.states)
    elif table.periods == 1 and len(buses) > 1:
        chart, caption = Chart("bus, cheapest first"), "The price at each bus."
        order = np.argsort(table.values[:, 0], kind="stable")
        chart.bars(table.values[order, 0], [buses[k] for k in order] if len(buses) <= 30 else ())
    elif len(buses) > MAX_LINES or table.uncertain:
        outcomes = "paths" if MODES[summary["mode"]].rolling else "histories"
        over = " and ".join(["buses"] * (len(buses) > 1) + [outcomes] * table.uncertain)
        chart, caption = by_time(summary, table), f"The spread of prices over {over}."
        chart.fan(table.quantiles(table.values, FAN), table.mean(table.values.mean(axis=0)), over)
    else:
        chart, caption = by_time(summary, table), "What a unit of energy earns or costs."
        # Buses often share a price, so each line is thinner than the one beneath it.
        widths = np.linspace(1.6, 1 + len(buses) ** 0.8, len(buses))[::-1]
        for bus, row, colour, width in zip(buses, table.values, COLOURS, widths, strict=False):
            chart.steps(row, f"bus {bus}", colour, width)
    yield html.figure(title, caption, chart.svg(), chart.legend if len(chart.legend) > 1 else ())


def _layers(names: list[str], kinds: dict[str, str], supply: Floats) -> list[tuple[str, Floats]]:
    """The largest suppliers by name, and the rest by kind, steadiest first."""
    energy = supply.sum(axis=1)
    active = [row for row in np.argsort(-energy).tolist() if energy[row] > 1e-6 * energy.sum()]
    named = len(active)
    if named > len(COLOURS):
        named = min(4, int((energy > 0.04 * energy.sum()).sum()))
    layers = [(names[row], supply[row]) for row in active[:named]]
    common = [
        kind for kind, _ in Counter(kinds.get(names[row]) for row in active[named:]).most_common(3)
    ]
    rest: dict[str, list[int]] = {}
    for row in active[named:]:
        kind, steady = kinds.get(names[row]), supply[row].std() < 0.25 * supply[row].mean()
        label = (
            f"{'steady' if steady else 'varying'} {kind if kind and kind in common else 'other'}"
        )
        rest.setdefault(label, []).append(row)
    for label, rows in rest.items():
        name = f"{len(rows):,} {label} agents" if len(rows) > 1 else names[rows[0]]
        layers.append((name, supply[rows].sum(axis=0)))
    return sorted(layers, key=lambda layer: layer[1].std() / layer[1].mean())


def stack(chart: Chart, folder: Path, agents: list[str], values: Floats) -> Floats:
    """Draws the agents' values, which are not negative, one upon another. Returns the top."""
    settled = sorted(records(folder, "settlement"), key=lambda row: -float(row["energy"]))
    kinds = {plain(row["agent"]): plain(row.get("kind", "")) for row in settled}
    terminals = dict.fromkeys(agents, "converter")  # Only they have no row in the settlement.
    layers, below = _layers(agents, terminals | kinds, values), np.zeros(values.shape[1])
    # The largest sellers keep one colour in every chart.
    shown = dict(layers)
    own = {name: colour for name, colour in zip(kinds, COLOURS, strict=False) if name in shown}
    spare = (colour for colour in COLOURS if colour not in own.values())
    for name, layer in layers:
        chart.band(below, below + layer, name, own.get(name) or next(spare))
        below = below + layer
    return below


def dispatch(folder: Path, summary: Summary) -> Iterator[str]:
    if not (table := panel(folder, "dispatch", "power", "agent")):
        return
    supply, intake = (_mean(summary, table, np.maximum(way * table.values, 0)) for way in (1, -1))
    chart = by_time(summary, table, 3.2)
    below = stack(chart, folder, [label[0] for label in table.labels], supply)
    demand = intake[supply.sum(axis=1) <= 1e-6 * intake.sum(axis=1)].sum(axis=0)
    chart.steps(demand, "demand", INK)
    chart.axes.set_ylim(bottom=0)
    caption = "Supply, stacked, against demand."
    if (below - demand).max() > 1e-3 * below.max():
        caption += " What lies above the line goes to agents that also sell, such as storage."
    title = f"Dispatch{unit(summary, 'power')}"
    yield html.figure(title, caption + averaged(summary, table), chart.svg(), chart.legend)


def states(folder: Path, summary: Summary) -> Iterator[str]:
    if not (table := panel(folder, "states", "value", "agent", "quantity")):
        return
    quantities: dict[str, list[int]] = {}
    for row, (_, quantity) in enumerate(table.labels):
        quantities.setdefault(quantity, []).append(row)
    for quantity, rows in list(quantities.items())[:MAX_QUANTITIES]:
        chart, values = by_time(summary, table, 2.2), _mean(summary, table, table.values[rows])
        if len(rows) > MAX_LINES:
            chart.fan(
                np.quantile(values, FAN, axis=0), values.mean(axis=0), f"{len(rows):,} agents"
            )
        else:
            for row, line, colour in zip(rows, values, COLOURS, strict=False):
                chart.steps(line, table.labels[row][0], colour)
        title = (
            f"Stored energy{unit(summary, 'energy')}"
            if quantity == "energy"
            else f"State: {quantity}"
        )
        caption = f"At the end of each period.{averaged(summary, table)}"
        yield html.figure(title, caption, chart.svg(), chart.legend)


def imbalance(folder: Path, summary: Summary) -> Iterator[str]:
    """What an auction that failed left over, or what free storage would absorb."""
    energy_balances = any(
        {"product", "branch"} & {*entry} for entry in summary.get("shortfalls", [])
    )
    if not energy_balances and (table := panel(folder, "unbalanced", "surplus", "bus")):
        chart, first = by_time(summary, table), int(table.period.min())
        total = table.values.sum(axis=0, keepdims=True)
        low, high = total[[0, 0]] if _stationary(summary) else table.quantiles(total, [0, 1])
        low, high = (np.append(np.zeros(first), row) for row in (low, high))
        chart.band(np.minimum(low, 0), 0 * low, "short", COLOURS[3], extremes=True)
        chart.band(0 * high, np.maximum(high, 0), "in surplus", COLOURS[0], extremes=True)
        chart.axes.set_xlim(left=first)
        caption = "Supply less demand in the auction that failed, in each period's worst case."
        yield html.figure(
            f"Where it does not balance{unit(summary, 'power')}", caption, chart.svg(), chart.legend
        )
    if _stationary(summary) and (table := panel(folder, "imbalance", "surplus")):
        chart = _by_period(summary)
        chart.steps(table.values[0, : table.periods], "", COLOURS[0])
        caption = "Supply less demand when the policies are played, on the first path."
        yield html.figure(
            f"What free storage absorbs{unit(summary, 'power')}", caption, chart.svg()
        )


def convergence(folder: Path, summary: Summary) -> Iterator[str]:
    rounds: list[int] = []
    longest: list[tuple[str, str]] = []
    trace = longest
    for row in records(folder, "convergence"):
        if row["round"] == "1":
            trace = []
            rounds.append(0)
        trace.append((row["imbalance"], row["gap"]))
        rounds[-1] += 1
        longest = trace if len(trace) > len(longest) else longest
    if not longest:
        return
    chart, tolerance = Chart("round", 2.4), summary["tolerance"]
    # Where an auction failed, that is the one to look at.
    shown = np.array(longest if summary["status"] == "cleared" else trace, float)
    for name, values, colour in zip(("imbalance", "price gap"), shown.T, COLOURS, strict=False):
        powers = np.log10(np.maximum(values, tolerance / 100))
        chart.axes.plot(
            np.arange(len(values)) + 1, powers, color=colour, marker="o" * (len(values) < 30), ms=3
        )
        chart.legend.append((colour, name))
    chart.axes.axhline(np.log10(tolerance), color=INK, lw=0.8, ls="--")
    chart.axes.locator_params("y", integer=True)
    chart.axes.yaxis.set_major_formatter(
        lambda power, _: f"{10**power:.0e}".replace("e-0", "e-").replace("e+0", "e")
    )
    which = "longest" if summary["status"] == "cleared" else "last"
    caption = "As shares of traded power and of the price level. Both must fall to the tolerance."
    if len(rounds) > 1:
        caption += f" This is the {which} of {len(rounds):,} auctions."
    yield html.figure("Convergence", caption, chart.svg(), [*chart.legend, (INK, "tolerance")])
