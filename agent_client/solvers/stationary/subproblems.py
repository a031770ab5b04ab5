"""Bidding long-run means, and then playing the policies behind them along a path."""

from collections.abc import Iterable, Sequence

import numpy as np

from agent_client.devices import Device
from agent_client.model.comfort import Comfort
from agent_client.model.scenario_tree import ScenarioTree
from agent_client.model.stages import POWER, STATE, Problem
from agent_client.offers.offer import TRUTHFUL, Offer
from agent_client.solvers.kernel_solver import KernelSolver
from agent_client.solvers.stationary import states
from agent_client.solvers.stationary.mixture import Mixture
from agent_client.solvers.stationary.occupation import Occupation
from agent_client.solvers.stationary.simplex import NoLongRunError
from agent_client.solvers.subproblem import Review, Subproblem
from protocol.arrays import Floats, Ints
from protocol.errors import of_agent
from protocol.market import Market


def occupation(
    device: Device, market: Market, tree: ScenarioTree, offer: Offer = TRUTHFUL
) -> Occupation | None:
    """None for a device with no memory, whose nodes can be solved one by one."""
    bidding = device.withholding()
    if (grid := bidding.state_grid(tree)) is None:
        return None
    problem = offer.apply(device.unending(), tree).problem
    return Occupation(problem, tree, states.transition(device, market), grid, float(bidding.size()))


class _Memoryless:
    def __init__(self, problem: Problem, tree: ScenarioTree) -> None:
        self._tree, self._solver = tree, KernelSolver([problem], tree.parent, tree.weight)

    def respond(self, linear: Floats, quadratic: Floats, costs: bool) -> Floats:
        return self._solver.respond(linear[None], quadratic[None], costs=costs).ravel()

    def review(self, problem: Problem) -> tuple[Floats, Floats, Floats]:
        """The last response's costs to this problem and its states, by node, and its policy."""
        plan, auditor = self._solver.solution, _Memoryless(problem, self._tree)._solver
        return auditor.audit(plan)[0][0], plan[0, :, STATE].copy(), plan.ravel()


class _Gridded:
    def __init__(self, name: str, programme: Occupation, tree: ScenarioTree) -> None:
        self._name, self._programme = name, programme
        self._mixture = Mixture(programme, tree.weight)

    def respond(self, linear: Floats, quadratic: Floats, costs: bool) -> Floats:
        try:
            return self._mixture.respond(linear, quadratic, float(costs))
        except NoLongRunError as error:
            raise of_agent(self._name).error(
                "found no policy that keeps its state bounded and within "
                f"its limits in the long run (HiGHS: {error}); widen them, or choose another mode"
            ) from None

    def review(self, problem: Problem) -> tuple[Floats, Floats, Floats]:
        policy = self._mixture.solution
        return self._programme.cost_to(problem) @ policy, self._programme.state @ policy, policy


class _OfDevices(Subproblem):
    def __init__(self, devices: Sequence[Device], tree: ScenarioTree, offer: Offer) -> None:
        self.tree, self.devices = tree, [(d, slice(k, k + 1)) for k, d in enumerate(devices)]
        self._offered = [offer.apply(device.unending(), tree) for device in devices]
        self.size = np.array([float(each.device.size()) for each in self._offered])

    def ceiling(self) -> Floats:
        ceilings = [each.device.price_ceiling(self.tree, each.problem) for each in self._offered]
        return np.vstack([np.zeros(len(self.tree)) + each for each in ceilings])

    def _readings(self, rows: Iterable[Floats]) -> list[tuple[int, str, Floats]]:
        pairs = zip(self.devices, rows, strict=True)
        return [(at.start, d.state_name, d.reading(row)) for (d, at), row in pairs if d.state_name]


class StationarySubproblem(_OfDevices):
    """Its carry is each device's policy, each after its length."""

    def __init__(
        self, devices: Sequence[Device], market: Market, tree: ScenarioTree, offer: Offer
    ) -> None:
        super().__init__(devices, tree, offer)
        self._solvers = [
            _Gridded(device.name, programme, tree)
            if (programme := occupation(device, market, tree, offer))
            else _Memoryless(offered.problem, tree)
            for device, offered in zip(devices, self._offered, strict=True)
        ]

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        rows = zip(self._solvers, linear, quadratic, strict=True)
        return np.array([solver.respond(b, r, costs) for solver, b, r in rows])

    def review(self, binding: int) -> Review:
        pairs = list(zip(self._solvers, self._offered, strict=True))
        true = [solver.review(each.true_problem) for solver, each in pairs]
        costs, held, policies = zip(*true, strict=True)
        asked = np.array([solver.review(each.problem)[0] for solver, each in pairs])
        carry = np.concatenate([np.append(len(policy), policy) for policy in policies])
        return Review(-np.array(costs), -asked, self._readings(held), carry)


class Replay(_OfDevices):
    """What the policies do along a path. Prices no longer move them."""

    def __init__(
        self, devices: Sequence[Device], market: Market, path: Ints, policies: Floats, offer: Offer
    ) -> None:
        """`path` holds each period's node of the long run."""
        super().__init__(devices, states.along(devices[0], market, path), offer)
        nodes = states.long_run(devices[0], market)
        problems = [each.true_problem for each in self._offered]
        played = np.empty((len(devices), len(path), 4))
        for device, problem, rows in zip(devices, problems, played, strict=True):
            policy, policies = np.split(policies[1:], [int(policies[0])])
            if programme := occupation(device, market, nodes, offer):
                state, up, down = programme.play(policy, path).T
                power = state if problem.power_is_state else down - up
                rows[:] = np.column_stack([power, state, up, down])
            else:
                rows[:] = policy.reshape(-1, 4)[path]
        costs, _ = KernelSolver(problems, self.tree.parent, self.tree.weight).audit(played)
        self._power, self._states = played[:, :, POWER], played[:, :, STATE]
        self._review = Review(-costs, -costs, self._readings(self._states), np.zeros(0))

    def respond(self, linear: Floats, quadratic: Floats, *, costs: bool = True) -> Floats:
        return self._power

    def review(self, binding: int) -> Review:
        return self._review

    def comfort(self, binding: int) -> list[tuple[int, Comfort]]:
        return self._comfort_at(self._states[:, :binding])
