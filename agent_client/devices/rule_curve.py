"""What a store keeps for the time past a rolling window. docs/storage.md gives the reasons."""

from typing import Any

import numpy as np

from agent_client.devices.battery_fields import BatteryFields
from agent_client.devices.schedules import at, peak
from agent_client.model.scenario_tree import ScenarioTree
from protocol.market import NO_LIMIT


def _follows_rule_curve(store: BatteryFields, tree: ScenarioTree) -> bool:
    valued = store.water_value is not None or np.any(store.final_value)
    return bool(tree.beyond) and not (valued or tree.drawdown or store.chooses_start())


def _too_large(store: BatteryFields, tree: ScenarioTree) -> Any:
    """To empty within the tail, whose price would otherwise give all its energy a worth."""
    window = tree.period[len(tree.slot) - 1] - tree.period[0] + 1
    tail = tree.period[-1] - tree.period[0] + 1 - window
    # One that the run's end cuts short is taken to be as long as the window, as it is by default.
    hours = (tail if tree.rolling else max(tail, window)) * tree.hours[0]
    least = np.min(np.atleast_1d(at(tree, store.min_energy)), axis=-1, keepdims=True)
    return store.capacity - least > hours * peak(store.max_power)


def ignores_frozen_price(store: BatteryFields, tree: ScenarioTree) -> Any:
    """Trading against one guessed price could leave a reservoir worse off than no storage would."""
    if tree.beyond == "day ahead":
        return False
    if _follows_rule_curve(store, tree) and store.inflow.table.max() > 0:
        return _too_large(store, tree) | (peak(store.stated("max_charge")) == 0)
    return store.water_value is not None


def least_kept(store: BatteryFields, tree: ScenarioTree, initial: Any, final: Any) -> Any:
    """By node, the rule curve where it applies: a straight line from `initial` to `final`."""
    if not _follows_rule_curve(store, tree):
        return -NO_LIMIT
    applies, lowest = tree.edge, at(tree, store.min_energy)
    if tree.beyond == "frozen price":
        after_tail = tree.leaves & tree.in_tail & ~tree.final & _too_large(store, tree)
        applies = np.where(ignores_frozen_price(store, tree), applies, after_tail)
    elapsed = (tree.period + 1) / (tree.period + 1 + tree.periods_left)
    return np.where(applies, initial + (np.maximum(final, lowest) - initial) * elapsed, -NO_LIMIT)


def edge_worth(store: BatteryFields, tree: ScenarioTree) -> Any:
    """By node, what it takes a unit of energy left there to be worth, short of the market's end."""
    if store.water_value is not None:
        return tree.edge * at(tree, store.water_value)
    looks_ahead = (tree.parent >= 0) | (tree.beyond == "day ahead")
    return (tree.leaves & ~tree.final & looks_ahead) * store.final_value
