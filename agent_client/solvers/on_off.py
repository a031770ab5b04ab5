"""The on/off devices of one subproblem: their real schedules, and what those cost them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import DOWN, POWER, STATE, UP, SoftLimits
from agent_client.native.kernel import LEFT_OUT
from agent_client.native.on_off import costs, rooms, turns
from agent_client.solvers.kernel_solver import KernelSolver
from protocol.arrays import Floats
from protocol.native.loader import bind

LONG_AGO = 1e9  # Periods. Before period 0, a device has been off for so long.
GRID_REACH = 3.5  # The grid spans the hyperbolic sine of this, in half ripples, either way.
MARKET_COLUMNS = costs.IS_REPAIR + 1


class Search(NamedTuple):
    """How hard to look for a heat pump's best schedule."""

    grid_points: int
    bands: int  # Of temperature. It keeps a schedule for each band and mode.


QUICK, THOROUGH = Search(25, 32), Search(41, 112)
MOST_KEPT, MOST_IN_A_SLOT = 4_000_000, 1000  # Partial schedules.


class Moved(NamedTuple):
    load: Floats  # By node, how far the on/off devices' load rose.
    ask: float  # What that added to their own costs.


class OnOffDevices:
    """Arrays have a row for each on/off device, whose rows in the solver are `rows`.

    Until `keep` is called, the solver treats them as if they could run at any share of their power.
    """

    def __init__(
        self,
        placed: Sequence[tuple[Device, slice]],
        solver: KernelSolver,
        tree: ScenarioTree,
        held: Floats | None,
    ) -> None:
        """`held` is what `carry` gave in the period before."""
        self._solver, self._weight, self.is_kept = solver, np.array(tree.weight, float), False
        self.placed = own = [(device, rows) for device, rows in placed if device.is_on_off()]
        self.rows = rows = np.concatenate([np.arange(at.start, at.stop) for _, at in own])
        self._stages, self._soft = solver.stages[rows], solver.soft[rows]
        self._stages["low"], self._stages["high"] = solver.aims[:, rows]
        rules = np.zeros((len(solver.start), turns.IS_REAL + 1))
        for device, at in own:
            least = device.least_periods(float(tree.hours[0]))
            rules[at, turns.IS_JOB] = least is None
            rules[at, turns.LEAST_ON, None], rules[at, turns.LEAST_OFF, None] = least or (1, 1)
        self._rules = rules[rows]
        self._rules[:, turns.START] = solver.start[rows]
        self._rules[:, turns.HELD] = -LONG_AGO if held is None else held
        self.load, self.states = np.zeros((2, *self._stages.shape))

    @staticmethod
    def count(placed: Sequence[tuple[Device, slice]]) -> int:
        return sum(rows.stop - rows.start for device, rows in placed if device.is_on_off())

    @property
    def are_real(self) -> bool:
        return bool(self._rules[:, turns.IS_REAL].all())

    def start_from_solver(self) -> None:
        """Take the solver's last response as the plan that the first turns replace."""
        self.load[:] = self._solver.solution[self.rows, :, UP]

    def _search(
        self, part: slice, plan: Sequence[Floats], terms: Sequence[Floats], search: Search
    ) -> Floats:
        """`plan` holds the rules, loads and states that it changes. Returns gains and asks."""
        (rules, load, states), (meter, market, moved) = (own[part] for own in plan), terms
        nodes, found = len(self._weight), np.zeros((len(rules), 2))
        modes = int((rules[:, turns.LEAST_ON] + rules[:, turns.LEAST_OFF]).max())
        bands = max(min(search.bands, MOST_KEPT // (nodes * modes), MOST_IN_A_SLOT // modes), 2)
        bind(
            turns.take_turns,
            *(self._stages[part], self._soft[part], rules, meter, load, states, found),
            *(self._weight, market, moved),
            np.sinh(np.linspace(-GRID_REACH, GRID_REACH, search.grid_points)),
            np.empty((nodes, search.grid_points, modes)),
            np.empty((nodes + 1, modes * bands, rooms.COLUMNS)),
            np.empty((2, nodes)),
        )()
        return found

    def take_turn(
        self, part: slice, market: Floats, meter: Floats | None = None, so_far: Moved | None = None
    ) -> Moved:
        """These devices, one after another. `market` and `meter` are as the kernel has them."""
        load, ask = so_far or Moved(np.zeros(len(market)), 0.0)
        meter = np.zeros((1, len(market), 1)) if meter is None else meter
        plan = self._rules, self.load, self.states
        found = self._search(part, plan, (meter, market, load), QUICK)
        return Moved(load, ask + float(found[:, turns.ASK].sum()))

    def _simulated(self, load: Floats) -> Floats:
        stages, states, state = self._stages, np.empty(load.shape), self._rules[:, turns.START]
        added = stages["drift"] + stages["up_gain"] * load
        for node in range(load.shape[1]):
            states[:, node] = state = stages["retention"][:, node] * state + added[:, node]
        return states

    def keep(self, load: Floats) -> None:
        """From now on, the solver's every response has these schedules."""
        self.load[:], self.states[:] = load, self._simulated(load)
        self._rules[:, turns.IS_REAL], self.is_kept = 1.0, True
        plan = np.empty((*load.shape, 4))
        plan[..., POWER], plan[..., STATE] = 0.0 - load, self.states
        plan[..., UP], plan[..., DOWN] = load, 0.0
        self._solver.solution[self.rows], self._solver.form[self.rows] = plan, LEFT_OUT

    def follow_rule(self) -> None:
        """In greedy mode, whose rules ignore prices."""
        self.take_turn(slice(None), np.zeros((len(self._weight), MARKET_COLUMNS)))
        self.keep(self.load)

    def readings(self) -> Floats:
        """The states in the user's terms."""
        states = np.zeros(self._solver.stages.shape)
        states[self.rows] = self.states
        return np.concatenate([device.reading(states[rows]) for device, rows in self.placed])

    def carry(self) -> Floats:
        """After the first node, for how long each has been on, or minus how long off."""
        held, on = self._rules[:, turns.HELD], self.load[:, 0] > 0
        after: Floats = np.where(on, np.maximum(held, 0) + 1, np.minimum(held, 0) - 1)
        return after

    def lost_opportunity(self, prices: Floats) -> Floats:
        """What each could gain with another real schedule, if it took these prices as given."""
        plan = self._rules.copy(), self.load.copy(), self.states.copy()
        nothing = np.zeros((len(self._weight), MARKET_COLUMNS))
        terms = np.ascontiguousarray(prices[..., None]), nothing, np.zeros(len(nothing))
        return np.maximum(self._search(slice(None), plan, terms, THOROUGH)[:, turns.GAIN], 0)

    def cost(self, load: Floats, prices: Floats) -> float:
        """Of any plan, real or relaxed, for all the devices and with their bills."""
        stages, states = self._stages, self._simulated(load)
        off = states - stages["target"]
        hourly = (stages["linear"] + stages["quadratic"] * off) * off + prices * load
        if self._soft.size:
            hourly += SoftLimits(*np.moveaxis(self._soft, 2, 0)).hourly(states)
        return float(hourly.sum(axis=0) @ self._weight)
