"""Storage with losses, wear and inflow."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from agent_client.devices import rule_curve
from agent_client.devices.base import DeviceModel, previous, repeats, variable
from agent_client.devices.battery_fields import BatteryFields
from agent_client.devices.energy_corridor import work_back
from agent_client.devices.offer_tables import NEEDLESS_CYCLING, is_negative
from agent_client.devices.reserves import Held
from agent_client.devices.schedules import as_series, at, by_node, by_period, is_zero, peak, scaled
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.series import ZERO, SeriesValues
from agent_client.model.stages import Problem, ReserveRoom, stages
from agent_client.model.stores import StoreTerms
from protocol.arrays import Floats
from protocol.market import NO_LIMIT
from protocol.products import Product

_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")
_DYNAMICS = ("max_power", "max_charge", *_EFFICIENCIES, "self_discharge")
_LIMITS = ("max_energy", "min_injection", "max_injection")
_FURTHER_COSTS = ("spill_cost", "cost_quadratic", "wear_quadratic")
_PROGRAMME_COSTS = (*_FURTHER_COSTS, "emissions")


class Battery(BatteryFields):
    """Injects `p = discharge - charge`, where::

        e[t] = (1 - self_discharge)^dt * e[t-1] + dt * (inflow[t] - spill)
               + dt * (charge * charge_efficiency - discharge / discharge_efficiency)
        min_energy <= e <= min(capacity, max_energy),  last e >= final_energy
        min_injection <= p <= max_injection,  0 <= spill <= max(inflow, 0)
        charge / max_charge + discharge / max_power <= 1

    The last line lets it alternate within a period, but not do both at full power. If it is
    `simultaneous`, each has only its own limit. An hour costs::

        cost_linear * p + cost_quadratic * p^2 + holding_cost * e + spill_cost * spill
        + wear_cost * discharge + wear_quadratic * discharge^2

    Upward reserves `U` and downward ones `D` need `p + U <= max_power` and `p - D >= -max_charge`,
    and must keep within the limits on injection too. At the period's end it must have the energy,
    or the room, to keep each up for its duration.
    """

    offer_fields: ClassVar = ("cost_factor", "markup", "withhold")

    state_name: ClassVar = "energy"
    greedy_heeds_prices: ClassVar = True

    def beyond_stages(self) -> list[str]:
        limits = [name for name in _LIMITS[1:] if getattr(self, name) is not None]
        return limits + [name for name in _PROGRAMME_COSTS if not is_zero(getattr(self, name))]

    def solved_alone(self) -> bool:
        return self.cyclic or bool(self.reserves or self.beyond_stages())

    def is_cyclic(self) -> bool:
        return self.cyclic

    def chooses_start(self) -> bool:
        return self.initial_energy is None

    def start_range(self, tree: ScenarioTree) -> tuple[Floats, Floats]:
        """Its limits in the market's last period, in every state."""
        least = by_period(self.min_energy, tree.market_periods, np.max)[:, -1:]
        most = by_period(self.stated("max_energy"), tree.market_periods, np.min)[:, -1:]
        return least, np.minimum(most, self.capacity)

    def started_at(self, state: float | Floats) -> Self:
        if not self.cyclic:
            return self
        started = self.model_copy(update={"initial_energy": state})
        vars(started)["_corridors"] = self._corridors  # Every window starts it anew.
        return started

    def _energy_limits(self, tree: ScenarioTree) -> tuple[Any, Any]:
        most: Any = self.capacity
        if self.max_energy is not None:
            most = np.minimum(most, at(tree, self.max_energy))
        return at(tree, self.min_energy), most

    def reserve_room(self, tree: ScenarioTree) -> ReserveRoom:
        most_in, least, most = (at(tree, self.stated(n)) for n in ("max_charge", *_LIMITS[1:]))
        power = np.maximum(-most_in, least), np.minimum(at(tree, self.max_power), most)
        return ReserveRoom(*power, *self._energy_limits(tree))

    def size(self) -> Floats:
        return np.asarray(np.maximum(peak(self.max_power), peak(self.stated("max_charge"))), float)

    @property
    def _drains(self) -> bool:
        return bool(self.inflow.table.min() < 0 or np.min(self.inflow.times) < 0)

    @cached_property
    def _steady(self) -> bool:
        """Whether nothing but the final energy lies ahead, and each period can add as much."""
        return (
            not any(isinstance(getattr(self, name), SeriesValues) for name in _DYNAMICS)
            and all(getattr(self, name) is None for name in _LIMITS)
            and is_zero(self.min_energy)
            and not self._drains
        )

    def _steady_corridor(self, tree: ScenarioTree) -> tuple[Floats, float | Floats]:
        """The energies from which running flat out ends where it must."""
        dt, left = tree.hours, tree.periods_left
        most_out, most_in, stored, delivered, leak = (at(tree, self.stated(n)) for n in _DYNAMICS)
        decay = np.log1p(-np.asarray(leak)) * dt
        most: float | Floats = self.capacity
        with np.errstate(all="ignore"):
            kept = np.where(decay < 0, np.expm1(decay * left) / np.expm1(decay), left)
            gain = kept * dt * most_in * stored + tree.sure_to_come(self.inflow, decay)
            least: Floats = np.where(
                gain < self._final, (self._final - gain) / np.exp(decay * left), 0.0
            )
            if self.cyclic and not self.chooses_start():
                loss = kept * dt * most_out / delivered
                most = np.fmin(most, (self._final + loss) / np.exp(decay * left))
        return least, most

    @cached_property
    def _corridors(self) -> dict[tuple[int, bytes], tuple[Floats, Floats]]:
        return {}

    def _final_range(self) -> tuple[Any, Any]:
        if self.chooses_start():
            return -NO_LIMIT, NO_LIMIT
        return self._final, self._final if self.cyclic else NO_LIMIT

    def _corridor(self, tree: ScenarioTree) -> tuple[Floats, Floats]:
        """By node, the energies from which it can meet every later limit, in any state."""
        periods, final = tree.market_periods, self._final_range()
        final = (-NO_LIMIT, NO_LIMIT) if tree.cycle else final
        key = periods, np.asarray(final[0]).tobytes()
        if key not in self._corridors:
            self._corridors.clear()
            self._corridors[key] = work_back(self, periods, tree.hours[0], final)
        least, most = self._corridors[key]
        return least[:, tree.period % periods], most[:, tree.period % periods]

    def _state_limits(self, tree: ScenarioTree) -> tuple[Any, Any, tuple[Any, Any] | None]:
        """Those that it plans within, and those that it must keep, if they are wider."""
        if self._steady and not (tree.whole and np.ptp(tree.hours)):
            return *self._steady_corridor(tree), None
        (low, high), (least, most) = self._energy_limits(tree), self._final_range()
        low = np.where(tree.final, np.maximum(low, least), low)
        high = np.where(tree.final, np.minimum(high, most), high)
        forecast = min(tree.public.max(axis=1).min(), tree.private.max(axis=1).min()) < 1
        if not (tree.rolling or forecast):
            return low, np.maximum(low, high), (low, high)
        least, most = (np.clip(bound, low, high) for bound in self._corridor(tree))
        return least, np.maximum(least, most), (low, high)

    def offer_problems(self) -> Iterator[tuple[str, str, str]]:
        yield from super().offer_problems()
        if is_negative(self.stated_offer.markup):
            yield "offer", "markup", NEEDLESS_CYCLING
        if self.stated_offer.withhold and not is_zero(self.min_injection or 0.0):
            yield "offer", "withhold", "cannot be used with min_injection; remove one of the two"

    def power_limits(self) -> tuple[SeriesValues, SeriesValues]:
        return ZERO, as_series(self.max_power)

    def withholding(self) -> Self:
        """It withholds only its discharge."""
        offered = super().withholding()
        return self if offered is self else offered.having(max_charge=self.stated("max_charge"))

    def steady_costs(self) -> list[str]:
        own = [name for name in _FURTHER_COSTS if not is_zero(getattr(self, name))]
        return own + super().steady_costs()

    def further_costs_times(self, factor: float | Floats) -> dict[str, Any]:
        own = {name: scaled(getattr(self, name), factor) for name in _FURTHER_COSTS}
        return own | super().further_costs_times(factor)

    def problem(self, tree: ScenarioTree) -> Problem:
        dt = tree.hours
        most_out, most_in, stored, delivered, leak = (at(tree, self.stated(n)) for n in _DYNAMICS)
        inflow, cost = dt * tree.values(self.inflow), at(tree, self.cost_linear)
        least, most, limits = self._state_limits(tree)
        # An actual may put its final energy out of reach, and so may rounding to long steps.
        if self.may_be_surprised() or tree.span > 1:
            limits = self._energy_limits(tree)
        if tree.beyond:
            kept = rule_curve.least_kept(self, tree, self._initial, self._final)
            least, limits = np.maximum(least, np.minimum(kept, most)), limits or (least, most)
        ends = tree.final & (self.water_value is None or not tree.edge.any())
        worth = ends * self.final_value / (dt * repeats(tree)) + self.edge_value(tree)
        table = stages(
            len(tree),
            retention=(1 - leak) ** dt,
            drift=inflow,
            spill=np.maximum(inflow, 0),
            low=least,
            high=most,
            up_gain=dt * stored,
            down_gain=dt / delivered,
            up_limit=most_in,
            down_limit=most_out,
            up_cost=0.0 - cost,
            down_cost=at(tree, self.wear_cost) + cost,
            linear=at(tree, self.holding_cost) - worth,
        )
        return Problem(table, False, self._initial, simultaneous=self.simultaneous, limits=limits)

    def edge_value(self, tree: ScenarioTree) -> Floats:
        hourly: Floats = rule_curve.edge_worth(self, tree) / tree.hours
        return hourly

    def price_ceiling(self, tree: ScenarioTree, problem: Problem | None = None) -> Floats:
        return np.where(tree.in_tail & rule_curve.ignores_frozen_price(self, tree), 0.0, np.inf)

    def missed_target(self, state: Floats) -> str | None:
        least, most = self._final_range()
        miss = float(np.max(np.maximum(least - state, state - most)))
        if not (self.may_be_surprised() and miss > 1e-6 * max(np.max(np.abs(state)), 1e-6)):
            return None
        field = "cyclic" if self.cyclic else "final_energy"
        return f"{field}: is missed by {miss:.6g}, since its actuals differed from its forecasts"

    def store_terms(self, tree: ScenarioTree) -> StoreTerms | None:
        if not self.beyond_stages():
            return None
        return StoreTerms(
            least_power=at(tree, self.stated("min_injection")),
            most_power=at(tree, self.stated("max_injection")),
            spill_cost=at(tree, self.spill_cost) / tree.hours,
            power_quadratic=at(tree, self.cost_quadratic),
            down_quadratic=at(tree, self.wear_quadratic),
        )

    def greedy_problem(self, problem: Problem, tree: ScenarioTree, start: Any) -> Problem:
        """It offers its inflow, and otherwise moves only as far as its limits make it."""
        stage = problem.stages
        least, most = (at(tree, self.stated(name)) for name in _LIMITS[1:])
        short = stage["low"] - stage["retention"] * start - stage["drift"]
        over = stage["retention"] * start + stage["drift"] - stage["spill"] - stage["high"]
        up = np.maximum(short / stage["up_gain"], -most)
        down = np.maximum(np.minimum(stage["drift"], -short), over) / stage["down_gain"]
        # If it may not inject all that it must lose, it has to charge and discharge at once.
        cycles = over > most * np.where(most > 0, stage["down_gain"], stage["up_gain"])
        up = np.clip(np.where(cycles, np.inf, up), 0, stage["up_limit"])
        down = np.clip(np.where(cycles, np.inf, np.maximum(down, least)), 0, stage["down_limit"])
        return problem.altered(up_limit=up, down_limit=down)

    def unending(self) -> Self:
        endless = {"final_energy": -NO_LIMIT, "final_value": 0.0, "cyclic": False}
        return self.model_copy(update=endless | {"initial_energy": self._initial})

    def state_grid(self, tree: ScenarioTree) -> Floats:
        least, most = self._energy_limits(tree)
        even = np.linspace(np.min(least), np.max(most), self.state_points)
        return np.unique(np.concatenate([even, np.ravel(least), np.ravel(most)]))

    def model(self, tree: ScenarioTree, products: Sequence[Product] = ()) -> DeviceModel:
        import cvxpy as cp

        def given(name: str) -> Floats:
            return by_node(tree, self.stated(name))

        dt, inflow, once = tree.hours, given("inflow"), tree.final / repeats(tree)
        size = min(float(self.size()), 1e6)
        charge, discharge = (variable(tree, size, nonneg=True) for _ in range(2))
        power, energy, spill = discharge - charge, variable(tree, size), np.zeros(len(tree))
        empty, full = given("min_energy"), np.minimum(self.capacity, given("max_energy"))
        limits = [*_below(-energy, -empty), *_below(energy, full)]
        limits += _below(power, given("max_injection")) + _below(-power, -given("min_injection"))
        if inflow.max() > 0:
            spill = variable(tree, size, nonneg=True)
            limits.append(spill <= np.maximum(inflow, 0))
        before, began = previous(energy, tree, self._initial), self._initial
        if self.cyclic:
            began = cp.Variable()
            before += (tree.parent < 0) * began
            limits.append(energy[tree.final] == began)
        else:
            limits += _below(-energy, np.where(tree.final, -self._final, NO_LIMIT))
        stored = cp.multiply(given("charge_efficiency"), charge) + inflow - spill
        stored -= cp.multiply(1 / given("discharge_efficiency"), discharge)
        kept = cp.multiply((1 - given("self_discharge")) ** dt, before)
        limits.append(energy == kept + cp.multiply(dt, stored))
        most_in, most_out = given("max_charge"), given("max_power")
        if self.simultaneous:
            limits += _below(charge, most_in) + _below(discharge, most_out)
        else:
            limits += shared_period(charge, most_in, discharge, most_out)

        held = Held(self.reserves, products, tree)
        if held.amounts:
            drawn = cp.multiply(held.total("up", energy=True), 1 / given("discharge_efficiency"))
            added = cp.multiply(held.total("down", energy=True), given("charge_efficiency"))
            limits += [
                *held.limits,
                *_below(power + held.total("up"), np.minimum(most_out, given("max_injection"))),
                *_below(held.total("down") - power, np.minimum(most_in, -given("min_injection"))),
                *_below(drawn - energy, -empty),
                *_below(energy + added, full),
            ]
        priced = {"cost_linear": power, "wear_cost": discharge, "holding_cost": energy}
        priced |= {"spill_cost": spill}
        hourly = sum(cp.multiply(given(name), amount) for name, amount in priced.items())
        for name, amount in (("cost_quadratic", power), ("wear_quadratic", discharge)):
            if size and given(name).any():
                hourly += cp.multiply(given(name) * size**2, cp.square(amount / size))
        utility = cp.multiply(once * self.final_value, energy) - cp.multiply(dt, hourly) - held.cost
        emitted = (
            cp.multiply(self.emissions * once / dt, began - energy) if self.emissions else None
        )
        return DeviceModel(power, utility, limits, held.amounts, emitted, injected=discharge)

    def stuck(self, period: int) -> tuple[str, str]:
        limits = [name for name in _LIMITS if getattr(self, name) is not None]
        limits[:0] = ["min_energy"] * (not is_zero(self.min_energy))
        limits += ["inflow"] * self._drains
        if limits:
            ending = "cyclic" if self.cyclic else "final_energy"
            return f"{', '.join(limits)} and {ending}", (
                f"no charging or discharging keeps to them all up to period {period}; widen them, "
                "raise max_power or max_charge, or in a rolling mode raise --lookahead"
            )
        if self.cyclic:
            return "cyclic", (
                "it cannot return to the level that it chose in the first window; "
                "raise --lookahead, or give initial_energy in its place"
            )
        return "final_energy", (
            "cannot be reached from initial_energy by charging flat out in every period; "
            "lower it, or raise max_power"
        )


def _below(amount: Any, limit: Floats) -> list[Any]:
    """A cvxpy limit, at the nodes where it is not infinite."""
    finite = limit < NO_LIMIT
    return [amount[finite] <= limit[finite]] if finite.any() else []


def shared_period(charge: Any, most_charge: Any, discharge: Any, most: Any) -> list[Any]:
    """cvxpy limits for a store that divides each period between charging and discharging."""
    import cvxpy as cp

    most_charge, most = (np.zeros(charge.shape) + limit for limit in (most_charge, most))
    both = (np.minimum(most_charge, most) > 0) & (np.maximum(most_charge, most) < NO_LIMIT)
    ratio = np.divide(most, most_charge, out=np.zeros(len(most)), where=both)
    return [
        *_below(cp.multiply(ratio, charge) + discharge, most),
        *_below(charge, np.where(both, NO_LIMIT, most_charge)),
    ]
