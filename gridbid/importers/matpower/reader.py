"""Reads a MATPOWER case as MATPOWER's own DC OPF does: one hour, on its network."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np

from gridbid.importers.labels import technology
from gridbid.importers.limits import fixed_angle, unlimited_if_huge
from gridbid.importers.matpower.ac_data import add_ac_data
from gridbid.importers.matpower.case import MatpowerCase, Matrix
from gridbid.importers.matpower.costs import cost_fields
from gridbid.importers.matpower.dclines import DcLines, fixed_demand
from gridbid.importers.zones import from_areas
from gridbid.scenario.document import Draft, Table
from protocol.arrays import Floats, Ints
from protocol.errors import listing
from protocol.market import LARGEST_NUMBER

REFERENCE, ISOLATED = 3, 4


def _flow_limits(case: MatpowerCase, numbers: Ints, rows: Floats) -> tuple[Floats, Floats]:
    """In a DC power flow, a limit on the angle across a branch is a limit on its flow."""
    reactance, rating, tap, shift = rows[:, [3, 5, 8, 9]].T
    rating, tapped = np.where(rating == 0, np.inf, rating), reactance * np.where(tap == 0, 1, tap)
    least, most = rows[:, 11:13].T if rows.shape[1] > 12 else np.zeros((2, len(rows)))
    free = (least == 0) & (most == 0)
    least = np.where(free | (least <= -360), -np.inf, least)
    most = np.where(free | (most >= 360), np.inf, most)
    closed = (least > most) | ((reactance == 0) & ((shift < least) | (shift > most)))
    flows = case.base * np.radians([least - shift, most - shift]) / tapped
    binds = ~(free | closed) & (tapped != 0)
    low = np.where(binds, np.fmax(-rating, flows.min(axis=0)), -rating)
    high = np.where(binds, np.fmin(rating, flows.max(axis=0)), rating)
    for row in np.flatnonzero(closed | (low > high)):
        if closed[row]:
            case.fault("branch", "ANGMIN and ANGMAX allow no flow; widen them", [numbers[row]])
        if low[row] > high[row]:
            problem = "RATE_A, ANGMIN and ANGMAX allow no flow; widen them"
            case.fault("branch", problem, [numbers[row]])
    return low, high


def _branches(
    case: MatpowerCase, dead: Collection[float], name: Callable[[float], str]
) -> list[Table]:
    rows = case.branch
    if not len(rows):
        return []
    # A branch from a bus to itself takes out what it puts in.
    used = (rows[:, 10] != 0) & (rows[:, 0] != rows[:, 1])
    used &= ~np.isin(rows[:, :2], [*dead]).any(axis=1)
    numbers, rows, tables = np.flatnonzero(used) + 1, rows[used], []
    with np.errstate(all="ignore"):
        limits = np.array(_flow_limits(case, numbers, rows))
    columns = numbers.tolist(), *rows[:, [0, 1, 2, 3, 6, 8, 9]].T.tolist(), *limits.tolist()
    for number, start, end, *fields in zip(*columns, strict=True):
        resistance, reactance, short_term, tap, shift, low, high = fields
        table = {
            "name": f"branch-{number}",
            "from_bus": name(start),
            "to_bus": name(end),
            "reactance": reactance,
        }
        if tap or shift:
            table["tap_ratio"], table["phase_shift"] = tap or 1.0, shift
        if high < math.inf or low > -math.inf:
            table["limit"] = unlimited_if_huge(high + 0.0)
        if low != -high:
            table["reverse_limit"] = unlimited_if_huge(0.0 - low)
        if 0 < abs(resistance) < LARGEST_NUMBER:  # A case that never uses it may hold NaN.
            table["resistance"] = resistance
        if short_term > 0 and (low, high) != (-short_term, short_term):
            table["emergency_limit"] = unlimited_if_huge(short_term)
        tables.append(table)
    return tables


def _reference_ties(buses: Matrix, branches: list[Table]) -> list[Table]:
    """MATPOWER fixes the angle of every reference bus, which binds where an island has several."""
    angles = {
        f"{row[0]:.0f}": row[8] if len(row) > 8 else 0.0 for row in buses if row[1] == REFERENCE
    }
    if len(angles) < 2:
        return []
    neighbours = defaultdict(list)
    for branch in branches:
        neighbours[branch["from_bus"]].append(branch["to_bus"])
        neighbours[branch["to_bus"]].append(branch["from_bus"])
    reactance = median([abs(b["reactance"]) for b in branches if b["reactance"]] or [1.0])
    ties, reached = [], set()
    for first in angles:
        island = [] if first in reached else [first]
        reached.add(first)
        for bus in island:
            island += (new := [b for b in dict.fromkeys(neighbours[bus]) if b not in reached])
            reached.update(new)
            if bus != first and bus in angles:
                ends = {"name": f"reference-{bus}", "from_bus": first, "to_bus": bus}
                ties.append(ends | fixed_angle(reactance, angles[first] - angles[bus]))
    return ties


def _generator(case: MatpowerCase, number: int, row: list[float]) -> Table:
    name, most, least = f"gen-{number}", row[8], row[9]
    if least > most:
        case.fault("gen", f"PMAX ({most:g}) is below PMIN ({least:g}); raise it", [number])
    table = {"name": name, "kind": "generator", "bus": f"{row[0]:.0f}"}
    limits = {"min_power": unlimited_if_huge(least + 0.0)}
    limits |= {"max_power": most} if most < 1e12 else {}
    return table | limits | cost_fields(case, "gencost", number, name)


def read(path: Path, leave_out: Collection[str]) -> Draft:
    case = MatpowerCase(path, leave_out)
    dead = {row[0] for row in case.bus if row[1] == ISOLATED}
    name = cache("{:.0f}".format)  # Each bus's name is then one object, which is pickled once.
    buses = {name(row[0]): row[2] + row[4] for row in case.bus if row[0] not in dead}
    agents = [fixed_demand(f"load-{bus}", bus, demand) for bus, demand in buses.items() if demand]
    agents += [
        _generator(case, number, row) | technology(*labels)
        for number, (row, labels) in enumerate(
            zip(case.gen, case.generator_labels(), strict=True), 1
        )
        if row[7] > 0 and row[0] not in dead
    ]
    branches = _branches(case, dead, name)
    dc, ties = DcLines(case, dead), _reference_ties(case.bus, branches)
    network = {
        "base_power": case.base,
        "buses": list(buses),
        "lines": [table for table in branches if "tap_ratio" not in table] + ties,
        "transformers": [table for table in branches if "tap_ratio" in table],
    } | ({"links": dc.links} if dc.links else {})
    live = (row for row in case.bus if row[0] not in dead and len(row) > 6)
    network |= from_areas((name(row[0]), name(row[6])) for row in live)
    add_ac_data(case, network, agents)
    market = {"periods": 1, "power_unit": "MW"}
    note = (
        "Read as an optimal power flow of one hour. As in MATPOWER's own, start-up costs and "
        "equipment that is out of service play no part. Nor do reactive power and voltages "
        "without --power-flow ac, or losses without that or --losses."
    )
    if ties:
        note += (
            " The angles of its reference buses are fixed, by lines with no flow: "
            f"{listing([tie['name'] for tie in ties], 3)}."
        )
    document = {"market": market, "network": network, "agents": agents + dc.agents}
    return Draft(document, str(path), notes=[note, *dc.notes, *case.notes()])
