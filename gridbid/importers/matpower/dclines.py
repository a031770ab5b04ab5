"""MATPOWER's DC lines, as its toggle_dcline states them: `PT = PF - (LOSS0 + LOSS1 * PF)`."""

import math
from collections.abc import Collection

from gridbid.importers.limits import scaled
from gridbid.importers.matpower.case import MatpowerCase
from gridbid.importers.matpower.costs import cost_fields, is_free
from gridbid.scenario.document import Table
from protocol.errors import listing


def fixed_demand(name: str, bus: str, demand: float) -> Table:
    if demand > 0:
        return {"name": name, "kind": "load", "bus": bus, "demand": demand}
    fixed = {"available": -demand, "must_take": -demand}
    return {"name": name, "kind": "renewable", "bus": bus, **fixed}


class DcLines:
    """A line is a link of the grid, unless it has a cost or can gain power. Then it is an agent."""

    def __init__(self, case: MatpowerCase, isolated: Collection[float]) -> None:
        self.links: list[Table] = []
        self.agents: list[Table] = []
        self.notes: list[str] = []
        self._case, self._gaining = case, list[str]()
        for number, row in enumerate(case.dcline, 1):
            if row[2] > 0 and row[0] not in isolated and row[1] not in isolated:
                self._add(number, row)
        if self.links or self.agents:
            self.notes.append(
                "Its DC lines are in use with their losses, as after MATPOWER's toggle_dcline. "
                "--leave-out dcline runs without them."
            )
        if names := [agent["name"] for agent in self.agents if agent["kind"] == "converter"]:
            self.notes.append(
                f"DC lines that a link cannot represent ({listing(names, 3)}) are converter "
                "agents, so their flows are in dispatch.csv."
            )
        if self._gaining:
            self.notes.append(
                f"As in MATPOWER, the loss on {listing(self._gaining, 3)} is linear in the signed "
                "flow, and can be negative. For losses both ways, give one DC line each way."
            )

    def _add(self, number: int, row: list[float]) -> None:
        name, start, end = f"dcline-{number}", f"{row[0]:.0f}", f"{row[1]:.0f}"
        fixed_loss, efficiency = row[15], 1 - row[16]
        if efficiency <= 0:
            self._case.fault("dcline", "LOSS1 is a share of the flow; give less than 1", [number])
            return
        low, high = _sending_limits(row[9], row[10], fixed_loss, efficiency)
        if low > high or math.inf in (low, -high):
            self._case.fault("dcline", "PMIN and PMAX allow no flow; widen them", [number])
            return
        costs = cost_fields(self._case, "dclinecost", number, name)
        limits = {"min_power": low, "max_power": high}
        passive = efficiency == 1 or (efficiency < 1 and low >= 0)
        if passive and is_free(costs) and start != end:
            link = {"name": name, "from_bus": start, "to_bus": end} | limits
            self.links.append(link | ({"efficiency": efficiency} if row[16] else {}))
        else:
            converter = {"name": name, "kind": "converter", "bus": start}
            self.agents.append(converter | {"outputs": {end: efficiency}} | limits | costs)
        if fixed_loss:
            self.agents.append(fixed_demand(f"{name}-loss", end, fixed_loss))
        if any(fixed_loss + (row[16] and row[16] * flow) < 0 for flow in (low, high)):
            self._gaining.append(name)


def _sending_limits(least: float, most: float, fixed_loss: float, efficiency: float) -> list[float]:
    """MATPOWER applies a negative limit at the "to" end, where a reverse flow enters."""
    limits = [limit if limit >= 0 else (limit + fixed_loss) / efficiency for limit in (least, most)]
    return [float(scaled(limit, 1.0)) for limit in limits]
