"""What a seller asks under pay-as-bid: the area under its offer, up to the power that it sold."""

import numpy as np

from agent_client.model.stages import Problem
from protocol.arrays import Floats


def area_under(problem: Problem, power: Floats) -> Floats:
    """By device and node, for an hour. A cost that it bears at no power is no part of an offer."""
    stages, sold = problem.stages, np.maximum(power, 0)
    if not problem.power_is_state:
        area: Floats = stages["down_cost"] * sold
        return area
    begins, slopes, costs = problem.segments().T
    at_zero, at_sold = (
        (costs + slopes * (np.expand_dims(level, -1) - begins)).max(axis=-1) for level in (0, sold)
    )
    smooth = (stages["linear"] + stages["quadratic"] * sold) * sold
    return np.asarray(smooth + at_sold - at_zero, float)
