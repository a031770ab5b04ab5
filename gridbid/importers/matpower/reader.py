"""Reads a MATPOWER case as MATPOWER's own DC OPF does: one hour, on its network."""

import math
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from statistics import median

from gridbid.importers.labels import technology
from gridbid.importers.limits import fixed_angle, unlimited_if_huge
from gridbid.importers.matpower.case import MatpowerCase, Matrix
from gridbid.importers.matpower.costs import cost_fields
from gridbid.importers.matpower.dclines import DcLines, fixed_demand
from gridbid.scenario.document import Draft, Table
from protocol.errors import listing

REFERENCE, ISOLATED = 3, 4


def _branch(case: MatpowerCase, number: int, row: list[float]) -> Table:
    reactance, rating, tap, shift = row[3], row[5] or math.inf, row[8] or 1.0, row[9]
    branch = {"name": f"branch-{number}", "from_bus": f"{row[0]:.0f}", "to_bus": f"{row[1]:.0f}"}
    table: Table = branch | {"reactance": reactance}
    if row[8] or shift:
        table |= {"tap_ratio": tap, "phase_shift": shift}
    low, high = -rating, rating
    if len(row) > 12 and (row[11] or row[12]):
        # In a DC power flow, a limit on the angle across a branch is a limit on its flow.
        angles = (row[11] if row[11] > -360 else -math.inf, row[12] if row[12] < 360 else math.inf)
        if angles[0] > angles[1] or not (reactance or angles[0] <= shift <= angles[1]):
            case.fault("branch", "ANGMIN and ANGMAX allow no flow; widen them", [number])
        elif reactance * tap:
            flows = [case.base * math.radians(a - shift) / (reactance * tap) for a in angles]
            low, high = max(low, min(flows)), min(high, max(flows))
    if low > high:
        case.fault("branch", "RATE_A, ANGMIN and ANGMAX allow no flow; widen them", [number])
    if high < math.inf or low > -math.inf:
        table["limit"] = unlimited_if_huge(high + 0.0)
    if low != -high:
        table["reverse_limit"] = unlimited_if_huge(0.0 - low)
    return table


def _reference_ties(buses: Matrix, branches: list[Table]) -> list[Table]:
    """MATPOWER fixes the angle of every reference bus, which binds where an island has several."""
    angles = {
        f"{row[0]:.0f}": row[8] if len(row) > 8 else 0.0 for row in buses if row[1] == REFERENCE
    }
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
    buses = {f"{row[0]:.0f}": row[2] + row[4] for row in case.bus if row[0] not in dead}
    agents = [fixed_demand(f"load-{bus}", bus, demand) for bus, demand in buses.items() if demand]
    agents += [
        _generator(case, number, row) | technology(*labels)
        for number, (row, labels) in enumerate(
            zip(case.gen, case.generator_labels(), strict=True), 1
        )
        if row[7] > 0 and row[0] not in dead
    ]
    # A branch from a bus to itself takes out what it puts in.
    branches = [
        _branch(case, number, row)
        for number, row in enumerate(case.branch, 1)
        if row[10] and row[0] != row[1] and not dead & {row[0], row[1]}
    ]
    dc, ties = DcLines(case, dead), _reference_ties(case.bus, branches)
    network = {
        "base_power": case.base,
        "buses": list(buses),
        "lines": [table for table in branches if "tap_ratio" not in table] + ties,
        "transformers": [table for table in branches if "tap_ratio" in table],
    } | ({"links": dc.links} if dc.links else {})
    market = {"periods": 1, "power_unit": "MW"}
    note = (
        "Read as a DC optimal power flow of one hour. As in MATPOWER's own, reactive power, "
        "voltages, losses, start-up costs and equipment that is out of service play no part."
    )
    if ties:
        note += (
            " The angles of its reference buses are fixed, by lines with no flow: "
            f"{listing([tie['name'] for tie in ties], 3)}."
        )
    document = {"market": market, "network": network, "agents": agents + dc.agents}
    return Draft(document, str(path), notes=[note, *dc.notes, *case.notes()])
