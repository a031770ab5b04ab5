"""The report's map of a network."""

from collections.abc import Iterator

import numpy as np

from gridbid.report.charts import block_for, in_blocks
from gridbid.report.congestion import flow_panels, ranking, time_shares
from gridbid.report.data import ResultTables
from gridbid.report.market import averaged, by_time, unit
from gridbid.report.parts import Part, Spec, Widget, blocks_note, chart_spec, packed, percentages
from gridbid.report.zones import on_the_map
from gridbid.results.summary import Summary
from gridbid.results.tables import plain

MOST_MAPPED = 400_000  # Buses and branches, times the blocks of periods.


def _coordinates(tables: ResultTables, summary: Summary, place: dict[str, int]) -> Spec:
    if not summary.bus_coordinates:
        return {}
    found = np.full((len(place), 2), np.nan)
    for row in tables.records("bus_coordinates"):
        if (bus := plain(row["bus"])) in place:
            found[place[bus]] = float(row["x"]), float(row["y"])
    if len(np.unique(found[~np.isnan(found[:, 0])], axis=0)) < 2:
        return {}
    return {"x": packed(found[:, 0]), "y": packed(found[:, 1])}


def network_map(tables: ResultTables, summary: Summary) -> Iterator[Part]:
    flows, priced = flow_panels(tables, summary), tables.panel("prices", "price", "bus")
    if not (flows and priced) or summary.kind_of_mode.stationary:
        return
    names, starts, ends, *_ = zip(*flows.flow.labels, strict=True)
    buses = list(dict.fromkeys([*(bus for (bus,) in priced.labels), *starts, *ends]))
    place = {bus: row for row, bus in enumerate(buses)}
    block = block_for((len(buses) + len(names)) * priced.periods, MOST_MAPPED)
    flow, full, known = (panel.mean(panel.values) for panel in (*flows[:2], priced))
    prices = np.vstack([known, np.full((len(buses) - len(known), known.shape[1]), np.nan)])
    first, second = ([place[bus] for bus in end] for end in (starts, ends))

    def chart(title: str, note: str = "") -> Spec:
        note += averaged(summary, priced) + blocks_note(block)
        return chart_spec(by_time(summary, priced).titled(title, ""), block) | {"note": note}

    spec = {
        "part": "map",
        "buses": buses,
        "branches": names,
        "from": packed(first, "<i4"),
        "to": packed(second, "<i4"),
        **{
            key: packed(in_blocks(limits, block) if limits.shape[1] > 1 else limits)
            for key, limits in (("limits", flows.limit), ("reverseLimits", flows.reverse_limit))
            if limits is not None
        },
        "prices": packed(in_blocks(prices, block)),
        "means": packed(known @ time_shares(summary, priced.periods)[1]),
        "flows": packed(in_blocks(flow, block)),
        "congested": percentages(in_blocks(full, block)),
        "ranking": ranking(tables, summary, flows, [prices[first], prices[second]]),
        "block": block,
        "periods": full.shape[1],
        "period": int(full.sum(axis=0).argmax()),
        "units": {what: unit(summary, what) for what in ("price", "power", "money")},
        "priceChart": chart(f"Price{unit(summary, 'price')}"),
        "flowChart": chart(
            f"Flow{unit(summary, 'power')}", "Positive from the branch's first bus to its second."
        ),
        **_coordinates(tables, summary, place),
        **on_the_map(tables, summary, place, block),
    }
    caption = "Point at a bus or a branch to read it, and drag to move."
    caption += " A red branch is at a limit, and the wider it is, the more rent it earns."
    if "zones" in spec:
        caption += " These are the prices of redispatch. A triangle shows a bus's net move."
    if summary.binding_outages:
        caption += " A dashed branch is one whose outage would take a red one to its limit."
    caption += " The slider starts when most branches are at a limit." * (full.shape[1] > 1)
    caption += " The colours fit the prices of the time shown." * (full.shape[1] > 1)
    caption += " The input has no coordinates, so the layout is schematic." * ("x" not in spec)
    caption += averaged(summary, priced) + blocks_note(block)
    caption += " The table below it is for the single period." * (block > 1)
    if block > 1 or priced.uncertain:
        caption += " A branch is red if it is ever at a limit in what is shown."
    yield Widget(f"The network's prices{unit(summary, 'price')} and congestion", caption, spec)
