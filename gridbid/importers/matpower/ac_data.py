"""What an AC power flow needs of a MATPOWER case, beyond what a DC one does."""

import math

from gridbid.importers.matpower.case import MatpowerCase
from gridbid.scenario.document import Table
from protocol.errors import listing

HELD, REFERENCE = 2, 3  # Types of bus.
FEATURE = "dc-only"


def _dc_only(case: MatpowerCase, network: Table, buses: dict[str, list[float]]) -> list[str]:
    with_plants = {f"{row[0]:.0f}" for row in case.gen if row[7] > 0}
    held = [k for k, row in buses.items() if row[1] == HELD and k in with_plants]
    held += [k for k, row in buses.items() if row[1] == REFERENCE][1:]
    by_angle = [
        table["name"]
        for table, row in _branches(case, network)
        if "reverse_limit" in table or table.get("limit", 0) not in (row[5], math.inf)
    ]
    found = {
        "generators that hold a voltage, at the buses": held,
        "shunt conductance read as fixed demand, at the buses": [k for k in buses if buses[k][4]],
        "limits on angles read as ratings, on": by_angle,
    }
    return [f"{what} {listing(names, 3)}" for what, names in found.items() if names]


def _branches(case: MatpowerCase, network: Table) -> list[tuple[Table, list[float]]]:
    rows: list[list[float]] = case.branch.tolist()
    tables = (t for t in network["lines"] + network["transformers"] if t["name"][0] == "b")
    return [(table, rows[int(table["name"].removeprefix("branch-")) - 1]) for table in tables]


def add_ac_data(case: MatpowerCase, network: Table, agents: list[Table]) -> None:
    """Changes these tables. A case that AC cannot model gets only a list of the reasons."""
    known = set(network["buses"])
    buses = {name: row for row in case.bus if (name := f"{row[0]:.0f}") in known}
    if reasons := _dc_only(case, network, buses):
        if not case.omissions.asked(FEATURE):
            network["dc_only"] = reasons
            return
        case.omissions.add(FEATURE, "; ".join(reasons))
    for table, row in _branches(case, network):
        table |= {"charging": row[4]} if _is_given(row[4]) else {}
    by_name = {agent["name"]: agent for agent in agents}
    for bus, row in ((bus, row) for bus, row in buses.items() if _is_given(row[3])):
        if (name := f"load-{bus}") not in by_name:
            agents.append(by_name.setdefault(name, {"name": name, "kind": "load", "bus": bus}))
            by_name[name]["demand"] = 0.0
        by_name[name]["reactive"] = row[3]
    slack = next((bus for bus, row in buses.items() if row[1] == REFERENCE), next(iter(buses), ""))
    for number, row in enumerate(case.gen, 1):
        if (plant := by_name.get(f"gen-{number}")) and plant["bus"] != slack:
            plant |= {"reactive": -row[2]} if _is_given(row[2]) else {}
        elif plant and 0.6 <= row[5] <= 1.5 and row[5] != 1:
            network.setdefault("slack_voltage", row[5])
    bands = {k: [row[12], min(row[11], 2.0)] for k, row in buses.items() if len(row) > 12}
    given = {
        "slack": slack != next(iter(buses), "") and slack,
        "bus_voltages": {k: v for k, v in bands.items() if k != slack and _is_band(*v)},
        "shunts": {k: [0.0, -row[5]] for k, row in buses.items() if row[5:] and _is_given(row[5])},
    }
    network |= {field: value for field, value in given.items() if value}


def _is_given(value: float) -> bool:
    """A case that was made for a DC power flow may hold NaN."""
    return 0 < abs(value) < 1e12


def _is_band(low: float, high: float) -> bool:
    return 0 <= low <= min(high, 1.5) and high > 0
