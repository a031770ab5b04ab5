"""Loads all compiled code ahead of time: for forked processes to share, or for a container image."""

import numpy as np

from agent_client.bidder import Bidder
from agent_client.solver import Solver
from agent_client.stages import power_only
from protocol.bidding import EXACT_RANGE


def warm_up() -> None:
    solver = Solver([power_only(1, low=0.0, high=0.0)], np.array([-1]), np.ones(1))
    solver.audit()
    one = np.ones((1, 1))
    Bidder(np.ones(1), one, 1.0, EXACT_RANGE, one, solver.base, solver.rise).summed()
