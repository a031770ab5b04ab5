"""The report's charts of what the market did."""

from collections import Counter
from collections.abc import Iterator
from itertools import compress, cycle

import numpy as np

from gridbid.report import technologies
from gridbid.report.charts import COLOURS, INK, Chart, bars
from gridbid.report.data import Panel, ResultTables
from gridbid.report.parts import Part
from gridbid.report.wording import stage_words
from gridbid.results.summary import AnySummary, Summary
from gridbid.results.tables import plain
from protocol.arrays import Floats

MAX_LINES = 8
MAX_QUANTITIES = 8
FAN = [0, 0.25, 0.75, 1]
_GREYS = ("#b4bcc4", "#858f99", "#d5dadf", "#66707a")


def unit(summary: AnySummary, what: str) -> str:
    """As ` (MWh)`, or nothing if the scenario names no unit."""
    power, money = summary.market.power_unit, summary.market.currency
    energy = power and f"{power}h"
    name = {"power": power, "energy": energy, "money": money}.get(what)
    if what == "price" and energy:
        name = f"{money}/{energy}" if money else f"per {energy}"
    return f" ({name})" if name else ""


def by_time(summary: Summary, table: Panel, height: int = 260) -> Chart:
    if summary.kind_of_mode.stationary:
        return Chart("public state", height, columns=table.states)
    return by_period(summary, height)


def by_period(summary: AnySummary, height: int = 260) -> Chart:
    market = summary.market
    length = "unequal length" if market.period_minutes else f"{market.step_minutes:g} minutes"
    label = f"time, in periods of {length}" if market.start else f"period of {length}"
    return Chart(label, height, in_time=True)


def expected(summary: Summary, table: Panel, values: Floats) -> Floats:
    return values if summary.kind_of_mode.stationary else table.mean(values)


def averaged(summary: Summary, table: Panel) -> str:
    if summary.kind_of_mode.stationary:
        return " Long-run means in each state."
    return " Means over all outcomes." * table.uncertain


def lines(chart: Chart, names: list[str], values: Floats, noun: str) -> None:
    """Draws a line for each row of values, or only their spread if there are many."""
    if len(names) > MAX_LINES:
        chart.fan(np.quantile(values, FAN, axis=0), values.mean(axis=0), f"{len(names):,} {noun}")
    else:
        for name, row, colour in zip(names, values, COLOURS, strict=False):
            chart.steps(row, name, colour)


def prices(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (table := tables.panel("prices", "price", "bus")):
        return
    buses = [label[0] for label in table.labels]
    if summary.kind_of_mode.stationary:
        chart = bars("public state", table.states, table.values[0])
        caption = "One price for each public state."
    elif table.periods == 1 and len(buses) > 1:
        order = np.argsort(table.values[:, 0], kind="stable")
        chart = bars("bus, cheapest first", [buses[k] for k in order], table.values[order, 0])
        caption = "The price at each bus."
    elif len(buses) > MAX_LINES or table.uncertain:
        outcomes = "paths" if summary.kind_of_mode.rolling else "histories"
        over = " and ".join(["buses"] * (len(buses) > 1) + [outcomes] * table.uncertain)
        chart, caption = by_time(summary, table), f"The spread of prices over {over}."
        chart.fan(table.quantiles(table.values, FAN), table.mean(table.values.mean(axis=0)), over)
    else:
        chart, caption = by_time(summary, table), "What a unit of energy earns or costs."
        # Buses often share a price, so each line is thinner than the one beneath it.
        widths = np.linspace(1.6, 1 + len(buses) ** 0.8, len(buses))[::-1]
        for bus, row, colour, width in zip(buses, table.values, COLOURS, widths, strict=False):
            chart.steps(row, f"bus {bus}" if len(buses) > 1 else "", colour, width)
    yield chart.titled(stage_words(summary).prices + unit(summary, "price"), caption, main=True)


def _variation(values: Floats) -> float:
    return float(values.std() / (np.abs(values).mean() or 1.0))


def _layers(names: list[str], kinds: dict[str, str], supply: Floats) -> list[tuple[str, Floats]]:
    """The largest agents by name, and the rest by kind, steadiest first."""
    energy = np.abs(supply).sum(axis=1)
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
        kind, how = kinds.get(names[row]), "steady" if _variation(supply[row]) < 0.25 else "varying"
        label = f"{how} {kind if kind and kind in common else 'other'}"
        rest.setdefault(label, []).append(row)
    for label, rows in rest.items():
        name = f"{len(rows):,} {label} agents" if len(rows) > 1 else names[rows[0]]
        layers.append((name, supply[rows].sum(axis=0)))
    return sorted(layers, key=lambda layer: _variation(layer[1]))


def stack(chart: Chart, tables: ResultTables, agents: list[str], values: Floats) -> str:
    """Draws the agents' values one upon another, with negative ones below zero.

    Returns what the caption must add.
    """
    labels = {
        plain(row["agent"]): plain(row["technology"])
        for row in tables.settlement
        if row.get("technology")
    }
    if not (labelled := np.array([agent in labels for agent in agents], bool)).any():
        return _stack_agents(chart, tables, agents, values)
    own, rest = (list(compress(agents, chosen)) for chosen in (labelled, ~labelled))
    for layer in technologies.layers(labels, own, values[labelled]):
        chart.add("layer", layer.values, layer.name, layer.colour)
    # Those with no technology are grey, since any other colour would suggest one.
    kinds = {plain(row["agent"]): plain(row["kind"]) for row in tables.settlement}
    for (name, row), grey in zip(_layers(rest, kinds, values[~labelled]), cycle(_GREYS)):
        chart.add("layer", row, name, grey)
    return " Agents are added up by technology."


def _stack_agents(chart: Chart, tables: ResultTables, agents: list[str], values: Floats) -> str:
    settled = sorted(tables.settlement, key=lambda row: -float(row["energy"]))
    kinds = {plain(row["agent"]): plain(row.get("kind", "")) for row in settled}
    terminals = dict.fromkeys(agents, "converter")  # Only they have no row in the settlement.
    layers = _layers(agents, terminals | kinds, values)
    # The largest sellers keep one colour in every chart.
    shown = dict(layers)
    own = {name: colour for name, colour in zip(kinds, COLOURS, strict=False) if name in shown}
    spare = (colour for colour in COLOURS if colour not in own.values())
    for name, layer in layers:
        chart.add("layer", layer, name, own.get(name) or next(spare))
    grouped = not shown.keys() <= terminals.keys()
    return " All but the largest are added up by kind, and by how steady they are." * grouped


def _suppliers(summary: Summary, table: Panel, supply: Floats) -> Chart:
    """With one period, a stack would be one block of colour."""
    rows = np.argsort(-supply, kind="stable")[: max(np.count_nonzero(supply), 1)]
    chart = bars("agent, largest first", [table.labels[row][0] for row in rows], supply[rows])
    return chart.titled(f"Dispatch{unit(summary, 'power')}", "What each agent supplies.", main=True)


def dispatch(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (table := tables.panel("dispatch", "power", "agent")):
        return
    supply, intake = (
        expected(summary, table, np.maximum(way * table.values, 0)) for way in (1, -1)
    )
    if supply.shape[1] == 1:
        yield _suppliers(summary, table, supply[:, 0])
        return
    chart = by_time(summary, table, 300)
    power, sells = supply - intake, supply.sum(axis=1) > 1e-6 * intake.sum(axis=1)
    sellers = [label[0] for label, own in zip(table.labels, sells, strict=True) if own]
    caption = f"Supply, stacked, against demand.{stack(chart, tables, sellers, power[sells])}"
    if chart.has_negative_layer():
        caption += " Below zero is what sellers take from the grid, as storage does to charge."
    else:
        chart.limits = 0, None
    chart.steps(-power[~sells].sum(axis=0), "demand", INK)
    title = f"Dispatch{unit(summary, 'power')}"
    yield chart.titled(title, caption + averaged(summary, table), main=True)


def states(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (table := tables.panel("states", "value", "agent", "quantity")):
        return
    quantities: dict[str, list[int]] = {}
    for row, (_, quantity) in enumerate(table.labels):
        quantities.setdefault(quantity, []).append(row)
    for quantity, rows in list(quantities.items())[:MAX_QUANTITIES]:
        chart, values = by_time(summary, table, 210), expected(summary, table, table.values[rows])
        lines(chart, [table.labels[row][0] for row in rows], values, "agents")
        title = "Stored energy" + unit(summary, "energy")
        caption = f"At the end of each period.{averaged(summary, table)}"
        yield chart.titled(title if quantity == "energy" else f"State: {quantity}", caption)


def imbalance(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    """What an auction that failed left over, or what free storage would absorb."""
    energy_balances = any(entry.product or entry.branch for entry in summary.shortfalls)
    if not energy_balances and (table := tables.panel("unbalanced", "surplus", "bus")):
        chart, first = by_time(summary, table), int(table.period.min())
        total = table.values.sum(axis=0, keepdims=True)
        low, high = (
            total[[0, 0]] if summary.kind_of_mode.stationary else table.quantiles(total, [0, 1])
        )
        if chart.in_time and first:  # A late window would be lost in the whole run.
            chart.in_time, chart.first, chart.x_label = False, first, "period"
        chart.add("area", np.minimum(low, 0), "short", COLOURS[3], extremes=True)
        chart.add("area", np.maximum(high, 0), "in surplus", COLOURS[0], extremes=True)
        caption = "Supply less demand in the auction that failed, in each period's worst case."
        yield chart.titled(f"Where it does not balance{unit(summary, 'power')}", caption)
    if summary.kind_of_mode.stationary and (table := tables.panel("imbalance", "surplus")):
        chart = by_period(summary)
        chart.steps(table.values[0, : table.periods], "", COLOURS[0])
        caption = "Supply less demand when the policies are played, on the first path."
        yield chart.titled(f"What free storage absorbs{unit(summary, 'power')}", caption)


def convergence(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    rounds: list[int] = []
    longest: list[tuple[str, str]] = []
    trace = longest
    for row in tables.records("convergence"):
        if row["round"] == "1":
            trace = []
            rounds.append(0)
        trace.append((row["imbalance"], row["gap"]))
        rounds[-1] += 1
        longest = trace if len(trace) > len(longest) else longest
    if not longest:
        return
    chart, tolerance = Chart("round", 230, first=1, log=True), summary.tolerance
    chart.clip = tolerance / 100, 10
    # Where an auction failed, that is the one to look at.
    shown = np.array(longest if summary.status == "cleared" else trace, float)
    for name, values, colour in zip(("imbalance", "price gap"), shown.T, COLOURS, strict=False):
        chart.add("line", values, name, colour)
    chart.add("line", np.full(len(shown), tolerance), "tolerance", INK, width=0.8)
    which = "longest" if summary.status == "cleared" else "last"
    caption = "As shares of traded power and of the price level. Both must fall to the tolerance."
    if len(rounds) > 1:
        caption += f" This is the {which} of {len(rounds):,} auctions."
    yield chart.titled("Convergence", caption)
