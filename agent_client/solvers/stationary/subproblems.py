"""Bidding long-run means, and then playing the policies behind them along a path."""

from collections.abc import Sequence

import numpy as np

from agent_client.devices import Device
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import POWER, STATE
from agent_client.solvers.kernel_solver import KernelSolver
from agent_client.solvers.stationary import states
from agent_client.solvers.stationary.mixture import Mixture
from agent_client.solvers.stationary.occupation import Occupation
from agent_client.solvers.stationary.simplex import NoLongRunError
from agent_client.solvers.subproblem import Review, Subproblem, shed_by
from protocol.arrays import Floats, Ints
from protocol.errors import of_agent
from protocol.market import Market


def occupation(device: Device, market: Market, tree: ScenarioTree) -> Occupation | None:
    """None for a device with no memory, whose nodes can be solved one by one."""
    grid = device.state_grid(tree)
    if grid is None:
        return None
    problem, follows = device.unending().problem(tree), states.transition(device, market)
    return Occupation(problem, tree, follows, grid, float(device.size()))


class _Memoryless:
    def __init__(self, device: Device, tree: ScenarioTree) -> None:
        self._solver = KernelSolver([device.problem(tree)], tree.parent, tree.weight)

    def respond(self, linear: Floats, quadratic: Floats, costs: bool) -> Floats:
        return self._solver.respond(linear[None], quadratic[None], costs=costs).ravel()

    def review(self) -> tuple[Floats, Floats, Floats]:
        """Costs and states by node, and the policy."""
        solver = self._solver
        return solver.audit()[0][0], solver.states()[0], solver.solution.ravel()


class _Gridded:
    def __init__(self, name: str, programme: Occupation, tree: ScenarioTree) -> None:
        self._name, self._programme = name, programme
        self._mixture = Mixture(programme, tree.weight)

    def respond(self, linear: Floats, quadratic: Floats, costs: bool) -> Floats:
        try:
            return self._mixture.respond(linear, quadratic, float(costs))
        except NoLongRunError as error:
            raise of_agent(self._name).error(
                f"found no policy that keeps its state bounded and within its "
                f"limits in the long run (HiGHS: {error}); widen its limits, or choose another mode"
            ) from None

    def review(self) -> tuple[Floats, Floats, Floats]:
        solution = self._mixture.solution
        return self._programme.cost @ solution, self._programme.state @ solution, solution


def _readings(devices: Sequence[Device], rows: Sequence[Floats]) -> list[tuple[int, str, Floats]]:
    return [
        (index, device.state_name, device.reading(row))
        for index, (device, row) in enumerate(zip(devices, rows, strict=True))
        if device.state_name
    ]


class _OfDevices(Subproblem):
    _devices: Sequence[Device]

    def shed(self, power: Floats) -> Floats | None:
        return shed_by(self._devices, range(len(power) + 1), self.tree, power)


class StationarySubproblem(_OfDevices):
    """Its carry is each device's policy, each after its length."""

    def __init__(self, devices: Sequence[Device], market: Market, tree: ScenarioTree) -> None:
        self._devices, self.tree = devices, tree
        self.size = np.array([float(device.size()) for device in devices])
        self._solvers = [
            _Gridded(device.name, programme, tree)
            if (programme := occupation(device, market, tree))
            else _Memoryless(device, tree)
            for device in devices
        ]

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        rows = zip(self._solvers, linear, quadratic, strict=True)
        return np.array([solver.respond(b, r, costs) for solver, b, r in rows])

    def ceiling(self) -> Floats:
        ceilings = [device.price_ceiling(self.tree) for device in self._devices]
        return np.array([np.broadcast_to(each, len(self.tree)) for each in ceilings])

    def review(self, binding: int) -> Review:
        costs, held, policies = zip(*(solver.review() for solver in self._solvers), strict=True)
        carry = np.concatenate([np.append(len(policy), policy) for policy in policies])
        return Review(-np.array(costs), _readings(self._devices, held), carry)


class Replay(_OfDevices):
    """What the policies do along a path. Prices no longer move them."""

    def __init__(
        self, devices: Sequence[Device], market: Market, path: Ints, policies: Floats
    ) -> None:
        """`path` holds each period's node of the long run."""
        self._devices, self.tree = devices, states.along(devices[0], market, path)
        self.size = np.array([float(device.size()) for device in devices])
        nodes = states.long_run(devices[0], market)
        problems = [device.unending().problem(self.tree) for device in devices]
        played = np.empty((len(devices), len(path), 4))
        for device, problem, rows in zip(devices, problems, played, strict=True):
            policy, policies = np.split(policies[1:], [int(policies[0])])
            if programme := occupation(device, market, nodes):
                state, up, down = programme.play(policy, path).T
                rows[:] = np.column_stack(
                    [state if problem.power_is_state else down - up, state, up, down]
                )
            else:
                rows[:] = policy.reshape(-1, 4)[path]
        costs, _ = KernelSolver(problems, self.tree.parent, self.tree.weight).audit(played)
        self._power = played[:, :, POWER]
        readings = _readings(devices, list(played[:, :, STATE]))
        self._review = Review(-costs, readings, np.zeros(0))

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        return self._power

    def ceiling(self) -> Floats:
        return np.full(self._power.shape, np.inf)

    def review(self, binding: int) -> Review:
        return self._review
