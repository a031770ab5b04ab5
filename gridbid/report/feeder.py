"""The report's charts of a feeder: voltages along it and in time, loading, and broken limits."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridbid.report.charts import COLOURS, INK, Chart
from gridbid.report.data import Panel, ResultTables
from gridbid.report.market import FAN, by_time
from gridbid.report.parts import Part, Table
from gridbid.results.summary import Summary
from gridbid.results.tables import plain
from protocol.arrays import Floats

MOST_LOADED = 5
_LIMIT_COLOUR = COLOURS[3]
_KINDS = {"overload": "overload", "low_voltage": "low voltage", "high_voltage": "high voltage"}


def _along(buses: list[str], ends: list[tuple[str, ...]], first: list[str]) -> list[int]:
    """The buses' places, outward from the `first` ones, following each spur to its end."""
    neighbours, order = defaultdict(list), dict[str, None]()
    for start, end in ends:
        neighbours[start].append(end)
        neighbours[end].append(start)
    waiting = [*first, *buses][::-1]
    while waiting:
        if (bus := waiting.pop()) not in order:
            order[bus] = None
            waiting += reversed(neighbours[bus])
    place = {bus: row for row, bus in enumerate(buses)}
    return [place[bus] for bus in order]


def _limits(tables: ResultTables) -> Floats:
    """The low and then the high ones, by bus. NaN is none."""
    rows = tables.records("voltage_limits")
    return np.array([[row[side] or "nan" for side in ("low", "high")] for row in rows], float).T


def _profile(voltage: Panel, limits: Floats, order: list[int], summary: Summary) -> Chart:
    assert summary.voltage
    buses = [voltage.labels[row][0] for row in order]
    chart = Chart("bus, outward from the slack bus, one spur after another", columns=buses)
    values, caption = voltage.values[order], "The voltage at each bus."
    if values.shape[1] == 1:
        chart.add("line", values[:, 0], "voltage", COLOURS[0])
    else:
        caption = "Each bus's lowest and highest voltage in the run."
        chart.add("line", values.max(axis=1), "highest", COLOURS[1])
        chart.add("line", values.min(axis=1), "lowest", COLOURS[0])
    for name, own in zip(("low limit", "high limit"), limits[:, order], strict=True):
        if _in_sight(own, values):
            chart.add("line", own, name, _LIMIT_COLOUR, width=1)
    return chart.titled("Voltage along the feeder (per unit)", caption)


def _in_sight(limit: Floats, values: Floats) -> bool:
    """A limit that is far from every voltage would only flatten the chart."""
    return bool((np.abs(limit[:, None] - values) < 0.1).any())


def _in_time(voltage: Panel, limits: Floats, summary: Summary) -> Chart:
    chart, values = by_time(summary, voltage), voltage.values
    over = "buses" + " and outcomes" * voltage.uncertain
    chart.fan(voltage.quantiles(values, FAN), voltage.mean(values.mean(axis=0)), over)
    for name, own in zip(("low limit", "high limit"), limits, strict=True):
        if len(shared := np.unique(own[~np.isnan(own)])) == 1 and _in_sight(own, values):
            chart.steps(np.full(voltage.periods, shared[0]), name, _LIMIT_COLOUR, 1)
    return chart.titled("Voltage in time (per unit)", f"The spread over {over}.", main=True)


def _loading(loading: Panel, summary: Summary) -> Iterator[Chart]:
    peaks = loading.values.max(axis=1)
    if not (rows := [row for row in np.argsort(-peaks, kind="stable").tolist() if peaks[row] > 0]):
        return
    if loading.periods == 1:
        chart = Chart("branch, most loaded first", columns=[loading.labels[k][0] for k in rows])
        chart.add("bar", 100 * peaks[rows], "", COLOURS[0])
        yield chart.titled("Loading (% of rating)", "Of each branch that has a rating.")
        return
    chart = by_time(summary, loading)
    for row, colour in zip(rows[:MOST_LOADED], COLOURS, strict=False):
        most = loading.quantiles(100 * loading.values[[row]], [1])[0]
        chart.add("step", most, loading.labels[row][0], colour, extremes=True)
    chart.steps(np.full(loading.periods, 100.0), "rating", INK, 1)
    caption = "The branches with the highest peaks." + " The worst outcome." * loading.uncertain
    yield chart.titled("Loading (% of rating)", caption)


def _violations(tables: ResultTables) -> Table:
    found: dict[tuple[str, str], list[dict[str, str]]] = defaultdict(list)
    for row in tables.records("violations"):
        found[_KINDS[row["kind"]], plain(row["name"])].append(row)
    worst = [
        max(rows, key=lambda row: abs(float(row["value"]) - float(row["limit"])))
        for rows in found.values()
    ]
    kinds, names = zip(*found, strict=True)
    columns = {
        "bus or branch": names,
        "kind": kinds,
        "periods": [len({row["period"] for row in rows}) for rows in found.values()],
        "worst period": [int(row["period"]) for row in worst],
        "worst value": [float(row["value"]) for row in worst],
        "limit": [float(row["limit"]) for row in worst],
    }
    caption = "The market ignored these limits. violations.csv has every period."
    return Table("Broken limits", caption, "limits", columns, {"worst value": 4, "limit": 4})


def sections(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if summary.voltage and (voltage := tables.panel("voltages", "voltage", "bus")):
        buses, limits = [bus for (bus,) in voltage.labels], _limits(tables)
        loading = tables.panel("flows", "loading", "branch", "from_bus", "to_bus")
        slacks = [
            plain(row["bus"]) for row in tables.records("voltage_limits") if row["slack"] == "1"
        ]
        order = _along(buses, [label[1:] for label in loading.labels] if loading else [], slacks)
        yield _profile(voltage, limits, order, summary)
        if voltage.periods > 1:
            yield _in_time(voltage, limits, summary)
        yield from _loading(loading, summary) if loading else ()
    if summary.violations:
        yield _violations(tables)
