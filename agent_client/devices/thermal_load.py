"""A heat pump, heater or air conditioner, and the room that it serves: the paper's consumer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from agent_client.devices.base import DeviceModel, previous, spaced, variable
from agent_client.devices.schedules import Schedule, as_series, at, by_node, by_period
from agent_client.devices.thermal_fields import ThermalFields
from agent_client.model.comfort import TOLERANCE, Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import SeriesValues
from agent_client.model.stages import UNLIMITED, Problem, SoftLimits, stages
from protocol.arrays import Floats
from protocol.market import NO_LIMIT
from protocol.products import Product

Range = tuple[Any, Any]


def _in_every_state(value: Schedule) -> Floats:
    """By public state, private state, device and period."""
    series = as_series(value)
    values: Floats = series.table.transpose(1, 2, 0)[:, :, None] * series.times
    return values


class ThermalLoad(ThermalFields):
    """Draws `0 <= d <= max_power`, where, with `a` the retention::

        x[t] = a^dt * x[t-1] + k * (gain[t] + heating[t] * cop[t] * d[t])
        k = (a^dt - 1) / (a - 1),  gain = heat_gain + (1 - a) * outdoor_temperature
        min_temperature <= x <= max_temperature

    `cooling` stands for minus `heating`. The last `x` is at least `final_temperature` if the
    device heats, and at most that if it cools. An hour is worth::

        utility - discomfort_cost * (x - setpoint)^2 - violation_cost * (degrees beyond the limits)
    """

    state_name: ClassVar = "temperature"

    def size(self) -> float:
        return self.max_power

    @property
    def _sign(self) -> Floats:
        """A cooler's state is minus its temperature, since the kernel is fastest that way."""
        sign, effect = self.effect()
        if isinstance(effect, SeriesValues):
            return np.where(sign * effect.times * effect.table.sum() < 0, -1.0, 1.0)
        return np.where(sign * effect < 0, -1.0, 1.0)

    def _exposure(self, dt: Floats) -> Floats:
        """The `k` above, without cancellation near a = 1."""
        with np.errstate(divide="ignore", invalid="ignore"):
            exposure = np.expm1(dt * np.log(self.retention)) / (self.retention - 1)
        return np.where(self.retention == 1, dt, exposure)

    def _rates(self, read: Callable[[Schedule], Any]) -> tuple[Any, Any]:
        """The degrees gained in an hour with no power, and those gained per unit of energy."""
        sign, effect = self.effect()
        gain, cop = read(self.heat_gain), 1.0 if self.cop is None else read(self.cop)
        if self.outdoor_temperature is not None:
            outdoor = read(self.outdoor_temperature)
            gain = gain + (1 - self.retention) * outdoor
            if self.cop_curve:  # Unlike np.interp, this takes points that differ across a fleet.
                cop = self.cop_curve[0][1] + sum(
                    (cop1 - cop0) * np.clip((outdoor - x0) / (x1 - x0), 0, 1)
                    for (x0, cop0), (x1, cop1) in pairwise(self.cop_curve)
                )
        return gain, sign * read(effect) * cop

    def _setpoint(self) -> Schedule:
        return sum(self.comfort or ()) / 2 if self.setpoint is None else self.setpoint

    def _hard_limits(self) -> tuple[Schedule, Schedule]:
        return self.temperature_limits() if self.violation_cost is None else (-NO_LIMIT, NO_LIMIT)

    def _final_range(self) -> Range:
        if (final := self.final_temperature) is None:
            return -NO_LIMIT, NO_LIMIT
        heats = self.ends_heating()
        return np.where(heats, final, -NO_LIMIT), np.where(heats, NO_LIMIT, final)

    def _as_states(self, low: Any, high: Any) -> Range:
        """A range of temperatures as the kernel's states."""
        ends = np.where(self._sign > 0, low, -high), np.where(self._sign > 0, high, -low)
        low, high = (
            np.where(np.abs(end) < NO_LIMIT, end, np.sign(end) * UNLIMITED) for end in ends
        )
        return low, high

    @cached_property
    def _corridors(self) -> dict[tuple[int, float], Range]:
        return {}

    def _work_back(self, periods: int, dt: Floats) -> Range:
        """By device and period, the temperatures from which it can meet every later hard limit.

        It takes the worst of the states that may come.
        """
        gain, effect = self._rates(_in_every_state)
        idle, moved = self._exposure(dt) * gain, self._exposure(dt) * effect * self.max_power
        rise = (idle + np.maximum(moved, 0)).min(axis=(0, 1))
        fall = (idle + np.minimum(moved, 0)).max(axis=(0, 1))
        least, most = self._hard_limits()
        limits = by_period(least, periods, np.max), by_period(most, periods, np.min)
        kept = np.maximum(self.retention**dt, 1e-100)
        rise, fall, kept, floor, ceiling, low, high = np.broadcast_arrays(
            rise, fall, kept, *limits, *self._final_range()
        )
        low, high = low.copy(), high.copy()
        for t in range(periods - 1, 0, -1):
            ends = np.array(
                [np.maximum(low[:, t], floor[:, t]), np.minimum(high[:, t], ceiling[:, t])]
            )
            before = np.clip((ends - [rise[:, t], fall[:, t]]) / kept[:, t], -NO_LIMIT, NO_LIMIT)
            low[:, t - 1], high[:, t - 1] = np.where(np.abs(ends) < NO_LIMIT, before, ends)
        return low, high

    def _state_limits(self, tree: ScenarioTree) -> tuple[Range, Range]:
        """Those that it plans within, and those that it must keep, which may be wider."""
        low, high = hard = tuple(at(tree, limit) for limit in self._hard_limits())
        least, most = self._final_range()
        low = np.where(tree.final, np.clip(least, low, high), low)
        high = np.where(tree.final, np.clip(most, low, high), high)
        # An actual may put its final temperature out of reach, and so may rounding to long steps.
        kept = hard if self.may_be_surprised() or tree.span > 1 else (low, high)
        uncertain = min(tree.public.max(axis=1).min(), tree.private.max(axis=1).min()) < 1
        if tree.rolling or uncertain:
            key = tree.market_periods, float(tree.hours[0])
            if key not in self._corridors:
                self._corridors[key] = self._work_back(key[0], tree.hours[:1])
            ends = [
                np.clip(end[:, tree.period % key[0]], low, high) for end in self._corridors[key]
            ]
            low, high = np.minimum(*ends), np.maximum(*ends)
        return self._as_states(low, high), self._as_states(*kept)

    def problem(self, tree: ScenarioTree) -> Problem:
        exposure, (gain, effect) = self._exposure(tree.hours), self._rates(partial(at, tree))
        aims, limits, soft = (-UNLIMITED, UNLIMITED), None, None
        if self.violation_cost is not None:
            band = self._as_states(*(at(tree, limit) for limit in self.temperature_limits()))
            soft = SoftLimits(*band, self.violation_cost)
        if self.final_temperature is not None or (self.limit_fields() and not soft):
            aims, limits = self._state_limits(tree)
        table = stages(
            len(tree),
            retention=self.retention**tree.hours,
            drift=self._sign * exposure * gain,
            low=aims[0],
            high=aims[1],
            up_gain=self._sign * exposure * effect,
            up_limit=self.max_power,
            target=self._sign * at(tree, self._setpoint()),
            quadratic=self.discomfort_cost,
            fixed=-self.utility,
        )
        start = self._sign * self.initial_temperature
        return Problem(table, False, start, limits=limits, soft=soft)

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem:
        """It holds its setpoint, or the nearest limit, as nearly as it can."""
        target = problem.stages["target"]
        if problem.soft:
            target = np.clip(target, problem.soft.low, problem.soft.high)
        return replace(problem.altered(quadratic=1.0, target=target), soft=None)

    def unending(self) -> Self:
        return self if self.final_temperature is None else self.having(final_temperature=None)

    def state_grid(self, tree: ScenarioTree) -> Floats:
        """Fine near the setpoint, and out to wherever the room could settle."""
        stages = self.problem(tree).stages[0]
        targets, kept = stages["target"], stages["retention"][0]
        middle = (targets.min() + targets.max()) / 2
        idle = stages["drift"] + (kept - 1) * middle
        moves = np.append(idle, idle + stages["up_gain"] * self.max_power)
        band = float(np.ptp(self.comfort or targets)) or np.abs(moves).max() or 1.0
        reach = 5 * band + 5 * np.abs(idle).max() * (kept <= 1)
        if kept < 1:
            reach = max(band, min(np.abs(moves).max() / (1 - kept), 100 * band))
        grid = spaced(middle - reach, middle + reach, middle, band / 8, self.state_points)
        limits = self._sign * np.ravel([by_node(tree, end) for end in self.temperature_limits()])
        corners = np.append(limits[np.abs(limits) < NO_LIMIT], targets if np.ptp(targets) else [])
        return np.unique(np.append(grid, corners))

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        dt, (gain, effect) = tree.hours, self._rates(partial(by_node, tree))
        draw, excess = variable(tree, self.size(), nonneg=True), variable(tree, 1)
        temperature = by_node(tree, self._setpoint()) + excess
        before = previous(temperature, tree, self.initial_temperature)
        heat = cp.multiply(self._exposure(dt), gain + cp.multiply(effect, draw))
        limits = [
            temperature == cp.multiply(self.retention**dt, before) + heat,
            draw <= self.max_power,
        ]
        hourly = self.utility - self.discomfort_cost * cp.square(excess)
        beyond: Any = np.zeros(len(tree))
        if self.violation_cost is not None:
            beyond = variable(tree, 1, nonneg=True)
            hourly -= self.violation_cost * beyond
        for side, limit in zip((-1, 1), self.temperature_limits(), strict=True):
            if (finite := np.abs(degrees := by_node(tree, limit)) < NO_LIMIT).any():
                limits.append(side * (temperature[finite] - degrees[finite]) <= beyond[finite])
        if self.final_temperature is not None and tree.final.any():
            side = -1 if self.ends_heating() else 1
            limits.append(side * (temperature[tree.final] - self.final_temperature) <= 0)
        return DeviceModel(-draw, cp.multiply(dt, hourly), limits)

    def reading(self, state: Floats) -> Floats:
        return self._sign * state

    def comfort_kept(self, tree: ScenarioTree, state: Floats) -> Comfort:
        """Its band is `comfort` or, if that is left out, its temperature limits."""
        shape, nodes = (len(state), len(tree)), slice(state.shape[1])
        band = self.comfort or [at(tree, limit) for limit in self.temperature_limits()]
        low, high = (np.broadcast_to(end, shape)[:, nodes] for end in band)
        return Comfort.of(self.reading(state), low, high, tree.weight[nodes])

    def missed_target(self, state: Floats) -> str | None:
        (least, most), last = self._final_range(), self.reading(state)
        miss = float(np.max(np.maximum(least - last, last - most)))
        if not (self.may_be_surprised() and miss > TOLERANCE * np.max(np.abs(last))):
            return None
        return (
            f"final_temperature: is missed by {miss:.3g} degrees, since its actuals differed from "
            "its forecasts"
        )

    def stuck(self, period: int) -> tuple[str, str]:
        limits = self.limit_fields() if self.violation_cost is None else []
        fields = limits + ["final_temperature"] * (self.final_temperature is not None)
        if not fields:
            return "retention", (
                f"the temperature runs away by period {period}, whatever the device draws; "
                "lower retention, or raise max_power"
            )
        remedy = "raise max_power, ask for less, or give a violation_cost to make the limits soft"
        if self.on_off:
            return ", ".join([*fields, "on_off"]), (
                f"no schedule was found that meets the temperatures in period {period}; widen them "
                "beyond what one run adds, shorten the minimum times, raise max_power, or give a "
                "violation_cost"
            )
        return " and ".join(filter(None, [", ".join(fields[:-1]), fields[-1]])), (
            f"cannot be met in period {period}, whatever the device draws; "
            + (remedy if limits else "raise max_power, or ask for less")
        )
