"""unbalanced.csv, and what the summary says of an auction that did not clear."""

import numpy as np

from gridbid.results.run import Run
from gridbid.results.summary import Summary
from gridbid.results.summary_entries import FailedAuction, Shortfall
from gridbid.results.voltages import HIGH, LOW, OVERLOAD
from iso_server.records import Outcome
from protocol.products import ALLOWANCES
from protocol.slots import Slots

MAX_LISTED = 200


def record_failure(
    run: Run, outcome: Outcome, slots: Slots, stage: str | None, summary: Summary
) -> None:
    header, network = run.header, run.header.network
    prices, surplus = (a.reshape(-1, len(slots)) for a in (outcome.prices, outcome.surplus))
    if len(outcome.trace) or surplus.any():  # A commitment search may fail with no imbalance.
        places = run.tables.places(slots, None)
        run.tables.by_slot("unbalanced", places, {"bus": run.buses}, price=prices, surplus=surplus)
    summary.failed_auction = FailedAuction(path=outcome.path, period=int(slots.period[0]))
    if stage:
        summary.failed_auction.stage = stage
    if outcome.status != "infeasible":
        return

    def entry(slot: int | None, short: float, bus: str | None = None, **of: str) -> Shortfall:
        known = slot is not None and header.uncertainty and slots.state[slot] >= 0
        state = header.market.chain.states[int(slots.state[slot])] if known else None
        period, short = None if slot is None else int(slots.period[slot]), float(f"{short:.6g}")
        return Shortfall(period=period, node=slot, state=state, bus=bus, short=short, **of)

    summary.shortfalls = found = [
        entry(slot, -surplus[bus, slot], run.bus_names[bus] if network else None)
        for slot, bus in np.argwhere(surplus.T)[:MAX_LISTED].tolist()
    ]
    if network and network.is_ac and (broken := outcome.insecure):
        lines, limits = network.passive, []
        for k in np.lexsort((broken.slot, broken.monitored)):
            (slot, _, own), past = broken.place(k), broken.amount[k]
            if own < len(lines):
                limits.append(entry(slot, past, branch=lines[own].name, limit=OVERLOAD))
            else:
                bus, kind = network.buses[own - len(lines)], LOW if np.signbit(past) else HIGH
                limits.append(entry(slot, abs(past), bus, limit=kind))
        found[:0] = sorted(limits, key=lambda each: -each.short)[: 5 * MAX_LISTED]
    elif network and (insecure := outcome.insecure):
        names = [line.name for line in network.passive]
        found[:0] = [
            entry(slot, insecure.amount[k], branch=names[line], outage=names[outage])
            for k in np.argsort(-insecure.amount, kind="stable")[:MAX_LISTED]
            for slot, outage, line in [insecure.place(k)]
        ]
    if (products := outcome.products) and products.excess_emissions:
        found.append(entry(None, products.excess_emissions, product=ALLOWANCES.name))
    elif products:
        shortage = products.shortage.reshape(len(run.reserves), len(slots))
        for slot, k in np.argwhere(shortage.T)[:MAX_LISTED].tolist():
            found.append(entry(slot, shortage[k, slot], product=run.reserves[k].name))
    if network and (overloads := outcome.overloads) is not None:
        lines, overloaded = network.passive, np.flatnonzero(overloads)[:MAX_LISTED]
        found += [entry(0, overloads[line], branch=lines[line].name) for line in overloaded]
