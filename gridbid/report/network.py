"""The report's map of a network, and its table of congestion."""

from collections.abc import Iterator

import numpy as np

from gridbid.report import html
from gridbid.report.charts import block_for, in_blocks
from gridbid.report.data import Panel, ResultTables
from gridbid.report.market import Summary, averaged, by_time, unit
from gridbid.report.parts import (
    Part,
    Spec,
    Table,
    Widget,
    blocks_note,
    chart_spec,
    decimals_for,
    packed,
    percentages,
)
from gridbid.results.tables import plain
from iso_server.modes import MODES
from protocol.arrays import Floats

MOST_MAPPED = 400_000  # Buses and branches, times the steps of the slider.
_BRANCH = ("branch", "from_bus", "to_bus", "limit")


def _flows(tables: ResultTables, summary: Summary) -> list[Panel]:
    if "congestion_rent" not in summary:  # Any flows.csv here is the user's own.
        return []
    reverse = ["reverse_limit"] * ("reverse_limit" in next(tables.records("flows"), ()))
    return tables.panels("flows", ("flow", "congested", "rent", *reverse), _BRANCH)


def _time_shares(summary: Summary, periods: int) -> tuple[Floats, Floats]:
    """Each period's weight, and its share of all time."""
    clock, first = summary["market"], slice(periods)
    weights = np.array(clock.get("weights", [1.0] * periods))[first]
    minutes = weights * np.array(clock.get("period_minutes", [1.0] * periods))[first]
    return weights, minutes / minutes.sum()


def _coordinates(tables: ResultTables, summary: Summary, place: dict[str, int]) -> Spec:
    if not summary.get("bus_coordinates"):
        return {}
    found = np.full((len(place), 2), np.nan)
    for row in tables.records("bus_coordinates"):
        if (bus := plain(row["bus"])) in place:
            found[place[bus]] = float(row["x"]), float(row["y"])
    if len(np.unique(found[~np.isnan(found[:, 0])], axis=0)) < 2:
        return {}
    return {"x": packed(found[:, 0]), "y": packed(found[:, 1])}


def network_map(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    flows, priced = _flows(tables, summary), tables.panel("prices", "price", "bus")
    if not (flows and priced) or MODES[summary["mode"]].stationary:
        return
    names, starts, ends, limits = zip(*flows[0].labels, strict=True)
    buses = list(dict.fromkeys([*(bus for (bus,) in priced.labels), *starts, *ends]))
    place = {bus: row for row, bus in enumerate(buses)}
    block = block_for((len(buses) + len(names)) * priced.periods, MOST_MAPPED)
    flow, full, known = (in_blocks(p.mean(p.values), block) for p in (*flows[:2], priced))
    prices = np.vstack([known, np.full((len(buses) - len(known), known.shape[1]), np.nan)])
    chart = chart_spec(by_time(summary, priced).titled(f"Price{unit(summary, 'price')}", ""), block)
    spec = {
        "part": "map",
        "buses": buses,
        "branches": names,
        "from": packed([place[bus] for bus in starts], "<i4"),
        "to": packed([place[bus] for bus in ends], "<i4"),
        "limits": packed([float(limit or "nan") for limit in limits]),
        **({"reverseLimits": packed(flows[3].values[:, 0])} if flows[3:] else {}),
        "prices": packed(prices),
        "means": packed(priced.mean(priced.values) @ _time_shares(summary, priced.periods)[1]),
        "flows": packed(flow),
        "congested": percentages(full),
        "block": block,
        "step": int(full.sum(axis=0).argmax()),
        "units": {what: unit(summary, what) for what in ("price", "power")},
        "chart": chart | {"note": averaged(summary, priced) + blocks_note(block)},
        **_coordinates(tables, summary, place),
    }
    caption = "Point at a bus or a branch to read it, and drag to move."
    caption += " The slider starts at the most congested time, and the colours fit each time." * (
        full.shape[1] > 1
    )
    caption += " The input has no coordinates, so the layout is schematic." * ("x" not in spec)
    caption += averaged(summary, priced) + blocks_note(block)
    if block > 1 or priced.uncertain:
        caption += " A branch is red if it is ever at a limit in what is shown."
    yield Widget(f"The network's prices{unit(summary, 'price')} and congestion", caption, spec)


def congestion(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    if not (flows := _flows(tables, summary)):
        return
    _, full, rent, *reverse = flows
    weights, of_time = _time_shares(summary, full.periods)
    share, earned = full.mean(full.values) @ of_time, rent.mean(rent.values) @ weights
    rows = [
        [
            *full.labels[row][:3],
            float(full.labels[row][3] or "inf"),
            *(float(each.values[row, 0]) for each in reverse),
            100 * share[row],
            earned[row],
        ]
        for row in np.argsort(-earned)
        if share[row] > 0
    ]
    caption = (
        f"{len(rows):,} of {len(share):,} branches reach a limit. In a loop, "
        "the others earn part of the rent too."
    )
    limits = (
        name + unit(summary, "power") for name in ("limit", "reverse limit")[: len(flows) - 2]
    )
    header = ["branch", "from", "to", *limits, "% of time", f"rent{unit(summary, 'money')}"]
    if rows:
        decimals = 0, decimals_for(earned)
        yield Table.of_rows("Congestion", caption, "branches", header, rows, decimals)
    else:
        yield html.heading("Congestion", "No branch reaches a limit.")
