"""States each site's devices and its meter as one quadratic programme.

Power is measured in the site's `unit`, and each state in what that power moves it by in a slot.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import Problem
from agent_client.model.tariff import Tariff
from agent_client.solvers.batch_programme import FAR, BatchProgramme, ProgrammeBuilder
from protocol.arrays import Floats, Ints

# A breach in a later node may yet be avoided, so one that cannot wait counts for this much more.
PRESENT_BREACH = 1e3
Terms = list[tuple[Ints, int]]  # Columns, each with its sign.


class SiteDevice(NamedTuple):
    """One kind of device, with a row for each site. Its state limits have been tightened."""

    problem: Problem
    fixed: Floats | None = None  # Its power, if a rule sets that whatever the prices.
    haste: Any = 0.0  # The hourly worth of a unit of its state, which breaks a tariff's ties.


class SiteProgramme:
    """If `elastic`, it minimises how far each site passes its connection's limits instead."""

    def __init__(
        self,
        devices: Sequence[SiteDevice],
        tariff: Tariff,
        tree: ScenarioTree,
        unit: Floats,
        *,
        elastic: bool = False,
    ) -> None:
        """`unit` is a column, with each site's typical power."""
        self._built = built = ProgrammeBuilder(len(unit), tree.weight)
        self._tree, self._unit, self._costs = tree, unit, float(not elastic)
        self._powers = [self._add_device(device) for device in devices]
        self._balance = built.row(
            -sum(constant for constant, _ in self._powers) / unit,
            *(term for _, terms in self._powers for term in terms),
        )
        meter = self._add_meter(tariff)
        if elastic:
            urgency = np.where(tree.parent < 0, PRESENT_BREACH, 1.0)
            self._excess = [(built.column(0.0, FAR, urgency), sign) for sign in (1, -1)]
            meter += self._excess
        for columns, sign in meter:
            built.add(self._balance, columns, -sign)
        self.batch = BatchProgramme(built, meter)
        del self._built

    def _before(self, columns: Ints) -> Ints:
        return np.where(self._tree.parent < 0, -1, columns[self._tree.parent])

    def _two_ways(self, limits: Any, costs: Any, alike: Any) -> tuple[Ints, Ints]:
        """Columns for a flow each way. Where the two would only cancel, the first serves both."""
        alike = alike & (np.abs(costs[0] + costs[1]) <= 1e-12 * np.abs(costs[0]))
        there, back = limits[0] / self._unit, limits[1] / self._unit
        first = self._built.column(-back * alike, there, self._costs * costs[0])
        return first, self._built.column(0.0, back * ~alike, self._costs * costs[1])

    def _add_meter(self, tariff: Tariff) -> Terms:
        built, peaks = self._built, self._costs * tariff.peak_rate
        limits = tariff.max_import, tariff.max_export
        charged = np.broadcast_to(peaks, built.shape).any(axis=1, keepdims=True)
        imported, exported = self._two_ways(limits, tariff.rates(), ~charged)
        if charged.any():  # The month's peak so far is the import plus some `room`.
            room, raised = built.column(0.0, FAR * charged), built.column(0.0, FAR * charged, peaks)
            earlier = (self._tree.parent < 0) * tariff.earlier_peak[:, None] / self._unit
            kept = tariff.same_month * charged * 1.0
            rows = built.row(earlier * kept, (raised, -1.0))
            for columns in (imported, room):
                built.add(rows, columns, charged * 1.0)
                built.add(rows, self._before(columns), -kept)
        return [(imported, -1), (exported, 1)]

    def _add_device(self, device: SiteDevice) -> tuple[Floats | float, Terms]:
        """Its power is the constant that is returned, and these columns with their signs."""
        if device.fixed is not None:
            return device.fixed, []
        built, problem = self._built, device.problem
        stage, step = problem.stages, self._unit
        up_gain, down_gain, drift = stage["up_gain"], stage["down_gain"], stage["drift"]
        limits = stage["up_limit"], stage["down_limit"]
        costs = stage["up_cost"], stage["down_cost"]
        if not problem.power_is_state:
            gain = np.abs(up_gain).max(axis=1, keepdims=True)
            step = step * np.where(gain > 0, gain, 1.0)
        # The state's column is its distance from the value within its limits nearest to its target.
        base = np.clip(stage["target"], stage["low"], stage["high"])
        state = self._add_state(device, base, step)
        ramps = np.any(costs) or (np.minimum(*limits) < FAR * self._unit).any()
        if problem.power_is_state and not ramps:
            return base, [(state, 1)]
        alike = up_gain == down_gain
        up, down = self._two_ways(limits, costs, alike)
        root, kept, share = self._tree.parent < 0, stage["retention"], self._unit / step
        before = np.where(root, problem.start, base[:, self._tree.parent])
        built.row(
            (kept * before + drift - base) / step,
            (state, 1.0),
            (self._before(state), -kept),
            (up, -up_gain * share),
            (down, down_gain * share),
            (built.column(0.0, stage["spill"] / step), 1.0),
        )
        if problem.power_is_state:
            return base, [(state, 1)]
        # Only a store that loses energy can gain by charging and discharging in one period.
        shared = ~alike & (np.minimum(*limits) > 0) & (np.maximum(*limits) < FAR * self._unit)
        if shared.any() and not problem.simultaneous:
            least = np.minimum(*limits) * shared
            parts = [least / np.where(shared, limit, 1.0) for limit in limits]
            spare = built.column(0.0, FAR * shared)
            built.row(least / self._unit, (up, parts[0]), (down, parts[1]), (spare, 1.0))
        return 0.0, [(up, -1), (down, 1)]

    def _add_state(self, device: SiteDevice, base: Floats, step: Floats) -> Ints:
        built, problem, rate = self._built, device.problem, self._costs * step / self._unit
        stage, segments = problem.stages, problem.segments()
        low, high = (stage["low"] - base) / step, (stage["high"] - base) / step
        marginal = stage["linear"] + 2 * stage["quadratic"] * (base - stage["target"])
        knees, slopes = list(segments[1:, 0]), list(segments[:, 1])
        if soft := problem.soft:
            knees, slopes = [soft.low, soft.high], [-soft.cost, 0.0, soft.cost]
        marginal = marginal + (0.0 if knees else slopes[0]) - device.haste
        state = built.column(low, high, rate * marginal, 2 * rate * step * stage["quadratic"])
        if knees:  # It is the sum of its moves away from its base, along each piece of the curve.
            ends = [low, *(np.clip((knee - base) / step, low, high) for knee in knees), high]
            rows = built.row(0.0, (state, -1.0))
            for left, right, slope in zip(ends, ends[1:], slopes, strict=False):
                nearest = np.clip(0.0, left, right)
                built.add(rows, built.column(left - nearest, right - nearest, rate * slope), 1.0)
        return state

    def inner_prices(self) -> Floats:
        """By site and node, what a unit of energy is worth behind the meter."""
        return self.batch.prices(self._balance)

    def excess(self) -> Floats:
        """Of an elastic programme: the power beyond the limits, which is positive for exports."""
        return self._power(self._excess)

    def powers(self) -> Floats:
        """By kind of device and site, and by node."""
        return np.concatenate([constant + self._power(terms) for constant, terms in self._powers])

    def _power(self, terms: Terms) -> Floats:
        parts = (sign * self.batch.values(columns) for columns, sign in terms)
        power: Floats = self._unit * sum(parts, np.zeros(self.batch.flow.shape))
        return power
