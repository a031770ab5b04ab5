"""The offers that hold a unit to its day-ahead commitment in real time."""

from dataclasses import replace

import numpy as np

from agent_client.devices.generator import Generator
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.offers.offer import Offered
from protocol.arrays import Flags

Unit = Offered[Generator]


def paid_to_follow(unit: Unit, awarded: Flags) -> Unit:
    """Its only cost is to depart from the award: one missed period outweighs all extra ones."""
    fixed = np.where(awarded, -float(len(awarded)), 1.0)
    problem = unit.problem.altered(fixed=fixed, linear=0.0, quadratic=0.0)
    rules = unit.device.rules.model_copy(update={"startup_cost": 0.0, "shutdown_cost": 0.0})
    device = unit.device.model_copy(update={"commitment": rules})
    return replace(unit, device=device, problem=replace(problem, curve=np.zeros((0, 2))))


def charged_for_stops(unit: Unit, committed: Flags, price: float, tree: ScenarioTree) -> Unit:
    """For each committed hour that it skips, it asks its capacity times `price`."""
    # A stop may keep it off for longer than the window shows.
    lasting = max(unit.device.rules.min_down_hours / tree.hours.sum(), 1.0)
    hourly = committed * (price * lasting * float(unit.device.size()))
    # The kernel knows only the costs of being on. So it is always charged, and refunded when on.
    problem = unit.problem.altered(fixed=unit.problem.stages["fixed"] - hourly)
    return replace(unit, problem=problem, surcharge=hourly * tree.weight)
