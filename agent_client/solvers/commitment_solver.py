"""The most profitable schedules of a batch of on/off units, in one kernel call."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from agent_client.native import commitment_kernel as kernel
from agent_client.native import threads
from agent_client.native.spell_dispatch import NEVER
from agent_client.solvers.kernel_solver import packed
from agent_client.solvers.reserve_solver import reserve_table
from agent_client.solvers.unit_rules import Overrides, UnitRules
from protocol.arrays import Codes, Flags, Floats, Ints
from protocol.blocks import FREE, OFF, ON
from protocol.errors import UNFORESEEN, InputError, ShortSightError, of_agent
from protocol.native.loader import bind
from protocol.products import Product

WORK_A_PERIOD = 8  # Beside that of a convex device.


class CommitmentSolver:
    """After `respond`, `on` and `supply` hold each unit's schedule, and `costs` its ask."""

    def __init__(self, rules: UnitRules, products: Sequence[Product]) -> None:
        units = rules.units
        self.rules, self.units, self.tree = rules, units, rules.tree
        self.facts, self.stages = rules.facts, rules.stages
        self.reserves = reserves = [product for product in products if product.is_reserve]
        placed = [(unit, slice(row, row + 1)) for row, unit in enumerate(units)]
        self._offers = reserve_table(placed, reserves)
        curves, ranges = packed([each.problem.segments() for each in rules.offered])
        self._steps, step_ranges = packed([unit.rules.startup_steps for unit in units])
        self._curves, self._ranges = curves, np.hstack([ranges, step_ranges])

        shape = self.stages.shape
        self._orders, self.on = np.zeros((2, *shape), np.int64)
        self._prices, self._reserve_prices = np.zeros(shape), np.zeros((shape[1], len(reserves)))
        self.supply = np.zeros((*shape, 1 + len(reserves)))  # Its power, and then each reserve.
        self.costs = np.zeros(shape)
        self.surcharges = np.array([self.costs[0] + each.surcharge for each in rules.offered])
        self._cost_weight: list[Floats] = []
        self._room = 1
        self._calls = self._bound()

    def _bound(self) -> list[Callable[[], int]]:
        tree, periods, count = self.tree, len(self.tree), len(self.reserves)
        own = [self.facts, self.stages, self.rules.switches, self._ranges, self._offers]
        own += [self._orders, self._prices, self.on, self.supply, self.costs]
        sides = np.array([1 if each.kind == "up" else -1 for each in self.reserves], np.int64)
        offline = np.array([not each.is_spinning for each in self.reserves], np.int64)
        times = np.zeros((3, periods + 1))
        times[kernel.CLOCK, 1:] = np.cumsum(tree.hours)
        times[kernel.WEIGHT, :-1], times[kernel.REPEATS, :-1] = tree.weight, tree.probability
        shares = threads.shares(len(self.units), WORK_A_PERIOD * periods)
        self._cost_weight = [np.ones(3) for _ in shares]
        return [
            bind(
                kernel.schedule,
                *(array[rows] for array in own),
                *(self._curves, self._steps, sides, offline, self._reserve_prices),
                *(times, cost_weight),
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
        own = self.rules.orders
        told = own if instructions is None else instructions
        self._orders[:] = np.minimum(own, told)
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
        self.costs += self.surcharges
        unable: Flags = self.costs[:, 0] > NEVER / 2
        unable |= (own + told == OFF + ON).any(axis=1)
        if instructions is None and unable.any():
            raise self._stuck(int(unable.argmax()))
        return unable

    def without_schedule(self) -> Flags:
        """The units that cannot keep their rules at all."""
        return self.respond(np.zeros(1), np.zeros(1), np.full(self.on.shape, FREE, np.uint8))

    def yield_to_outages(self, *, day_ahead: bool = False) -> None:
        """Where a unit has no schedule, let more of its outages override its rules.

        A planned outage must be met within them, with two exceptions. A day-ahead step may be too
        coarse to show how the unit can do so. And a wrong forecast may have put it out of reach.
        """
        rules, later = self.rules, self.tree.period[0] > 0
        for overrides in (Overrides.UNFORESEEN, Overrides.ALL):
            rows = [row for row in rules.unsteady if rules.overrides[row] < overrides]
            if overrides == Overrides.UNFORESEEN:
                rows = [row for row in rows if rules.unforeseen[row, 1:].any()]
            elif not day_ahead:
                rows = [row for row in rows if later and self._is_uncertain(row)]
            stuck = np.compress(self.without_schedule()[rows], rows).tolist() if rows else []
            for row in stuck:
                rules.override(row, overrides)
        if stuck and not day_ahead:
            for row in np.compress(~self.without_schedule()[stuck], stuck).tolist():
                logging.getLogger("gridbid").warning(
                    "agent %r: after a wrong forecast, its rules do not let it meet a planned "
                    "outage or derate in time, so that counts as a trip",
                    self.units[row].name,
                )

    def _is_uncertain(self, row: int) -> bool:
        unit = self.units[row]
        return unit.may_be_surprised() or unit.depends_on_state()

    def profits(self) -> Floats:
        """At the prices that they responded to."""
        earned = self._prices * self.supply[..., 0]
        earned += (self._reserve_prices * self.supply[..., 1:]).sum(axis=2)
        profits: Floats = (earned * self.tree.weight - self.costs).sum(axis=1)
        return profits

    def states(self, periods: Ints) -> Floats:
        """By unit and each of these periods, the state that links its schedule across that time.

        That is whether it is on in the period before and in this one, its hours in that state as
        far as they matter, and any power that its ramps depend on.
        """
        facts, on, stages = self.facts, self.on, self.stages
        clock = np.append(0.0, np.cumsum(self.tree.hours))
        switches = on != np.column_stack([facts["on"], on[:, :-1]])
        since = np.where(switches, clock[:-1], -facts["hours"][:, None])
        hours = clock[periods] - np.maximum.accumulate(since, axis=1)[:, periods - 1]
        before, after = on[:, periods - 1], on[:, periods]
        cold = np.maximum(facts["min_down_hours"], self._steps[self._ranges[:, 3] - 1, 0])
        hours = np.minimum(hours, np.where(before, facts["min_up_hours"][:, None], cold[:, None]))
        earlier, then = stages[:, periods - 1], stages[:, periods]
        ramps = then["up_limit"] < then["high"] - earlier["low"]
        ramps |= then["down_limit"] < earlier["high"] - then["low"]
        power = self.supply[:, periods - 1, 0] * (ramps & (after > 0))
        return np.stack([before, after, hours, power], axis=2)

    def _stuck(self, row: int) -> InputError:
        first, last = self.tree.period[[0, -1]]
        where = of_agent(self.units[row].name).inside("commitment")
        message = (
            f"no schedule for periods {first} to "
            f"{last} keeps its rules. It can neither stop in time nor stay between min_power and "
            "max_power; check must_run, min_up_hours, shutdown_power, the ramps and initial_power"
        )
        if self.units[row].availability.may_be_out:
            message += ". A planned outage does not override them, so it must leave time to stop"
        if self.units[row].has_forecasts() and self.tree.beyond:
            return where.error(ShortSightError(message + UNFORESEEN))
        return where.error(ShortSightError(message) if first > 0 else message)
