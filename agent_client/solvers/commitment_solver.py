"""The most profitable schedules of a batch of on/off units, in one kernel call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agent_client.devices.commitment import UnitState
from agent_client.devices.generator import Generator
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import UNLIMITED, Stages
from agent_client.native import commitment_kernel as kernel
from agent_client.native import threads
from agent_client.native.loader import bind
from agent_client.native.spell_dispatch import NEVER
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import FREE, OFF, ON
from protocol.errors import UNFORESEEN, InputError, ShortSightError
from protocol.products import Product

_RULES = (
    *("min_up_hours", "min_down_hours", "shutdown_cost"),
    *("startup_power", "shutdown_power", "startup_min_power", "shutdown_min_power"),
)
UNIT = np.dtype([(name, np.float64) for name in (*UnitState._fields, *_RULES, "slack")])
SLACK = 1e-9  # Of a unit's size: how far rounding may take it past a limit.
WORK_A_PERIOD = 8  # Beside that of a convex device.


def _facts(unit: Generator) -> tuple[float, ...]:
    rules = unit.commitment
    assert rules
    stated = [getattr(rules, name) for name in _RULES]
    return *rules.initial_state(unit.initial_power), *stated, SLACK * float(unit.size())


def _ranges(tables: Sequence[Any]) -> Any:
    ends = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    return np.column_stack([ends[:-1], ends[1:]])


class CommitmentSolver:
    """After `respond`, `on`, `supply` and `costs` hold each unit's schedule."""

    def __init__(
        self,
        units: Sequence[Generator],
        tree: ScenarioTree,
        carry: Floats | None,
        products: Sequence[Product],
    ) -> None:
        """`carry` has a row for each of a state's fields, and a column for each unit."""
        self.units, self.tree = units, tree
        self.facts = np.array([_facts(unit) for unit in units], UNIT)
        if carry is not None:
            for name, values in zip(UnitState._fields, carry.reshape(-1, len(units)), strict=True):
                self.facts[name] = values
        self.problems = [unit.problem(tree) for unit in units]
        plain = np.concatenate([problem.stages.view(float) for problem in self.problems])
        self.stages = plain.view(self.problems[0].stages.dtype)
        self.reserves = reserves = [product for product in products if product.is_reserve]
        self._offers = np.zeros((len(units), len(reserves), 2))
        for row, unit in enumerate(units):
            for k, reserve in enumerate(reserves):
                if offer := unit.reserves.get(reserve.name):
                    self._offers[row, k] = offer.max, offer.cost
        rules = [unit.commitment for unit in units if unit.commitment]
        tables = [p.segments() for p in self.problems], [each.startup_steps for each in rules]
        self._ranges = np.hstack([_ranges(table) for table in tables])
        self._tables = [np.concatenate(table, dtype=float) for table in tables]

        outage = self.stages["high"] < self.stages["low"]
        must_run = np.array([[each.must_run] for each in rules])
        self._own_orders = np.where(outage, OFF, np.where(must_run, ON, FREE))
        self._torn = (outage & must_run).any(axis=1)
        shape = self.stages.shape
        self._orders, self.on = np.zeros((2, *shape), np.int64)
        self._prices, self._reserve_prices = np.zeros(shape), np.zeros((shape[1], len(reserves)))
        self.supply = np.zeros((*shape, 1 + len(reserves)))  # Its power, and then each reserve.
        self.costs = np.zeros(shape)
        self._penalties: Floats | None = None  # For being off, by unit and period.
        self._cost_weight: list[Floats] = []
        self._room = 1
        self._calls = self._bound()

    def _bound(self) -> list[Callable[[], int]]:
        tree, periods, count = self.tree, len(self.tree), len(self.reserves)
        own = (self.facts, self.stages, self._ranges, self._offers, self._orders, self._prices)
        own += (self.on, self.supply, self.costs)  # type: ignore[assignment]
        sides = np.array([1 if each.kind == "up" else -1 for each in self.reserves], np.int64)
        times = np.zeros((3, periods + 1))
        times[kernel.CLOCK, 1:] = np.cumsum(tree.hours)
        times[kernel.WEIGHT, :-1], times[kernel.REPEATS, :-1] = tree.weight, tree.probability
        shares = threads.shares(len(self.units), WORK_A_PERIOD * periods)
        self._cost_weight = [np.ones(3) for _ in shares]
        return [
            bind(
                kernel.schedule,
                *(array[rows] for array in own),
                *(*self._tables, sides, self._reserve_prices, times, cost_weight),
                np.empty((1024 * self._room, 2)),
                np.empty((2, (1024 + 16 * periods) * self._room, 2)),
                np.zeros((2 * periods, 2 * count + 1, 2)),
                np.zeros((periods, 2), np.int64),
                np.zeros((kernel.FIGURES, periods + 2)),
                np.zeros((kernel.INDICES, periods + 2), np.int64),
                np.zeros((periods, count)),
            )
            for rows, cost_weight in zip(shares, self._cost_weight, strict=True)
        ]

    def respond(
        self,
        prices: Floats,
        reserve_prices: Floats,
        instructions: Codes | None = None,
        on_prices: Floats | None = None,
        *,
        costs: bool = True,
    ) -> Flags:
        """Returns the units that cannot follow their instructions. Prices have a column a period.

        `on_prices` are earned for each period on, and steer the choice only where `costs` do.
        Without instructions, it raises InputError for a unit that has no schedule at all.
        """
        self._prices[:], self._reserve_prices[:] = prices, reserve_prices.T
        unable: Flags = self._torn
        own = self._own_orders
        self._orders[:] = own if instructions is None else np.minimum(own, instructions)
        if instructions is not None:
            unable = unable | (own + instructions == OFF + ON).any(axis=1)
        if (penalties := self._penalties) is not None:
            on_prices = penalties if on_prices is None else on_prices + penalties
        if on_prices is not None:
            fixed = self.stages["fixed"].copy()
            self.stages["fixed"] -= on_prices / self.tree.weight
        while True:
            for weight in self._cost_weight:
                weight[0] = costs
            if threads.run(self._calls):
                break
            self._room *= 2
            self._calls = self._bound()
        if on_prices is not None:
            self.stages["fixed"] = fixed
            self.costs += on_prices * self.on
        if penalties is not None:
            self.costs += penalties * (self.on == 0)
        unable = unable | (self.costs[:, 0] > NEVER / 2)
        if instructions is None and unable.any():
            raise self._stuck(int(unable.argmax()))
        return unable

    def keep_to(
        self, on: Flags, may_add: Flags, last_power: Floats, penalty: Floats | None
    ) -> None:
        """Keep to a commitment, apart from the units that may add periods on to it.

        The others end within `last_power`, which is the least and the most for each.
        With a `penalty` for each hour, a unit may be off where the commitment is on.
        """
        spare = may_add[:, None] & (self._own_orders != OFF)
        kept = ON if penalty is None else self._own_orders
        self._own_orders = np.where(on, kept, np.where(spare, FREE, OFF))
        self._penalties = None if penalty is None else on * np.outer(penalty, self.tree.weight)
        held, last = on[:, -1] & ~may_add, self.stages[:, -1]
        last["low"][held], last["high"][held] = last_power[:, held]

    def committed_stages(self, on: Flags) -> Stages:
        """The units' stages, with the limits and ramps that follow from this commitment."""
        facts, stages = self.facts, self.stages.copy()
        was_on = np.column_stack([facts["on"] > 0, on[:, :-1]])
        stays_on = np.column_stack([on[:, 1:], np.ones(len(on), bool)])
        for at_edge, switch in ((~was_on, "startup"), (~stays_on, "shutdown")):
            least, most = (facts[f"{switch}_{end}"][:, None] for end in ("min_power", "power"))
            low = np.where(at_edge, np.maximum(stages["low"], least), stages["low"])
            high = np.where(at_edge, np.minimum(stages["high"], most), stages["high"])
            stages["low"], stages["high"] = low, np.maximum(high, low)
        for name in ("low", "high"):
            stages[name][~on] = 0.0
        for name in ("up_limit", "down_limit"):
            stages[name][~(on & was_on)] = UNLIMITED
        return stages

    def profits(self) -> Floats:
        """At the prices that they responded to."""
        earned = self._prices * self.supply[..., 0]
        earned += (self._reserve_prices * self.supply[..., 1:]).sum(axis=2)
        profits: Floats = (earned * self.tree.weight - self.costs).sum(axis=1)
        return profits

    def states(self, periods: Ints) -> Floats:
        """By unit and each of these periods, all that ties its schedule before then to that after.

        That is whether it is on just before and then, the hours that still matter, and any power
        that its ramps depend on.
        """
        facts, on, stages = self.facts, self.on, self.stages
        clock = np.append(0.0, np.cumsum(self.tree.hours))
        switches = on != np.column_stack([facts["on"], on[:, :-1]])
        since = np.where(switches, clock[:-1], -facts["hours"][:, None])
        hours = clock[periods] - np.maximum.accumulate(since, axis=1)[:, periods - 1]
        before, after = on[:, periods - 1], on[:, periods]
        cold = np.maximum(facts["min_down_hours"], self._tables[1][self._ranges[:, 3] - 1, 0])
        hours = np.minimum(hours, np.where(before, facts["min_up_hours"][:, None], cold[:, None]))
        earlier, then = stages[:, periods - 1], stages[:, periods]
        ramps = then["up_limit"] < then["high"] - earlier["low"]
        ramps |= then["down_limit"] < earlier["high"] - then["low"]
        power = self.supply[:, periods - 1, 0] * (ramps & (after > 0))
        return np.stack([before, after, hours, power], axis=2)

    def _stuck(self, row: int) -> InputError:
        first, last = self.tree.period[[0, -1]]
        message = (
            f"agent {self.units[row].name!r}: commitment: no schedule for periods {first} to "
            f"{last} keeps its rules. It can neither stop in time nor stay between min_power and "
            "max_power; check must_run, min_up_hours, shutdown_power, the ramps and initial_power"
        )
        if self.units[row].has_forecasts() and self.tree.beyond:
            return ShortSightError(message + UNFORESEEN)
        return ShortSightError(message) if first > 0 else InputError(message)
