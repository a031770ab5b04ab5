"""How the agents of one auction depart from their true costs when they bid."""

from dataclasses import dataclass, replace
from typing import Self

from agent_client.model.scenario_tree import ScenarioTree
from agent_client.offers.offered import D, Offered
from protocol.arrays import Floats
from protocol.messages import Terms


@dataclass(frozen=True)
class Offer:
    """Custom agents and the long-run modes have no `Problem`, so `apply` does not reach them."""

    carbon_price: float = 0.0  # If it is fixed. It counts in bids, but not in utility.
    costs: bool = True  # If not, only limits count. The ISO asks for that to prove infeasibility.
    fixed_rules: bool = False  # Devices with a state follow greedy mode's rules.

    @classmethod
    def of(cls, terms: Terms, carbon_price: float | None) -> Self:
        return cls(carbon_price or 0.0, terms.costs, terms.behaviour == "greedy")

    @property
    def carbon_cost(self) -> float:
        """What a unit of emissions counts for when a schedule is chosen."""
        return self.carbon_price * self.costs

    def ask(self, costs: Floats, emissions: Floats) -> Floats:
        """A block's price. It covers these costs even if they had no part in choosing the block."""
        return costs + self.carbon_price * emissions

    def apply(self, device: D, tree: ScenarioTree, start: Floats | None = None) -> Offered[D]:
        """`start` is the device's state, if that is no longer the initial one."""
        problem = device.problem(tree)
        offered = Offered(device, problem, device, problem)
        return _by_fixed_rule(offered, tree, start) if self.fixed_rules else offered


TRUTHFUL = Offer()


def _by_fixed_rule(offered: Offered[D], tree: ScenarioTree, start: Floats | None) -> Offered[D]:
    device = offered.device
    if rule := device.greedy_problem(tree, offered.problem.start if start is None else start):
        return replace(offered, problem=rule, heeds_prices=device.greedy_heeds_prices)
    return offered
