"""A dispatchable plant with ramps: the paper's supplier."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from agent_client.devices.availability import Availability
from agent_client.devices.base import (
    STATE_POINTS,
    Device,
    DeviceModel,
    EmissionRate,
    Number,
    Retention,
    StatePoints,
    field_error,
    market_of,
    previous,
    spaced,
    variable,
)
from agent_client.devices.commitment import Commitment
from agent_client.devices.limits import SignedLimit, SignedLimits
from agent_client.devices.outages import ForcedOutages, below_forecast, out_in_whole_steps
from agent_client.devices.ramp_corridor import work_back
from agent_client.devices.reserves import Held, ReserveOffers
from agent_client.devices.schedules import (
    LimitSchedule,
    MagnitudeSchedule,
    at,
    by_node,
    is_zero,
    peak,
)
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, Series, SeriesValues, first_flagged
from agent_client.model.stages import UNLIMITED, Problem, ReserveRoom, stages
from protocol.arrays import Flags, Floats
from protocol.errors import FieldError
from protocol.market import NO_LIMIT, Market
from protocol.products import Product


class Generator(Device):
    """Injects `min_power <= p <= max_power`, where::

        p[t] = retention^dt * p[t-1] + r[t] + dt * disturbance[t]
        -ramp_down * dt <= r <= ramp_up * dt

    An hour costs `cost_fixed + cost_linear * p + cost_quadratic * p^2 + cost_curve(p)`, and `r`
    costs `ramp_cost * r`, signed. Without `initial_power`, period 0 has no `r`.

    `min_energy` and `max_energy` limit the sum of `dt * p` over the run, with each period counted
    as often as its weight says. They need plan mode.

    Upward reserves `U` and downward ones `D` must fit within the same limits: `p + U <= max_power`,
    `p - D >= min_power`, `r + U <= ramp_up * dt` and `r - D >= -ramp_down * dt`.
    """

    emissions_both_ways: ClassVar = (
        "counts energy injected, but min_power is negative; "
        "make what it absorbs an agent of its own"
    )

    offer_fields: ClassVar = ("cost_factor", "markup", "withhold")
    support_schemes: ClassVar[tuple[str, ...]] = ("premium", "tariff", "strike")
    has_offer_curve: ClassVar[bool] = True

    kind: Literal["generator"]
    commitment: Commitment | None = Field(
        None, description="Makes it an on/off unit. Written as [agents.commitment]."
    )
    min_power: SignedLimits = Field(ZERO, description="Power. The least it injects, of any sign.")
    max_power: SignedLimits | None = Field(None, description="Power. The most it injects.")
    cost_fixed: Number = Field(0.0, description="Cost per hour.")
    cost_linear: Series = Field(ZERO, description="Cost per unit of energy.")
    cost_quadratic: MagnitudeSchedule = Field(
        0.0, description="Cost per hour and squared unit of power."
    )
    cost_curve: list[list[Number]] | None = Field(
        None,
        min_length=1,
        max_length=1000,
        description="Convex [power, cost per hour] points. The end segments extend outward.",
    )
    ramp_up: LimitSchedule | None = Field(None, description="Power per hour. The fastest rise.")
    ramp_down: LimitSchedule | None = Field(None, description="Power per hour. The fastest fall.")
    initial_power: Number | None = Field(None, description="Power before period 0.")
    ramp_cost: Number = Field(0.0, description="Cost per unit of rise, earned back on a fall.")
    retention: Retention = Field(1.0, description="The share of its power kept in an hour.")
    disturbance: Series = Field(ZERO, description="Power per hour, added without being chosen.")
    min_energy: SignedLimit | None = Field(
        None, description="Energy. The least it injects over the whole run. Plan mode only."
    )
    max_energy: SignedLimit | None = Field(
        None, description="Energy. The most it injects over the whole run. Plan mode only."
    )
    reserves: ReserveOffers = Field(default_factory=dict)
    emissions: EmissionRate = 0.0
    state_points: StatePoints = STATE_POINTS

    @field_validator("max_power")
    @classmethod
    def _above_minimum(cls, most: SeriesValues | None, info: ValidationInfo) -> SeriesValues | None:
        is_unit = info.data.get("commitment", True)  # Then it is an outage.
        if most is not None and "min_power" in info.data and not is_unit:
            under = most.table < info.data["min_power"].table
            if under.any():
                raise first_flagged(under, "is below min_power{}; raise it", related=("min_power",))
        return most

    @field_validator("max_energy")
    @classmethod
    def _above_least_energy(cls, most: float | None, info: ValidationInfo) -> float | None:
        least = info.data.get("min_energy")
        if most is not None and least is not None and most < least:
            raise ValueError(f"is {most:g}, below min_energy ({least:g}); raise it")
        return most

    @field_validator("cost_curve")
    @classmethod
    def _convex(cls, points: list[list[float]] | None) -> list[list[float]] | None:
        if points is None:
            return None
        if any(len(point) != 2 for point in points):
            raise ValueError("must be a list of [power, cost] pairs")
        if any(a[0] >= b[0] for a, b in pairwise(points)):
            raise ValueError("must list its points by rising power, with no power twice")
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
        for (before, after), point in zip(pairwise(slopes), points[1:], strict=False):
            if after < before - 1e-9 * abs(before):
                raise ValueError(
                    f"is not convex: marginal cost falls from {before:g} to {after:g} at power "
                    f"{point[0]:g}; remove that point or lower its cost"
                )
        return points

    @field_validator("emissions")
    @classmethod
    def _only_injects(cls, rate: float, info: ValidationInfo) -> float:
        if rate and (info.data.get("min_power", ZERO).table < 0).any():
            raise ValueError(cls.emissions_both_ways)
        return rate

    @model_validator(mode="after")
    def _can_be_committed(self, info: ValidationInfo) -> Self:
        if self.commitment is None:
            return self
        if self.max_power is None or max(self.max_power.peak, self.min_power.peak) >= NO_LIMIT:
            raise field_error(self, "max_power", "must be finite beside commitment; give a limit")
        moved = {
            "ramp_cost": self.ramp_cost,
            "retention": self.retention != 1,
            "disturbance": self.disturbance.table.any(),
        }
        for name in [name for name, used in moved.items() if used] + self.run_totals():
            raise field_error(self, name, "cannot be used with commitment; remove one of the two")
        least, market = float(self.min_power.table.min()), market_of(info)
        hours = float(market.minutes_before(np.array([market.periods]))[0]) / 60
        for name, cause in self.commitment.contradictions(least, self.initial_power, hours):
            raise field_error(self, "commitment", FieldError(f"{name}: {cause}", path=(name,)))
        return self

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        yield from super().offer_problems()
        support, absorbs = self.support, (self.min_power.table < 0).any()
        schemes = [("support", name) for name in (support.series() if support else ())]
        for table, name in [("offer", "markup")] * bool(self.stated_offer.markup) + schemes:
            if absorbs:
                yield table, name, self.emissions_both_ways
        if support and support.strike and (not self.max_power or self.max_power.bound >= NO_LIMIT):
            yield "support", "strike", "is settled on max_power; give that a finite limit"
        if (share := self.stated_offer.withhold) and self.ramp_down is not None:
            # A derate may override a ramp limit, but an offer may not.
            uncertain = len(share.tables) > 1 or share.table[0].size > 1
            if uncertain or (self.commitment and not share.is_steady):
                remedy = "one number" if self.commitment else "a series with no states or forecast"
                yield "offer", "withhold", f"may rise faster than ramp_down allows; give {remedy}"
        curved = self.cost_curve is not None or not is_zero(self.cost_quadratic)
        if support and support.lapse_at_negative_prices and curved:
            cause = "needs one marginal cost; remove cost_curve and cost_quadratic"
            yield "support", "lapse_at_negative_prices", cause

    def power_limits(self) -> tuple[SeriesValues, SeriesValues] | None:
        return None if self.max_power is None else (self.min_power, self.max_power)

    def steady_costs(self) -> list[str]:
        rules = self.commitment
        switching = bool(rules and (rules.startup_cost or rules.shutdown_cost))
        own = ["cost_curve"] * bool(self.cost_curve) + ["start-up or shutdown costs"] * switching
        return own + super().steady_costs()

    def further_costs_times(self, factor: float | Floats) -> dict[str, Any]:
        fields = super().further_costs_times(factor)
        if rules := self.commitment:
            start: Any = rules.startup_cost
            steps = isinstance(start, list)
            start = [[hours, cost * factor] for hours, cost in start] if steps else start * factor
            costs = {"startup_cost": start, "shutdown_cost": rules.shutdown_cost * factor}
            fields["commitment"] = Commitment.model_construct(**dict(rules) | costs)
        return fields

    def is_unit(self) -> bool:
        return self.commitment is not None

    @property
    def rules(self) -> Commitment:
        """Its commitment table. Only an on/off unit has one."""
        assert self.commitment
        return self.commitment

    @property
    def availability(self) -> Availability:
        """When it is out or derated, if it is an on/off unit."""
        return self._availability

    @cached_property
    def _availability(self) -> Availability:
        assert self.max_power
        ramps = [UNLIMITED if rate is None else rate for rate in (self.ramp_up, self.ramp_down)]
        return Availability(self.rules, self.min_power, self.max_power, ramps, self.initial_power)

    def repriced(self, **fields: Any) -> Self:
        shared = {"_availability": self.availability} if self.commitment else {}
        return super().repriced(**fields, **shared)

    def forced_outages(self, seed: int, path: int, market: Market) -> ForcedOutages | None:
        if not ((rules := self.commitment) and rules.forced_outage_rate and rules.repair_hours):
            return None
        return ForcedOutages(rules.forced_outage_rate, rules.repair_hours, seed, path, market)

    def notes(self, market: Market) -> list[str]:
        return list(self.availability.notes(market)) if self.commitment else []

    def day_ahead(self, span: int) -> Self:
        ahead = super().day_ahead(span)
        if not (self.commitment and self.max_power):
            return ahead
        most = out_in_whole_steps(self.min_power, self.max_power, span)
        return ahead.model_copy(update={"max_power": most})

    def is_memoryless(self) -> bool:
        ramps = self.ramp_up is not None or self.ramp_down is not None
        return not (
            ramps or np.count_nonzero(self.ramp_cost) or self.run_totals() or self.commitment
        )

    def pool_side(self) -> int:
        limited = self.max_power is not None and self.max_power.bound < NO_LIMIT
        sells = all(table.min() >= 0 for table in self.min_power.tables)
        return int(limited and sells and self.is_memoryless())

    def energy_range(self) -> tuple[float | Floats, float | Floats]:
        least, most = self.min_energy, self.max_energy
        return -NO_LIMIT if least is None else least, NO_LIMIT if most is None else most

    def run_totals(self) -> list[str]:
        if self.min_energy is self.max_energy is None:
            return []
        limits = (
            ("min_energy", self.min_energy, -NO_LIMIT),
            ("max_energy", self.max_energy, NO_LIMIT),
        )
        return [name for name, limit, none in limits if limit is not None and np.any(limit != none)]

    def solved_alone(self) -> bool:
        return bool(self.run_totals())

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        top = UNLIMITED if self.max_power is None else tree.values(self.max_power)
        return ReserveRoom(tree.values(self.min_power), top)

    def size(self) -> float | Floats:
        if self.max_power is not None:
            return np.maximum(self.max_power.peak, self.min_power.peak, dtype=float)
        ends = [power for power, _ in self.cost_curve or []]
        hints = [self.min_power.peak, self.initial_power, self.ramp_up, *ends]
        most = reduce(np.maximum, [peak(hint) for hint in hints if hint is not None])
        return np.where(most > 0, most, 1.0)

    def price_ceiling(self, tree: ScenarioTree, problem: Problem | None = None) -> float | Floats:
        if self.max_power is not None or self.ramp_up is not None:
            return np.inf
        problem = problem or self.problem(tree)
        dearest = problem.stages["linear"] + problem.segments()[-1, 1]
        return np.where(problem.stages["quadratic"] > 0, np.inf, dearest)

    @cached_property
    def _corridors(self) -> dict[int, tuple[Floats, Floats] | None]:
        return {}

    def _corridor(self, tree: ScenarioTree) -> tuple[Floats, Floats] | None:
        """For each period, the powers from which it can still ramp to every limit sure to come.

        A window that ends before an outage would otherwise run into it. None if any power will do.
        """
        if (periods := tree.market_periods) not in self._corridors:
            limits, ramps = (self.min_power, self.max_power), (self.ramp_up, self.ramp_down)
            self._corridors[periods] = work_back(
                limits, ramps, self.retention, self.disturbance, periods, tree.hours[0]
            )
        return self._corridors[periods]

    def problem(self, tree: ScenarioTree) -> Problem:
        dt = tree.hours
        ramps = (tree.period > 0) | (self.initial_power is not None)
        up, down = (
            UNLIMITED if rate is None else np.where(ramps, at(tree, rate) * dt, UNLIMITED)
            for rate in (self.ramp_up, self.ramp_down)
        )
        ramp_cost = ramps * self.ramp_cost / dt
        low = tree.values(self.min_power)
        high = UNLIMITED if self.max_power is None else tree.values(self.max_power)
        if tree.rolling and not self.commitment and (corridor := self._corridor(tree)):
            least, most = (bound[..., tree.period % tree.market_periods] for bound in corridor)
            low, high = np.clip(least, low, high), np.clip(most, low, high)
            high = np.maximum(low, high)
        table = stages(
            len(tree),
            retention=self.retention**dt,
            drift=dt * tree.values(self.disturbance),
            low=low,
            high=high,
            up_limit=up,
            down_limit=down,
            up_cost=ramp_cost,
            down_cost=-ramp_cost,
            fixed=self.cost_fixed,
            linear=tree.values(self.cost_linear),
            quadratic=at(tree, self.cost_quadratic),
        )
        curve = np.array(self.cost_curve or []).reshape(-1, 2)
        derated = None
        if self.max_power and self.ramp_down is not None and not self.commitment:
            by_chain = self.max_power.table[0].size > 1 and tree.period[0] > 0
            if by_chain or self.max_power.actual is not None:
                derated = below_forecast(self.max_power, tree)[..., 0]
        start = 0.0 if self.initial_power is None else self.initial_power
        return Problem(table, True, start, curve, derated=derated)

    def _falls(self, tree: ScenarioTree, derated: Flags) -> Floats:
        """By node, the largest fall. Where a derate overrides the ramp, it is the limit's fall."""
        ramp = by_node(tree, NO_LIMIT if self.ramp_down is None else self.ramp_down) * tree.hours
        high = tree.values(self.max_power or ZERO)
        before = np.append(high, self.initial_power or 0.0)[tree.parent]
        drop = self.retention**tree.hours * before + tree.hours * tree.values(self.disturbance)
        return np.where(derated, np.maximum(ramp, drop - high), ramp)

    def state_grid(self, tree: ScenarioTree) -> Floats | None:
        if self.ramp_up is None and self.ramp_down is None and not self.ramp_cost:
            return None
        stages = self.problem(tree).stages[0]
        corners = [power for power, _ in self.cost_curve or []]
        hints = [self.initial_power, self.ramp_up, self.ramp_down, *corners]
        typical = max((peak(hint) for hint in hints if hint), default=0.0) or 1.0
        low, high = np.clip(
            [stages["low"].min(), stages["high"].max()], -300 * typical, 300 * typical
        )
        knee = typical * (0.5 if high - low > 100 * typical else 100)
        grid = spaced(low, high, min(max(0, low), high), knee, self.state_points)
        limits = np.concatenate([stages["low"], stages["high"], corners])
        return np.unique(np.append(grid, limits[(limits < high) | (limits <= stages["low"].max())]))

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        dt = tree.hours
        size = min(float(self.size()), 1e6) or 1.0
        power = variable(tree, size)
        held = Held(self.reserves, products, tree)
        up, down = held.total("up"), held.total("down")
        limits, status, on = [*held.limits], None, 1.0
        if self.commitment:
            from agent_client.devices.commitment_model import UnitStatus

            status = UnitStatus(self.availability, tree)
            on, derated = status.on, status.derated
            up = up - status.held_offline(held.total("up", spinning=False))
            limits += status.limits + status.within(power - down, power + up)
        else:
            low, high = tree.values(self.min_power), tree.values(self.max_power or ZERO)
            derated = below_forecast(self.max_power or ZERO, tree) & tree.trips
            limits += [power - down >= low, *[power + up <= high] * (self.max_power is not None)]

        hourly = self.cost_fixed * on + cp.multiply(tree.values(self.cost_linear), power)
        if not is_zero(self.cost_quadratic):
            hourly += cp.multiply(at(tree, self.cost_quadratic) * size**2, cp.square(power / size))
        points = self.cost_curve or [[0.0, 0.0]]
        lines = [
            a[1] * on + (b[1] - a[1]) / (b[0] - a[0]) * (power - a[0] * on)
            for a, b in pairwise(points)
        ] or [points[0][1] * on]
        unit = max(abs(cost) for _, cost in points) or 1.0
        hourly += unit * cp.maximum(*(x / unit for x in lines)) if len(lines) > 1 else lines[0]

        before = previous(power, tree, self.initial_power or 0.0)
        ramp = power - cp.multiply(self.retention**dt, before)
        ramp -= dt * tree.values(self.disturbance)
        ramps = (tree.parent >= 0) | (self.initial_power is not None)
        for reach, rate, rises in (
            (ramp + up, self.ramp_up, True),
            (down - ramp, self.ramp_down, False),
        ):
            rates = by_node(tree, NO_LIMIT if rate is None else rate)
            if (limited := ramps & (rates < NO_LIMIT)).any():
                room = rates * dt if rises else self._falls(tree, derated)
                room = status.ramp_room(room, up=rises) if status else room
                limits.append(reach[limited] <= room[limited])
        for sign, limit in zip((-1, 1), self.energy_range(), strict=True):
            if sign * limit < NO_LIMIT:
                limits.append(sign * tree.weight @ power <= sign * limit)
        cost = cp.multiply(dt, hourly)
        if self.ramp_cost:
            cost += cp.multiply(self.ramp_cost * ramps, ramp)
        if status:
            cost += status.cost
        emitted = self.emissions * power
        return DeviceModel(
            power, -cost - held.cost, limits, held.amounts, emitted, status and status.on
        )

    def stuck(self, period: int) -> tuple[str, str]:
        return "initial_power" if period == 0 else "ramp_up and ramp_down", (
            f"no ramp keeps the power between min_power and max_power in period {period}; "
            "widen those or the ramp limits, or change initial_power, retention or disturbance"
        )
