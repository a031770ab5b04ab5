"""The rules of a batch of units over one horizon, outages included, as the kernel reads them."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from agent_client.devices.commitment import LONG_ENOUGH, SLACK, SwitchLimits, UnitState
from agent_client.devices.generator import Generator
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import STAGE, UNLIMITED, Stages
from agent_client.offers.offer import TRUTHFUL, Offered
from protocol.arrays import Flags, Floats
from protocol.blocks import FREE, OFF, ON

_RULES = ("min_up_hours", "min_down_hours", "shutdown_cost")
UNIT = np.dtype([(name, np.float64) for name in (*UnitState._fields, *_RULES, "slack")])
# For each period: the limits if it is a unit's first or last one on; the hour by which a spell that
# ends with it must have lasted its minimum; and the reserve that the unit could hold while off.
SWITCH = np.dtype([(name, np.float64) for name in (*SwitchLimits._fields, "stop_time", "offline")])


class Overrides(IntEnum):
    """Which of a unit's outages and derates override its other rules."""

    PRESENT = 0  # One in the first period that was not forecast.
    UNFORESEEN = 1  # Any that was not forecast.
    ALL = 2


def _facts(unit: Generator) -> tuple[float, ...]:
    stated = [getattr(unit.rules, name) for name in _RULES]
    return *unit.availability.initial_state, *stated, SLACK * float(unit.size())


class UnitRules:
    """Arrays are by unit and period. They change in place, since the kernel is bound to them."""

    def __init__(
        self,
        units: Sequence[Generator | Offered[Generator]],
        tree: ScenarioTree,
        carry: Floats | None,
        forced_out: Flags | None = None,
    ) -> None:
        """`carry` has a row for each of a state's fields, and a column for each unit.

        A plain generator is taken to offer its true costs.
        """
        self.offered = [u if isinstance(u, Offered) else TRUTHFUL.apply(u, tree) for u in units]
        self.units = [each.device for each in self.offered]
        self.tree, self._forced_out = tree, forced_out
        self.facts = np.array([_facts(each.device) for each in self.offered], UNIT)
        if carry is not None:
            for name, values in zip(UnitState._fields, carry.reshape(-1, len(units)), strict=True):
                self.facts[name] = values
        plain = np.concatenate([each.problem.stages.view(float) for each in self.offered])
        self.stages: Stages = plain.view(STAGE)
        self.available = self.stages["high"].copy()

        self.out, self.unforeseen, self.tripped = np.zeros((3, *self.stages.shape), bool)
        self.overrides = np.zeros(len(units), np.int64)
        must_run = np.array([[unit.rules.must_run] for unit in self.units])
        self.orders = np.where(must_run, ON, FREE) + np.zeros(self.stages.shape, np.int64)
        self.switches = self._stated_switches()
        self.first_switches = self.switches[:, 0].copy()  # As stated, whatever the outages.
        self.lift_stop_limits((slice(None), -1))
        self.unsteady = [k for k, unit in enumerate(self.units) if not unit.availability.is_steady]
        for row in self.unsteady:
            self.override(row, Overrides.PRESENT)

    def _stated_switches(self) -> Stages:
        low, high = self.stages["low"], self.stages["high"]
        plain = np.empty((*low.shape, len(SWITCH.names or ())))
        for row, unit in enumerate(self.units):
            for column, limit in enumerate(unit.rules.switch_limits(low[row])):
                plain[row, :, column] = limit
        switches = plain.view(SWITCH)[..., 0]
        switches["stop_time"] = np.cumsum(self.tree.hours)
        switches["offline"] = SwitchLimits.of(switches).offline_reserve(low, high)
        return switches

    def lift_stop_limits(self, where: tuple[object, ...]) -> None:
        """Let a spell end in these periods at any power, however short it was."""
        for name, limit in (("stop_low", -1), ("stop_high", 1), ("stop_time", 1)):
            self.switches[name][where] = limit * UNLIMITED  # type: ignore[index]

    def override(self, row: int, overrides: Overrides) -> None:
        """Apply one unit's outages. Each call may only let more of them override its rules."""
        unit, facts, stages = self.units[row], self.facts[row], self.stages[row]
        availability = unit.availability
        forced = None if self._forced_out is None else self._forced_out[row]
        tree = replace(self.tree, forced_out=forced, trips=overrides > Overrides.PRESENT)
        out, self.unforeseen[row], overriding = availability.outages(tree)
        overriding = overriding | (overrides == Overrides.ALL)
        self.out[row], self.tripped[row], self.overrides[row] = out, out & overriding, overrides
        self.switches["offline"][row, out] = 0.0

        self.lift_stop_limits((row, np.append(self.tripped[row, 1:], True)))
        if self.tripped[row, 0] and facts["on"]:
            facts["hours"], facts["may_stop"] = LONG_ENOUGH, True
        drop = np.append(facts["power"], stages["high"][:-1]) - stages["high"]
        np.maximum(stages["down_limit"], drop, out=stages["down_limit"], where=overriding & ~out)

        state = UnitState(*(facts[name] for name in UnitState._fields))
        if unit.rules.must_run:
            self.orders[row] = np.where(availability.must_run(tree, state, out), ON, OFF)
        self.orders[row, out] = OFF
        prepares = overrides < Overrides.ALL and tree.period[-1] + 1 >= availability.unprepared
        if prepares and tree.rolling and availability.varies_in_time:
            self._prepare(row, tree, state)

    def _prepare(self, row: int, tree: ScenarioTree, state: UnitState) -> None:
        """End the window in a state from which the unit can meet every limit that it knows of."""
        unit, (first, last) = self.units[row], tree.period[[0, -1]].tolist()
        outlook, (root, leaf) = unit.availability.outlook(tree), self.stages[row, [0, -1]]
        ending = outlook.range_in(last, leaf["low"], leaf["high"])
        now, slack = outlook.range_in(first, root["low"], root["high"]), self.facts[row]["slack"]
        too_far = max(
            now.low - state.power - root["up_limit"], state.power - root["down_limit"] - now.high
        )
        if state.on and not self.out[row].any() and too_far > slack:
            # It is too late to ramp to some limit, so the unit must stop before it.
            earliest = outlook.clock[first] + unit.rules.min_up_hours - state.hours
            ending = outlook.range_to_stop(last, leaf["low"], leaf["high"], earliest)
        end = self.switches[row, -1]
        end["stop_low"], end["stop_high"], end["stop_time"] = np.clip(
            [ending.low, ending.high, ending.until - outlook.clock[first]], -UNLIMITED, UNLIMITED
        )

    def committed_stages(self, on: Flags) -> Stages:
        """The units' stages, with the limits and ramps that follow from this commitment."""
        stages, switches = self.stages.copy(), self.switches
        was_on = np.column_stack([self.facts["on"] > 0, on[:, :-1]])
        stays_on = np.column_stack([on[:, 1:], np.zeros(len(on), bool)])
        for at_edge, switch in ((~was_on, "start"), (~stays_on, "stop")):
            least, most = switches[f"{switch}_low"], switches[f"{switch}_high"]
            low = np.where(at_edge, np.maximum(stages["low"], least), stages["low"])
            high = np.where(at_edge, np.minimum(stages["high"], most), stages["high"])
            stages["low"], stages["high"] = low, np.maximum(high, low)
        for name in ("low", "high"):
            stages[name][~on] = 0.0
        for name in ("up_limit", "down_limit"):
            stages[name][~(on & was_on)] = UNLIMITED
        return stages
