"""The free-storage relaxation as one problem: each agent's long run, balanced on average."""

from typing import Any

import cvxpy as cp
import numpy as np

from agent_client.devices import Device
from agent_client.stationary.plans import occupation
from agent_client.stationary.states import long_run
from gridbid.scenario import Scenario


def relaxed_problem(scenario: Scenario) -> tuple[Any, list[Any]]:
    """The welfare in a period, and the constraints. State grids are those that the agents use."""
    market, welfare, supply, limits = scenario.market, [], [], []
    for agent in scenario.agents:
        assert isinstance(agent, Device)
        outlook = long_run(agent, market)
        if programme := occupation(agent, market, outlook):
            shares = cp.Variable(programme.equal.shape[1], nonneg=True)
            limits += [programme.equal @ shares == programme.target, programme.under @ shares <= 0]
            power, utility = programme.power @ shares, -market.hours * (programme.cost @ shares)
        else:
            model = agent.model(outlook)
            power, utility = model.power, model.utility
            limits += model.constraints
        welfare.append(outlook.probability @ utility)
        supply.append((outlook.public.T * outlook.share) @ power)
    return cp.sum(cp.hstack(welfare)), [np.ones(len(supply)) @ cp.vstack(supply) == 0, *limits]
